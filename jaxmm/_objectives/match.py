"""`match`: the frequencies at which a model is exact, and the plant's values there."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from .._core.algebra import schur_form
from .._core.arrays import is_traced
from .._core.axis import require_below_nyquist, unwarped, warped
from .._core.checks import as_numbers
from .._core.errors import InputError, ReductionError
from .._core.statespace import StateSpace
from .._methods.exact import typed_values
from .._methods.source import AbstractSource

# Frequencies closer than this share are one; a pole this close is at the frequency.
_SAME = 1e-9


class Match(NamedTuple):
    """Warped frequencies, their s or z, and the stable part's values there, less D."""

    frequencies: Float[np.ndarray, " count"]
    points: Complex[np.ndarray, " count"]
    values: Complex[np.ndarray, "count outputs inputs"]
    notes: tuple[str, ...]

    def misses(self, model: StateSpace) -> np.ndarray:
        """How far a model's strictly proper part is from each value."""
        return np.abs(schur_form(model).transfers(self.points) - self.values)

    @property
    def states(self) -> int:
        """How many states it takes for B alone to meet all the values."""
        pairs = int(np.count_nonzero(np.imag(self.points)))
        return min(self.values.shape[1:]) * (len(self.points) + pairs)

    def require_order(self, order: int, kept: int) -> None:
        """Refuse a stable part of too few states."""
        needed, each = self.states, min(self.values.shape[1:])
        if order < needed:
            rest = f", beside the {kept} of the unstable part" if kept else ""
            raise ReductionError(
                f"Order {order + kept} is too low for match, which takes {needed} "
                f"states{rest}: {each} for the steady state, and {2 * each} for any "
                f"other frequency. Ask for order {needed + kept} or more, or match "
                "less."
            )


def as_frequencies(match: ArrayLike | None) -> np.ndarray:
    """The distinct frequencies of `match`, rising."""
    if match is None:
        return np.zeros(0)
    given = np.zeros(0) if is_traced(match) else np.ravel(as_numbers(match, "match"))
    if is_traced(match) or given.dtype.kind in "bc" or not np.all(given >= 0):
        raise InputError(
            f"match is {match!r}. Give plain frequencies in rad/s, none negative, such "
            "as [0.0] for the steady state."
        )
    given = np.sort(given.astype(float))
    return given[given > np.append(-1, given[:-1]) * (1 + _SAME)]


def match_for(frequencies: np.ndarray, source: AbstractSource) -> Match | None:
    """What a model of the source's stable part must meet; None if its D does that."""
    stable, unstable, _ = source.reference
    if source.coverage is not None:
        for frequency in frequencies:
            require_below_nyquist(frequency, source.coverage.step)
    axis = np.unique([warped(frequency, stable.dt) for frequency in frequencies])
    axis = axis[np.isfinite(axis)] if stable.dt is None else axis
    if not len(axis):
        return None
    points = 1j * axis
    if stable.dt is not None:
        points = np.where(axis < math.inf, np.exp(2j * np.arctan(axis)), -1.0)
    values, notes = schur_form(stable).transfers(points), []
    for k, point in enumerate(points):
        kept = np.zeros(stable.D.shape)
        if unstable is not None:
            poles = np.append(schur_form(unstable).poles, schur_form(stable).poles)
            distance = np.abs(poles[: unstable.order] - point).min()
            if distance <= 1e3 * _SAME * max(abs(point), np.abs(poles).max() * _SAME):
                notes.append(
                    f"The plant has a pole at {unwarped(axis[k], stable.dt):.6g} "
                    "rad/s. The model keeps it, and matches the rest of the response."
                )
                continue
            kept = schur_form(unstable).transfer(point)
        if source.typed is not None:
            typed = typed_values(source.typed, points[k, None], np.zeros(1))
            value = typed.value[0] - kept - np.asarray(stable.D)
            doubt = typed.uncertainty[0] + 1e-12 * np.abs(kept)
            values[k] = np.where(np.abs(value - values[k]) > doubt, value, values[k])
    real = (np.imag(points) == 0)[:, None, None]
    return Match(axis, points, np.where(real, np.real(values), values), tuple(notes))
