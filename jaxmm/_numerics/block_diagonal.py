"""Real block diagonal matrices with blocks of 2×2, as the modal form has.

State k shares its block with state n − 1 − k, so the matrix is its two diagonals, and
its shape does not depend on how many eigenvalues are real.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact


class BlockDiagonal(NamedTuple):
    """Row k holds `diagonal[k]` in column k, and `across[k]` in column n − 1 − k."""

    diagonal: Float[Array, " n"]
    across: Float[Array, " n"]  # zero in the middle row of an odd n

    @property
    def T(self) -> "BlockDiagonal":
        return BlockDiagonal(self.diagonal, self.across[::-1])

    def __matmul__(self, columns: Inexact[Array, "n r"]) -> Inexact[Array, "n r"]:
        return self.diagonal[:, None] * columns + self.across[:, None] * columns[::-1]

    def dense(self) -> Float[Array, "n n"]:
        return jnp.diag(self.diagonal) + jnp.diag(self.across)[:, ::-1]

    def resolve(
        self, s: Complex[Array, ""], b: Complex[Array, " n"]
    ) -> Complex[Array, " n"]:
        """(sI − self)⁻¹ b, differentiably in s and b."""
        return _resolve(self, s, b)


@jax.jit
def _solve(matrix: BlockDiagonal, s: Array, b: Array) -> Array:
    d, a = (part.astype(complex) for part in matrix)
    other = s - d[::-1]
    return (other * b + a * b[::-1]) * (1 / ((s - d) * other - a * a[::-1]))


_resolve = jax.custom_jvp(_solve)


@_resolve.defjvp
def _resolve_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (matrix, s, _), (_, ds, db) = primals, tangents
    x = _resolve(*primals)
    return x, _solve(matrix, s, db) - ds * _resolve(matrix, s, x)
