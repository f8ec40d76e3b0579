"""`bases`: the maps between a plant's states and those of its generators or a model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import AnyArray, is_traced, to_device
from .._core.checks import require_x64
from .._core.descriptor import proper_pencil
from .._core.errors import InputError, quiet
from .._core.lifting import host_lifting, traced_lifting
from .._core.pencil import Pencil, pencil_of
from .._core.points import Points, as_points, sides
from .._core.resolvent import Resolvent
from .._core.statespace import StateSpace, realization_of, with_matrices, without_mass
from .._numerics.compilation import program
from .._numerics.linalg import least_squares
from .._numerics.sparse_lu import is_singular
from .._plants.plant import Plant, System, as_model, as_system
from .._references.matrices import prepared_matrices
from .._references.reference import comparable
from .sparse_solves import Product, host_vectors, traced_vectors, transposed

_NO_STATES = (
    "The bases are in the plant's own states, which its inputs and outputs do not "
    "show. Give a StateSpace: for a Simulator, that of its linearization."
)

_dense_bases = program(Resolvent.bases)


class _Bases(NamedTuple):
    right: Float[AnyArray, "states order"]
    left: Float[AnyArray, "order states"]


@quiet
def bases(
    plant: Plant, reduced: Points | System, at: Points | None = None
) -> tuple[Float[Array, "states order"], Float[Array, "order states"]]:
    """Π and Υ at a set of points, or the maps V and W between a plant and its model.

    For points, A Π + B L = Π S and Q Υ = Υ A + R C, with the generators of
    `points.generators`. Their products CΠ, ΥB and ΥΠ are the `moments`.

    For a model with the state ξ, x ≈ V ξ and ξ(0) = W x(0). V gives the least squared
    error in x after an impulse, and W the least in the output after a start from x(0).
    They exist for any model, however it was found. For one that is H2-optimal, W V = I
    and the model is (W A V, W B, C V). Unstable poles and integrators that the model
    keeps are mapped exactly.

    With a mass matrix, read E⁻¹A and E⁻¹B for A and B, so that Υ and W act on the
    state itself. If E is singular, V leaves out the part of the state that follows the
    input at once.

    A dense plant, the points and the model may be traced; for a sparse plant, only the
    points. Under tracing, the bases of an unstable model are NaN.

    Args:
        plant: A dense or sparse `StateSpace`, or another library's system.
        reduced: One set of `Points`, or a model of the plant.
        at: For a model, fit V and W to Π and Υ at these points alone, of at least the
            model's order. Points across a band serve a model that was fitted to that
            band. At the points where a model interpolates, the fit is exact.
    """
    require_x64()
    plant = as_system(plant, _NO_STATES)  # pyright: ignore[reportArgumentType]
    if isinstance(reduced, Points):
        if at is not None:
            raise InputError("at goes with a model, not with points. Leave it out.")
        right, left = _at_points(plant, reduced)
    elif at is None:
        right, left = _of_model(plant, _as_model_of(plant, reduced))
    else:
        right, left = _fitted_at(plant, _as_model_of(plant, reduced), as_points(at))
    return to_device(right), to_device(left)


def _is_differentiable(plant: StateSpace) -> bool:
    """Whether JAX can solve with the plant's matrices."""
    if is_traced(plant):
        prepared_matrices(plant)  # which refuses those that it cannot
        return True
    return not plant.is_sparse and (plant.E is None or not is_singular(plant.E))


def _in_given_states(pencil: Pencil, right: AnyArray, left: AnyArray) -> _Bases:
    """From columns of the pencil's scaled states, and of its scaled equations."""
    mass = Product(pencil.E.T.tocsc()) if is_traced(left) else pencil.E.T
    scales = pencil.scales[1][:, None]
    return _Bases(right * scales, ((mass @ left) / scales).T)


def _at_points(plant: StateSpace, points: Points) -> _Bases:
    both = sides(points, plant.inputs, plant.outputs)
    if is_traced(plant, points) and _is_differentiable(plant):
        right, left = _dense_bases(Resolvent(without_mass(plant)), points)
        return _Bases(right, left.T)
    pencil = pencil_of(realization_of(plant))
    if is_traced(points):
        return _in_given_states(pencil, *traced_vectors(pencil, *both))
    return _in_given_states(pencil, *host_vectors(pencil, pencil.solver(), *both))


def _as_model_of(plant: StateSpace, reduced: System) -> StateSpace:
    try:
        model = as_model(reduced, "")
    except InputError as error:
        raise InputError(
            f"{str(error).split('. ')[0]}. Give bases one set of jaxmm.Points, or one "
            "model such as result.model."
        ) from None
    comparable(plant, model)
    delays = [0.0 if x.delay is None else x.delay for x in (plant, model)]
    if not is_traced(delays) and delays[0] != delays[1]:
        raise InputError(
            f"The plant has a delay of {delays[0]:.6g} and the model one of "
            f"{delays[1]:.6g}, so their states are not those of the same time. Give a "
            "model with the plant's delay."
        )
    return without_mass(model)


def _of_model(plant: StateSpace, model: StateSpace) -> _Bases:
    if not is_traced(plant, model):
        regular = plant.E is None or not is_singular(plant.E)
        pencil = (pencil_of if regular else proper_pencil)(realization_of(plant))
        left = host_lifting(transposed(pencil), _dual(model))
        return _in_given_states(pencil, host_lifting(pencil, model), left)
    if not _is_differentiable(plant):
        raise InputError(
            "The plant is sparse or has a singular E, so the bases of a model are "
            "found on the host, and the model cannot be traced. Call bases outside "
            "jit, vmap and grad, and close over V and W."
        )
    plant = without_mass(plant)
    left = traced_lifting(_dual(plant), _dual(model))
    return _Bases(traced_lifting(plant, model), left.T)


def _fitted_at(plant: StateSpace, model: StateSpace, points: Points) -> _Bases:
    if points.order < model.order:
        raise InputError(
            f"at gives order {points.order}, too few for the model's {model.order} "
            "states. Give more points."
        )
    large, small = _at_points(plant, points), _at_points(model, points)
    right = _regress(small.right.T, large.right.T).T
    return _Bases(right, _regress(small.left, large.left))


def _regress(regressors: AnyArray, targets: AnyArray) -> AnyArray:
    if is_traced(regressors, targets):
        return least_squares(jnp.asarray(regressors), jnp.asarray(targets))
    lengths = np.maximum(np.linalg.norm(regressors, axis=0), 1e-300)
    return np.linalg.lstsq(regressors / lengths, targets)[0] / lengths[:, None]


def _dual(system: StateSpace) -> StateSpace:
    matrices = system.A.T, system.C.T, system.B.T
    return with_matrices(system, matrices, D=None, input_names=None, output_names=None)
