"""Glover's optimal Hankel-norm approximation, as a start for the least peak error."""

import numpy as np

from ..._core.arrays import Matrices
from ..._core.balancing import Balanced
from ..._core.schur import split_spectrum


def hankel_approximation(system: Balanced, order: int) -> Matrices:
    """The stable part of the all-pass dilation at the next Hankel singular value.

    It has fewer states than `order` if that value is repeated.
    """
    level = system.hankel[order]
    rest = np.abs(system.hankel - level) > 1e-9 * level
    A, B, C = system.A[np.ix_(rest, rest)], system.B[rest], system.C[:, rest]
    turn = -level * np.linalg.pinv(system.C[:, ~rest].T) @ system.B[~rest]
    values = system.hankel[rest]
    gaps = values**2 - level**2
    right = 1 / np.sqrt(np.abs(gaps))
    left = (np.sign(gaps) * right)[:, None]
    A = level**2 * A.T + values[:, None] * A * values - C.T @ turn @ B.T
    ends = values[:, None] * B + C.T @ turn, C * values + turn @ B.T
    dilation = left * A * right, left * ends[0], ends[1] * right
    return split_spectrum(dilation, lambda real, _: real < 0)[0]
