"""What held noise adds to the signals of a linear plant, without a step for each hold.

From one edge to the next the state moves by z ← E z + Γ w, for the noise w = (v, z).
Lifting takes m holds at a time: z ← Eᵐ z + [Γ, EΓ, …, Eᵐ⁻¹Γ] [wₘ; …; w₁]. With m near
the root of the number of holds, that is a few products of matrices and a short loop.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics.block_matrices import Blocks, lower_jacobian, stacked
from .._numerics.exponential import doubled, expm1, flow
from ._grid import Holds
from ._systems import AbstractInterconnection, Signals, State

# The noise since the last lifted step is copied for each sample. This bounds the copies
# as a multiple of the draws, at the price of a longer loop where samples are dense.
_COPIES = 8


def _orbit(change: Blocks, start: Blocks, length: int) -> Blocks:
    """Z, EZ, E²Z, … along a new first axis, from E − I."""
    return jax.lax.scan(lambda z, _: (z + change @ z, z), start, length=length)[1]


def _doublings(change: Blocks, levels: int) -> tuple[Blocks, Blocks]:
    """Eᵐ − I for m = 2^levels; and E − I, E² − I, E⁴ − I, … before it, stacked."""
    return jax.lax.scan(lambda x, _: (doubled(x), x), change, length=levels)


def signal_powers(
    system: AbstractInterconnection, samples: Signals, holds: Holds
) -> tuple[Array, Array]:
    """The mean squares of u and y without noise, at each edge and at the end."""
    start = system.initial_state()
    parts, structure = jax.tree.flatten(start._replace(filter=None))

    def state(vector: Blocks) -> State:
        return structure.unflatten(vector.parts)._replace(filter=start.filter)

    def rate(vector: Blocks) -> Blocks:
        return stacked(jax.tree.leaves(system(0.0, state(vector))[:2]))

    def channels(signals: Signals) -> Array:
        return jnp.concatenate(jax.tree.leaves(signals[1:3]), axis=-1)

    vector, count = stacked(parts), len(holds.edges)
    levels = round(math.log2(count) / 2)
    change = expm1(lower_jacobian(rate, vector), holds.length)
    readout = jax.jacrev(lambda x: channels(system.signals(0.0, state(x))))(vector)
    # The signals at edge i + j m are the products of C Eⁱ with Eʲᵐ z.
    rows = _orbit(change.T, jax.tree.map(jnp.transpose, readout), 2**levels)
    columns = _orbit(_doublings(change, levels)[0], vector, -(-count // 2**levels))
    pairs = zip(columns.parts, rows.parts, strict=True)
    products = jnp.stack([jnp.einsum("jn,inc->jic", *pair) for pair in pairs])
    at_edges = products.sum(axis=0).reshape(-1, products.shape[-1])[:count]
    powers = holds.weights @ jnp.vstack([at_edges, channels(samples)[-1:]]) ** 2
    inputs, outputs = jnp.split(powers, [len(powers) - system.port.plant.outputs])
    return inputs if len(inputs) else jnp.zeros(system.port.plant.inputs), outputs


def _at_samples(
    change: Blocks,
    gain: Blocks,
    draws: Float[Array, "holds channels"],
    deviations: Float[Array, " channels"],
    passed: Int[Array, " samples"],
) -> Blocks:
    """The state from rest after each number of holds in `passed`, as columns."""
    count = len(draws)
    longest = min(math.sqrt(2 * count), _COPIES * count / len(passed))
    levels = int(math.log2(max(longest, 1)))
    length, (lifted_change, changes) = 2**levels, _doublings(change, levels)
    # Scaled here, the draws and the plant's orbit are shared by a batch of generators.
    lifted = jax.tree.map(
        lambda x: x.swapaxes(0, 1).reshape(x.shape[1], length * len(deviations)),
        _orbit(change, gain, length),
    )
    lifted *= jnp.tile(deviations, length)[None]

    def driven(latest: Float[Array, "ends length channels"]) -> Blocks:
        return lifted @ stacked([latest.reshape(len(latest), -1).T])

    def step(state: Blocks, added: Blocks) -> tuple[Blocks, Blocks]:
        return state + lifted_change @ state + added, state

    padded = jnp.pad(draws, ((0, length - count % length), (0, 0)))
    added = driven(padded.reshape(-1, length, len(deviations))[:, ::-1])
    added = jax.tree.map(jnp.transpose, added)
    rest = jax.tree.map(lambda part: jnp.zeros_like(part[0]), added)
    states = jax.lax.scan(step, rest, added)[1]

    # A sample lies some holds past a lifted step, which it covers by binary digits.
    def advance(states: Blocks, digit: tuple[Blocks, Array]) -> tuple[Blocks, None]:
        return states + states @ digit[0].T * digit[1][:, None], None

    before, since = jnp.divmod(passed, length)
    digits = (since[None] >> jnp.arange(levels)[:, None] & 1).astype(float)
    states = Blocks([[part[before] for part in states.parts]])
    states = jax.lax.scan(advance, states, (changes, digits))[0]
    ages = jnp.arange(length)[None]
    latest = draws[jnp.clip(passed[:, None] - 1 - ages, 0, count - 1)]
    latest = jnp.where((ages < since[:, None])[..., None], latest, 0.0)
    return states.T + driven(latest)


def noise_response(
    system: AbstractInterconnection,
    holds: Holds,
    draws: Float[Array, "holds channels"],
    deviations: Float[Array, " channels"],
) -> Signals:
    """The response from rest to w = draws × deviations, with the generator off."""
    rest = jax.tree.map(jnp.zeros_like, system.initial_state())
    # In the swapped interconnection no noise reaches the plant.
    reached = rest._replace(generator=None, plant=None)
    if rest.generator is not None:
        reached = rest._replace(generator=None)
    parts, structure = jax.tree.flatten(reached)

    def state(parts: list[Array]) -> State:
        return eqx.combine(structure.unflatten(parts), rest)

    def rate(vector: Blocks) -> Blocks:
        noise, *parts = vector.parts
        v, z = jnp.split(noise, [system.port.plant.inputs])
        moved = system(0.0, state(parts), lambda t: (v, z))
        return stacked([noise, *jax.tree.leaves(moved)[-len(parts) :]])

    rows = lower_jacobian(rate, stacked([jnp.zeros(len(deviations)), *parts])).rows
    matrix = Blocks([[None] * len(rows), *rows[1:]])  # the noise is held
    change = expm1(matrix, holds.length)
    own, gain = change[1:, 1:], change[1:, :1]
    states = _at_samples(own, gain, draws, deviations, holds.passed).parts
    if len(inside := holds.inside):
        held = draws[jnp.minimum(holds.passed[inside], len(draws) - 1)].T
        held *= deviations[:, None]
        columns = stacked([held, *(part[:, inside] for part in states)])
        moved = flow(matrix, columns, holds.length, holds.shares).parts[1:]
        states = [x.at[:, inside].set(y) for x, y in zip(states, moved, strict=True)]
    return jax.vmap(lambda parts: system.signals(0.0, state(parts)), in_axes=1)(states)
