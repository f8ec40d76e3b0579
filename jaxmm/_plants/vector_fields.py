"""A user's functions of (t, x, u), as pytrees that take flat states and `vmap`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from .._core.arrays import AnyArray, namespace
from .._core.checks import as_real
from .._core.errors import InputError

Shape = tuple[int, ...]
# A function of (t, x, u). It may return an array, a number, or a pytree of them.
VectorField = Callable[[Array, PyTree, Array], PyTree]


def as_pytree(function: VectorField, name: str) -> VectorField:
    """The function as a pytree, whose leaves are its parameters if it shows any."""
    if not callable(function):
        raise InputError(
            f"{name} is a {type(function).__name__}. Give a function {name}(t, x, u), "
            "or use jaxmm.StateSpace for matrices."
        )
    if not jax.tree_util.all_leaves([function]):
        return function
    # A new identity, or code compiled for an earlier simulator would be reused with the
    # values that the function's global variables had then.
    return jax.tree_util.Partial(lambda t, x, u: function(t, x, u))


def _is_array(node: object) -> bool:
    """Whether this is a list of numbers, which stands for one array."""
    return isinstance(node, list) and all(
        isinstance(x, int | float) for x in jax.tree.leaves(node)
    )


def flat(tree: PyTree) -> Array:
    """The entries of an array or a pytree as one vector; a dict's by sorted keys."""
    return jnp.concatenate(
        [jnp.ravel(x) for x in jax.tree.leaves(tree) or [np.zeros(0)]]
    )


class Layout(NamedTuple):
    """How a state that is a pytree lies in a vector."""

    structure: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    shapes: tuple[Shape, ...]

    def unpack(self, vector: Array) -> PyTree:
        parts = jnp.split(vector, np.cumsum([*map(math.prod, self.shapes)])[:-1])
        return self.structure.unflatten(map(jnp.reshape, parts, self.shapes))

    def pack(self, tree: PyTree) -> Array:
        """The vector for a tree like the state, or for a sequence of its leaves."""
        in_turn = type(tree) in (list, tuple) and len(tree) == len(self.shapes)
        parts = tree if in_turn else self.structure.flatten_up_to(tree)
        vectors = [flat(part) for part in parts]
        for vector, shape in zip(vectors, self.shapes, strict=True):
            if vector.size != math.prod(shape):
                raise ValueError(
                    f"a part of x0 has shape {shape}, and its derivative "
                    f"{vector.size} entries"
                )
        return flat(vectors)


def layout_of(x0: PyTree) -> tuple[Layout, AnyArray]:
    """The layout of a state, and that state as a vector."""
    leaves, structure = jax.tree.flatten(x0, _is_array)
    arrays = [as_real(leaf, "x0") for leaf in leaves]
    parts = [array.ravel() for array in arrays] or [np.zeros(0)]
    shapes = tuple(array.shape for array in arrays)
    return Layout(structure, shapes), namespace(parts).concatenate(parts)


class OnVectors(eqx.Module):
    """A function of a state with this layout, as one of a vector."""

    function: VectorField
    layout: Layout = eqx.field(static=True)
    gives_rates: bool = eqx.field(static=True)

    def __call__(self, t: Array, x: Array, u: Array) -> Array:
        result = self.function(t, self.layout.unpack(x), u)
        return self.layout.pack(result) if self.gives_rates else result


class _InTurn(eqx.Module):
    """A function that `vmap` applies to one member of a batch at a time."""

    function: VectorField

    def __call__(self, t: Array, x: Array, u: Array) -> Array:
        return sequential_vmap(lambda *point: flat(self.function(*point)))(t, x, u)


def batchable(function: VectorField, x: Shape, u: Shape) -> VectorField:
    """The function, looped over a batch if it has no rule for one, as a callback."""
    batch = (jax.ShapeDtypeStruct((2, *shape), np.float64) for shape in ((), x, u))
    try:
        jax.eval_shape(jax.vmap(lambda *point: flat(function(*point))), *batch)
    except (NotImplementedError, ValueError):
        return _InTurn(function)
    return function
