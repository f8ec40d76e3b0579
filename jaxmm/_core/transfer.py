"""The transfer function of a system given by its matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Complex
from scipy.sparse import csc_array

from .._numerics import linalg
from .._numerics.sparse_lu import SparseLU
from .arrays import AnyArray, MatrixLike
from .errors import pole_error, quiet
from .schur import SchurForm


@jax.jit
def traced_transfer(
    A: Array, B: Array, C: Array, E: Array | None, points: Complex[Array, " points"]
) -> Complex[Array, "points outputs inputs"]:
    """C (sE − A)⁻¹ B at each point, differentiably."""
    mass = jnp.eye(len(A)) if E is None else E
    return jax.lax.map(lambda s: C @ linalg.solve(s * mass - A, B), points)


@quiet
def host_transfer(
    A: MatrixLike,
    B: AnyArray,
    C: AnyArray,
    E: MatrixLike | None,
    points: np.ndarray,
    discrete: bool,
) -> np.ndarray:
    """C (sE − A)⁻¹ B at each point, by the cheapest factorization that applies."""
    B, C = np.asarray(B), np.asarray(C)
    values = np.zeros((len(points), len(C), B.shape[1]), complex)
    if len(B) and E is None and not isinstance(A, csc_array):
        return SchurForm(np.asarray(A), B, C, discrete).transfer(points)

    def value(s: complex) -> np.ndarray:
        if not isinstance(A, csc_array):
            return C @ np.linalg.solve(s * np.asarray(E) - np.asarray(A), B)
        mass = csc_array(scipy.sparse.eye_array(len(B)) if E is None else E)
        return C @ SparseLU(s * mass - A, abs(s) * abs(mass) + abs(A)).solve(B + 0j)

    for index, point in enumerate(points if len(B) else ()):
        try:
            values[index] = value(point)
        except np.linalg.LinAlgError:
            raise pole_error(point) from None
    return values
