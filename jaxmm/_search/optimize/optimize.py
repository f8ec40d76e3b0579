"""Gradient descent on the points."""

import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._core.arrays import is_staging, is_traced
from ..._core.checks import as_count
from ..._core.errors import ReductionError
from ..._core.moments import singular_error
from ..._core.points import Points, as_points
from ..._core.status import Status
from ..._methods.source import AbstractMethod, Optimum
from ..._plants.plant import Plant
from ..report import make_result
from ..result import Progress, Result
from ..sweep.by_projection import Scorer, scorer_of
from ..sweep.sweep import score_sets
from ..threads import searching
from .chart import Chart, make_chart, points_at

if TYPE_CHECKING:
    from optax import GradientTransformation

# Sets drawn at each distance from an unstable start. Few near it are stable.
_RESCUE_SETS = 256
_MOVED = "The given points have no stable model, so a set near them was the start."


def _stable_neighbour(scorer: Scorer, chart: Chart) -> tuple[Points, float]:
    """A set near the chart's start whose model is stable, and its error."""
    rng = np.random.default_rng(0)
    for radius in (0.01, 0.03, 0.1, 0.3, 1.0):
        moves = jax.tree.map(
            lambda x, radius=radius: rng.normal(0, radius, (_RESCUE_SETS, *x.shape)),
            chart.origin(),
        )
        sets = eqx.filter_vmap(points_at, in_axes=(None, 0))(chart, moves)
        errors = score_sets(scorer, sets).error
        if errors.min() < 1:
            return sets[errors.argmin()], float(errors.min())
    raise ReductionError(
        "These points give no stable model, and no set near them gives a useful one. "
        "Start from the best set of a sweep, or let jaxmm.reduce choose the points."
    )


def optimize(
    plant: Plant,
    points: Points,
    method: AbstractMethod | None = None,
    *,
    optimizer: "GradientTransformation | None" = None,
    steps: int = 200,
    on_axis: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Move the points, and any directions, down the gradient of the H2 error.

    The optimizer sees the logarithm of the error as a function of each point's log-size
    and angle, so a step of 1e-2 moves a point by about 1%. A step into an unstable
    model is taken back, and steps are shortened while the error rises. The best stable
    model met is returned.

    Args:
        plant: A stable plant of any kind. It must not be traced; the points may be, and
            an unstable start is then a status.
        points: One set to start from. If its model is unstable, the descent starts from
            a stable set nearby, and says so.
        method: How moments are got, as in `moments`.
        optimizer: Any optax optimizer; `optax.adam(1e-2)` by default.
        steps: The number of steps.
        on_axis: Hold the points on the imaginary axis, or the unit circle. The two
            experiments imply this, and also keep the points apart.
        progress: Called with the number of steps done and their total.
    """
    from .stepping import descend_points  # with optax, which is slow to import

    with searching(plant, method) as source:
        points, steps = as_points(points), as_count(steps, "steps", least=0)
        scorer, on_axis = scorer_of(source), on_axis or source.separation is not None
        if scorer.moments is None and points.order > scorer.plant.system.order:
            raise singular_error()
        chart = make_chart(scorer, points, on_axis, source.separation)
        if is_traced(points, scorer) or is_staging():
            points, error, history = descend_points(scorer, chart, 0, optimizer, steps)
            status = jnp.where(jnp.isfinite(error), Status.OK, Status.UNSTABLE)
            model = source.interpolate(points)
            return Result(model, points, error, status, source.estimated, history)  # pyright: ignore[reportArgumentType]

        error, notes = float(_error_at(scorer, points_at(chart, chart.origin()))), ()
        if not np.isfinite(error):
            start, error = _stable_neighbour(scorer, chart)
            chart, notes = dataclasses.replace(chart, start=start), (_MOVED,)
        found = descend_points(scorer, chart, error, optimizer, steps, progress)
        points, _, history = found
        optimum = Optimum(source.interpolate(points), source.reference)
        return make_result(source, optimum, points, points.order, history, notes=notes)


@eqx.filter_jit
def _error_at(scorer: Scorer, points: Points) -> jax.Array:
    return scorer(points).error
