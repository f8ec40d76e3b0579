"""Work whose amount depends on the data, under `vmap`.

`vmap` turns a `cond` into both of its branches, and runs a loop for as long as its
slowest entry needs. `unbatched`, `overwrite` and `rarely` let each entry pay for its
own work alone, and what they wrap is not to be differentiated. Where more work than is
needed does no harm, `batch_maximum` lets the batch follow its most demanding entry, so
that control flow stays control flow.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Bool, Int, PyTree

# What one chunk may hold on an accelerator. More fills a large device better, and less
# leaves room on a small one for the rest of the program.
_CHUNK_BYTES = 2**31
# `repeat` is a loop of this many loops of this length. It tests twice this many
# conditions at most, and reverse mode stores twice this many states.
_GROUP = 9
MAX_REPEATS = _GROUP**2

_Result = TypeVar("_Result")
_State = TypeVar("_State")


def chunk_size(bytes_each: int) -> int:
    """How many entries an accelerator takes at a time: a power of two."""
    return 1 << max(_CHUNK_BYTES // bytes_each, 1).bit_length() - 1


def unbatched(
    kernel: Callable[..., _Result],
    *arrays: PyTree,
    accelerator: Callable[..., _Result] | None = None,
) -> _Result:
    """`kernel(*arrays)`, where a batch is a loop on the CPU and one call elsewhere.

    Other devices run `accelerator` in place of the kernel, if it is given.
    """
    # The lambda hides default arguments, which `sequential_vmap` would trace.
    looped = sequential_vmap(lambda *arguments: kernel(*arguments))
    return jax.lax.platform_dependent(
        *arrays, cpu=looped, default=accelerator or kernel
    )


def each(function: Callable[[Array], _Result]) -> Callable[[Array], _Result]:
    """`jax.vmap(function)`, without its costs for a batch of one."""

    def mapped(batch: Array) -> _Result:
        if len(batch) > 1:
            return jax.vmap(function)(batch)
        return jax.tree.map(lambda x: x[None], function(batch[0]))

    return mapped


def overwrite(
    values: _Result,
    needed: Bool[Array, " entries"],
    compute: Callable[[Array], _Result],
    size: int,
) -> _Result:
    """`values`, with `compute(indices)` in place of the entries that are `needed`.

    Those are packed into chunks of `size`, and no more chunks are run than they fill.
    """
    total = len(needed)
    size = min(size, total)
    queue = jnp.flatnonzero(needed, size=total + -total % size, fill_value=total)

    def one_chunk(number: Array, values: _Result) -> _Result:
        indices = jax.lax.dynamic_slice_in_dim(queue, number * size, size)
        fresh = compute(jnp.where(indices < total, indices, indices[0]))
        return jax.tree.map(
            lambda old, new: old.at[indices].set(new, mode="drop"), values, fresh
        )

    return jax.lax.fori_loop(0, -(-needed.sum() // size), one_chunk, values)


def rarely(
    needed: Bool[Array, ""],
    function: Callable[..., Array],
    otherwise: Array,
    arguments: tuple[PyTree, ...],
    bytes_each: int,
) -> Array:
    """`function(*arguments)` if `needed`; a batch runs it for those entries alone."""

    @custom_vmap
    def choose(needed: Array, otherwise: Array, arguments: PyTree) -> Array:
        return jax.lax.cond(needed, lambda: function(*arguments), lambda: otherwise)

    @choose.def_vmap
    def _(count: int, batched: PyTree, *operands: PyTree) -> tuple[Array, bool]:
        needed, otherwise = (jnp.broadcast_to(x, (count,)) for x in operands[:2])

        def at(index: Array) -> Array:
            def pick(is_batched: bool, leaf: Array) -> Array:
                return jnp.asarray(leaf)[index] if is_batched else leaf

            return function(*jax.tree.map(pick, batched[2], operands[2]))

        size = chunk_size(bytes_each)
        result = jax.lax.platform_dependent(
            cpu=lambda: overwrite(otherwise, needed, each(at), 1),
            default=lambda: overwrite(otherwise, needed, each(at), size),
        )
        return result, True

    return choose(needed, otherwise, arguments)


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
