"""Where a singular value of a system crosses a level: the Hamiltonian test.

The gain of G is γ at a frequency just if G Gᴴ − γ² I is singular there. More generally,
G Gᴴ + c H Hᴴ is singular at the eigenvalues of a Hamiltonian pencil that lie on the
axis (Boyd, Balakrishnan and Kabamba). Systems here are continuous (A, B, C, D).
"""

from typing import cast

import numpy as np
from jaxtyping import Array

from .._core.arrays import AnyArray, Quadruple, Scalar, is_traced, namespace
from .._numerics.eigenvalues import eigenvalues
from .._numerics.linalg import solve


def _diagonal(
    first: np.ndarray, second: np.ndarray, below: np.ndarray | None = None
) -> np.ndarray:
    above = np.zeros((len(first), len(second)))
    rows = [[first, above], [above.T if below is None else below, second]]
    return namespace(first, second, below).block(rows)


def series(after: Quadruple, before: Quadruple) -> Quadruple:
    """The product of two transfer functions."""
    (A, B, C, D), (A0, B0, C0, D0), xp = after, before, namespace(after, before)
    ends = xp.vstack([B0, B @ D0]), xp.hstack([D @ C0, C])
    return _diagonal(A0, A, B @ C0), *ends, D @ D0


def beside(left: Quadruple, right: Quadruple) -> Quadruple:
    """[G H]: the inputs of both, and the sum of their outputs."""
    (A, B, C, D), (A1, B1, C1, D1), xp = left, right, namespace(left, right)
    gaps = np.zeros((len(A), B1.shape[1])), np.zeros((len(A1), B.shape[1]))
    gain = xp.block([[B, gaps[0]], [gaps[1], B1]])
    return _diagonal(A, A1), gain, xp.hstack([C, C1]), xp.hstack([D, D1])


def transposed(system: Quadruple) -> Quadruple:
    """The system whose transfer function is the transpose."""
    A, B, C, D = system
    return A.T, C.T, B.T, D.T


def channel(system: Quadruple, output: int, input_: int) -> Quadruple:
    """One entry of the transfer function."""
    (A, B, C, D), row, column = system, np.array([output]), np.array([input_])
    return A, B[:, column], C[row], D[row][:, column]


def spectral_zeros(system: Quadruple, factors: AnyArray, shift: Scalar) -> AnyArray:
    """The s at which G(s) diag(factors) G(−s)ᵀ is singular, two for each state.

    The pencil is inverted about `shift`, a typical frequency, so D may be singular.
    Zeros at infinity come out as very large ones.
    """
    (A, B, C, D), xp = system, namespace(system, factors, shift)
    size, shifted = 2 * len(A), shift * np.eye(len(A))
    gain, direct = B * factors, D * factors
    pencil = xp.block(
        [
            [A - shifted, gain @ B.T, gain @ D.T],
            [np.zeros(A.shape), -A.T - shifted, -C.T],
            [C, direct @ B.T, direct @ D.T],
        ]
    )
    columns = np.eye(len(pencil), size)
    if is_traced(pencil):
        inverses = eigenvalues(solve(pencil, cast(Array, columns))[:size])
    else:
        inverses = np.linalg.eigvals(np.linalg.solve(pencil, columns)[:size]) + 0j
    return shift + 1 / xp.where(abs(inverses) * shift > 1e-14, inverses, 1e-14 / shift)
