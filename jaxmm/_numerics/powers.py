"""The powers M, M², M⁴, … of a matrix: whether they die out, and tables of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree
from scipy.sparse import csr_array

from .batching import unbatched
from .blocks import Blocks

# 2**56 terms: a series that needs more has a mode within rounding of the unit circle.
MAX_SQUARINGS = 56
# The length of most tables. A length of its own for each plant would compile anew.
_USUAL_SQUARINGS = 24
# Far below rounding, to allow for badly scaled states; it costs one more squaring.
_NEGLIGIBLE = 1e-30
# A power this large is taken to grow for good; two more squarings would overflow.
_DIVERGED = 1e100

_HostMatrix = np.ndarray | csr_array


def size_of(power: Array) -> Array:
    """The largest entry."""
    return jnp.abs(power).max(initial=0.0)


def is_unfinished(count: Array | int, size: Array | float) -> Array | bool:
    """Whether a series goes on after `count` squarings, whose last has this size."""
    return (count < MAX_SQUARINGS) & (size > _NEGLIGIBLE) & (size < _DIVERGED)


def _is_contractive(matrix: Array) -> Array:
    # No eigenvalue is larger than the norm, and one is as large as the mean of all.
    def undecided(state: tuple[Array, Array, Array]) -> Array:
        count, power, norm = state
        bounded = (jnp.trace(power) < 2 * len(power)) & (norm < _DIVERGED**0.5)
        return (count < MAX_SQUARINGS) & (norm >= 0.5) & bounded

    def square_twice(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power = state[1] @ state[1]
        power = power @ power
        return state[0] + 2, power, jnp.abs(power).sum()

    start = jnp.array(0), matrix, jnp.abs(matrix).sum()
    return jax.lax.while_loop(undecided, square_twice, start)[2] < 0.5


def is_contractive(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether every eigenvalue lies inside the unit circle. False for NaN."""
    return unbatched(_is_contractive, jax.lax.stop_gradient(matrix))


class Powers(NamedTuple):
    """A contractive matrix, for a batch of equations to share."""

    matrix: Array | Blocks
    table: Array | Blocks  # its powers along a first axis, with no derivative
    sizes: Float[Array, " powers"]


def powers_of(matrix: Float[Array, "n n"]) -> Powers:
    """The powers of a traced matrix. Those that are negligible are zero."""

    def square(power: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        size = size_of(power)
        nothing = jnp.zeros_like(power)
        squared = jax.lax.cond(
            size > _NEGLIGIBLE, lambda: power @ power, lambda: nothing
        )
        return squared, (power, size)

    fixed = jax.lax.stop_gradient(matrix)
    return Powers(matrix, *jax.lax.scan(square, fixed, length=MAX_SQUARINGS)[1])


def host_powers(matrix: _HostMatrix) -> list[_HostMatrix]:
    """The powers until they are negligible; none if they never are."""
    powers = [matrix]
    while is_unfinished(len(powers) - 1, size := abs(powers[-1]).max()):
        powers.append(powers[-1] @ powers[-1])
    return powers[:MAX_SQUARINGS] if size <= _NEGLIGIBLE else []


def as_table(powers: list[_HostMatrix]) -> PyTree:
    """`Powers` of NumPy arrays. A sparse matrix is taken to be one of `Blocks`."""

    def stored(power: _HostMatrix) -> PyTree:
        if isinstance(power, np.ndarray):
            return power
        rows = np.arange(len(diagonal := power.diagonal()))
        return Blocks._make((diagonal, power[rows, rows[::-1]] * (rows != rows[::-1])))

    def padded(*entries: np.ndarray) -> np.ndarray:
        length = _USUAL_SQUARINGS if len(powers) < _USUAL_SQUARINGS else MAX_SQUARINGS
        table = np.stack([*entries, *[0 * entries[0]] * (length - len(entries))])
        return table * (np.abs(table) > 1 / _DIVERGED)  # subnormal numbers are slow

    entries = [(stored(power), abs(power).max()) for power in powers]
    return Powers(entries[0][0], *jax.tree.map(padded, *entries))
