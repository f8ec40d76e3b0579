"""Samples of a Python function s → W(s), placed where it bends."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._core.errors import InputError

TransferFunction = Callable[[complex], ArrayLike]

# An interval is halved while the value at its middle is further from the chord than
# this share of its own size plus a hundredth of the peak.
_BEND = 5e-3
_FIRST_PER_DECADE, _MOST_SAMPLES = 16, 4000
# A band that is not given ends where the function is within this share of its limit.
_SETTLED = 1e-2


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
        found.append(value)
    shape = max((value.shape for value in found), key=len)
    return np.array([np.broadcast_to(value, shape) for value in found])


def band_of(function: TransferFunction) -> np.ndarray:
    """The frequencies between which a function of s changes."""
    axis = 1.0137 * np.logspace(-9, 14, 139)
    values = _evaluated(function, axis, None).reshape(len(axis), -1)
    finite = np.isfinite(values).all(axis=1)
    axis, values = axis[finite], values[finite]
    if len(axis) > 12:
        level = _SETTLED * np.linalg.norm(values, axis=1).max()
        low, high = (
            np.linalg.norm(values - values[k], axis=1) > level for k in (0, -1)
        )
        if low.any() and not (low[:6].any() or high[-6:].any()):
            return axis[[low.argmax() - 3, len(axis) - high[::-1].argmax()]]
    raise InputError(
        "The function does not settle at both ends of the frequency axis, so it has no "
        "band of its own. Give one: jaxmm.FrequencyResponse((low, high), function)."
    )


def sampled(
    function: TransferFunction, given: np.ndarray, dt: float | None
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """The given frequencies and as many between as resolve the function, its values,
    and notes."""
    high = given.max()
    if not high > given.min():
        raise InputError("The band is empty. Give its ends as (low, high), in rad/s.")
    low = given.min() or min(1e-3 * high, given[given > 0].min())
    count = int(_FIRST_PER_DECADE * np.log10(high / low)) + 32
    axis = np.union1d(given, np.geomspace(low, high, count)[1:-1])
    values, open_ = _evaluated(function, axis, dt), np.arange(len(axis) - 1)
    while len(open_) and len(axis) + len(open_) <= _MOST_SAMPLES + len(given):
        middles = (axis[open_] + axis[open_ + 1]) / 2
        new = _evaluated(function, middles, dt)
        bends, sizes = (
            np.linalg.norm(x.reshape(len(x), -1), axis=1)
            for x in (new - (values[open_] + values[open_ + 1]) / 2, new)
        )
        bent = bends > _BEND * (sizes + 1e-2 * np.abs(values).max())
        bent &= middles - axis[open_] > 1e-10 * middles
        axis, values = (
            np.insert(axis, open_ + 1, middles),
            np.insert(values, open_ + 1, new, 0),
        )
        left = (open_ + np.arange(len(open_)))[bent]
        open_ = np.sort(np.append(left, left + 1))
    note = (
        f"The function was sampled at {len(axis):,} frequencies from {axis[0]:.3g} to "
        f"{high:.3g} rad/s"
    )
    rest = ", which do not resolve it. Give a narrower band." if len(open_) else "."
    return axis, values, (note + rest,)
