"""Give the model and the error that the host found their derivatives in the plant."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from ..._core.algebra import bilinear_transform, schur_form
from ..._core.arrays import is_traced, select
from ..._core.balancing import balance
from ..._core.errors import InputError
from ..._core.statespace import StateSpace
from ..._core.status import Status
from ..._numerics.sparse_lu import is_singular
from ..._numerics.undefined import undefined_zero
from ..result import Result
from .descent import InputNormal
from .starts import truncation
from .stationarity import Minimum, follow, polish

# A, B, C and D of the model, and its error.
Outcome = tuple[Array, Array, Array, Array, Array]

# Rounding spoils derivatives below this relative error, or if the model's least Hankel
# singular value is below this share of its largest. Up to both, those of a beam, a heat
# equation and the CD player agree with finite differences to 4e-4; beyond, only to 0.1.
_LEAST_ERROR, _WEAKEST_STATE = 1e-9, 1e-8


class Frame(NamedTuple):
    """A model in the input-normal states x in which it is differentiated."""

    pair: InputNormal
    hankel: Float[Array, " order"]
    # The model's own states are basis · x.
    basis: Float[Array, "order order"]
    inverse: Float[Array, "order order"]


def frame_of(plant: StateSpace, result: Result) -> Frame:
    """The frame of a result's model, on the host.

    Raises:
        InputError: If the result has no derivative.
    """
    model = result.model
    if result.status == Status.UNSTABLE_PART_KEPT:
        raise InputError(
            "reduce has no derivative for a plant with unstable poles or integrators. "
            "Reduce its stable part alone, and add the rest to the model."
        )
    if plant.E is not None and is_singular(np.asarray(plant.E)):
        raise InputError(
            "reduce has no derivative for a plant with a singular E. Eliminate the "
            "algebraic states, or give each degree of freedom some mass."
        )
    system = balance(schur_form(model, continuous=True))
    resolved = np.sum(system.hankel >= _WEAKEST_STATE * system.hankel.max(initial=0))
    if result.error < _LEAST_ERROR or resolved < model.order:
        raise InputError(
            f"The model of order {model.order} is all but exact, with an error of "
            f"{result.error:.1e}, so rounding would decide the derivative of reduce. "
            "Ask for a lower order, or differentiate the plant itself."
        )
    (A, B, _), pair = bilinear_transform(model), truncation(system, model.order)[:2]
    basis = scipy.linalg.solve_sylvester(A, pair[0].T, -B @ pair[1].T)
    arrays = system.hankel, basis, np.linalg.inv(basis)
    return Frame._make((InputNormal._make(pair), *arrays))


@jax.custom_jvp
def differentiable(plant: StateSpace, outcome: Outcome, frame: Frame) -> Outcome:
    """`outcome`, with derivatives in `plant`; they are NaN if `frame` is."""
    return outcome


@differentiable.defjvp
def _differentiable_jvp(
    primals: tuple[StateSpace, Outcome, Frame], tangents: tuple[StateSpace, ...]
) -> tuple[Outcome, Outcome]:
    plant, outcome, frame = jax.lax.stop_gradient(primals)
    minimum = polish(plant, frame.pair, frame.hankel, outcome[-1])
    if not is_traced(minimum.regular) and not minimum.regular:
        raise InputError(
            f"The optimum of order {len(frame.hankel)} is degenerate: models near it "
            "are as good or better, so reduce has no derivative here. One cause is an "
            "order that parts the equal modes of a symmetric plant. Try another order."
        )
    _, change = jax.jvp(lambda p: _moved(p, minimum, frame), primals[:1], tangents[:1])
    return differentiable(*primals), change


@jax.jit
def _moved(plant: StateSpace, minimum: Minimum, frame: Frame) -> Outcome:
    """A function of the plant with the derivatives of the outcome."""
    regular, fixed = minimum.regular, jax.lax.stop_gradient(plant)
    # Each branch is cut off at both ends, so that its NaN cannot reach the other.
    (A, B, C), error = follow(select(regular, plant, fixed), minimum)
    failure = undefined_zero(select(regular, fixed, plant), None)
    basis, inverse = frame.basis, frame.inverse
    outcome = basis @ A @ inverse, basis @ B, C @ inverse, plant.D, error
    return jax.tree.map(lambda x: jnp.where(regular, x, failure), outcome)
