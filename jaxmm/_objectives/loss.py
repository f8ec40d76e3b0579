"""A user's own function of plant and model."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from .._core.algebra import parallel
from .._core.errors import InputError
from .._core.staging import Staged, staged
from .._core.statespace import StateSpace, with_matrices
from .._numerics.compilation import program
from .._references.reference import Reference
from .objective import BoundObjective

Loss = Callable[[StateSpace, StateSpace], ArrayLike]

_evaluate = program(lambda score, model: score(model))


class OwnLoss(BoundObjective):
    """The loss sees dense matrices: the plant's own, or those of the reference."""

    name = "loss"

    def __init__(self, loss: Loss, reference: Reference) -> None:
        super().__init__(reference)
        self.norm = "H2" if reference.samples is None else "RMS"
        self._staged = functools.cache(functools.partial(_staged_loss, loss, reference))

    def distance(self, model: StateSpace) -> float:
        return float(_evaluate(self.score(model.order), model))

    def error(self, model: StateSpace) -> float:
        """A loss has no scale to which an uncertainty could be added."""
        return self.distance(model)

    def useless_error(self, order: int) -> Array:
        plant = self.reference.stable
        channels = np.zeros((order, plant.inputs)), np.zeros((plant.outputs, order))
        A = -np.diag(np.linspace(0.25, 0.75, order))  # stable in either time axis
        loss = _evaluate(self.score(order), with_matrices(plant, (A, *channels)))
        return jnp.where(jnp.isfinite(loss) & (loss > 0), loss, 1.0)

    def score(self, order: int) -> Staged:
        return self._staged(order)


def _staged_loss(loss: Loss, reference: Reference, order: int) -> Staged:
    """The loss of a stable model of this order, to which any unstable part is added."""
    plant, kept = reference.data.matrices, reference.unstable
    if plant is None or plant.E is not None or plant.is_sparse:
        plant = reference.whole()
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

    return staged(value, like, loss, "the loss")
