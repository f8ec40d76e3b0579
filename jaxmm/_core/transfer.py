"""The transfer function of a system given by its matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Complex
from scipy.sparse import csc_array

from .._numerics import linalg
from .._numerics.sparse_lu import SparseLU
from .arrays import AnyArray, SquareMatrix
from .errors import InputError
from .schur import SchurForm


def pole_error(point: complex) -> InputError:
    """The error for a transfer function evaluated where it is infinite."""
    return InputError(
        f"The point {complex(point):.6g} lies on a pole of the plant, where the "
        "transfer function is infinite. Move the point away from the pole."
    )


@jax.jit
def traced_transfer(
    A: Array, B: Array, C: Array, E: Array | None, points: Complex[Array, " points"]
) -> Complex[Array, "points outputs inputs"]:
    """C (sE − A)⁻¹ B at each point, differentiably."""
    mass = jnp.eye(len(A)) if E is None else E
    return jax.lax.map(lambda s: C @ linalg.solve(s * mass - A, B), points)


def host_transfer(
    A: SquareMatrix | np.ndarray,
    B: AnyArray,
    C: AnyArray,
    E: SquareMatrix | None,
    points: np.ndarray,
) -> np.ndarray:
    """C (sE − A)⁻¹ B at each point, by the cheapest factorization that applies."""
    B, C = np.asarray(B), np.asarray(C)
    values = np.zeros((len(points), len(C), B.shape[1]), complex)
    if len(B) == 0:
        return values
    if isinstance(A, csc_array):
        mass = csc_array(scipy.sparse.eye_array(len(B)) if E is None else E)

        def value(s: complex) -> np.ndarray:
            factors = SparseLU(s * mass - A, abs(s) * abs(mass) + abs(A))
            return C @ factors.solve(B.astype(complex))

    elif E is not None:

        def value(s: complex) -> np.ndarray:
            return C @ np.linalg.solve(s * np.asarray(E) - np.asarray(A), B)

    else:
        value = SchurForm(np.asarray(A), B, C).transfer

    for index, point in enumerate(points):
        try:
            values[index] = value(point)
        except np.linalg.LinAlgError:
            raise pole_error(point) from None
    return values
