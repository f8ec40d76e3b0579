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
