"""Eigenvalues that are safe under `vmap`, and differentiable to any order.

With A V = V Λ and F = V⁻¹ dA V, dΛ is the diagonal of F, and dV = V G for
Gᵢⱼ = Fᵢⱼ / (λⱼ − λᵢ). The diagonal of G only scales the vectors, which no eigenvalue
depends on. `jnp.linalg.eigvals` has a first derivative alone.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .batching import unbatched
from .linalg import solve
from .sylvester import schur_by_rotations

_Pair = tuple[Array, Array]


@jax.custom_jvp
def eigendecomposition(matrix: Float[Array, "n n"]) -> _Pair:
    """The eigenvalues and vectors, for a caller whom their scale does not concern."""
    return unbatched(lambda a: jnp.linalg.eig(a)[:2], matrix)


@eigendecomposition.defjvp
def _eigendecomposition_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[_Pair, _Pair]:
    values, vectors = eigendecomposition(*primals)
    change = solve(vectors, tangents[0].astype(complex) @ vectors)
    diagonal = jnp.eye(len(values), dtype=bool)
    gaps = jnp.where(diagonal, 1.0, values[None] - values[:, None])
    turn = change * jnp.where(diagonal, 0.0, 1 / gaps)
    return (values, vectors), (jnp.diag(change), vectors @ turn)


@jax.custom_jvp
def eigenvalues(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """The eigenvalues; they have derivatives where they are distinct."""
    # JAX's eigensolver for a GPU runs on the host, one matrix at a time.
    return unbatched(
        jnp.linalg.eigvals,
        matrix,
        accelerator=lambda a: jnp.diag(schur_by_rotations(a)[0]),
    )


# Only a derivative needs the vectors.
eigenvalues.defjvp(lambda x, dx: jax.jvp(lambda a: eigendecomposition(a)[0], x, dx))
