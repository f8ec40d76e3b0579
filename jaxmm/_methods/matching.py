"""From a plant and one set of points to its moments and its model."""

from .._core.arrays import is_traced
from .._core.errors import quiet, warn
from .._core.moments import Moments
from .._core.points import Points, is_one_sided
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
    bound = bind(plant, method)
    return bound.moments(bound.admitted(points))


@quiet
def interpolate(
    plant: Plant, points: Points, method: AbstractMethod | None = None
) -> StateSpace:
    """The real model of order `points.order` that matches the plant at all the points.

    Moment matching does not preserve stability. An unstable model is returned all the
    same, with a `ModelWarning` unless it is traced. The arguments are as in `moments`.
    For a one-sided set, the model is the one that its poles, G or H pick.
    """
    plant = as_plant(plant)
    bound = bind(plant, method)
    if is_one_sided(points := bound.admitted(points)):
        model = bound.one_sided_model(points, plant)
    else:
        model = bound.interpolate(points)
    if not is_traced(model) and not model.is_stable():
        warn(
            "The model that interpolates at these points is unstable. Move the points, "
            "or let jaxmm.reduce choose them."
        )
    return with_metadata(model, stated_metadata(plant))
