"""From a plant and one set of points to moments, a model and its error."""

import warnings
from typing import Any

from jaxtyping import Array, Float

from .._core.checks import is_traced
from .._core.errors import InputError, ModelWarning
from .._core.moments import Moments
from .._core.points import Points
from .._core.statespace import StateSpace, without_mass
from .dispatch import source_of
from .foreign import as_plant
from .source import AbstractMethod


def as_points(points: Any) -> Points:
    """`points`, once it is known to be `Points`."""
    if not isinstance(points, Points):
        raise InputError(
            f"points is a {type(points).__name__}. Wrap the values as "
            "jaxmm.Points(direct=..., swapped=...)."
        )
    return points


def moments(
    plant: Any, points: Points, method: AbstractMethod | None = None
) -> Moments:
    """CΠ, ΥB and ΥΠ of a plant at one set of points.

    Args:
        plant: A `StateSpace`, `Simulator` or `Record`, or another library's system.
        points: Where to take the moments. No point may lie on a pole.
        method: How to get them. By default they are exact for matrices, and come from
            `Experiment()` for a `Simulator` and from `Fit()` for a `Record`.
    """
    return source_of(plant, method).moments(as_points(points))


def interpolate(
    plant: Any, points: Points, method: AbstractMethod | None = None
) -> StateSpace:
    """The real model of order `points.order` that matches the plant at all the points.

    Moment matching does not preserve stability. An unstable model is returned all the
    same, with a `ModelWarning` unless it is traced. The arguments are as in `moments`.
    """
    model = source_of(plant, method).interpolate(as_points(points))
    if not is_traced(model) and not model.is_stable():
        warnings.warn(
            "The model that interpolates at these points is unstable. Move the points, "
            "or let jaxmm.reduce choose them.",
            ModelWarning,
            stacklevel=2,
        )
    return model


def h2_error(
    plant: Any, model: Any, method: AbstractMethod | None = None
) -> Float[Array, ""]:
    """The relative H2 error ‖W − Wr‖ / ‖W‖ of the strictly proper parts.

    It is infinite for an unstable model. It is differentiable in the model, and in the
    matrices of a dense plant.

    Args:
        plant: A stable plant of any kind.
        model: A `StateSpace` with the plant's channels and time step.
        method: With an `Experiment`, or for a `Simulator` or a `Record`, the error is
            an estimate from inputs and outputs alone.
    """
    model = as_plant(model)
    if not isinstance(model, StateSpace) or model.is_sparse:
        raise InputError(
            "The model is not a dense StateSpace. Give the plant first and the small "
            "model second."
        )
    return source_of(plant, method).h2_error(without_mass(model))
