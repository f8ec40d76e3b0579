"""From a plant and one set of points to moments, a model and its error."""

from jaxtyping import Array, Float

from .._core.arrays import is_traced
from .._core.errors import quiet, warn
from .._core.moments import Moments
from .._core.points import Points, as_points
from .._core.statespace import StateSpace, without_mass
from .._plants.plant import Plant, System, as_model
from .dispatch import source_of
from .source import AbstractMethod


@quiet
def moments(
    plant: Plant, points: Points, method: AbstractMethod | None = None
) -> Moments:
    """CΠ, ΥB and ΥΠ of a plant at one set of points.

    Args:
        plant: A `StateSpace`, `Simulator` or `Record`, or another library's system.
        points: Where to take the moments. No point may lie on a pole.
        method: How to get them. By default they are exact for matrices, and come from
            `Experiment()` for a `Simulator` and from `Fit()` for a `Record`.
    """
    return source_of(plant, method).moments(as_points(points))


@quiet
def interpolate(
    plant: Plant, points: Points, method: AbstractMethod | None = None
) -> StateSpace:
    """The real model of order `points.order` that matches the plant at all the points.

    Moment matching does not preserve stability. An unstable model is returned all the
    same, with a `ModelWarning` unless it is traced. The arguments are as in `moments`.
    """
    model = source_of(plant, method).interpolate(as_points(points))
    if not is_traced(model) and not model.is_stable():
        warn(
            "The model that interpolates at these points is unstable. Move the points, "
            "or let jaxmm.reduce choose them."
        )
    return model


@quiet
def h2_error(
    plant: Plant, model: System, method: AbstractMethod | None = None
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
    model = as_model(model, "Give the plant first and the small model second.")
    return source_of(plant, method).h2_error(without_mass(model))
