"""The compiled loop of `optimize`: optax steps that back off from unstable models.

The error is infinite past the edge of stability, which no optax rule expects. So each
update is scaled by a factor that acts as a trust region: it shrinks when the error
rises, and a step that ends unstable is taken back.
"""

import dataclasses
import functools
import pickle
from collections.abc import Callable, Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from ..._core.arrays import (
    AnyArray,
    all_finite,
    is_traced,
    namespace,
    select,
    to_device,
)
from ..._core.errors import InputError
from ..._core.points import Points
from ..result import Progress
from ..sweep.by_projection import Scorer
from .chart import Chart, Coordinates, points_at

# Steps in one compiled call, and so between two reports of progress. More steps are
# more calls, not another compilation.
_BLOCK = 50
# A step that raises the logarithm of the error by more is taken back. Momentum needs
# some rises to be allowed, but large ones lead to the edge of stability.
_MAX_RISE = 0.2
# From an error below this, the descent may reach ones too small for a difference of
# squares. It then takes the precise route, which is slower to compile.
_SMALL = 1e-2
_DEFAULT_RULE = optax.adam(1e-2)

_Loss = Callable[[Coordinates], ArrayLike]


@dataclasses.dataclass(frozen=True)
class _Optimizer:
    """A static argument under which a second `optax.adam(1e-2)` equals the first.

    Each is a new closure, and would be compiled anew. So rules are compared by what
    they compute: the program that JAX traces from them, and its constants.
    """

    program: Hashable
    rule: optax.GradientTransformationExtraArgs = dataclasses.field(compare=False)

    def update(self, here: "_Iterate", memory: PyTree, loss: _Loss) -> PyTree:
        """The step that the rule proposes, and its next state."""
        extra = {"value": here.loss, "grad": here.gradient, "value_fn": loss}
        return self.rule.update(here.gradient, memory, here.coordinates, **extra)


@functools.lru_cache(maxsize=16)
def _by_program(unique: _Optimizer, *origin: PyTree) -> _Optimizer:
    """`origin` is the structure of the coordinates, and then each leaf's shape."""

    def first_step(coordinates: Coordinates, loss: Array) -> PyTree:
        here = _Iterate(coordinates, loss, coordinates)
        memory = unique.rule.init(coordinates)
        return memory, unique.update(here, memory, optax.tree.sum)

    # With no `jit` inside, every array that the rule holds is a constant of the whole.
    with jax.disable_jit():
        traced = jax.make_jaxpr(first_step)(origin[0].unflatten(origin[1:]), 0.0)
    if is_traced(traced.consts):
        return unique
    constants = (pickle.dumps(constant) for constant in traced.consts)
    return dataclasses.replace(unique, program=(str(traced), *constants))


class _Iterate(NamedTuple):
    coordinates: Coordinates
    loss: Float[Array, ""]
    gradient: Coordinates


class _State(NamedTuple):
    here: _Iterate
    best: _Iterate
    memory: PyTree
    scale: Float[Array, ""]


@eqx.filter_jit
def _begin(chart: Chart, optimizer: _Optimizer) -> _State:
    origin = chart.origin()
    unscored = _Iterate(origin, jnp.full((), jnp.inf, float), origin)
    state = _State(unscored, unscored, optimizer.rule.init(origin), jnp.ones(()))
    # Weakly typed entries would change type in the first block, and compile it twice.
    return jax.tree.map(lambda x: jnp.asarray(x).astype(jnp.result_type(x)), state)


@eqx.filter_jit
def _block(
    scorer: Scorer, chart: Chart, optimizer: _Optimizer, state: _State, count: Array
) -> tuple[_State, Array]:
    def loss(coordinates: Coordinates) -> Array:
        # The logarithm, so that one learning rate suits large and small errors.
        return jnp.log(scorer(chart.points(coordinates)).error)

    def step(index: Array, carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, history = carry
        # Until the start has been scored there is no gradient to follow.
        updates, memory = jax.lax.cond(
            jnp.isfinite(state.here.loss),
            lambda: optimizer.update(state.here, state.memory, loss),
            lambda: (chart.origin(), state.memory),
        )
        trial = jax.tree.map(
            lambda x, dx: x + state.scale * dx, state.here.coordinates, updates
        )
        trial = chart.confine(trial)
        there = _Iterate(trial, *jax.value_and_grad(loss)(trial))
        finite = all_finite(there)
        # The edge of stability is as bad a place to go on from as one past it.
        accepted = finite & (there.loss < state.here.loss + _MAX_RISE)
        factor = jnp.where(there.loss > state.here.loss, 0.8, 1.25)
        scale = jnp.minimum(1.0, state.scale * jnp.where(accepted, factor, 0.3))
        best = select(finite & (there.loss < state.best.loss), there, state.best)
        state = _State(select(accepted, there, state.here), best, memory, scale)
        return state, history.at[index].set(jnp.exp(there.loss))

    return jax.lax.fori_loop(0, count, step, (state, jnp.full(_BLOCK, jnp.inf)))


def descend_points(
    scorer: Scorer,
    chart: Chart,
    start_error: float,
    rule: optax.GradientTransformation | None,
    steps: int,
    progress: Progress | None = None,
) -> tuple[Points, AnyArray, AnyArray]:
    """The best points met from the chart's start, their error, and the history."""
    scorer = dataclasses.replace(scorer, precise=start_error < _SMALL)
    rule = _DEFAULT_RULE if rule is None else rule
    if not isinstance(rule, optax.GradientTransformation):
        raise InputError(
            f"optimizer is {rule!r}. Give an optax one, such as optax.adam(1e-2)."
        )
    shapes, structure = jax.tree.flatten(jax.eval_shape(Chart.origin, chart))
    unique = _Optimizer(tuple(map(id, rule)), optax.with_extra_args_support(rule))
    optimizer = _by_program(unique, structure, *shapes)
    state, parts = _begin(chart, optimizer), []
    xp = namespace(state)
    for done in range(0, steps + 1, _BLOCK):
        count = min(_BLOCK, steps + 1 - done)
        state, errors = _block(scorer, chart, optimizer, state, to_device(count))
        parts.append(xp.asarray(errors)[:count])
        if progress is not None:
            progress(done + count - 1, steps)
    points = points_at(chart, state.best.coordinates)
    return points, xp.exp(state.best.loss), xp.concatenate(parts)
