"""Draw sets of points at random."""

from collections.abc import Sequence

import numpy as np

from ..._core import limits
from ..._core.algebra import schur_form
from ..._core.balancing import balance
from ..._core.checks import as_count, as_positive
from ..._core.errors import InputError
from ..._core.points import Points
from ..._core.statespace import StateSpace
from ..._methods.source import AbstractMethod, AbstractSource
from ..._plants.plant import Plant
from ..threads import searching

# Sets times order: 6.4 GB of complex numbers.
_MAX_POINTS = 400_000_000


def as_order(order: object) -> int:
    """A model order that is within the limits."""
    order = as_count(order, "The order")
    limits.check_limit(order, limits.MAX_ORDER, "states in a model", "Ask for fewer.")
    return order


def natural_band(system: StateSpace, order: int) -> tuple[float, float]:
    """The frequencies, in rad/s, that a model of this order has reason to cover."""
    balanced = balance(schur_form(system, continuous=True))
    poles = np.linalg.eigvals(balanced.truncate(order + 2).A)
    sizes = np.abs(poles) if len(poles) else np.ones(1)
    band = np.array([sizes.min() / 1.7, sizes.max() * 1.4])
    low, high = band if system.dt is None else 2 * np.arctan(band) / system.dt
    return float(low), float(high)


def axis_points(frequencies: np.ndarray, odd: bool, dt: float | None) -> Points:
    """Sets on the axis or the unit circle; an `odd` order adds 0 rad/s to each side.

    Sorting and dealing alternately to the sides gives stable models most often. The
    array of frequencies is sorted in place.
    """
    frequencies.sort(axis=-1)

    def side(values: np.ndarray) -> np.ndarray:
        s = 1j * np.pad(values, ((0, 0), (0, int(odd))))
        return s if dt is None else np.exp(s * dt)

    return Points(side(frequencies[:, ::2]), side(frequencies[:, 1::2]))


def random_points(
    plant: Plant,
    order: int,
    sets: int,
    method: AbstractMethod | None = None,
    *,
    band: tuple[float, float] | None = None,
    seed: int = 0,
) -> Points:
    """Sets of points on the imaginary axis, or the unit circle, to give to `sweep`.

    Frequencies are log-uniform, sorted, and dealt alternately to the two sides. An odd
    order adds the frequency 0 to both.

    Args:
        plant: The plant, which gives the time axis and the default band.
        order: The order of the models.
        sets: The number of sets.
        method: How the plant may be read, as in `moments`.
        band: The lowest and the highest frequency in rad/s. By default, a little more
            than the range of the plant's dominant poles.
        seed: The same seed gives the same sets.
    """
    with searching(plant, method) as source:
        return draw_sets(source, order, sets, band, seed)


def draw_sets(
    source: AbstractSource,
    order: int,
    sets: int,
    band: Sequence[float] | None,
    seed: int,
    rows: range | None = None,
) -> Points:
    """`random_points`, for a plant whose source is at hand.

    With `rows`, a range of step 1, only those of the same sets are drawn.
    """
    order, sets = as_order(order), as_count(sets, "The number of sets")
    rows = range(sets) if rows is None else range(sets)[rows.start : rows.stop]
    points = len(rows) * order
    limits.check_limit(points, _MAX_POINTS, "points", "Sweep in several parts.")
    system = source.stable_reference()
    band = natural_band(system, order) if band is None else band
    if np.shape(band) != (2,):
        raise InputError(f"The band is {band}. Give two frequencies, in rad/s.")
    low, high = band
    if not as_positive(low, "The band's start") < as_positive(high, "The band's end"):
        raise InputError(f"The band is {band}. Give the lower frequency first.")
    width, bits = order - order % 2, np.random.PCG64(as_count(seed, "seed", least=0))
    rng = np.random.Generator(bits.advance(rows.start * width))
    logs = rng.uniform(np.log(low), np.log(high), (len(rows), width))
    return axis_points(np.exp(logs, out=logs), order % 2 == 1, system.dt)
