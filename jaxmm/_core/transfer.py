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
from .errors import InputError, quiet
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
    plain = len(B) and E is None and not isinstance(A, csc_array)
    form = SchurForm(np.asarray(A), B, C, discrete) if plain else None

    def value(s: complex) -> np.ndarray:
        if form is not None:
            return form.transfer(s)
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
