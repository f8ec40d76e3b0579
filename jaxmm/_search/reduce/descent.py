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

It is compiled if its arguments are traced, and runs in NumPy if they are on the host.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import is_traced, namespace
from ..._core.loops import repeat, repeat_while, scan
from ..._numerics.linalg import solve
from .target import Target

# Steps that L-BFGS remembers. Each costs little beside an evaluation of the error, but
# older ones were taken in coordinates that have since turned.
_MEMORY = 8
# A model may be this much faster than the plant. Beyond, rounding passes for a gain.
_FASTEST = 1e3
# A gain below this share of the cost is taken from the slopes at both ends, by the
# trapezoidal rule (Hager and Zhang). Costs alone would fix only half a model's digits.
_RESOLVED = 1e-10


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


def _evaluate(target: Target, pair: InputNormal) -> _Iterate:
    xp = namespace(pair)
    identity, divide = xp.eye(len(pair.A)), np.linalg.solve if xp is np else solve
    inverse = divide(identity - pair.A, identity)
    step = 2 * inverse - identity

    def reach(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, cross = state
        return power @ power, cross + target.powers[k] @ (cross @ power)

    cross = target.start @ (xp.sqrt(2) * inverse @ pair.B).T
    _, cross = repeat(target.squarings, reach, (step.T, cross))
    C, residual = target.C @ cross, target.B - cross @ pair.B

    def observe(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        power, cross, gramian = state
        cross = cross + (power @ cross) @ target.powers[k]
        return power @ power, cross, gramian + (power @ gramian) @ power.T

    probe = (xp.sqrt(2) * C @ inverse).T
    _, cross, gramian = repeat(
        target.squarings, observe, (step.T, probe @ target.probe, probe @ probe.T)
    )
    diagonal = xp.diag(gramian)
    floor = xp.diag(1e-13 * diagonal + 1e-30 * diagonal.max() + 1e-100)
    cost = xp.sum(target.hankel[:, None] * residual**2)
    fit = BestFit(pair, C, residual, cost)
    return _Iterate(fit, cross @ residual, divide(gramian + floor, identity))


_evaluate_traced = jax.jit(_evaluate)


def move(pair: InputNormal, step: Array) -> InputNormal:
    """The pair after a step K."""
    xp = namespace(pair, step)
    A, B = pair.A - step @ (pair.B + step / 2).T, pair.B + step
    # The symmetric part is formed anew, so that rounding does not build up in it.
    padding = (xp.diag(pair.A) == -1) & xp.all(pair.B == 0, axis=1)
    return InputNormal((A - A.T - B @ B.T) / 2 - xp.diag(padding.astype(float)), B)


def _direction(here: _Iterate, moves: Array, changes: Array) -> Array:
    """The two-loop recursion of L-BFGS. Empty slots of the memory hold zeros.

    `optax.lbfgs` takes no preconditioner: with the same 40 evaluations its best error
    was up to 1.5% higher on four SLICOT plants, and its median up to 3.4 times as high.
    """
    xp = namespace(moves)
    curvatures = xp.sum(moves * changes, axis=(1, 2))
    weights = xp.where(curvatures > 0, 1 / curvatures, 0.0)

    def back(vector: Array, slot: tuple[Array, ...]) -> tuple[Array, Array]:
        move, change, weight = slot
        share = weight * xp.sum(move * vector)
        return vector - share * change, share

    def forth(vector: Array, slot: tuple[Array, ...]) -> tuple[Array, None]:
        move, change, weight, share = slot
        return vector + (share - weight * xp.sum(change * vector)) * move, None

    memory = moves, changes, weights
    vector, shares = scan(back, here.downhill, memory)
    vector = here.inverse_metric @ vector
    return scan(forth, vector, (*memory, shares), reverse=True)[0]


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
    xp = namespace(step)
    evaluate = _evaluate if xp is np else _evaluate_traced
    there = evaluate(target, move(here.fit.pair, step))
    in_range = xp.abs(there.fit.pair.A).max() < _FASTEST * target.fastest
    gain = here.fit.cost - there.fit.cost
    by_slopes = xp.sum(step * (here.downhill + there.downhill))
    gain = xp.where(xp.abs(gain) < _RESOLVED * here.fit.cost, by_slopes, gain)
    better = (gain > 0) & in_range
    change = here.downhill - there.downhill
    # A rejected step that came from the memory discredits it.
    remembered = xp.any(state.moves != 0)
    moves, changes = (
        xp.where(better, xp.concatenate([new[None], old[:-1]]), 0.0)
        for new, old in ((step, state.moves), (change, state.changes))
    )
    here = jax.tree.map(lambda new, old: xp.where(better, new, old), there, here)
    shrunk = state.length * xp.where(remembered, 0.5, 0.25)
    length = xp.where(better, xp.minimum(1.0, 2.5 * state.length), shrunk)
    direction = _direction(here, moves, changes)
    return _State(here, direction, length, moves, changes, state.steps + 1)


def descend(target: Target, stopping: Stopping, pair: InputNormal) -> BestFit:
    """The local minimum that `pair` leads to."""
    xp = namespace(pair)

    def unfinished(state: _State) -> Array:
        cost = state.here.fit.cost
        promise = xp.sum(state.here.downhill * state.direction)
        steps, tolerance, incumbent = stopping
        wanted = xp.maximum(tolerance * cost, 1e-2 * (cost - incumbent))
        going = (promise > wanted) & (state.length > 1e-6)
        return (state.steps == 0) | (going & (state.steps < steps))

    # The first pass takes a step of zero, so that `_evaluate` is compiled only once.
    shapes = jax.eval_shape(_evaluate_traced, target, pair)
    blank = jax.tree.map(lambda shape: xp.zeros(shape.shape), shapes)
    blank = blank._replace(fit=blank.fit._replace(pair=pair, cost=xp.inf))
    memory = xp.zeros((_MEMORY, *pair.B.shape))
    state = _State(blank, blank.downhill, xp.ones(()), memory, memory, xp.array(0))
    state = repeat_while(unfinished, lambda s: _advance(target, s), state)
    return state.here.fit


def descend_batch(shared: tuple[Target, Stopping], pairs: InputNormal) -> BestFit:
    """`descend` from each pair: in lockstep on an accelerator, in turn on a CPU, where
    it is cheaper to let each stop when it is done."""

    one = functools.partial(descend, *shared)
    if not is_traced(pairs):
        with np.errstate(all="ignore"):  # a step that overflows is rejected
            ends = [one(InputNormal(*pair)) for pair in zip(*pairs, strict=True)]
        return jax.tree.map(lambda *x: np.stack(x), *ends)
    if jax.default_backend() == "cpu":
        return jax.lax.map(one, pairs)
    return jax.vmap(one)(pairs)
