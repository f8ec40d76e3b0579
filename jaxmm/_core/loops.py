"""JAX's loops for traced arrays, and Python's for NumPy's: one routine serves both."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jaxtyping import Array, PyTree

from .arrays import is_traced

_State = TypeVar("_State")


def repeat(count: Array | int, body: Callable[..., _State], state: _State) -> _State:
    """`jax.lax.fori_loop` from zero."""
    if is_traced(count):
        return jax.lax.fori_loop(0, count, body, state)
    for index in range(int(count)):
        state = body(index, state)
    return state


def repeat_while(
    unfinished: Callable[[_State], Array],
    body: Callable[[_State], _State],
    state: _State,
) -> _State:
    """`jax.lax.while_loop`."""
    if is_traced(state):
        return jax.lax.while_loop(unfinished, body, state)
    while unfinished(state):
        state = body(state)
    return state


def scan(
    body: Callable[..., tuple[Array, PyTree]],
    state: Array,
    columns: Sequence[PyTree],
    reverse: bool = False,
) -> tuple[Array, PyTree]:
    """`jax.lax.scan` over the rows of `columns`; on the host it outputs a list."""
    if is_traced(state):
        return jax.lax.scan(body, state, columns, reverse=reverse)
    stride, outputs = -1 if reverse else 1, []
    for row in list(zip(*columns, strict=True))[::stride]:
        state, output = body(state, row)
        outputs.append(output)
    return state, outputs[::stride]
