"""Batches: pytrees whose arrays have leading axes, as `vmap` returns them."""

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from .arrays import is_traced, namespace, to_device
from .errors import InputError

Index = ArrayLike | slice | tuple[ArrayLike | slice, ...]

_Tree = TypeVar("_Tree")
_Out = TypeVar("_Out")
_Rest = ParamSpec("_Rest")


# The axes of a leaf in one member of a batch, for the fields that are not matrices.
_AXES = {"delay": 0, "u0": 1, "y0": 1}


def _leading_axes(path: tuple, leaf: ArrayLike) -> int:
    name = getattr(path[-1], "name", "") if path else ""
    return max(np.ndim(leaf) - _AXES.get(name, 2), 0)


def batch_shape(matrices: PyTree) -> tuple[int, ...]:
    """The leading axes of a pytree of matrices; empty if it is not a batch."""
    leaves = jax.tree.leaves_with_path(matrices)
    shapes = {np.shape(leaf)[: _leading_axes(path, leaf)] for path, leaf in leaves}
    return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)


def broadcast(matrices: _Tree) -> _Tree:
    """The same batch, in which a matrix that all members share is repeated."""
    shape, xp = batch_shape(matrices), namespace(matrices)
    return jax.tree.map_with_path(
        lambda path, x: xp.broadcast_to(x, shape + x.shape[_leading_axes(path, x) :]),
        matrices,
    )


def pick(batch: _Tree, shape: tuple[int, ...], index: Index) -> _Tree:
    """Members of a batch, whose leading axes have this shape.

    On a single axis a tuple lists members, as `Sweep.best` does.
    """
    if isinstance(index, list) or (isinstance(index, tuple) and len(shape) == 1):
        index = namespace(index).asarray(index)
    if not is_traced(index):
        # NumPy refuses an index out of range, where JAX would take the nearest member.
        np.broadcast_to(False, shape)[index]  # pyright: ignore[reportArgumentType, reportCallIssue]
    xp = namespace(batch, index)
    return jax.tree.map(lambda x: to_device(xp.asarray(x)[index]), batch)


def over_batch(
    function: Callable[Concatenate[_Tree, _Rest], _Out],
) -> Callable[Concatenate[_Tree, _Rest], _Out]:
    """Map a function of one pytree of matrices over any leading axes of that."""

    @functools.wraps(function)
    def mapped(matrices: _Tree, /, *args: _Rest.args, **kwargs: _Rest.kwargs) -> _Out:
        def one(member: _Tree) -> _Out:
            return function(member, *args, **kwargs)

        if not (shape := batch_shape(matrices)):
            return one(matrices)
        if any(map(scipy.sparse.issparse, jax.tree.leaves(matrices))):
            raise InputError(
                "A sparse system cannot be part of a batch. Take the members in turn."
            )
        for _ in shape:
            one = jax.vmap(one)
        return one(jax.tree.map(jnp.asarray, broadcast(matrices)))

    return mapped


def require_single(system: PyTree) -> None:
    """Refuse a batch of systems."""
    if shape := batch_shape(system):
        raise InputError(
            f"This is a batch of {'×'.join(map(str, shape))} systems, where one is "
            f"needed. Pick one with system[{', '.join('0' * len(shape))}], or map the "
            "call over the batch with jax.vmap."
        )
