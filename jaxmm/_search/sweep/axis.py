"""Sets of points on the imaginary axis, or the unit circle."""

from typing import cast

import jax
import numpy as np

from ..._core.arrays import ArrayT, Scalar, namespace

# The arguments of `Points`, on the host: direct, swapped and, if any, their directions.
Drawn = tuple[np.ndarray | None, ...]


def axis_points(frequencies: np.ndarray, odd: bool, dt: float | None) -> Drawn:
    """Rows of rising frequencies, dealt alternately to the sides.

    That gives stable models most often. An `odd` order adds 0 rad/s to each side.
    """

    def side(values: np.ndarray) -> np.ndarray:
        s = 1j * np.pad(values, ((0, 0), (0, int(odd))))
        return s if dt is None else np.exp(s * dt)

    return side(frequencies[:, ::2]), side(frequencies[:, 1::2])


def spread(frequencies: ArrayT, gap: Scalar) -> ArrayT:
    """Push rising frequencies apart until `gap` lies between any two, and above 0."""
    xp, last = namespace(frequencies), frequencies.ndim - 1
    steps = gap * xp.arange(1, frequencies.shape[last] + 1)
    slack = frequencies - steps
    if xp is np:
        above = np.maximum.accumulate(slack, last)
        below = np.flip(np.minimum.accumulate(np.flip(slack, last), last), last)
    else:
        above, below = jax.lax.cummax(slack, last), jax.lax.cummin(slack, last, True)
    return cast(ArrayT, xp.maximum((above + below) / 2, 0) + steps)
