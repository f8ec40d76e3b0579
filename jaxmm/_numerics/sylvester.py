"""The Sylvester equation, for matrices with any spectra that do not meet.

This is the Bartels–Stewart method with the smaller matrix alone made triangular.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .linalg import solve
from .schur import complex_schur


def _by_columns(left: Array, right: Array, constant: Array) -> Array:
    """With `right` made triangular, each column of X follows from those before it."""
    triangular, basis = complex_schur(right)
    known, identity = constant @ basis, jnp.eye(len(left))

    def column(solution: Array, index: Array) -> tuple[Array, None]:
        target = known[:, index] + solution @ triangular[:, index]
        shifted = left - triangular[index, index] * identity
        return solution.at[:, index].set(solve(shifted, target)), None

    solution, _ = jax.lax.scan(column, jnp.zeros_like(known), jnp.arange(len(right)))
    return (solution @ basis.conj().T).real


def solve_sylvester(
    left: Float[Array, "n n"], right: Float[Array, "r r"], constant: Float[Array, "n r"]
) -> Float[Array, "n r"]:
    """Solve left · X − X · right = constant. The derivative is another such solve."""
    first, second = jax.lax.stop_gradient((left, right))
    return jax.lax.custom_linear_solve(
        lambda x: left @ x - x @ right,
        constant,
        solve=lambda _, b: _by_columns(first, second, b),
        transpose_solve=lambda _, b: _by_columns(first.T, second.T, b),
    )
