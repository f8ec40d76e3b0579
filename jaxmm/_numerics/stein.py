"""Stein equations X = M X N + F, by the squared Smith iteration.

The solution is the series Σ Mᵏ F Nᵏ, and each squaring doubles the number of terms
summed. That takes matrix products only, so it batches and runs on any device, which the
Schur form of Bartels and Stewart does not. A Lyapunov equation becomes a Stein equation
by the Cayley transform, `cayley`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .batching import unbatched
from .linalg import solve, triangular_factor
from .loops import batch_maximum
from .powers import Powers, is_unfinished, size_of


def cayley(
    matrix: Float[Array, "n n"], gain: Float[Array, "n m"], shift: Float[Array, ""]
) -> tuple[Float[Array, "n n"], Float[Array, "n m"]]:
    """(M, G) such that A X + X Aᵀ + B Bᵀ = 0 reads X = M X Mᵀ + G Gᵀ."""
    scaled = shift * jnp.eye(len(matrix))
    solved = solve(scaled - matrix, jnp.hstack([scaled + matrix, gain]))
    return solved[:, : len(matrix)], jnp.sqrt(2 * shift) * solved[:, len(matrix) :]


_Gramians = tuple[Array, Array | None]


def _sum_series(
    step: Array, other: Powers | None, constants: _Gramians, transposed: bool
) -> _Gramians:
    def kernel(step: Array, other: Powers | None, constants: _Gramians) -> _Gramians:
        def double(state: PyTree) -> PyTree:
            count, step, (own, cross) = state
            turned = step.T
            own = own + step @ (own @ turned)
            if other is not None:
                power = jax.tree.map(lambda x: x[count], other.table)
                cross = cross + (power.T if transposed else power) @ (cross @ turned)
            return count + 1, step @ step, (own, cross)

        def unfinished(state: PyTree) -> Array:
            size = size_of(state[1])
            larger = size if other is None else jnp.maximum(size, other.sizes[state[0]])
            # In lockstep, what the members of a batch share stays shared.
            return batch_maximum(is_unfinished(state[0], size * larger))

        return jax.lax.while_loop(unfinished, double, (0, step, constants))[2]

    return unbatched(kernel, step.T if transposed else step, other, constants)


def solve_stein(
    step: Float[Array, "r r"],
    constant: Float[Array, "r r"],
    other: Powers | None = None,
    other_constant: Float[Array, "n r"] | None = None,
) -> tuple[Float[Array, "r r"], Array | None]:
    """Solve X = step · X · stepᵀ + constant and, in the same loop, any second equation
    Y = other · Y · stepᵀ + other_constant. Both matrices are contractive.

    The derivative is another such solve.
    """

    def apply(unknowns: _Gramians) -> _Gramians:
        own, cross = unknowns
        if other is not None and cross is not None:
            cross = cross - other.matrix @ (cross @ step.T)
        return own - step @ own @ step.T, cross

    return jax.lax.custom_linear_solve(
        apply,
        (constant, other_constant),
        solve=lambda _, b: _sum_series(step, other, b, False),
        transpose_solve=lambda _, b: _sum_series(step, other, b, True),
    )


def series_factor(
    matrix: Float[Array, "n n"], start: Float[Array, "n m"]
) -> Float[Array, "n n"]:
    """A triangular R with Rᵀ R = Σ Mᵏ G Gᵀ Mᵏᵀ, for a contractive M and a start G.

    It is found without its square, so keeps twice the digits. Not differentiable.
    """

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, power, rows = state
        rows = triangular_factor(jnp.vstack([rows, rows @ power.T]))
        return count + 1, power @ power, rows

    rows = triangular_factor(jnp.vstack([start.T, jnp.zeros_like(matrix)]))
    return jax.lax.while_loop(
        lambda state: is_unfinished(state[0], size_of(state[1])),
        double,
        (jnp.array(0), matrix, rows),
    )[2]


@jax.custom_jvp
def series_energy(
    matrix: Float[Array, "n n"], start: Float[Array, "n m"], probe: Float[Array, "p n"]
) -> Float[Array, ""]:
    """Σ ‖probe · matrixᵏ · start‖² over k ≥ 0, for a contractive matrix.

    Terms that cancel do so before they are squared, so the root of the result is good
    to 1e-15 of their size, not to 1e-8.
    """
    return jnp.sum((series_factor(matrix, start) @ probe.T) ** 2)


@series_energy.defjvp
def _series_energy_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    matrix, start, probe = primals
    forward = solve_stein(matrix, start @ start.T)[0]
    backward = solve_stein(matrix.T, probe.T @ probe)[0]
    gradients = backward @ matrix @ forward, backward @ start, probe @ forward
    terms = [jnp.sum(g * t) for g, t in zip(gradients, tangents, strict=True)]
    return series_energy(*primals), 2 * (terms[0] + terms[1] + terms[2])
