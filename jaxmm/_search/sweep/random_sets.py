"""Draw sets of points at random.

Each set takes a fixed count of numbers from one PCG64 stream, which can be advanced. So
any rows of a batch can be drawn alone, and more sets leave the first ones as they are.
NumPy draws on the host, from a seed or from a JAX key.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core import limits
from ..._core.algebra import schur_form
from ..._core.arrays import Matrices, is_traced
from ..._core.balancing import Balanced, balance
from ..._core.checks import as_count, as_positive
from ..._core.errors import InputError, ReductionError
from ..._core.points import Points
from ..._core.statespace import StateSpace
from ..._methods.bound import BoundMethod
from ..._methods.method import AbstractMethod
from ..._numerics.callback import call_host
from ..._plants.plant import Plant
from ..threads import searching
from .axis import Drawn, axis_points
from .guided import GuidedDraw, mode_tables, truncations

# What seeds a NumPy generator: a whole number, or the 32-bit words of a key.
Entropy = int | np.ndarray

# Sets times order: 6.4 GB of complex numbers.
_MAX_POINTS = 400_000_000
# Random numbers that a guided draw holds at a time, to bound its working memory.
_CHUNK = 1 << 20

# The given rows of the sets that a seed stands for.
Sampler = Callable[[Entropy, range], Drawn]


def as_entropy(seed: object) -> Entropy | Array:
    """A whole number as it is, or the words of a key: a JAX array only if traced."""
    if not isinstance(seed, Array | np.ndarray):
        return as_count(seed, "seed", least=0)
    words = seed
    if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(seed)
    if words.dtype != np.uint32 or words.shape not in ((2,), (4,)):
        raise InputError(
            f"The seed is an array of shape {seed.shape} and type {seed.dtype}. Give a "
            "whole number or one key, such as jax.random.key(0); use jax.vmap for many."
        )
    return words if is_traced(words) else np.asarray(words)


def draw_traced(
    sample: Callable[[Entropy, range], Drawn], words: Array, rows: range
) -> Points:
    """The sets that `sample` gives for a traced key, by a call back to the host."""
    # Which entries are real does not depend on the key.
    example = Points(*sample(0, range(1)))  # pyright: ignore[reportArgumentType]
    leaves, structure = jax.tree.flatten(example)

    def on_host(words: np.ndarray) -> list[np.ndarray]:
        columns = jax.tree.leaves(sample(words.astype(np.uint32), rows))
        return [np.stack([np.real(x), np.imag(x)]) for x in columns]

    like = [np.broadcast_to(0.0, (2, len(rows), *x.shape[1:])) for x in leaves]
    parts = call_host(on_host, like, words)
    return structure.unflatten([jax.lax.complex(*part) for part in parts])


def as_order(order: object) -> int:
    """A model order that is within the limits."""
    order = as_count(order, "The order")
    limits.check_limit(order, limits.MAX_ORDER, "states in a model", "Ask for fewer.")
    return order


def _as_band(band: Sequence[float]) -> tuple[float, float]:
    if is_traced(band) or np.shape(band) != (2,):
        raise InputError(f"The band is {band}. Give two fixed frequencies, in rad/s.")
    low = as_positive(band[0], "The band's start")
    if not low < (high := as_positive(band[1], "The band's end")):
        raise InputError(f"The band is {band}. Give the lower frequency first.")
    return low, high


def _balanced(system: StateSpace) -> Balanced:
    if is_traced(system):
        raise InputError(
            "random_points reads the plant's poles on the host, so the plant cannot be "
            "traced. Draw the sets outside, from a typical plant, and pass them in."
        )
    return balance(schur_form(system, continuous=True))


def _natural_band(system: Balanced, order: int) -> tuple[float, float]:
    """The frequencies that a model of this order has reason to cover."""
    poles = np.linalg.eigvals(system.truncate(order + 2).A)
    sizes = np.abs(poles) if len(poles) else np.ones(1)
    return float(sizes.min() / 1.7), float(sizes.max() * 1.4)


def _stream(seed: Entropy, skipped: int) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(seed).advance(skipped))


def _plain_sampler(
    system: StateSpace, order: int, band: Sequence[float] | None
) -> Sampler:
    if band is None:
        low, high = _natural_band(_balanced(system), order)
        if system.dt is not None:
            low, high = 2 * np.arctan([low, high]) / system.dt
        band = low, high
    _as_band(band)
    (low, high), width, dt = band, order - order % 2, system.dt

    def sample(seed: Entropy, rows: range) -> Drawn:
        rng = _stream(seed, rows.start * width)
        logs = rng.uniform(np.log(low), np.log(high), (len(rows), width))
        frequencies = np.exp(logs, out=logs)
        frequencies.sort(axis=-1)
        return axis_points(frequencies, order % 2 == 1, dt)

    return sample


def guided_sampler(
    system: StateSpace,
    order: int,
    band: Sequence[float] | None,
    separation: float | None,
    guides: Sequence[Matrices] | None = None,
) -> Sampler:
    """Draws near the modes of `guides`, by default the plant's balanced truncations.

    With a `separation`, which may be 0, the points lie on the axis and that far apart.
    """
    balanced, dt = _balanced(system), system.dt
    if len(balanced.A) == 0:
        raise ReductionError(
            "The plant's strictly proper part is zero, so it responds nowhere. Check B "
            "and C; jaxmm.reduce returns the model without states."
        )
    confined = band is not None
    low, high = _as_band(band) if confined else _natural_band(balanced, order)
    if confined and dt is not None:
        if low * dt >= np.pi:
            raise InputError(
                f"The band {band} lies above the Nyquist frequency, {np.pi / dt:.4g} "
                "rad/s. Give one that starts below it."
            )
        low, high = np.tan(np.minimum([low * dt, high * dt], np.pi - 1e-6) / 2)
    guides = truncations(balanced, order) if guides is None else guides
    tables = mode_tables(guides, order, (low, high), confined)
    draw = GuidedDraw(tables, order, (low, high), confined, dt, separation)

    def sample(seed: Entropy, rows: range) -> Drawn:
        rng, size = _stream(seed, rows.start * draw.width), _CHUNK // draw.width + 1
        counts = (min(size, len(rows) - done) for done in range(0, len(rows), size))
        parts = [draw(rng.random((count, draw.width))) for count in counts]
        return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)

    return sample


def sampler_of(
    method: BoundMethod, order: int, band: Sequence[float] | None, guided: bool
) -> Sampler:
    """What draws the sets of `random_points`, any rows at a time."""
    system = method.reference.require_stable()
    if guided:
        return guided_sampler(system, order, band, method.separation)
    return _plain_sampler(system, order, band)


def random_points(
    plant: Plant,
    order: int,
    sets: int,
    method: AbstractMethod | None = None,
    *,
    band: tuple[float, float] | None = None,
    seed: int | Array = 0,
    guided: bool = False,
    key: Array | None = None,
) -> Points:
    """Sets of points to give to `sweep`.

    By default they lie on the imaginary axis, or the unit circle. Frequencies are
    log-uniform, sorted, and dealt alternately to the two sides. An odd order adds the
    frequency 0 to both.

    Args:
        plant: The plant, which gives the time axis and the default band.
        order: The order of the models.
        sets: The number of sets.
        method: How the plant may be read, as in `moments`.
        band: The lowest and the highest frequency in rad/s. By default, a little more
            than the range of the plant's dominant poles.
        seed: A whole number or a JAX key; the same one gives the same sets. A key may
            be traced, and the draw then calls back to the host.
        guided: Draw points and directions where the plant responds: near the mirror
            images of its modes and those of its balanced truncations, each chosen by
            its share of the H2 norm. For the two experiments the points lie on the
            axis instead, near those modes and far enough apart for the window.
        key: A JAX key, in place of `seed`.
    """
    if key is not None and not (isinstance(seed, int) and seed == 0):
        raise InputError("Both a seed and a key are given. Give only one.")
    order, sets = as_order(order), as_count(sets, "The number of sets")
    entropy = as_entropy(seed if key is None else key)
    with searching(plant, method) as bound:
        channels = sum(bound.reference.require_stable().D.shape)
        # A direction takes the room of as many points as it has weights.
        points = sets * order * (1 + channels // 2 if guided else 1)
        limits.check_limit(points, _MAX_POINTS, "points", "Sweep in several parts.")
        sample = sampler_of(bound, order, band, guided)
        if isinstance(entropy, Array):
            return draw_traced(sample, entropy, range(sets))
        return Points(*sample(entropy, range(sets)))  # pyright: ignore[reportArgumentType]
