"""The matrices of systems that are connected, each given as (A, B, C, D).

The formulas hold in both time axes, for NumPy's arrays and for traced ones, and A may
be sparse. They also hold with mass matrices, which the caller joins by `mass_matrix`.
"""

from typing import Any, cast

import numpy as np
import scipy.sparse
from scipy.sparse import csc_array

from .._numerics import EPS
from .._numerics.linalg import left_inverse
from .arrays import Quadruple, is_traced, namespace
from .errors import InputError, quiet

# The most entries that a product may add to a sparse matrix. They are a dense block,
# whose factors cost little up to this size.
_MOST_FILL = 250_000
# A loop is ill-posed if rounding the feedthroughs moves det(I + K G) by this share.
_ILL_POSED = 0.1


def diagonal(first: Any, second: Any) -> Any:
    """The block-diagonal matrix, which is sparse if either block is."""
    if scipy.sparse.issparse(first) or scipy.sparse.issparse(second):
        return scipy.sparse.block_diag([csc_array(first), csc_array(second)], "csc")
    above = np.zeros((len(first), second.shape[1]))
    below = np.zeros((len(second), first.shape[1]))
    return namespace(first, second).block([[first, above], [below, second]])


def mass_matrix(*blocks: Any, states: int) -> Any:
    """Two blocks along a diagonal, then zeros for the states from `plus_product`."""
    E = diagonal(*blocks)
    extra = states - E.shape[0]
    return diagonal(E, csc_array((extra, extra))) if extra else E


def plus_product(system: Quadruple, left: Any, right: Any) -> Quadruple:
    """The system with left · right added to its A.

    Where that would fill a sparse A, the signals right · x become further states. Their
    equations are algebraic, with rows of zeros in E.
    """
    A, B, C, D = system
    if not scipy.sparse.issparse(A):
        return A + left @ right, B, C, D
    fill = np.count_nonzero(left, axis=0) @ np.count_nonzero(right, axis=1)
    if fill <= _MOST_FILL:
        return A + csc_array(left) @ csc_array(right), B, C, D
    # The new states are as large as they can be without dominating a row of A. Their
    # own rows are then small, and no pivot is taken from them, which would fill all.
    sums, extra = abs(A).sum(axis=1), len(right)
    units = extra * (abs(left) / np.where(sums > 0, sums, np.inf)[:, None]).max(axis=0)
    units = 2.0 ** np.round(np.log2(np.where(units > 0, units, 1.0)))
    left, right = csc_array(left / units), csc_array(units[:, None] * right)
    rows = [[A, left], [right, -scipy.sparse.eye_array(extra)]]
    bordered = cast(Any, scipy.sparse.block_array(rows, format="csc"))
    return bordered, np.pad(B, ((0, extra), (0, 0))), np.pad(C, ((0, 0), (0, extra))), D


def added(first: Quadruple, second: Quadruple) -> Quadruple:
    """The sum of two transfer functions, with the states of `first` ahead."""
    (A, B, C, D), (A1, B1, C1, D1), xp = first, second, namespace(first, second)
    return diagonal(A, A1), xp.vstack([B, B1]), xp.hstack([C, C1]), D + D1


def series(after: Quadruple, before: Quadruple) -> Quadruple:
    """The product of two transfer functions, with the states of `before` ahead."""
    (A, B, C, D), (A0, B0, C0, D0), xp = after, before, namespace(after, before)
    apart = diagonal(A0, A), xp.vstack([B0, B @ D0]), xp.hstack([D @ C0, C]), D @ D0
    if not (len(B) and len(B0)):
        return apart
    driven = xp.vstack([np.zeros((len(B0), len(C0))), B])
    return plus_product(apart, driven, xp.hstack([C0, np.zeros((len(C0), len(B)))]))


def closed_loop(forward: Quadruple, back: Quadruple) -> Quadruple:
    """(I − G K)⁻¹ G for the `forward` G and the path `back` K, with G's states ahead.

    Raises:
        InputError: If the loop is ill-posed. Traced matrices become NaN instead.
    """
    (A, B, C, D), (A1, B1, C1, D1), xp = forward, back, namespace(forward, back)
    inverse = _inverse_return_difference(D1, D)
    # The input and the output of G, in terms of all states.
    inputs = inverse @ xp.hstack([D1 @ C, C1])
    outputs = xp.hstack([C, np.zeros((len(C), len(B1)))]) + D @ inputs
    apart = diagonal(A, A1), xp.vstack([B, B1 @ D]) @ inverse, outputs, D @ inverse
    return plus_product(apart, diagonal(B, B1), xp.vstack([inputs, outputs]))


@quiet
def _inverse_return_difference(back: Any, forward: Any) -> Any:
    """(I − back · forward)⁻¹ for two feedthroughs."""
    xp, identity = namespace(back, forward), np.eye(len(back))
    matrix = identity - back @ forward
    try:
        inverse = left_inverse(matrix) if is_traced(matrix) else np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        inverse = np.full(matrix.shape, np.inf)
    # Unlike a condition number, this does not depend on the units of the channels.
    terms = identity + abs(back) @ abs(forward)
    posed = EPS * xp.sum(abs(inverse.T) * terms) < _ILL_POSED
    if not is_traced(posed) and not posed:
        raise InputError(
            "The loop is ill-posed: the feedthroughs of the two systems make "
            "I − sign · K.D · G.D singular, so the loop's equations do not fix its "
            "input. Change the gain or the sign, or put a low-pass filter in the loop."
        )
    return xp.where(posed, inverse, np.nan)


def beside(left: Quadruple, right: Quadruple) -> Quadruple:
    """[G H]: the inputs of both, and the sum of their outputs."""
    (A, B, C, D), (A1, B1, C1, D1), xp = left, right, namespace(left, right)
    return diagonal(A, A1), diagonal(B, B1), xp.hstack([C, C1]), xp.hstack([D, D1])


def transposed(system: Quadruple) -> Quadruple:
    """The system whose transfer function is the transpose."""
    A, B, C, D = system
    return A.T, C.T, B.T, D.T


def channel(system: Quadruple, output: int, input_: int) -> Quadruple:
    """One entry of the transfer function."""
    (A, B, C, D), row, column = system, np.array([output]), np.array([input_])
    return A, B[:, column], C[row], D[row][:, column]


def without_states(D: Any) -> Quadruple:
    """(A, B, C, D) of a static gain."""
    outputs, inputs = D.shape
    return np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0)), D
