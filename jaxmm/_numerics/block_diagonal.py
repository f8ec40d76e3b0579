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
        """(sI − self)⁻¹ b, in real arithmetic, which XLA vectorizes on the CPU."""
        d, a = self
        x, other, y = s.real - d, s.real - d[::-1], s.imag
        p, q = x * other - y * y - a * a[::-1], y * (x + other)
        u = other * b.real - y * b.imag + a * b.real[::-1]
        v = other * b.imag + y * b.real + a * b.imag[::-1]
        # The determinant p + iq is scaled first, so that its square stays in range.
        scale = 1 / (jnp.abs(p) + jnp.abs(q))
        p, q = p * scale, q * scale
        scale /= p * p + q * q
        return jax.lax.complex((u * p + v * q) * scale, (v * p - u * q) * scale)
