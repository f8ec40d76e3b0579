"""H2-optimal approximation, by descent over all stable models of one order.

A model is held as an input-normal pair: A + Aᵀ + B Bᵀ = 0. Such a pair is stable for
any B, and its states' impulse responses are orthonormal, so the best C is a projection:
the model that matches the plant's moments at the mirror images of the poles of A. What
the projection leaves is C (sI − A)⁻¹ Z of the plant, times an all-pass factor, with
Z = B − X Bᵣ and X the cross Gramian. Its norm is a plain sum of squares.

A step K moves the pair to (A − K Bᵀ − K Kᵀ/2, B + K), which is input-normal again. In K
the Gauss–Newton matrix is the model's observability Gramian; it preconditions L-BFGS.
Unlike IRKA, this never raises the error or leaves the stable models, and unlike
`_fitting` it takes the plant's exact Gramians in place of samples.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.arrays import select
from ..._numerics.linalg import solve
from .target import Target

# Steps that L-BFGS remembers. Each costs little beside an evaluation of the error, but
# older ones were taken in coordinates that have since turned.
_MEMORY = 8
# A model may be this much faster than the plant. Beyond, rounding passes for a gain.
_FASTEST = 1e3


class InputNormal(NamedTuple):
    """An input-normal pair. Padding states have −1 on the diagonal and zero in B."""

    A: Float[Array, "order order"]
    B: Float[Array, "order inputs"]


class BestFit(NamedTuple):
    """A pair with its best C, the residual Z, and the squared relative error."""

    pair: InputNormal
    C: Float[Array, "outputs order"]
    residual: Float[Array, "states inputs"]
    cost: Float[Array, ""]


class _Iterate(NamedTuple):
    fit: BestFit
    downhill: Float[Array, "order inputs"]  # −1/2 of the gradient in K
    inverse_metric: Float[Array, "order order"]


@jax.jit
def _evaluate(target: Target, pair: InputNormal) -> _Iterate:
    identity = jnp.eye(len(pair.A))
    inverse = solve(identity - pair.A, identity)
    step = 2 * inverse - identity

    def reach(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, cross = state
        return power @ power, cross + target.powers[k] @ (cross @ power)

    cross = target.start @ (jnp.sqrt(2) * inverse @ pair.B).T
    _, cross = jax.lax.fori_loop(0, target.squarings, reach, (step.T, cross))
    C, residual = target.C @ cross, target.B - cross @ pair.B

    def observe(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        power, cross, gramian = state
        cross = cross + (power @ cross) @ target.powers[k]
        return power @ power, cross, gramian + (power @ gramian) @ power.T

    probe = (jnp.sqrt(2) * C @ inverse).T
    _, cross, gramian = jax.lax.fori_loop(
        0, target.squarings, observe, (step.T, probe @ target.probe, probe @ probe.T)
    )
    diagonal = jnp.diag(gramian)
    floor = jnp.diag(1e-13 * diagonal + 1e-30 * diagonal.max() + 1e-100)
    cost = jnp.sum(target.hankel[:, None] * residual**2)
    fit = BestFit(pair, C, residual, cost)
    return _Iterate(fit, cross @ residual, solve(gramian + floor, identity))


def _move(pair: InputNormal, step: Array) -> InputNormal:
    A, B = pair.A - step @ (pair.B + step / 2).T, pair.B + step
    # The symmetric part is formed anew, so that rounding does not build up in it.
    padding = (jnp.diag(pair.A) == -1) & jnp.all(pair.B == 0, axis=1)
    return InputNormal((A - A.T - B @ B.T) / 2 - jnp.diag(padding.astype(float)), B)


def _direction(here: _Iterate, moves: Array, changes: Array) -> Array:
    """The two-loop recursion of L-BFGS. Empty slots of the memory hold zeros.

    `optax.lbfgs` takes no preconditioner: with the same 40 evaluations its best error
    was up to 1.5% higher on four SLICOT plants, and its median up to 3.4 times as high.
    """
    curvatures = jnp.sum(moves * changes, axis=(1, 2))
    weights = jnp.where(curvatures > 0, 1 / curvatures, 0.0)

    def back(vector: Array, slot: tuple[Array, ...]) -> tuple[Array, Array]:
        move, change, weight = slot
        share = weight * jnp.sum(move * vector)
        return vector - share * change, share

    def forth(vector: Array, slot: tuple[Array, ...]) -> tuple[Array, None]:
        move, change, weight, share = slot
        return vector + (share - weight * jnp.sum(change * vector)) * move, None

    memory = moves, changes, weights
    vector, shares = jax.lax.scan(back, here.downhill, memory)
    vector = here.inverse_metric @ vector
    return jax.lax.scan(forth, vector, (*memory, shares), reverse=True)[0]


class Stopping(NamedTuple):
    """When a descent stops."""

    steps: Array  # after this many evaluations
    tolerance: Array  # when a full step promises less than this share of the cost
    # When the promised gain is far too small to beat this, the best cost.
    incumbent: Array


class _State(NamedTuple):
    here: _Iterate
    direction: Array
    length: Array
    moves: Array
    changes: Array
    steps: Array


def _advance(target: Target, state: _State) -> _State:
    here, step = state.here, state.length * state.direction
    there = _evaluate(target, _move(here.fit.pair, step))
    in_range = jnp.abs(there.fit.pair.A).max() < _FASTEST * target.fastest
    better = (there.fit.cost < here.fit.cost) & in_range
    change = here.downhill - there.downhill
    # A rejected step that came from the memory discredits it.
    remembered = jnp.any(state.moves != 0)
    moves, changes = (
        jnp.where(better, jnp.concatenate([new[None], old[:-1]]), 0.0)
        for new, old in ((step, state.moves), (change, state.changes))
    )
    here = select(better, there, here)
    shrunk = state.length * jnp.where(remembered, 0.5, 0.25)
    length = jnp.where(better, jnp.minimum(1.0, 2.5 * state.length), shrunk)
    direction = _direction(here, moves, changes)
    return _State(here, direction, length, moves, changes, state.steps + 1)


def descend(target: Target, stopping: Stopping, pair: InputNormal) -> BestFit:
    """The local minimum that `pair` leads to."""

    def unfinished(state: _State) -> Array:
        cost = state.here.fit.cost
        promise = jnp.sum(state.here.downhill * state.direction)
        steps, tolerance, incumbent = stopping
        wanted = jnp.maximum(tolerance * cost, 1e-2 * (cost - incumbent))
        going = (promise > wanted) & (state.length > 1e-6)
        return (state.steps == 0) | (going & (state.steps < steps))

    # The first pass takes a step of zero, so that `_evaluate` is compiled only once.
    shapes = jax.eval_shape(_evaluate, target, pair)
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape), shapes)
    blank = blank._replace(fit=blank.fit._replace(pair=pair, cost=jnp.inf))
    memory = jnp.zeros((_MEMORY, *pair.B.shape))
    state = _State(blank, blank.downhill, jnp.ones(()), memory, memory, jnp.array(0))
    state = jax.lax.while_loop(unfinished, lambda s: _advance(target, s), state)
    return state.here.fit


def descend_batch(shared: tuple[Target, Stopping], pairs: InputNormal) -> BestFit:
    """`descend` from each pair: in lockstep on an accelerator, in turn on a CPU, where
    it is cheaper to let each stop when it is done."""

    one = functools.partial(descend, *shared)
    if jax.default_backend() == "cpu":
        return jax.lax.map(one, pairs)
    return jax.vmap(one)(pairs)
