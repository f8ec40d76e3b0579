"""The compiled loop of `optimize`: optax steps that back off from unstable models.

The error is infinite past the edge of stability, which no optax rule expects. So each
update is scaled by a factor that acts as a trust region: it shrinks when the error
rises, and a step that ends unstable is taken back. Each start of a batch has its own
factor and its own state of the optimizer, so none affects another.

Over several draws of noise the descent is stochastic. Points can be moved to suit any
few draws, so each step meets new ones, the same for all starts. Losses then cannot be
compared from step to step: every step is taken, and a start is judged by its recent
mean.

A `Rule` is an optax optimizer as that loop needs it: hashable, with a plain state.
"""

import dataclasses
import functools
import pickle
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from ..._core.arrays import (
    AnyArray,
    is_traced,
    namespace,
    select,
    to_device,
)
from ..._core.errors import InputError
from ..._core.noise import further_keys
from ..._core.points import Points
from ..._numerics.batching import each
from ..._numerics.compilation import is_key, small_program
from .. import devices
from ..result import Progress
from ..sweep.by_projection import Scorer, over_draws
from ..sweep.cascade import gradient_chunk
from .chart import Chart, Coordinates, point_shapes, points_at
from .forward_only import forward_only
from .loss import descent_loss

# The optimizer if the user gives none. On one flat array it has fewer kernels.
_DEFAULT = optax.flatten(optax.adam(1e-2))

Loss = Callable[[Coordinates], ArrayLike]
Optimizer = optax.GradientTransformation | optax.MultiSteps
# So many of the best starts, or all for None, take so many steps.
Round = tuple[int | None, int]

# Steps in one compiled call, and so between two reports of progress. More steps are
# more calls, not another compilation.
_BLOCK = 50
# A step that raises the logarithm of the error by more is taken back. Momentum needs
# some rises to be allowed, but large ones lead to the edge of stability.
_MAX_RISE = 0.2
# The weight of the latest step in the running mean of a stochastic descent's loss.
_RECENT = 0.1


class Iterate(NamedTuple):
    """A place in the chart, with the loss and its gradient there.

    An optimizer sees `Coordinates`, and the loop holds them as one flat array.
    """

    coordinates: PyTree
    loss: Float[Array, ""]
    gradient: PyTree


def _plain(leaf: Array) -> Array:
    """A key as its words, since a state passes through NumPy between devices."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def _like(leaf: Array, old: Array) -> Array:
    return jnp.asarray(_plain(leaf), jnp.result_type(old)).reshape(jnp.shape(old))


@dataclasses.dataclass(frozen=True)
class Rule:
    """A static argument under which a second `optax.adam(1e-2)` equals the first.

    Each is a new closure, and would be compiled anew. So rules are compared by what
    they compute: the program that JAX traces from them, and its constants. `traced`
    says that a setting, such as the learning rate, is under `vmap` or the like.
    """

    program: Hashable
    optimizer: optax.GradientTransformationExtraArgs = dataclasses.field(compare=False)
    traced: bool = False

    def init(self, coordinates: Coordinates) -> PyTree:
        """The first state, as arrays of numbers."""
        return jax.tree.map(_plain, self.optimizer.init(coordinates))

    def update(
        self, here: Iterate, memory: PyTree, loss: Loss
    ) -> tuple[Coordinates, PyTree]:
        """The step that the rule proposes, and its next state, in unchanged types."""

        def as_key(leaf: Array, like: Array) -> Array:
            if not is_key(like):
                return leaf
            return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like))

        state = jax.tree.map(as_key, memory, self.optimizer.init(here.coordinates))
        extra = {"value": here.loss, "grad": here.gradient, "value_fn": loss}
        new = self.optimizer.update(here.gradient, state, here.coordinates, **extra)
        return jax.tree.map(_like, tuple(new), (here.coordinates, memory))


@functools.lru_cache(maxsize=16)
def _by_program(unique: Rule, *origin: PyTree) -> Rule:
    """`origin` is the structure of the coordinates, and then each leaf's shape."""

    def first_step(coordinates: Coordinates, loss: Array) -> PyTree:
        here, memory = Iterate(coordinates, loss, coordinates), unique.init(coordinates)
        return memory, unique.update(here, memory, optax.tree.sum)

    # With no `jit` inside, every array that the rule holds is a constant of the whole.
    with jax.disable_jit():
        traced = jax.make_jaxpr(first_step)(origin[0].unflatten(origin[1:]), 0.0)
    if is_traced(traced.consts):
        return dataclasses.replace(unique, traced=True)
    constants = (pickle.dumps(constant) for constant in traced.consts)
    return dataclasses.replace(unique, program=(str(traced), *constants))


def fading_adam(rate: float, steps: int) -> Optimizer:
    """Adam, with a step that fades to zero."""
    return optax.flatten(optax.adam(optax.cosine_decay_schedule(rate, max(steps, 1))))


def as_rule(optimizer: Optimizer | None, origin: Coordinates) -> Rule:
    """The rule for coordinates of the shapes in `origin`; Adam's by default."""
    optimizer = _DEFAULT if optimizer is None else optimizer
    if isinstance(optimizer, optax.MultiSteps):
        parts = optimizer.gradient_transformation()
        optimizer = optax.GradientTransformationExtraArgs(*parts)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(
            f"optimizer is {optimizer!r}. Give an optax one, such as optax.adam(1e-2)."
        )
    shapes, structure = jax.tree.flatten(origin)
    # Some, such as `optax.contrib.sam`, claim to take any keyword and take none.
    without_keywords, failures = optax.GradientTransformation(*optimizer), []
    for form in (optimizer, without_keywords):
        identity = type(form), *map(id, form)
        try:
            unique = Rule(identity, optax.with_extra_args_support(form))
            return _by_program(unique, structure, *shapes)
        except (TypeError, ValueError, AttributeError) as error:
            failures.append(error)
    raise InputError(
        f"The optimizer cannot take a step ({failures[0]}). It is given the gradient, "
        "the parameters, value, grad and value_fn. Choose one that needs no more, such "
        "as optax.adam(1e-2) or optax.lbfgs()."
    ) from failures[0]


class End(NamedTuple):
    """The best points that a descent met, and the error after each of its steps."""

    points: Points
    error: AnyArray
    history: AnyArray


class _State(NamedTuple):
    """Where a descent is, and the best place that it has met."""

    here: Iterate
    best: Iterate
    memory: PyTree
    scale: Float[Array, ""]


class _Block(NamedTuple):
    """What all starts share for a number of `steps`, at most `length`."""

    scorer: Scorer
    rule: Rule
    steps: Array | int
    length: int
    keys: PRNGKeyArray | None  # for several draws of noise, a row for each step


def _keys(scorer: Scorer, first: int, count: int) -> PRNGKeyArray | None:
    """New keys for each of `count` steps, if the scorer has several draws."""
    if scorer.keys is None:
        return None
    steps, own = first + np.arange(count), scorer.keys
    return further_keys(own[0], "steps", steps, len(own))


def _trusted_step(
    state: _State, there: Iterate, memory: PyTree, finite: Array
) -> _State:
    """The state after a step that is taken back if the loss rises too far."""
    here = state.here
    # The edge of stability is as bad a place to go on from as one past it.
    accepted = finite & (there.loss < here.loss + _MAX_RISE)
    # A rule that accumulates gradients stands still, which is no reason for trust.
    factor = jnp.where(there.loss < here.loss, 1.25, 1.0)
    factor = jnp.where(there.loss > here.loss, 0.8, factor)
    scale = jnp.minimum(1.0, state.scale * jnp.where(accepted, factor, 0.3))
    best = select(finite & (there.loss < state.best.loss), there, state.best)
    return _State(select(accepted, there, here), best, memory, scale)


def _stochastic_step(
    state: _State, there: Iterate, memory: PyTree, finite: Array
) -> _State:
    """The same on new draws: the best place is the latest, with a running mean loss."""
    here, mean = select(finite, there, state.here), state.best.loss
    mean = jnp.where(jnp.isfinite(mean), mean + _RECENT * (here.loss - mean), here.loss)
    return _State(here, here._replace(loss=mean), memory, state.scale)


@small_program
def _begin(chart: Chart, rule: Rule) -> _State:
    origin = ravel_pytree(chart.origin())[0]
    unscored = Iterate(origin, jnp.full((), jnp.inf, float), origin)
    state = _State(unscored, unscored, rule.init(chart.origin()), jnp.ones(()))
    # Weakly typed entries would change type in the first block, and compile it twice.
    return jax.tree.map(lambda x: jnp.asarray(x).astype(jnp.result_type(x)), state)


@eqx.filter_jit
def _steps(block: _Block, start: tuple[Chart, _State]) -> tuple[_State, Array]:
    """One start's state after a block, and its error at each step."""
    chart, state = start
    unflatten = ravel_pytree(chart.origin())[1]

    def loss(index: Array, coordinates: Coordinates) -> Array:
        scorer = block.scorer
        if block.keys is not None:
            scorer = over_draws(scorer, block.keys[index])
        return descent_loss(scorer, chart.points(coordinates))

    def proposal(index: Array, here: Iterate, memory: PyTree) -> tuple[Array, PyTree]:
        seen = Iterate(unflatten(here.coordinates), here.loss, unflatten(here.gradient))
        at_step = functools.partial(loss, index)
        updates, memory = block.rule.update(seen, memory, at_step)
        update = ravel_pytree(chart.strides(seen.coordinates, updates))[0]
        # The angle of a real point has no gradient, where Adam's root has no slope.
        fixed = jax.lax.stop_gradient(update)
        return jnp.where(here.gradient == 0, fixed, update), memory

    def step(index: Array, carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, history = carry
        here = state.here
        # Until the start has been scored there is no gradient to follow.
        update, memory = jax.lax.cond(
            jnp.isfinite(here.loss),
            proposal,
            lambda _, here, memory: (jnp.zeros_like(here.gradient), memory),
            *(index, here, state.memory),
        )
        trial = chart.confine(unflatten(here.coordinates + state.scale * update))
        value, gradient = jax.value_and_grad(loss, argnums=1)(index, trial)
        there = Iterate(ravel_pytree(trial)[0], value, ravel_pytree(gradient)[0])
        # One sum is finite just if the loss and every entry of the other two are.
        finite = jnp.isfinite(value + there.gradient @ there.coordinates)
        advance = _trusted_step if block.keys is None else _stochastic_step
        state = advance(state, there, memory, finite)
        return state, history.at[index].set(jnp.exp(there.loss))

    history = jnp.full(block.length, jnp.inf)
    return jax.lax.fori_loop(0, block.steps, step, (state, history))


def _entry(batch: PyTree, index: int | AnyArray) -> PyTree:
    return jax.tree.map(lambda x: x[index], batch)


def _steps_of_batch(block: _Block, starts: tuple[Chart, _State]) -> PyTree:
    """In lockstep on an accelerator, a chunk at a time. In turn on a CPU, where
    lockstep only adds work."""
    one, (charts, _) = functools.partial(_steps, block), starts
    if len(charts.start.direct) == 1:
        return each(one)(starts)
    size = gradient_chunk(block.scorer, point_shapes(charts))
    return jax.lax.platform_dependent(
        starts,
        cpu=functools.partial(jax.lax.map, one),
        default=functools.partial(jax.lax.map, one, batch_size=size),
    )


@small_program
def _best_points(chart: Chart, best: Iterate) -> Points:
    return points_at(chart, ravel_pytree(chart.origin())[1](best.coordinates))


def _first_states(charts: Chart, rule: Rule) -> _State:
    count, state = len(charts.start.direct), _begin(_entry(charts, 0), rule)
    xp = namespace(state)
    return jax.tree.map(lambda x: xp.broadcast_to(x, (count, *x.shape)), state)


@eqx.filter_jit
def descend_traced(scorer: Scorer, charts: Chart, rule: Rule, steps: int) -> End:
    """The best end of a batch of starts, as one program; its error may be infinite."""
    block = _Block(scorer, rule, steps + 1, steps + 1, _keys(scorer, 0, steps + 1))

    def best_end() -> End:
        starts = charts, _first_states(charts, rule)
        states, histories = _steps_of_batch(block, starts)
        winner = jnp.argmin(states.best.loss)
        chart, best, history = _entry((charts, states.best, histories), winner)
        return End(_best_points(chart, best), jnp.exp(best.loss), history)

    return forward_only(best_end, differentiable=scorer.keys is None)


def descend(
    scorer: Scorer,
    charts: Chart,
    rule: Rule,
    rounds: Sequence[Round],
    progress: Progress | None = None,
) -> tuple[End | None, int]:
    """The best end of a batch of starts, and how many of them have a finite gradient.

    The starts are spread over the devices, or the cores of one CPU. One start alone
    stays in this process, so that the others need not take part.
    """
    charts, alone = jax.tree.map(np.asarray, charts), len(charts.start.direct) == 1
    scorer, run = devices.upload(scorer, local=alone), devices.run_each
    if alone:
        run = functools.partial(devices.run, size=1, local=True)

    def advance(charts: Chart, states: _State, first: int, count: int) -> PyTree:
        keys = _keys(scorer, first, _BLOCK)
        block = _Block(scorer, rule, to_device(count), _BLOCK, keys)
        states, errors = run(_steps_of_batch, block, (charts, states))
        return states, errors[:, :count]

    # The first step only scores the starts.
    states, history = advance(charts, _first_states(charts, rule), 0, 1)
    usable = int(np.isfinite(states.best.loss).sum())
    if usable == 0:
        return None, 0
    total = sum(steps for _, steps in rounds)
    for starts, steps in rounds:
        best = np.argsort(states.best.loss, kind="stable")[:usable][:starts]
        charts, states, history = _entry((charts, states, history), np.sort(best))
        for done in range(0, max(steps, 1), _BLOCK):
            count = min(_BLOCK, steps - done)
            states, errors = advance(charts, states, history.shape[1], count)
            history = np.hstack([history, errors])
            if progress is not None:
                progress(history.shape[1] - 1, total)
    winner = int(np.argmin(states.best.loss))
    chart, best, history = _entry((charts, states.best, history), winner)
    return End(_best_points(chart, best), np.exp(best.loss), history), usable
