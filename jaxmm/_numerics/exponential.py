"""The matrix exponential."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_MAX_SQUARINGS = 64
_TAYLOR_TERMS = 14


@jax.jit
def exponential(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """exp(matrix), by scaling and squaring.

    `jax.scipy.linalg.expm` can lose eight digits. Here the matrix is scaled to norm
    1/2 or less, and exp − I is what is squared, so that the slow modes of a stiff
    matrix are not rounded away against the identity.
    """
    identity = jnp.eye(len(matrix))
    norm = jax.lax.stop_gradient(jnp.abs(matrix).sum(axis=0).max(initial=0.5))
    squarings = jnp.ceil(jnp.log2(2 * norm))
    scaled = matrix / 2**squarings

    def horner(tail: Array, term: Array) -> tuple[Array, None]:
        return scaled @ (identity + tail) / term, None

    def square(change: Array, index: Array) -> tuple[Array, None]:
        doubled = jax.lax.cond(
            index < squarings, lambda x: 2 * x + x @ x, lambda x: x, change
        )
        return doubled, None

    terms = jnp.arange(_TAYLOR_TERMS, 0.0, -1.0)
    change, _ = jax.lax.scan(horner, jnp.zeros_like(scaled), terms)
    change, _ = jax.lax.scan(square, change, jnp.arange(float(_MAX_SQUARINGS)))
    return identity + change
