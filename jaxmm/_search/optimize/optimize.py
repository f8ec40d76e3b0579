"""Gradient descent on the points."""

import functools
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._core.arrays import is_staging, is_traced
from ..._core.checks import as_count
from ..._core.errors import ReductionError
from ..._core.moments import singular_error
from ..._core.points import Points
from ..._core.statespace import with_metadata
from ..._core.status import Status
from ..._methods.method import AbstractMethod, stated_metadata
from ..._objectives.choice import Objective, as_objective
from ..._objectives.loss import OwnLoss
from ..._plants.plant import Plant
from ..assess import as_result, assess
from ..problem import Candidate, unconstrained_problem
from ..repeats import measured_candidate
from ..result import Progress, Result
from ..sweep.by_projection import Scorer, as_draws, scorer_of
from ..sweep.sweep import score_sets
from ..threads import searching
from .chart import POLE_RATE, Chart, make_charts, origin_shapes, point_shapes, points_at
from .loss import design_scorer

if TYPE_CHECKING:
    from optax import GradientTransformation, MultiSteps

# Sets drawn at each distance from an unstable start. Few near it are stable.
_RESCUE_SETS = 256
_MOVED = "The given points have no stable model, so a set near them was the start."
_LEFT_OUT = "Left out for want of a stable model: {} of the {} starts."


def _stable_neighbour(scorer: Scorer, charts: Chart) -> Points:
    """A set near one of the charts' starts whose model is stable."""
    rng, shapes = np.random.default_rng(0), origin_shapes(charts)
    around = np.arange(_RESCUE_SETS) % len(charts.start.direct)
    charts = jax.tree.map(lambda x: np.asarray(x)[around], charts)
    for radius in (0.01, 0.03, 0.1, 0.3, 1.0):
        moves = jax.tree.map(
            lambda x, radius=radius: rng.normal(0, radius, (_RESCUE_SETS, *x.shape)),
            shapes,
        )
        sets = eqx.filter_vmap(points_at)(charts, moves)
        errors = score_sets(scorer, sets).error
        if errors.min() < (1 if scorer.objective is None else np.inf):
            return sets[errors.argmin()]
    raise ReductionError(
        "These points give no stable model, and no set near them gives a useful one. "
        "Start from the best sets of a sweep, or let jaxmm.reduce choose the points."
    )


def optimize(
    plant: Plant,
    points: Points,
    method: AbstractMethod | None = None,
    *,
    objective: Objective | None = None,
    optimizer: "GradientTransformation | MultiSteps | None" = None,
    steps: int = 200,
    on_axis: bool = False,
    progress: Progress | None = None,
    draws: int = 1,
) -> Result:
    """Move the points, and any directions, down the gradient of the error.

    The optimizer sees the logarithm of the error as a function of each point's log-size
    and angle, so a step of 1e-2 moves a point by about 1%. A step into an unstable
    model is taken back, and steps are shortened while the error rises. The best stable
    model met is returned.

    In a one-sided set, G or H moves too, by steps relative to its size. Assigned poles
    stay where they are, and so does a point at infinity.

    The points, a dense plant and the optimizer's settings may be traced. If no start
    has a stable model, the status is then `UNSTABLE` and the error infinite. Forward
    mode differentiates the steps as they were taken; reverse mode is refused.

    Args:
        plant: A stable plant of any kind.
        points: One set to start from, or a batch. The sets of a batch descend together,
            on all devices or cores, and the best end is returned with its history.
            Those with no stable model are left out. If that is all of them, the
            descent starts from a stable set nearby, and says so.
        method: How moments are got, as in `moments`.
        objective: An `H2`, a `Peak`, or a JAX function of (plant, model) with positive
            values, as in `reduce`; the relative H2 error by default. With a band or a
            weight, the model's peak gain is held to twice the plant's.
        optimizer: Any optax optimizer; `optax.adam(1e-2)` by default.
        steps: The number of steps.
        on_axis: Hold the points on the imaginary axis, or the unit circle. The two
            experiments imply this, and also keep the points apart.
        progress: Called with the number of steps done and their total.
        draws: For the two noisy experiments, lower the expected logarithm of the error,
            by this many new draws of the noise at each step. A model that is unstable,
            or nearly, is penalized. The amplitudes of the input move too, at the same
            mean square. Every step is taken and the last is the end, so the optimizer's
            steps should fade. Those of the default then do, and are shorter the nearer
            a point is to a pole. The model is that of `key` itself, and the result has
            `repeats` and `error_bars`. Such a descent cannot be differentiated.
    """
    # These bring in optax, which is slow to import.
    from .stepping import as_rule, descend, descend_traced, fading_adam

    with searching(plant, method) as bound:
        points, steps = bound.admitted(points), as_count(steps, "steps", least=0)
        problem = unconstrained_problem(bound, as_objective(objective))
        reference, error_of = problem.reference, problem.objective
        on_axis = on_axis or bound.separation is not None
        draws = as_draws(draws, bound)
        charted = functools.partial(
            make_charts,
            reference.like,
            on_axis=on_axis,
            separation=bound.separation,
            amplitudes=draws > 1,
            poles=reference.stable.poles() if draws > 1 and optimizer is None else None,
        )
        charts = charted(points)
        scorer = scorer_of(bound, error_of, point_shapes(charts), guarded=True)
        own_draw, rounds = scorer, [(None, steps)]
        if draws > 1:
            scorer = design_scorer(scorer, problem, points.order, draws)
            if optimizer is None:
                optimizer = fading_adam(POLE_RATE, steps)
        if scorer.moments is None and points.order > scorer.plant.system.order:
            raise singular_error()
        rule = as_rule(optimizer, origin_shapes(charts))

        if is_traced(points, scorer) or is_staging() or rule.traced:
            points, error, history = descend_traced(scorer, charts, rule, steps)
            if draws > 1:
                error = own_draw(points).error
            if progress is not None:
                progress(steps, steps)
            status = jnp.where(jnp.isfinite(error), Status.OK, Status.UNSTABLE)
            model = bound.model_of(points)
            if scorer.objective is not None and scorer.ceiling is not None:
                error = jnp.where(status == Status.OK, scorer.objective(model), error)
            return as_result(
                with_metadata(model, stated_metadata(plant)),
                points=points,
                error=error,
                status=status,
                estimated=reference.estimated,
                history=jnp.asarray(history),
                objective=error_of.name,
                norm=error_of.norm,
            )

        count, notes = len(charts.start.direct), ()
        end, stable = descend(scorer, charts, rule, rounds, progress)
        if end is None:
            start = _stable_neighbour(scorer, charts)
            charts = charted(start)
            end, notes = descend(scorer, charts, rule, rounds, progress)[0], (_MOVED,)
        elif stable < count:
            notes = (_LEFT_OUT.format(count - stable, count),)
        if end is None:
            remedy = "Start from other points, or let jaxmm.reduce choose them."
            if isinstance(error_of, OwnLoss):
                remedy += " A loss must be above zero here."
            raise ReductionError(
                "The error has no finite gradient at these points or near them. "
                + remedy
            )
        if draws > 1:
            candidate = measured_candidate(problem, end.points, end.history)
            candidate = candidate._replace(notes=notes + candidate.notes)
            return assess(problem, candidate, points.order)
        model = bound.model_of(end.points)
        error = error_of.error(model) if model.is_stable() else np.inf
        candidate = Candidate(model, error, end.history, end.points, notes)
        return assess(problem, candidate, points.order)
