"""Sample a Python function s → W(s) adaptively, by bisection of the frequency axis."""

import pickle
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._core import limits
from .._core.errors import InputError, warn

TransferFunction = Callable[[complex], ArrayLike]

# The first grid has this many frequencies for each decade, and this many more so that a
# narrow band gets some too.
_FIRST_PER_DECADE, _FIRST_EXTRA = 16, 32
# A logarithmic grid cannot reach 0, so it starts at this share of the highest
# frequency.
_LOWEST = 1e-3
# An interval is halved while linear interpolation misses the value at its middle by
# more than `_TOLERANCE` of its size. `_FLOOR` times the peak is added to that size, so
# that zeros of the function draw no samples.
_TOLERANCE, _FLOOR = 5e-3, 1e-2
# Bisection ends at this relative width, which a jump would reach, or at this many
# samples.
_NARROWEST, _MOST_SAMPLES = 1e-10, 4000

# A band that is not given is sought at six frequencies a decade. The odd factor keeps
# them off round numbers, at which a function is most likely to have a pole.
_PER_DECADE = 6
_SCAN = 1.0137 * np.logspace(-9, 14, 23 * _PER_DECADE + 1)
# The band ends where the function is within this share of its peak from its limit.
_SETTLED = 1e-2


class KeptFunction:
    """A function beside its samples, which are pickled alone if it cannot be."""

    def __init__(self, function: TransferFunction | None) -> None:
        self.function = function

    def __deepcopy__(self, memo: dict) -> "KeptFunction":
        return self

    def __reduce__(self) -> tuple:
        try:
            pickle.dumps(self.function)
        except (pickle.PicklingError, AttributeError, TypeError):
            warn(
                "The function of s cannot be pickled, so the copy has only samples, "
                "and takes moments from a fit. Define it at the top of a module."
            )
            return KeptFunction, (None,)
        return KeptFunction, (self.function,)


def _evaluated(
    function: TransferFunction, axis: np.ndarray, dt: float | None
) -> np.ndarray:
    found = []
    for s in 1j * axis if dt is None else np.exp(1j * axis * dt):
        try:
            value = np.asarray(function(complex(s)), complex)
        except ArithmeticError:
            value = np.full(found[0].shape if found else (), np.nan, complex)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The function fails at s = {s:.6g} ({error}). As a plant it must take "
                "one complex number, and return a number or a matrix. For a vector "
                "field, use jaxmm.Simulator."
            ) from error
        limits.check_response(max(value.shape, default=1), len(axis) * value.size)
        found.append(value)
    shape = max((value.shape for value in found), key=len)
    return np.array([np.broadcast_to(value, shape) for value in found])


def band_of(function: TransferFunction) -> np.ndarray:
    """The frequencies between which a function of s changes."""
    values = _evaluated(function, _SCAN, dt=None).reshape(len(_SCAN), -1)
    finite = np.isfinite(values).all(axis=1)
    axis, values = _SCAN[finite], values[finite]
    if len(axis) > 2 * _PER_DECADE:
        level = _SETTLED * np.linalg.norm(values, axis=1).max()
        off_first, off_last = (
            np.linalg.norm(values - values[k], axis=1) > level for k in (0, -1)
        )
        # The function must stay at each limit for a whole decade.
        settles = not (off_first[:_PER_DECADE].any() or off_last[-_PER_DECADE:].any())
        if off_first.any() and settles:
            low = off_first.argmax() - _PER_DECADE // 2
            return axis[[low, len(axis) - off_last[::-1].argmax()]]
    raise InputError(
        "The function does not settle at both ends of the frequency axis, so it has no "
        "band of its own. Give one: jaxmm.FrequencyResponse((low, high), function)."
    )


def sampled(
    function: TransferFunction, given: np.ndarray, dt: float | None
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Frequencies that resolve the function, its values there, and a note on them.

    They include the given frequencies, and lie between the least and the greatest.
    """
    high = given.max()
    if not high > given.min():
        raise InputError("The band is empty. Give its ends as (low, high), in rad/s.")
    low = given.min() or min(_LOWEST * high, given[given > 0].min())
    count = int(_FIRST_PER_DECADE * np.log10(high / low)) + _FIRST_EXTRA
    axis = np.union1d(given, np.geomspace(low, high, count)[1:-1])
    values = _evaluated(function, axis, dt)
    # The intervals still to be halved, each by the index of its left end.
    pending = np.arange(len(axis) - 1)
    while len(pending) and len(axis) + len(pending) <= _MOST_SAMPLES + len(given):
        middles = (axis[pending] + axis[pending + 1]) / 2
        new = _evaluated(function, middles, dt)
        misses, sizes = (
            np.linalg.norm(x.reshape(len(x), -1), axis=1)
            for x in (new - (values[pending] + values[pending + 1]) / 2, new)
        )
        unresolved = misses > _TOLERANCE * (sizes + _FLOOR * np.abs(values).max())
        unresolved &= middles - axis[pending] > _NARROWEST * middles
        axis = np.insert(axis, pending + 1, middles)
        values = np.insert(values, pending + 1, new, axis=0)
        left = (pending + np.arange(len(pending)))[unresolved]
        pending = np.sort(np.append(left, left + 1))
    note = (
        f"The function was sampled at {len(axis):,} frequencies from {axis[0]:.3g} to "
        f"{high:.3g} rad/s"
    )
    rest = ", which do not resolve it. Give a narrower band." if len(pending) else "."
    return axis, values, (note + rest,)
