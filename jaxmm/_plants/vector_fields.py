"""Adapt a user's functions of (t, x, u) to arrays, and to `vmap`.

The user need not say what form the functions expect. `adapted` finds that by tracing
them: with x0 as one array and then as a pytree, and with each plausible shape of u.
"""

import math
from collections.abc import Callable, Iterator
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

# The most inputs that are found by trial. Each trial traces the user's functions.
_MOST_INFERRED = 64


class Adapted(NamedTuple):
    """Functions that take `vmap`, a state like `x0` and a u of `input_shape`."""

    dynamics: VectorField
    output: VectorField
    x0: AnyArray
    input_shape: Shape
    outputs: int


def adapted(
    dynamics: VectorField, output: VectorField, x0: PyTree, inputs: int | None
) -> Adapted:
    """The functions in the first form that works. With no `inputs`, infer them."""
    failure = InputError("x0 is empty. Give one number for each state.")
    for form in _state_forms(dynamics, output, x0):
        if not form.x0.size:
            continue
        trial = _Trial(form.dynamics, form.output, form.x0.shape)
        try:
            shape = trial.infer() if inputs is None else trial.confirm(inputs)
        except InputError as error:
            failure = error
            continue
        return Adapted(
            dynamics=_batchable(form.dynamics, form.x0.shape, shape),
            output=_batchable(form.output, form.x0.shape, shape),
            x0=form.x0,
            input_shape=shape,
            outputs=trial.outputs(_abstract(shape)),
        )
    raise failure


def as_pytree(function: VectorField, name: str) -> VectorField:
    """The function as a pytree, whose leaves are its parameters if it shows any."""
    if not callable(function):
        raise InputError(
            f"{name} is a {type(function).__name__}. Give a function {name}(t, x, u), "
            "or use jaxmm.StateSpace for matrices."
        )
    if not jax.tree_util.all_leaves([function]):
        return function
    # The wrapper has a new identity. Code compiled for an earlier simulator would
    # otherwise be reused, with the values that the function's global variables had
    # then.
    return jax.tree_util.Partial(lambda t, x, u: function(t, x, u))


def _is_array(node: object) -> bool:
    """Whether this is a list of numbers, which stands for one array."""
    return isinstance(node, list) and all(
        isinstance(x, int | float) for x in jax.tree.leaves(node)
    )


def flat(tree: PyTree) -> Array:
    """The entries of an array or a pytree as one vector. A dict's keys are sorted."""
    return jnp.concatenate(
        [jnp.ravel(x) for x in jax.tree.leaves(tree) or [np.zeros(0)]]
    )


class _Layout(NamedTuple):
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


def _layout_of(x0: PyTree) -> tuple[_Layout, AnyArray]:
    """The layout of a state, and that state as a vector."""
    leaves, structure = jax.tree.flatten(x0, is_leaf=_is_array)
    arrays = [as_real(leaf, "x0") for leaf in leaves]
    parts = [array.ravel() for array in arrays] or [np.zeros(0)]
    shapes = tuple(array.shape for array in arrays)
    return _Layout(structure, shapes), namespace(parts).concatenate(parts)


class _OnVectors(eqx.Module):
    """A function of a state with this layout, made to take that state as a vector."""

    function: VectorField
    layout: _Layout = eqx.field(static=True)
    gives_rates: bool = eqx.field(static=True)

    def __call__(self, t: Array, x: Array, u: Array) -> Array:
        result = self.function(t, self.layout.unpack(x), u)
        return self.layout.pack(result) if self.gives_rates else result


class _InTurn(eqx.Module):
    """A function that `vmap` applies to one member of a batch at a time."""

    function: VectorField

    def __call__(self, t: Array, x: Array, u: Array) -> Array:
        return sequential_vmap(lambda *point: flat(self.function(*point)))(t, x, u)


def _batchable(function: VectorField, x: Shape, u: Shape) -> VectorField:
    """The function, looped over a batch if `vmap` fails on it, as on some callbacks."""
    batch = (jax.ShapeDtypeStruct((2, *shape), np.float64) for shape in ((), x, u))
    try:
        jax.eval_shape(jax.vmap(lambda *point: flat(function(*point))), *batch)
    except (NotImplementedError, ValueError):
        return _InTurn(function)
    return function


class _StateForm(NamedTuple):
    """The state as one array, and the functions that take it in that form."""

    dynamics: VectorField
    output: VectorField
    x0: AnyArray


def _state_forms(
    dynamics: VectorField, output: VectorField, x0: PyTree
) -> Iterator[_StateForm]:
    """x0 read as an array and then as a pytree, as far as it can be each."""
    sequence = type(x0) in (list, tuple)
    try:
        yield _StateForm(dynamics, output, as_real(x0, "x0"))
        if sequence or jax.tree_util.all_leaves([x0]):
            return
    except InputError:
        if jax.tree_util.all_leaves([x0]):
            raise
    layout, vector = _layout_of(x0)
    yield _StateForm(
        _OnVectors(dynamics, layout, gives_rates=True),
        _OnVectors(output, layout, gives_rates=False),
        vector,
    )


def _abstract(shape: Shape) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float64)


class _Trial:
    """Calls of the user's functions on shapes alone, to find the shape of u."""

    def __init__(
        self, dynamics: VectorField, output: VectorField, state: Shape
    ) -> None:
        self.functions, self.state = (dynamics, output), state
        self.failure: Exception | None = None

    def outputs(self, u: PyTree) -> int:
        """The number of outputs. Raises whatever the functions raise for this u."""
        slope, y = jax.eval_shape(
            lambda *point: [flat(f(*point)) for f in self.functions],
            _abstract(()),
            _abstract(self.state),
            u,
        )
        if slope.size != np.prod(self.state):
            raise ValueError(f"dx/dt has shape {slope.shape} and x0 {self.state}")
        if y.size == 0 or "c" in (slope.dtype.kind, y.dtype.kind):
            raise ValueError("a result is empty or complex")
        return y.size

    def fits(self, u: PyTree) -> bool:
        try:
            self.outputs(u)
        except Exception as error:  # the user's code may raise anything
            self.failure = self.failure or error
            return False
        return True

    def confirm(self, inputs: int) -> Shape:
        """The shape of u for a given number of inputs."""
        shapes = [(1,), ()] if inputs == 1 else [(inputs,)]
        shape = self._first(shapes, "Check inputs= and u0=")
        indexed = self._indexed(shape)
        if indexed and indexed > inputs:
            raise InputError(
                f"The simulator reads u[{indexed - 1}], but it is given {inputs} "
                f"inputs. Give inputs={indexed}, and u0 that many entries."
            )
        return shape

    def infer(self) -> Shape:
        """The least shape of u that the functions take."""
        larger = [(count,) for count in range(2, _MOST_INFERRED + 1)]
        remedy = f"Give inputs= if there are over {_MOST_INFERRED}"
        shape = self._first([(1,), (), *larger], remedy)
        indexed = self._indexed(shape)
        if indexed == 0:
            raise InputError(
                "The simulator takes a u of any length, so the number of inputs cannot "
                "be inferred. Give it as inputs=."
            )
        return shape if indexed is None else (indexed,)

    def _indexed(self, least: Shape) -> int | None:
        """How many entries of u are read by index, or None if its length is fixed.

        It is 0 if the functions take u as a whole, of any length.
        """
        if not least or not all(self.fits(_abstract((least[0] + k,))) for k in (1, 2)):
            return None
        # JAX clamps an index that is out of range, where a tuple refuses it.
        counts = range(1, _MOST_INFERRED + 1)
        return next((k for k in counts if self.fits((_abstract(()),) * k)), 0)

    def _first(self, shapes: list[Shape], remedy: str) -> Shape:
        for shape in shapes:
            if self.fits(_abstract(shape)):
                return shape
        cause = (str(self.failure).splitlines() or [""])[0].rstrip(".")
        raise InputError(
            f"The simulator fails for x of shape {self.state} and u of shape "
            f"{shapes[0]}: {cause}. Write dynamics(t, x, u) and output(t, x, u) with "
            f"jax.numpy, and return one derivative for each state. {remedy}."
        ) from self.failure
