"""An optax optimizer as the compiled loop needs it: hashable, with a plain state."""

import dataclasses
import functools
import pickle
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from ..._core.arrays import is_traced
from ..._core.errors import InputError
from .chart import Coordinates

_DEFAULT = optax.adam(1e-2)

Loss = Callable[[Coordinates], ArrayLike]
Optimizer = optax.GradientTransformation | optax.MultiSteps


class Iterate(NamedTuple):
    """A place in the chart, with the loss and its gradient there."""

    coordinates: Coordinates
    loss: Float[Array, ""]
    gradient: Coordinates


def _is_key(leaf: ArrayLike) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)


def _plain(leaf: Array) -> Array:
    """A key as its words, since a state passes through NumPy between devices."""
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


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

        def typed(leaf: Array, like: Array) -> Array:
            if not _is_key(like):
                return leaf
            return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like))

        state = jax.tree.map(typed, memory, self.optimizer.init(here.coordinates))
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
