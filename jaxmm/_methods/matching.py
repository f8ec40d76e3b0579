"""From a plant and one set of points to its moments and its model."""

from .._core.arrays import is_traced
from .._core.errors import quiet, warn
from .._core.moments import Moments
from .._core.points import Points, as_points
from .._core.statespace import StateSpace, with_metadata
from .._plants.plant import Plant, as_plant
from .method import AbstractMethod, bind, stated_metadata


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
    return bind(plant, method).moments(as_points(points))


@quiet
def interpolate(
    plant: Plant, points: Points, method: AbstractMethod | None = None
) -> StateSpace:
    """The real model of order `points.order` that matches the plant at all the points.

    Moment matching does not preserve stability. An unstable model is returned all the
    same, with a `ModelWarning` unless it is traced. The arguments are as in `moments`.
    """
    plant = as_plant(plant)
    model = bind(plant, method).interpolate(as_points(points))
    if not is_traced(model) and not model.is_stable():
        warn(
            "The model that interpolates at these points is unstable. Move the points, "
            "or let jaxmm.reduce choose them."
        )
    return with_metadata(model, stated_metadata(plant))
