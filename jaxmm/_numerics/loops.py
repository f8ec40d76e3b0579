"""Control flow that stays control flow under `vmap`.

`vmap` turns a `lax.cond` on a batched condition into both of its branches. Where doing
more than is needed does no harm, the whole batch can follow its most demanding member.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int

_State = TypeVar("_State")

# `repeat` is a loop of this many loops of this length. It tests twice this many
# conditions at most, and reverse mode stores twice this many states.
_GROUP = 9
MAX_REPEATS = _GROUP**2


@custom_vmap
def batch_maximum(value: Array) -> Array:
    """An integer or a boolean itself; under `vmap`, its largest value in the batch."""
    return value


@batch_maximum.def_vmap
def _(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    if batched[0]:
        value = value.max(axis=0, initial=value.dtype.type(0))
    return batch_maximum(value), False


def repeat(
    body: Callable[[Array, _State], _State], state: _State, count: Int[Array, ""]
) -> _State:
    """`lax.fori_loop` for a traced count up to `MAX_REPEATS`, also in reverse mode."""

    def loop(step: Callable, indices: Array, state: _State) -> _State:
        def guarded(state: _State, index: Array) -> tuple[_State, None]:
            return jax.lax.cond(index < count, step, lambda _, x: x, index, state), None

        return jax.lax.scan(jax.checkpoint(guarded), state, indices)[0]

    def group(first: Array, state: _State) -> _State:
        return loop(body, first + jnp.arange(_GROUP), state)

    return loop(group, _GROUP * jnp.arange(_GROUP), state)
