"""The compiled loop of `optimize`: optax steps that back off from unstable models."""

import dataclasses
import types
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._core.checks import is_traced
from .chart import Chart, Coordinates
from .result import Progress
from .scoring import Scorer, all_finite

# Steps in one compiled call. More steps are more calls, not another compilation.
_BLOCK = 50
# A step that raises the logarithm of the error by more is taken back.
_MAX_RISE = 0.2


def _fingerprint(value: Any, depth: int = 0) -> Hashable:
    """Equal for closures of the same code over equal numbers; else by identity."""
    if value is None or isinstance(value, bool | int | float | str):
        return type(value), value
    if depth < 12 and isinstance(value, tuple | list):
        return tuple(_fingerprint(item, depth + 1) for item in value)
    ours = getattr(value, "__module__", "") or ""
    if (
        depth < 12
        and isinstance(value, types.FunctionType)
        and ours.startswith("optax")
    ):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, _fingerprint([cells, value.__defaults__], depth + 1)
    return id(value)


@dataclasses.dataclass(frozen=True)
class _Optimizer:
    """A static argument under which a second `optax.adam(1e-2)` equals the first."""

    key: Hashable
    rule: Any = dataclasses.field(compare=False)


class _Place(NamedTuple):
    coordinates: Coordinates
    loss: Float[Array, ""]
    gradient: Coordinates


class _State(NamedTuple):
    here: _Place
    best: _Place
    memory: Any
    damping: Float[Array, ""]


def _choose(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


@eqx.filter_jit
def _begin(chart: Chart, optimizer: _Optimizer) -> _State:
    origin = chart.origin()
    nowhere = _Place(origin, jnp.full((), jnp.inf, float), origin)
    state = _State(nowhere, nowhere, optimizer.rule.init(origin), jnp.ones(()))
    # Weakly typed entries would change type in the first block, and compile it twice.
    return jax.tree.map(lambda x: jnp.asarray(x).astype(jnp.result_type(x)), state)


@eqx.filter_jit
def _block(
    scorer: Scorer, chart: Chart, optimizer: _Optimizer, state: _State, count: Array
) -> tuple[_State, Array]:
    def loss(coordinates: Coordinates) -> Array:
        # The logarithm, so that one learning rate suits large and small errors.
        return jnp.log(scorer(chart.points(coordinates)).error)

    def propose(state: _State) -> tuple[Any, Any]:
        here = state.here
        return optax.with_extra_args_support(optimizer.rule).update(
            here.gradient,
            state.memory,
            here.coordinates,
            value=here.loss,
            grad=here.gradient,
            value_fn=loss,
        )

    def step(index: Array, carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, history = carry
        # Until the start has been scored there is no gradient to follow.
        updates, memory = jax.lax.cond(
            jnp.isfinite(state.here.loss),
            propose,
            lambda state: (chart.origin(), state.memory),
            state,
        )
        trial = jax.tree.map(
            lambda x, dx: x + state.damping * dx, state.here.coordinates, updates
        )
        trial = chart.confine(trial)
        there = _Place(trial, *jax.value_and_grad(loss)(trial))
        finite = all_finite(there)
        # The edge of stability is as bad a place to go on from as one past it.
        sound = finite & (there.loss < state.here.loss + _MAX_RISE)
        factor = jnp.where(there.loss > state.here.loss, 0.8, 1.25)
        state = _State(
            _choose(sound, there, state.here),
            _choose(finite & (there.loss < state.best.loss), there, state.best),
            memory,
            jnp.minimum(1.0, state.damping * jnp.where(sound, factor, 0.3)),
        )
        return state, history.at[index].set(jnp.exp(there.loss))

    return jax.lax.fori_loop(0, count, step, (state, jnp.full(_BLOCK, jnp.inf)))


def take_steps(
    scorer: Scorer, chart: Chart, rule: Any, steps: int, progress: Progress | None
) -> tuple[Coordinates, Any, Any]:
    """The best coordinates met, their error, and the errors of the start and each
    step."""
    optimizer = _Optimizer(_fingerprint(rule), rule)
    state, parts = _begin(chart, optimizer), []
    module = jnp if is_traced(state) else np
    for done in range(0, steps + 1, _BLOCK):
        count = min(_BLOCK, steps + 1 - done)
        state, errors = _block(scorer, chart, optimizer, state, np.array(count))  # pyright: ignore[reportArgumentType]
        parts.append(module.asarray(errors)[:count])
        if progress is not None:
            progress(done + count - 1, steps)
    return (
        state.best.coordinates,
        module.exp(state.best.loss),
        module.concatenate(parts),
    )
