"""The arrays that jaxmm takes and passes on: on the host, on a device, or traced.

The loops here are JAX's for traced arrays and Python's for NumPy's, so that one routine
serves both.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, PyTree
from numpy.typing import ArrayLike

from .._numerics.compilation import is_staging as is_staging
from .._numerics.compilation import is_traced as is_traced

# A JAX array, traced or not, or a NumPy array on the host.
AnyArray = Array | np.ndarray
ArrayT = TypeVar("ArrayT", Array, np.ndarray)
# A number that may be traced.
Scalar = float | AnyArray
# What people give as a matrix: an array, nested lists, a number or a sparse matrix.
MatrixLike = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
# (A, B, C) of a dense system on the host, and the same with D.
Matrices = tuple[np.ndarray, np.ndarray, np.ndarray]
Quadruple = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

_State = TypeVar("_State")


def to_device(array: ArrayLike) -> jax.Array:
    """A JAX array, which stays concrete inside `jit` if `array` has a value."""
    with jax.ensure_compile_time_eval():
        # `jnp.asarray` would compile a program for each new shape.
        return array if isinstance(array, Array) else jax.device_put(np.asarray(array))


def on_host(leaf: Any) -> Any:
    """A JAX array that has a value as NumPy's, and anything else as it is."""
    return np.asarray(leaf) if isinstance(leaf, Array) and not is_traced(leaf) else leaf


def namespace(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if anything is traced, else `numpy`, which has nothing to compile."""
    return jnp if is_traced(trees) else np


def shape_of(matrix: MatrixLike) -> tuple[int, ...]:
    """The shape of a dense or sparse matrix; empty for lists and numbers."""
    return getattr(matrix, "shape", ())


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    """Whether no array in a pytree holds NaN or infinity."""
    xp = namespace(tree)
    return xp.stack([xp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()


def has_values(tree: PyTree) -> bool:
    """Whether the host can work on these arrays: none is traced, or is the NaN that a
    traced call gives in place of an error."""
    return not is_traced(tree) and bool(all_finite(tree))


def with_derivative(value: ArrayT, function: ArrayT) -> ArrayT:
    """`value` with the derivatives of `function`, which equals it but for rounding."""
    if not is_traced(value, function):
        return value
    return jax.lax.stop_gradient(value) + (function - jax.lax.stop_gradient(function))


def select(condition: Array, chosen: PyTree, other: PyTree) -> PyTree:
    """`jnp.where` on each leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


class Operator(Protocol):
    """A dense or sparse matrix, as far as projection needs one."""

    def __matmul__(self, vectors: Any, /) -> Any: ...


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
