"""What held noise does to first-order systems, in a run of any length.

Time is counted in holds here. A mode with the exponent ν answers the noise w by
ξ(t) = ∫ e^(ν (t − τ)) w(τ) dτ. The noise is drawn a page at a time, in a loop whose
length may be traced. Within a page, one product of matrices sums each block of holds,
and a short recursion joins the blocks. A sample starts from the state before its block.

The level of such noise is set by the mean square of a signal at the end of each hold.
For a sum of exponentials that is a sum of geometric series.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from ..._core.arrays import AnyArray, namespace
from ..._core.noise import MAX_HOLDS, PAGE, Run, held_page
from ..._numerics.batching import batch_maximum
from ..._numerics.linalg import matmul

# The holds in a block. More lengthen the sum for each sample, and fewer the recursion.
_BLOCK = 16
# Below this size of ν, or of ν times the length of a run, a quotient has its limit.
_SMALL = 1e-7


class Streams(NamedTuple):
    """Independent channels of noise, each in one of the runs that share a key."""

    key: PRNGKeyArray
    runs: Int[Array, " streams"]
    channels: Int[Array, " streams"]


class Modes(NamedTuple):
    """First-order systems that each of the first `streams` drives, and when they are
    sampled."""

    exponents: Complex[Array, " modes"]
    times: Float[Array, " samples"]
    streams: int


def responses(
    groups: list[Modes], streams: Streams
) -> list[Complex[Array, "samples streams modes"]]:
    """ξ for each group of modes, from rest, under noise of unit variance."""
    exponents = [group.exponents for group in groups]
    passed = [jnp.floor(jax.lax.stop_gradient(x.times)).astype(int) for x in groups]
    counts = tuple(group.streams for group in groups)
    sums, latest = _derivatives(counts, (0,) * len(groups), exponents, passed, streams)
    starts = [each[0] for each in sums]
    return list(map(_at_samples, groups, passed, starts, latest))


def _powers(exponents: Array) -> Complex[Array, "block_and_one modes"]:
    return jnp.exp(np.arange(_BLOCK + 1.0)[:, None] * exponents[None])


def _summed(draws: Array, weights: Array) -> Array:
    """Real draws times complex weights, over the last axis of the draws."""
    sums = matmul(draws.reshape(-1, len(weights)), weights)
    return sums.reshape(*draws.shape[:-1], -1)


def _at_samples(group: Modes, passed: Array, starts: Array, latest: Array) -> Array:
    exponents, powers = group.exponents[None], _powers(group.exponents)
    # The last row is for a whole hold, and the others for the one that a sample is in.
    spans = jnp.append(group.times - passed, 1.0)[:, None]
    change, small = jnp.expm1(spans * exponents), jnp.abs(exponents) < _SMALL
    limit = spans * (1 + spans * exponents / 2)
    integrals = jnp.where(small, limit, change / jnp.where(small, 1.0, exponents))
    ended = powers[passed % _BLOCK, None] * starts + _summed(
        latest[..., 1:], powers[:-2]
    )
    carried = (1 + change[:-1]) * integrals[-1:]
    return carried[:, None] * ended + integrals[:-1, None] * latest[..., :1]


def _over_pages(
    counts: tuple[int, ...], exponents: list, passed: list, streams: Streams
) -> tuple[list[Array], list[Array]]:
    """For each group and sample, Σ e^(ν · age) w over the blocks before its own; and
    the draws of its own block, from the current one backwards."""

    def advance(
        page: Array, draws: Array, powers: Array, passed: Array, old: tuple
    ) -> tuple:
        blocks = draws.reshape(len(draws), -1, _BLOCK).swapaxes(0, 1)
        state, states = jax.lax.scan(
            lambda state, added: (powers[-1:] * state + added, state),
            old[0],
            _summed(blocks, powers[-2::-1]),
        )
        here, place = (passed // PAGE == page)[:, None, None], passed % PAGE
        ages = np.arange(_BLOCK)[None]
        latest = jnp.take(draws, place[:, None] - ages, axis=1, mode="clip").swapaxes(
            0, 1
        )
        latest = jnp.where((ages <= place[:, None] % _BLOCK)[:, None], latest, 0.0)
        starts = jnp.take(states, place // _BLOCK, axis=0, mode="clip")
        return state, jnp.where(here, starts, old[1]), jnp.where(here, latest, old[2])

    def one_page(page: Array, found: list[tuple]) -> list[tuple]:
        key, *numbers = streams
        draws = jax.vmap(lambda run, k: held_page(Run(key, run), k, page))(*numbers)
        groups = zip(counts, tables, passed, found, strict=True)
        return [
            advance(page, draws[:k], table, times, old)
            for k, table, times, old in groups
        ]

    def nothing(count: int, exponents: Array, passed: Array) -> tuple:
        # A sample that no page reaches lies past the limit, and stays NaN.
        state = jnp.zeros((count, len(exponents)), complex)
        starts = jnp.full((len(passed), *state.shape), jnp.nan, complex)
        return state, starts, jnp.zeros((len(passed), count, _BLOCK))

    tables = [_powers(each) for each in exponents]
    last = jnp.minimum(jnp.concatenate(passed).max(), MAX_HOLDS)
    found = list(map(nothing, counts, exponents, passed))
    found = jax.lax.fori_loop(0, batch_maximum(last // PAGE + 1), one_page, found)
    return [each[1] for each in found], [each[2] for each in found]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivatives(
    counts: tuple[int, ...],
    orders: tuple[int, ...],
    exponents: list,
    passed: list,
    streams: Streams,
) -> tuple[list[list[Array]], list[Array]]:
    """`_over_pages`, with each group's sums and their derivatives in ν up to its order.

    Reverse mode cannot pass a loop of traced length. But each sum depends on one ν
    alone, so forward mode gives all of its derivatives in a single pass.
    """

    def up_to(order: int, exponents: list) -> tuple[list[list[Array]], list[Array]]:
        if order == 0:
            starts, latest = _over_pages(counts, exponents, passed, streams)
            return [[each] for each in starts], latest

        def lower(moving: dict[int, Array]) -> tuple[list[list[Array]], list[Array]]:
            moved = [moving.get(k, each) for k, each in enumerate(exponents)]
            return up_to(order - 1, moved)

        # A group that needs this order gains the slope of its highest derivative.
        moving = {k: x for k, x in enumerate(exponents) if orders[k] >= order}
        ones = jax.tree.map(jnp.ones_like, moving)
        sums, slopes, latest = jax.jvp(lower, (moving,), (ones,), has_aux=True)
        for k in moving:
            sums[k].append(slopes[k][-1])
        return sums, latest

    return up_to(max(orders), exponents)


@functools.partial(_derivatives.defjvp, symbolic_zeros=True)
def _derivatives_jvp(
    counts: tuple[int, ...], orders: tuple[int, ...], primals: tuple, tangents: tuple
) -> tuple[tuple, tuple]:
    moves = [None if isinstance(x, SymbolicZero) else x for x in tangents[0]]
    higher = tuple(k + (x is not None) for k, x in zip(orders, moves, strict=True))
    found, latest = _derivatives(counts, higher, *primals)
    values = [each[: order + 1] for each, order in zip(found, orders, strict=True)]
    slopes = [
        [_still(x) for x in each]
        if move is None
        else [x * move[None, None] for x in each[1:]]
        for each, move in zip(found, moves, strict=True)
    ]
    return (values, latest), (slopes, [_still(each) for each in latest])


def _still(value: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(value))


def mean_products(
    first: AnyArray, second: AnyArray, length: AnyArray
) -> Complex[Array, "first second"]:
    """The mean of e^(νt) e^(μt) over the ends of the holds in a run of this length, for
    each ν in `first` and μ in `second`. NumPy computes it if nothing is traced."""
    xp = namespace(first, second, length)
    count = xp.floor(length)
    spans = xp.stack([1.0, count, length])[:, None, None]
    a, b = xp.expm1(spans * first[None, :, None]), xp.expm1(spans * second[None, None])
    # Each of these is the growth of the product, less 1, over one of the spans.
    step, whole, last = a + b + a * b
    square = step.real**2 + step.imag**2
    level = square * length**2 < _SMALL**2
    series = (1 + step) * whole * step.conj() * (1 / xp.where(level, 1.0, square))
    return (xp.where(level, count, series) + (length - count) * (1 + last)) / length
