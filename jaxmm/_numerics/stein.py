"""Stein equations X = M X N + F, by the squared Smith iteration.

The solution is the series Σ Mᵏ F Nᵏ, and each squaring doubles the number of terms
summed. That takes matrix products only, so it batches and runs on any device, which the
Schur form of Bartels and Stewart does not. A Lyapunov equation becomes a Stein equation
by the Cayley transform, `cayley`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from .linalg import matmul, solve, triangular_factor

# 2**56 terms: a series that needs more has a mode within rounding of the unit circle.
MAX_SQUARINGS = 56
# Far below rounding, to allow for badly scaled states; it costs one more squaring.
_NEGLIGIBLE = 1e-30
# A power this large is taken to grow for good; two more squarings would overflow.
_DIVERGED = 1e100


def cayley(
    matrix: Float[Array, "n n"], gain: Float[Array, "n m"], shift: Float[Array, ""]
) -> tuple[Float[Array, "n n"], Float[Array, "n m"]]:
    """(M, G) such that A X + X Aᵀ + B Bᵀ = 0 reads X = M X Mᵀ + G Gᵀ."""
    scaled = shift * jnp.eye(len(matrix))
    solved = solve(scaled - matrix, jnp.hstack([scaled + matrix, gain]))
    return solved[:, : len(matrix)], jnp.sqrt(2 * shift) * solved[:, len(matrix) :]


def _size(power: Array) -> Array:
    return jnp.abs(power).max(initial=0.0)


def _unfinished(count: Array, size: Array) -> Array:
    return (count < MAX_SQUARINGS) & (size > _NEGLIGIBLE) & (size < _DIVERGED)


def _squaring(matrix: Array, step: Callable[..., PyTree], value: PyTree) -> PyTree:
    """The last of the powers matrix^(2ᵏ), and `value` after `step` with each other."""
    return jax.lax.while_loop(
        lambda state: _unfinished(state[0], _size(state[1])),
        lambda state: (state[0] + 1, state[1] @ state[1], step(*state[1:])),
        (jnp.array(0), matrix, value),
    )[1:]


def is_contractive(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether every eigenvalue lies inside the unit circle. False for NaN."""
    power, _ = _squaring(jax.lax.stop_gradient(matrix), lambda *_: None, None)
    return jnp.all(jnp.abs(power) <= _NEGLIGIBLE)


def _times(left: Array, right: Array) -> Array:
    """The product with a matrix, or with a diagonal one given as a vector."""
    if left.ndim == 2:
        return matmul(left, right)
    return left * right if right.ndim == 1 else left[:, None] * right


_Gramians = tuple[Array, Array | None]


def _sum_series(step: Array, other: Array | None, constants: _Gramians) -> _Gramians:
    def double(state: PyTree) -> PyTree:
        count, step, other, (own, cross) = state
        own = own + step @ own @ step.T
        if other is not None:
            cross = cross + matmul(_times(other, cross), step.T)
            other = _times(other, other)
        return count + 1, step @ step, other, (own, cross)

    def unfinished(state: PyTree) -> Array:
        count, step, other, _ = state
        size = _size(step)
        larger = size if other is None else jnp.maximum(size, _size(other))
        return _unfinished(count, size * larger)

    return jax.lax.while_loop(unfinished, double, (0, step, other, constants))[3]


def solve_stein(
    step: Float[Array, "r r"],
    constant: Float[Array, "r r"],
    other: Inexact[Array, "n *columns"] | None = None,
    other_constant: Inexact[Array, "n r"] | None = None,
) -> tuple[Float[Array, "r r"], Array | None]:
    """Solve X = step · X · stepᵀ + constant and, in the same loop, any second equation
    Y = other · Y · stepᵀ + other_constant. Both matrices are contractive.

    A vector `other` stands for a diagonal matrix. The derivative is another such solve.
    """

    def apply(unknowns: _Gramians) -> _Gramians:
        own, cross = unknowns
        if other is not None and cross is not None:
            cross = cross - matmul(_times(other, cross), step.T)
        return own - step @ own @ step.T, cross

    transposed = None if other is None else other.T
    return jax.lax.custom_linear_solve(
        apply,
        (constant, other_constant),
        solve=lambda _, b: _sum_series(step, other, b),
        transpose_solve=lambda _, b: _sum_series(step.T, transposed, b),
    )


@jax.custom_jvp
def series_energy(
    matrix: Float[Array, "n n"], start: Float[Array, "n m"], probe: Float[Array, "p n"]
) -> Float[Array, ""]:
    """Σ ‖probe · matrixᵏ · start‖² over k ≥ 0, for a contractive matrix.

    The sum is carried as a triangular factor. Terms that cancel do so before they are
    squared, so the root of the result is good to 1e-15 of their size, not to 1e-8.
    """

    def double(power: Array, rows: Array) -> Array:
        return triangular_factor(jnp.vstack([rows, rows @ power.T]))

    rows = triangular_factor(jnp.vstack([start.T, jnp.zeros_like(matrix)]))
    return jnp.sum((_squaring(matrix, double, rows)[1] @ probe.T) ** 2)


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
