"""Responses of a system given by its matrices, in frequency and in time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Array, Complex, Float

from .._numerics import linalg
from .._numerics.exponential import exponential
from .._numerics.sparse_lu import SparseLU
from .balancing import complex_schur, equilibrate
from .errors import InputError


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
    return jax.lax.map(
        lambda s: C @ linalg.solve(s * mass - A, B.astype(complex)), points
    )


def triangular_solver(triangular: np.ndarray) -> Callable[..., np.ndarray]:
    """The function (s, rhs) -> (sI − T)⁻¹ rhs, for a complex upper triangular T."""
    shifted, poles = np.asfortranarray(-triangular), np.diag(triangular)

    def solve(s: complex, rhs: np.ndarray) -> np.ndarray:
        np.fill_diagonal(shifted, s - poles)
        return scipy.linalg.solve_triangular(shifted, rhs, check_finite=False)

    return solve


def host_transfer(A: Any, B: Any, C: Any, E: Any, points: np.ndarray) -> np.ndarray:
    """C (sE − A)⁻¹ B at each point, by the cheapest factorization that applies."""
    B, C = np.asarray(B, complex), np.asarray(C, complex)
    values = np.zeros((len(points), len(C), B.shape[1]), complex)
    if len(B) == 0:
        return values
    if scipy.sparse.issparse(A):
        mass = scipy.sparse.eye_array(len(B), format="csc") if E is None else E

        def solve(s: complex) -> np.ndarray:
            return SparseLU(s * mass - A, abs(s) * abs(mass) + abs(A)).solve(B)

    elif E is not None:

        def solve(s: complex) -> np.ndarray:
            return np.linalg.solve(s * np.asarray(E) - np.asarray(A), B)

    else:
        A, B, C = equilibrate(np.asarray(A), B, C)
        triangular, basis = complex_schur(A)
        B, C = basis.conj().T @ B, C @ basis
        solve = functools.partial(triangular_solver(triangular), rhs=B)

    for index, point in enumerate(points):
        try:
            values[index] = C @ solve(point)
        except np.linalg.LinAlgError:
            raise pole_error(point) from None
    return values


@jax.jit
def zero_order_hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """The exact step of length `dt` under an input that is held constant."""
    states, inputs = B.shape
    joint = jnp.vstack([jnp.hstack([A, B]), jnp.zeros((inputs, states + inputs))])
    step = exponential(joint * dt)
    return step[:states, :states], step[:states, states:]


@jax.jit
def run_recursion(
    A: Array,
    B: Array,
    C: Array,
    D: Array,
    u: Float[Array, "samples inputs"],
    x0: Float[Array, " states"],
) -> Float[Array, "samples outputs"]:
    """The outputs of x⁺ = A x + B u, y = C x + D u."""
    return jax.lax.scan(lambda x, v: (A @ x + B @ v, C @ x + D @ v), x0, u)[1]
