"""A user's function of plant and model, as a pytree that compiled loops can call."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .._core.algebra import parallel
from .._core.errors import InputError
from .._core.statespace import StateSpace, with_matrices

Loss = Callable[[StateSpace, StateSpace], ArrayLike]


@dataclasses.dataclass(frozen=True)
class _Program:
    """A jaxpr whose constants are operands.

    A second call with the same function need not compile again, unless what it computes
    has changed. So programs are compared by the function and their lowered text.
    """

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    loss: Loss = dataclasses.field(compare=False)  # kept, so that its id stays its own
    identity: tuple[int, bytes]


class OwnLoss(eqx.Module):
    """The loss of models of one order, with the work on the plant alone done."""

    constants: list
    program: _Program = eqx.field(static=True)

    def __call__(self, model: StateSpace) -> Float[Array, ""]:
        leaves = jax.tree.leaves(model)
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *leaves)[0]


def traced_loss(
    loss: Loss, plant: StateSpace, kept: StateSpace | None, order: int
) -> OwnLoss:
    """`loss` for a stable model of this order, to which `kept` is added."""
    shapes = (order, order), (order, plant.inputs), (plant.outputs, order)
    like = with_matrices(plant, [np.zeros(shape) for shape in shapes])

    def value(model: StateSpace) -> Array:
        found = loss(plant, model if kept is None else parallel(model, kept))
        numeric = eqx.is_array_like(found) and not jnp.iscomplexobj(found)
        if not numeric or np.size(found) != 1:
            what = getattr(found, "dtype", type(found).__name__)
            raise InputError(
                f"The loss returns {what} of shape {getattr(found, 'shape', ())}. "
                "Return one real number, such as jnp.linalg.norm of the misfit."
            )
        return jnp.asarray(found, float).reshape(())

    try:
        whole = jax.make_jaxpr(value)(like)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"JAX cannot trace the loss ({str(error).splitlines()[0]}). Write it with "
            "jax.numpy, and with no Python `if` or float() on the model's values."
        ) from error

    def folded(*leaves: Array) -> list[Array]:
        with jax.ensure_compile_time_eval():
            return jax.core.eval_jaxpr(whole.jaxpr, whole.consts, *leaves)

    rest = jax.make_jaxpr(folded)(*jax.tree.leaves(like))
    operands = list(rest.consts), *jax.tree.leaves(like)
    operands = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), operands)
    run = jax.jit(functools.partial(jax.core.eval_jaxpr, rest.jaxpr))
    digest = hashlib.sha256(run.lower(*operands).as_text().encode()).digest()
    return OwnLoss(list(rest.consts), _Program(rest.jaxpr, loss, (id(loss), digest)))
