"""Stein equations X = M X N + F, by the squared Smith iteration.

The solution is the series Σ Mᵏ F Nᵏ, and each of the powers M, M², M⁴, … doubles the
number of terms summed. That takes matrix products only, so it batches and runs on any
device, which the Schur form of Bartels and Stewart does not. A Lyapunov equation
becomes a Stein equation by the Cayley transform, in `cayley.py`.

Under tracing every series is summed by `_doubling`. On the host, `host_powers` lists
the powers, and the caller sums over them.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree
from scipy.sparse import csr_array

from .batching import batch_maximum, unbatched
from .block_diagonal import BlockDiagonal
from .linalg import triangular_factor

# 2**56 terms: a series that needs more has a mode within rounding of the unit circle.
MAX_SQUARINGS = 56
# The length of most tables. A length of its own for each plant would compile anew.
_USUAL_SQUARINGS = 24
# Far below rounding, to allow for badly scaled states; it costs one more squaring.
_NEGLIGIBLE = 1e-30
# A power this large is taken to grow for good; two more squarings would overflow.
_DIVERGED = 1e100

_HostMatrix = TypeVar("_HostMatrix", bound=np.ndarray | csr_array | Array)
_Matrices = TypeVar("_Matrices")
_Total = TypeVar("_Total")
# A model's own Gramian, and any that it shares with a plant.
_Gramians = tuple[Array, Array | None]


def _size(power: Array) -> Array:
    """The largest entry."""
    return jnp.abs(power).max(initial=0.0)


def table_length(squarings: int) -> int:
    """The length to which a table of this many powers is padded."""
    return _USUAL_SQUARINGS if squarings < _USUAL_SQUARINGS else MAX_SQUARINGS


def _is_contractive(matrix: Array, wanted: Array) -> Array:
    # No eigenvalue is larger than the norm, and one is as large as the mean of all.
    def undecided(state: tuple[Array, Array, Array]) -> Array:
        count, power, norm = state
        bounded = (jnp.trace(power) < 2 * len(power)) & (norm < _DIVERGED**0.5)
        return wanted & (2 * count < MAX_SQUARINGS) & (norm >= 0.5) & bounded

    def square_twice(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power = state[1] @ state[1]
        power = power @ power
        return state[0] + 1, power, jnp.abs(power).sum()

    start = jnp.array(0), matrix, jnp.ones(())
    return jax.lax.while_loop(undecided, square_twice, start)[2] < 0.5


def is_contractive(
    matrix: Float[Array, "n n"], wanted: Array | bool
) -> Bool[Array, ""]:
    """Whether every eigenvalue lies inside the unit circle. It is False for NaN, and
    at no cost if the answer is not `wanted`."""
    return unbatched(_is_contractive, jax.lax.stop_gradient(matrix), wanted)


def log_spectral_radius(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """By Gelfand's formula, to about 1e-6, and with a derivative."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        squared_norm = jnp.sum(power**2) + _NEGLIGIBLE**1.5
        return power @ power / squared_norm, squared_norm

    squared_norms = jax.lax.scan(square, matrix, length=_USUAL_SQUARINGS)[1]
    return jnp.log(squared_norms) @ 0.5 ** np.arange(1, _USUAL_SQUARINGS + 1)


class Powers(eqx.Module):
    """A contractive matrix, for a batch of equations to share."""

    matrix: Array | BlockDiagonal
    table: Array | BlockDiagonal  # its powers along a first axis, with no derivative
    sizes: Float[Array, " powers"]
    # Whether the table is that of the matrix's transpose. It is too large to copy.
    transposed: bool = eqx.field(static=True, default=False)

    @property
    def T(self) -> "Powers":
        return Powers(self.matrix.T, self.table, self.sizes, not self.transposed)

    def squared(self, count: Array) -> Array | BlockDiagonal:
        """The matrix, squared this many times."""
        power = jax.tree.map(lambda x: x[count], self.table)
        return power.T if self.transposed else power


def decay_rate(powers: Powers) -> Float[Array, ""]:
    """About minus the logarithm of the spectral radius, from the last power that
    counts."""
    last = jnp.sum(powers.sizes[1:] > _NEGLIGIBLE)
    return -jnp.log(jnp.clip(powers.sizes[last], _NEGLIGIBLE, 0.5)) / 2.0**last


def powers_of(matrix: Float[Array, "n n"]) -> Powers:
    """The powers of a traced matrix. Those that are negligible are zero."""

    def square(power: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        size = _size(power)
        nothing = jnp.zeros_like(power)
        squared = jax.lax.cond(
            size > _NEGLIGIBLE, lambda: power @ power, lambda: nothing
        )
        return squared, (power, size)

    fixed = jax.lax.stop_gradient(matrix)
    return Powers(matrix, *jax.lax.scan(square, fixed, length=MAX_SQUARINGS)[1])


def host_powers(
    matrix: _HostMatrix,
    *,
    last: float,
    most: int = MAX_SQUARINGS,
    largest: float = np.inf,
    multiply: Callable[..., Any] = operator.matmul,
) -> list[_HostMatrix]:
    """M, M², M⁴, …, up to the first with no entry above `last`.

    The list also ends at `most` powers, or at one with an entry above `largest`.
    """
    powers = [matrix]
    while len(powers) < most:
        size = abs(powers[-1]).max()
        if size <= last or size > largest:
            break
        powers.append(multiply(powers[-1], powers[-1]))
    return powers


def contractive_powers(matrix: _HostMatrix) -> list[_HostMatrix]:
    """The powers until they are negligible; none if they never are."""
    powers = host_powers(
        matrix, last=_NEGLIGIBLE, most=MAX_SQUARINGS + 1, largest=_DIVERGED
    )
    return powers[:MAX_SQUARINGS] if abs(powers[-1]).max() <= _NEGLIGIBLE else []


def host_factor(powers: list[_HostMatrix], rows: np.ndarray) -> np.ndarray:
    """A triangular R with Rᵀ R = Σ Mᵏᵀ Cᵀ C Mᵏ, from the powers of M and the rows C."""
    for power in powers:
        rows = np.asarray(np.linalg.qr(np.vstack([rows, rows @ power]), "r"))
    return np.pad(rows, ((0, rows.shape[1] - len(rows)), (0, 0)))


def as_table(powers: list[np.ndarray | csr_array]) -> PyTree:
    """`Powers` of NumPy arrays. A sparse matrix is taken to be `BlockDiagonal`."""

    def stored(power: np.ndarray | csr_array) -> PyTree:
        if isinstance(power, np.ndarray):
            return power
        rows = np.arange(len(diagonal := power.diagonal()))
        return BlockDiagonal._make(
            (diagonal, power[rows, rows[::-1]] * (rows != rows[::-1]))
        )

    def padded(*entries: np.ndarray) -> np.ndarray:
        length = table_length(len(powers))
        table = np.stack([*entries, *[0 * entries[0]] * (length - len(entries))])
        return table * (np.abs(table) > 1 / _DIVERGED)  # subnormal numbers are slow

    entries = [(stored(power), abs(power).max()) for power in powers]
    return Powers(entries[0][0], *jax.tree.map(padded, *entries))


def _doubling(
    matrices: _Matrices,
    total: _Total,
    extend: Callable[[Array, _Matrices, _Total], _Total],
    remainder: Callable[[Array, _Matrices], Array],
) -> _Total:
    """Sum a series, of which `total` is the first term.

    Both functions take the count of squarings and the matrices squared that often.
    `extend` adds as many terms again, and `remainder` is the size of what is missing.
    """

    def unfinished(state: tuple[Array, _Matrices, _Total]) -> Array:
        count, size = state[0], remainder(*state[:2])
        going = (count < MAX_SQUARINGS) & (size > _NEGLIGIBLE) & (size < _DIVERGED)
        # In lockstep, what the members of a batch share stays shared.
        return batch_maximum(going)

    def double(state: tuple[Array, _Matrices, _Total]) -> tuple:
        squared = jax.tree.map(lambda power: power @ power, state[1])
        return state[0] + 1, squared, extend(*state)

    return jax.lax.while_loop(unfinished, double, (jnp.array(0), matrices, total))[2]


def solve_cross(
    left: Float[Array, "n n"], right: Float[Array, "r r"], constant: Float[Array, "n r"]
) -> Float[Array, "n r"]:
    """Solve X = left · X · right + constant, for contractive matrices.

    Unlike `solve_stein` it needs no table of powers, which only a batch repays. The
    derivative is another such solve.
    """

    def summed(matrices: tuple[Array, Array], constant: Array) -> Array:
        return _doubling(
            matrices,
            constant,
            extend=lambda _, powers, total: total + powers[0] @ (total @ powers[1]),
            remainder=lambda _, powers: _size(powers[0]) * _size(powers[1]),
        )

    return jax.lax.custom_linear_solve(
        lambda x: x - left @ (x @ right),
        constant,
        solve=lambda _, b: summed((left, right), b),
        transpose_solve=lambda _, b: summed((left.T, right.T), b),
    )


@jax.jit
def _sum_gramians(step: Array, other: Powers | None, constants: _Gramians) -> _Gramians:
    def kernel(step: Array, other: Powers | None, constants: _Gramians) -> _Gramians:
        def extend(count: Array, step: Array, gramians: PyTree) -> _Gramians:
            (own, cross), turned = gramians, step.T
            own = own + step @ (own @ turned)
            if other is not None:
                cross = cross + other.squared(count) @ (cross @ turned)
            return own, cross

        def remainder(count: Array, step: Array) -> Array:
            size = _size(step)
            larger = size if other is None else jnp.maximum(size, other.sizes[count])
            return size * larger

        return _doubling(step, constants, extend, remainder)

    return unbatched(kernel, step, other, constants)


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
        solve=lambda _, b: _sum_gramians(step, other, b),
        transpose_solve=lambda _, b: _sum_gramians(step.T, other and other.T, b),
    )


def series_factor(
    matrix: Float[Array, "n n"], start: Float[Array, "n m"]
) -> Float[Array, "n n"]:
    """A square R with Rᵀ R = Σ Mᵏ G Gᵀ Mᵏᵀ, for a contractive M and a start G.

    It is found without its square, so keeps twice the digits. Not differentiable.
    """

    def extend(_: Array, power: Array, rows: Array) -> Array:
        return triangular_factor(jnp.vstack([rows, rows @ power]))

    def remainder(_: Array, power: Array) -> Array:
        return jnp.sqrt(jnp.vdot(power, power))

    first = triangular_factor(start.T) if start.shape[1] > len(matrix) else start.T
    first = jnp.pad(first, ((0, len(matrix) - len(first)), (0, 0)))
    return _doubling(matrix.T, first, extend, remainder)


@jax.custom_jvp
def series_energy(
    matrix: Float[Array, "n n"], start: Float[Array, "n m"], probe: Float[Array, "p n"]
) -> Float[Array, ""]:
    """Σ ‖probe · matrixᵏ · start‖² over k ≥ 0, for a contractive matrix.

    Terms that cancel do so before they are squared, so the root of the result is good
    to 1e-15 of their size, not to 1e-8.
    """
    seen = series_factor(matrix, start) @ probe.T
    return jnp.vdot(seen, seen)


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
