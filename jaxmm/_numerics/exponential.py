"""The matrix exponential and its integral, which together are a zero-order hold.

Under a constant u, x′ = A x + B u moves in time h by (e^(Ah) − I) x + ∫ e^(At) dt B u.
Both matrices come from scaling and squaring: a Taylor series for a short step, which is
then doubled. The identity is kept out of the squaring, so that the slow modes of a
stiff A are not rounded away against it; `jax.scipy.linalg.expm` can lose eight digits.
`expm1` compiles this for a block-triangular matrix; `ZeroOrderHolds` runs on the host.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .batching import MAX_REPEATS, batch_maximum, repeat
from .block_matrices import Blocks

# Up to this growth rate times the step, the series of this degree is exact to rounding,
# in the blocks below the diagonal too. It takes six products, and a longer series would
# save fewer doublings than it adds products.
_REACH, _DEGREE = 0.2, 12
# Up to this norm of A h, the host's three terms of the series are exact to rounding.
_HOST_REACH = 1e-5
# Steps whose matrices the host keeps, at n² numbers each. Callers use eight at a time.
_CACHED = 12


def _growth_rate(matrix: Float[Array, "n n"]) -> Array:
    """A bound on ‖matrixᵏ‖^(1/k) for k ≥ 12, from the fourth and the fifth power.

    For a badly scaled matrix it is far below the norm (Al-Mohy and Higham, 2009).
    """
    entries = jnp.abs(matrix)
    norm = entries.max(initial=np.finfo(float).tiny)

    def power(sums: Array, _: None) -> tuple[Array, Array]:
        sums = sums @ entries / norm
        return sums, sums.max(initial=0.0)

    norms = jax.lax.scan(power, jnp.ones(len(matrix)), length=5)[1]
    # The floor covers powers that underflow.
    return norm * jnp.maximum(norms[3:] ** (1 / np.array([4, 5])), 1e-50).max()


def _halved(times: Array) -> Array:
    """2 to the power −times, exactly."""
    return jnp.asarray(0.5 ** np.arange(MAX_REPEATS + 1))[times]


def _scaled(matrix: Blocks, time: float | Array) -> tuple[Blocks, Int[Array, ""]]:
    """matrix · time, halved until it is within the series' reach, and how often.

    The blocks below the diagonal only scale the result, so they have no say. A block is
    NaN if the loop is too short for it, which takes a rate times time above 1e23.
    """
    rows, doublings = [list(row) for row in matrix.rows], jnp.zeros((), int)
    for index, row in enumerate(rows):
        if (block := row[index]) is not None:
            rate = _growth_rate(jax.lax.stop_gradient(block * time))
            needed = jnp.ceil(jnp.log2(jnp.maximum(rate / _REACH, 1.0)))
            possible = needed <= MAX_REPEATS
            row[index] = block * jnp.where(possible, 1.0, jnp.nan)
            doublings = jnp.maximum(
                doublings, jnp.where(possible, needed, 0).astype(int)
            )
    doublings = batch_maximum(doublings)
    return Blocks(rows) * (time * _halved(doublings)), doublings


def _series(matrix: Blocks) -> Blocks:
    """exp(matrix) − I within the series' reach, by Horner's rule in the square."""
    square = matrix @ matrix
    weights = jnp.array([1 / math.factorial(k) for k in range(_DEGREE, 0, -1)])

    def horner(total: Blocks, pair: Array) -> tuple[Blocks, None]:
        return square @ total + square * pair[0] + matrix * pair[1], None

    highest = square * weights[0] + matrix * weights[1]
    return jax.lax.scan(horner, highest, weights[2:].reshape(-1, 2))[0]


def doubled(change: Blocks) -> Blocks:
    """E² − I from E − I."""
    return change * 2.0 + change @ change


@jax.jit
@jax.checkpoint
def expm1(matrix: Blocks, time: float | Array) -> Blocks:
    """exp(matrix · time) − I for a block-triangular matrix, differentiably."""
    matrix, doublings = _scaled(matrix, time)
    return repeat(lambda _, x: doubled(x), _series(matrix), doublings)


def flow(
    matrix: Blocks, columns: Blocks, time: Array, shares: Float[Array, " columns"]
) -> Blocks:
    """exp(matrix · time · share) on each column, for its own constant share in [0, 1).

    One run of doublings serves all: a column takes those that its binary digits name.
    """
    matrix, doublings = _scaled(matrix, time)
    counts, rests = jnp.divmod(shares[None] / _halved(doublings), 1.0)

    def horner(total: Blocks, degree: Array) -> tuple[Blocks, None]:
        return columns + matrix @ total * (rests / degree), None

    def double(index: Array, state: tuple[Blocks, Blocks]) -> tuple[Blocks, Blocks]:
        change, moved = state
        digits = jnp.floor(counts * _halved(index)) % 2
        return doubled(change), moved + change @ moved * digits

    moved = jax.lax.scan(horner, columns, jnp.arange(_DEGREE, 0.0, -1))[0]
    return repeat(double, (_series(matrix), moved), doublings)[1]


@jax.jit
def zero_order_hold(
    A: Float[Array, "n n"], B: Float[Array, "n m"], dt: float | Array
) -> tuple[Float[Array, "n n"], Float[Array, "n m"]]:
    """e^(A dt) and ∫ e^(At) dt B from 0 to dt, differentiably."""
    gain, change = expm1(Blocks([[None, None], [B, A]]), dt).parts
    return jnp.eye(len(A)) + change, gain


def exponential(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """exp(matrix), differentiably."""
    return jnp.eye(len(matrix)) + expm1(Blocks([[matrix]]), 1.0).parts[0]


_Hold = tuple[np.ndarray, np.ndarray]


def _host_series(A: np.ndarray, B: np.ndarray, norm: float) -> Callable[[float], _Hold]:
    """Both matrices as a function of a short step, which takes no further products."""
    unit = A / norm
    square = unit @ unit
    terms = (unit, square, square @ unit), (B, unit @ B, square @ B)

    def at(step: float) -> _Hold:
        size = norm * step
        change, gain = (a + size / 2 * b + size**2 / 6 * c for a, b, c in terms)
        return change * size, gain * step

    return at


def _host_doubled(change: np.ndarray, gain: np.ndarray) -> _Hold:
    return 2 * change + change @ change, 2 * gain + change @ gain


class ZeroOrderHolds:
    """e^(Ah) − I and ∫₀ʰ e^(At) dt B for many h, each from those of half the step."""

    def __init__(self, A: np.ndarray, B: np.ndarray) -> None:
        self._norm = float(np.abs(A).sum(axis=0).max(initial=0)) or 1.0
        self._series = _host_series(A, B, self._norm)
        self._known: dict[float, _Hold] = {}

    def __call__(self, step: float) -> _Hold:
        if (pair := self._known.pop(step, None)) is None:
            long = self._norm * step > _HOST_REACH
            pair = _host_doubled(*self(step / 2)) if long else self._series(step)
        self._known[step] = pair
        if len(self._known) > _CACHED:
            del self._known[next(iter(self._known))]
        return pair
