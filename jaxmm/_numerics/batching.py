"""Work whose amount depends on the data, under `vmap`.

`vmap` turns a `cond` into both of its branches, and runs a loop for as long as its
slowest entry needs. `unbatched`, `overwrite` and `rarely` let each entry pay for its
own work alone, and what they wrap is not to be differentiated. Where more work than is
needed does no harm, `batch_maximum` lets the batch follow its most demanding entry, so
that control flow stays control flow.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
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

    Other devices run `accelerator` in place of the kernel, if it is given. That is
    traced only when a program is lowered for one of them, where `platform_dependent`
    would trace it for every user of a CPU. So neither may close over a traced array.
    """
    leaves, structure = jax.tree.flatten(arrays)
    leaves = [jnp.asarray(leaf) for leaf in leaves]

    def flat(*leaves: Array) -> _Result:
        return kernel(*structure.unflatten(leaves))

    def elsewhere(*leaves: Array) -> list[Array]:
        return jax.tree.leaves((accelerator or kernel)(*structure.unflatten(leaves)))

    closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*leaves)
    outputs = _unbatched.bind(*leaves, kernels=_Kernels(closed, elsewhere))
    return jax.tree.structure(shapes).unflatten(outputs)


class _Kernels:
    """The CPU's kernel as a jaxpr, and that of other devices as a function."""

    def __init__(self, closed: PyTree, elsewhere: Callable[..., list[Array]]) -> None:
        self.jaxpr, self.elsewhere = closed.jaxpr, elsewhere
        self.cpu = functools.partial(jax.core.eval_jaxpr, closed.jaxpr, closed.consts)

    def __repr__(self) -> str:
        return str(self.jaxpr)


def _on_any_device(*operands: Array, kernels: _Kernels) -> list[Array]:
    return jax.lax.platform_dependent(
        *operands, cpu=kernels.cpu, default=kernels.elsewhere
    )


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], *, kernels: _Kernels
) -> tuple[list[Array], list[int]]:
    mapped = {index: axis for index, axis in enumerate(axes) if axis is not None}

    def in_turn(*operands: Array) -> list[Array]:
        def one(entries: dict[int, Array]) -> list[Array]:
            return kernels.cpu(*(entries.get(k, x) for k, x in enumerate(operands)))

        return jax.lax.map(
            one, {k: jnp.moveaxis(operands[k], axis, 0) for k, axis in mapped.items()}
        )

    at_once = jax.vmap(kernels.elsewhere, tuple(axes))
    outputs = unbatched(in_turn, *operands, accelerator=at_once)
    return outputs, [0] * len(outputs)


def _jvp(operands: Sequence[Array], tangents: PyTree, *, kernels: _Kernels) -> PyTree:
    run = functools.partial(_on_any_device, kernels=kernels)
    return jax.jvp(run, tuple(operands), tuple(map(ad.instantiate_zeros, tangents)))


_unbatched = Primitive("unbatched")
_unbatched.multiple_results = True
_unbatched.def_impl(_on_any_device)
_unbatched.def_abstract_eval(
    lambda *_, kernels: [x.aval for x in kernels.jaxpr.outvars]
)
batching.primitive_batchers[_unbatched] = _batched
ad.primitive_jvps[_unbatched] = _jvp
mlir.register_lowering(
    _unbatched, mlir.lower_fun(lambda *x, kernels: kernels.elsewhere(*x))
)
mlir.register_lowering(
    _unbatched, mlir.lower_fun(lambda *x, kernels: kernels.cpu(*x)), platform="cpu"
)


@functools.cache
def as_one_loop(function: Callable[..., Array]) -> Callable[..., Array]:
    """A real scalar function with several `unbatched` steps, as a single one, which
    compiles to fewer kernels. So is its gradient."""
    looped = jax.custom_jvp(functools.partial(unbatched, function))

    def derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        # What does not move is left out, or the function would differentiate it too.
        leaves, structure = jax.tree.flatten(primals)
        moves = dict(enumerate(structure.flatten_up_to(tangents)))
        moves = {k: x for k, x in moves.items() if not isinstance(x, SymbolicZero)}

        def run(moving: dict[int, Array], leaves: list[Array]) -> Array:
            given = (moving.get(k, leaf) for k, leaf in enumerate(leaves))
            return function(*structure.unflatten(given))

        moving = {k: leaves[k] for k in moves}
        value, gradients = unbatched(jax.value_and_grad(run), moving, leaves)
        return value, sum(jnp.sum(gradients[k] * moves[k]) for k in moves)  # pyright: ignore[reportReturnType]

    looped.defjvp(derivative, symbolic_zeros=True)
    return looped


def each(function: Callable[[PyTree], _Result]) -> Callable[[PyTree], _Result]:
    """`jax.vmap(function)`, without its costs for a batch of one."""

    def mapped(batch: PyTree) -> _Result:
        if len(jax.tree.leaves(batch)[0]) > 1:
            return jax.vmap(function)(batch)
        one = function(jax.tree.map(lambda x: x[0], batch))
        return jax.tree.map(lambda x: x[None], one)

    return mapped


def in_chunks(
    compute: Callable[[PyTree], _Result],
    batch: PyTree,
    count: Int[Array, ""],
    size: int,
    values: _Result,
) -> _Result:
    """`values`, of which at least the first `count` give way to those of `compute`.

    That takes `size` entries of the batch at a time, and no more chunks than it must.
    """
    size = min(size, len(jax.tree.leaves(batch)[0]))

    # Slices are moved to lie within the batch, so the last may overlap the one before.
    def one_chunk(number: Array, values: _Result) -> _Result:
        def taken(array: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, number * size, size)

        def placed(old: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(old, new, number * size, 0)

        return jax.tree.map(placed, values, compute(jax.tree.map(taken, batch)))

    return jax.lax.fori_loop(0, jax.lax.div(count + size - 1, size), one_chunk, values)


def overwrite(
    values: _Result,
    needed: Bool[Array, " entries"],
    compute: Callable[[Array], _Result],
    size: int,
) -> _Result:
    """`values`, with `compute(indices)` in place of the entries that are `needed`.

    Those are packed into chunks of `size`, and no more chunks are run than they fill.
    """
    count, order = needed.sum(), jnp.argsort(~needed, stable=True)
    # A chunk is filled up with an entry that is needed, as others may take long.
    queue = jnp.where(jnp.arange(len(order)) < count, order, order[0])
    fresh, places = in_chunks(compute, queue, count, size, values), jnp.argsort(order)

    def chosen(old: Array, new: Array) -> Array:
        return jnp.where(needed.reshape(-1, *[1] * (old.ndim - 1)), new[places], old)

    return jax.tree.map(chosen, values, fresh)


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
