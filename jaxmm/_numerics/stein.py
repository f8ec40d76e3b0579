"""Stein equations X = M X N + F, by repeated squaring.

The solution is the series Σ Mᵏ F Nᵏ, and each squaring doubles the number of terms
summed. That takes matrix products only, so it batches and runs on any device, which
a Schur form does not. A Lyapunov equation becomes a Stein equation by `cayley`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .linalg import matmul, solve, unbatched

# 2**56 terms: a series that needs more has a mode within rounding of the unit circle.
_MAX_SQUARINGS = 56
# Far below rounding, to allow for badly scaled states; it costs one more squaring.
_NEGLIGIBLE = 1e-30
_DIVERGED = 1e100


def cayley(
    matrix: Float[Array, "n n"], gain: Float[Array, "n m"], shift: Float[Array, ""]
) -> tuple[Float[Array, "n n"], Float[Array, "n m"]]:
    """(M, G) such that A X + X Aᵀ + B Bᵀ = 0 reads X = M X Mᵀ + G Gᵀ."""
    identity = jnp.eye(len(matrix))
    solved = solve(
        shift * identity - matrix, jnp.hstack([shift * identity + matrix, gain])
    )
    return solved[:, : len(matrix)], jnp.sqrt(2 * shift) * solved[:, len(matrix) :]


def _size(power: Array) -> Array:
    return jnp.abs(power).max(initial=0.0)


def _unfinished(count: Array, size: Array) -> Array:
    return (count < _MAX_SQUARINGS) & (size > _NEGLIGIBLE) & (size < _DIVERGED)


def is_contractive(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether every eigenvalue lies inside the unit circle. False for NaN."""
    _, power = jax.lax.while_loop(
        lambda state: _unfinished(state[0], _size(state[1])),
        lambda state: (state[0] + 1, state[1] @ state[1]),
        (jnp.array(0), jax.lax.stop_gradient(matrix)),
    )
    return jnp.all(jnp.abs(power) <= _NEGLIGIBLE)


def _times(left: Array, right: Array) -> Array:
    """The product with a matrix, or with a diagonal one given as a vector."""
    if left.ndim == 2:
        return matmul(left, right)
    return left * right if right.ndim == 1 else left[:, None] * right


def _sum_series(left: Array, right: Array, constant: Array) -> Array:
    def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, left, right, total = state
        total = total + matmul(_times(left, total), right)
        return count + 1, _times(left, left), right @ right, total

    return jax.lax.while_loop(
        lambda state: _unfinished(state[0], _size(state[1]) * _size(state[2])),
        double,
        (jnp.array(0), left, right, constant),
    )[3]


def solve_stein(
    left: Inexact[Array, "n n"] | Inexact[Array, " n"],
    right: Float[Array, "r r"],
    constant: Inexact[Array, "n r"],
) -> Inexact[Array, "n r"]:
    """Solve X = left · X · right + constant, for contractive `left` and `right`.

    A vector `left` stands for a diagonal matrix. The derivative is another such solve.
    """
    return jax.lax.custom_linear_solve(
        lambda x: x - matmul(_times(left, x), right),
        constant,
        solve=lambda _, b: _sum_series(left, right, b),
        transpose_solve=lambda _, b: _sum_series(left.T, right.T, b),
    )


@jax.custom_jvp
def series_energy(
    matrix: Float[Array, "n n"], start: Float[Array, "n m"], probe: Float[Array, "p n"]
) -> Float[Array, ""]:
    """Σ ‖probe · matrixᵏ · start‖² over k ≥ 0, for a contractive matrix.

    The sum is carried as a triangular factor. Terms that cancel do so before they are
    squared, so the root of the result is good to 1e-15 of their size, not to 1e-8.
    """
    size = len(matrix)

    def compress(rows: Array) -> Array:
        return unbatched(lambda a: jnp.linalg.qr(a, mode="r"), rows)

    def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, power, rows = state
        return count + 1, power @ power, compress(jnp.vstack([rows, rows @ power.T]))

    rows = compress(jnp.vstack([start.T, jnp.zeros((size, size))]))
    _, _, rows = jax.lax.while_loop(
        lambda state: _unfinished(state[0], _size(state[1])),
        double,
        (jnp.array(0), matrix, rows),
    )
    return jnp.sum((rows @ probe.T) ** 2)


@series_energy.defjvp
def _series_energy_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    matrix, start, probe = primals
    forward = solve_stein(matrix, matrix.T, start @ start.T)
    backward = solve_stein(matrix.T, matrix, probe.T @ probe)
    gradients = backward @ matrix @ forward, backward @ start, probe @ forward
    terms = [jnp.sum(g * t) for g, t in zip(gradients, tangents, strict=True)]
    return series_energy(*primals), 2 * (terms[0] + terms[1] + terms[2])
