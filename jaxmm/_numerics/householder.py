"""Householder QR from elementwise operations, for accelerators.

On a GPU, jaxlib forms the Q of a batch by one library call for each matrix. Here a
batch is the same few loops over all of its matrices at once.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def _reflect(matrix: Array, normal: Array) -> Array:
    return matrix - 2 * jnp.outer(normal, normal @ matrix)


def _triangulate(matrix: Array) -> tuple[Array, Array]:
    """R, and the unit normal of each mirror."""
    rows, steps = jnp.arange(len(matrix)), min(matrix.shape)

    def eliminate(matrix: Array, k: Array) -> tuple[Array, Array]:
        column = jnp.where(rows >= k, matrix[:, k], 0.0)
        # Scaled, so that squares neither overflow nor vanish.
        largest = jnp.abs(column).max()
        column /= jnp.where(largest > 0, largest, 1.0)
        length = jnp.copysign(jnp.linalg.norm(column), column[k])
        normal = jnp.where(rows == k, column + length, column)
        normal /= jnp.where(largest > 0, jnp.linalg.norm(normal), 1.0)
        return _reflect(matrix, normal), normal

    reduced, normals = jax.lax.scan(eliminate, matrix, jnp.arange(steps))
    return jnp.triu(reduced[:steps]), normals


def triangular_factor(matrix: Float[Array, "rows n"]) -> Float[Array, "kept n"]:
    """R alone, for a matrix of any rank."""
    return _triangulate(matrix)[0]


def qr(
    matrix: Float[Array, "rows n"],
) -> tuple[Float[Array, "rows kept"], Float[Array, "kept n"]]:
    """The reduced factors Q and R."""
    R, normals = _triangulate(matrix)
    identity = jnp.eye(len(matrix), len(R))
    Q, _ = jax.lax.scan(
        lambda Q, normal: (_reflect(Q, normal), None), identity, normals, reverse=True
    )
    return Q, R
