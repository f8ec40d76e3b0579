"""The points at which a method's own models are best: a sweep of starts, then descent.

For exact moments the H2 optimum gives its points: they are the mirror images of its
poles. No such condition holds for points on the axis, for another objective, or for a
method whose moments are off. So sets are drawn near the poles of the best model, since
data from within a few bandwidths of a pole pin it down, and each is judged by the model
that the method gives there.

Points that suit one draw of an experiment's noise may fail with the next. So noisy
experiments are designed for their expected error. The sets that do best over a few
draws descend with new draws at each step, and the amplitudes of the input move too.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import numpy as np

from ..._core.algebra import bilinear_transform
from ..._core.errors import InputError, ModelWarning, ReductionError
from ..._core.factored import factor
from ..._core.points import Points
from ..._core.staging import Staged, UntraceableError
from ..._core.statespace import StateSpace
from ..._methods.bound import BoundMethod
from ..._methods.exact import exact_method
from ..._objectives.h2 import H2Distance
from ..._references.reference import comparable
from ..diagnostics import mirror_points
from ..optimize.chart import POLE_RATE, Chart, make_charts, origin_shapes, point_shapes
from ..optimize.loss import design_scorer
from ..problem import Candidate, NoPointsError, Problem
from ..repeats import measured_candidate
from ..sweep.by_projection import Scorer, one_set, scorer_for
from ..sweep.random_sets import guided_sampler
from ..sweep.sweep import best_sets, score_sets

if TYPE_CHECKING:
    from ..optimize.stepping import End, Round

# A method's model at the optimum's mirrored poles ends the search if it is this near
# the optimum: as a share of its error, and beyond rounding.
_NEAR, _ROUNDING = 1e-4, 1e-10

_NOT_INTERPOLATED = (
    "The model of least simulation error is returned, which need not interpolate at "
    "its points."
)
_NOT_TRACED = (
    "The points are the best of a few that were drawn, since JAX cannot trace the "
    "method. Write it with jax.numpy for better points."
)
_NO_GRADIENT = (
    "The points are the best of those drawn, since the error has no finite gradient "
    "there. For a descent JAX must differentiate the method, and a loss be above zero."
)


class _Budget(NamedTuple):
    """The sets that are drawn, how many of the best descend, and their steps."""

    sets: int
    finalists: int
    steps: int


# Most sets are unstable and the rest lead to many local minima, so more of each lower
# the error, and cost time. A method that calls back to the host, as for sparse solves,
# is a thousand times slower for each set.
_COMPILED, _ON_HOST = _Budget(2048, 6, 300), _Budget(96, 1, 60)
# For a design: the sets that are drawn; then for each round, how many of the best go
# on and their steps. The last two fill two cores.
_DESIGN_STARTS, _DESIGN_ROUNDS = 128, ((8, 20), (4, 40), (2, 150))
# The draws in a step. Half as many, with twice the steps, do as well and take longer.
_DESIGN_DRAWS = 8


def at_mirrored_poles(problem: Problem, optimum: Candidate) -> Candidate:
    """The two-sided model at the mirrored poles of an H2 optimum, with those points.

    The optimum is that same model, in orthonormal coordinates, to the tolerance of the
    descent. It stands in where interpolating again would only add rounding or noise.
    """
    objective, points = (
        cast(H2Distance, problem.objective),
        mirror_points(optimum.model),
    )
    optimum = optimum._replace(points=points)
    try:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            model = _method(problem).interpolate(points, compiled=False)
    except (ReductionError, InputError):  # a point may lie on a hidden pole
        return optimum
    if model.order == optimum.model.order and objective.is_as_good(
        model, optimum.model
    ):
        error = optimum.error if optimum.record_fit else objective.error(model)
        return optimum._replace(model=model, error=error)
    return optimum._replace(notes=(_NOT_INTERPOLATED,) if optimum.record_fit else ())


def search_points(problem: Problem, optimum: Candidate) -> Candidate:
    """The method's best model, of the order of the best model that there is."""
    method, separation = _method(problem), problem.method.separation
    failures: list[Exception] = []
    found: list[Candidate] = []
    if problem.request.on_axis or separation is not None:
        separations = [separation or 0.0]
    else:
        # A method may fail where the two sides meet, or anywhere off the axis.
        separations = [None, 0.0]
        found += _tried(problem, [mirror_points(optimum.model)], failures)
        good = (1 + _NEAR) * optimum.error + _ROUNDING
        if (
            isinstance(problem.objective, H2Distance)
            and found
            and found[0].error <= good
        ):
            return _final(problem, method, found[0])
    try:
        if method.key is not None:
            return _designed(problem, optimum)
        best = _swept(problem, optimum, separations)
    except UntraceableError:
        draws = [_drawn(problem, optimum, each, _ON_HOST.sets) for each in separations]
        sets = (each[k] for each in draws for k in range(_ON_HOST.sets))
        notes = (_NOT_TRACED,)
        found += [x._replace(notes=notes) for x in _tried(problem, sets, failures)]
    else:
        if best is not None and not found:  # it has no rival, so is run only once
            return _final(problem, method, best)
        if best is not None:
            tried = _tried(problem, [cast(Points, best.points)], failures)
            found += [best._replace(error=each.error) for each in tried]
    if not found:
        raise _no_points_error(optimum.model.order, separations, failures)
    return _final(problem, method, min(found, key=lambda each: each.error))


def _method(problem: Problem) -> BoundMethod:
    """What gives the moments of the part that is reduced."""
    reference = problem.reference
    return (
        problem.method if reference.unstable is None else exact_method(reference.stable)
    )


def _final(problem: Problem, method: BoundMethod, chosen: Candidate) -> Candidate:
    """The chosen points with the method's model there, and any warning of it."""
    model = method.scored_model(cast(Points, chosen.points))
    return chosen._replace(model=model, error=_error(problem, model))


def _error(problem: Problem, model: StateSpace) -> float:
    comparable(problem.reference.like, model)
    return problem.objective.error(model) if model.is_stable() else np.inf


def _tried(
    problem: Problem, sets: Iterable[Points], failures: list[Exception]
) -> Iterator[Candidate]:
    """The sets at which the method gives a stable model. What it raises at the others
    joins `failures`."""
    for points in sets:
        try:
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                model = problem.method.scored_model(points)
        except (InputError, ReductionError, np.linalg.LinAlgError) as error:
            failures.append(error)
            continue
        if np.isfinite(error := _error(problem, model)):
            yield Candidate(model, error, [error], points)


def _drawn(
    problem: Problem, optimum: Candidate, separation: float | None, count: int
) -> Points:
    """Sets near the optimum's poles: off the axis, or on it and `separation` apart."""
    model, plant = optimum.model, problem.reference.stable
    guides = [bilinear_transform(model)]
    sample = guided_sampler(plant, model.order, None, separation, guides)
    return Points(*sample(problem.request.seed, range(count)))  # pyright: ignore[reportArgumentType]


def _swept(
    problem: Problem, optimum: Candidate, separations: Sequence[float | None]
) -> Candidate | None:
    """The optimum with the best points of a sweep and a descent; None if no set has a
    stable model. The method is rehearsed on the reference, where it can be."""
    plant, sweeps = factor(problem.reference.stable), []
    for separation in separations:
        sets = _drawn(problem, optimum, separation, _COMPILED.sets)
        moments = _method(problem).moment_function(one_set(sets), rehearsal=True)
        on_host = isinstance(moments, Staged) and moments.program.calls_host
        budget = _ON_HOST if on_host else _COMPILED
        scorer = scorer_for(plant, moments, problem.objective, sets.order, guarded=True)
        errors = score_sets(scorer, sets[: budget.sets]).error
        problem.count_round()
        if ranking := best_sets(errors, budget.finalists):
            starts = sets[np.array(ranking)]
            sweeps.append(
                _Sweep(float(errors.min()), starts, scorer, separation, budget.steps)
            )
    if not sweeps:
        return None
    # The points may leave the axis if any set off it has served.
    best = min(sweeps, key=lambda each: each.error)
    return _descended(problem, optimum, best._replace(separation=sweeps[0].separation))


class _Sweep(NamedTuple):
    """The least error of a sweep, its best sets, and how they are to descend."""

    error: float
    starts: Points
    scorer: Scorer
    separation: float | None
    steps: int


def _designed(problem: Problem, optimum: Candidate) -> Candidate:
    """The model of noisy experiments, at the points and amplitudes of least expected
    error in rehearsals on the reference."""
    method, objective, model = problem.method, problem.objective, optimum.model
    starts = _drawn(problem, optimum, method.separation, _DESIGN_STARTS)
    if (lines := starts.direct_directions) is not None:  # for amplitudes of 1
        lines = np.asarray(lines) / np.linalg.norm(lines, axis=-1, keepdims=True)
        starts = Points(starts.direct, starts.swapped, lines, starts.swapped_directions)
    charts = make_charts(
        model,
        starts,
        True,
        method.separation,
        amplitudes=True,
        poles=problem.reference.stable.poles(),
    )
    moments = method.moment_function(point_shapes(charts), rehearsal=True)
    plant = factor(problem.reference.stable)
    scorer = scorer_for(plant, moments, objective, model.order, guarded=True)
    scorer = design_scorer(scorer, problem, model.order, _DESIGN_DRAWS)
    end = _end_of_descent(problem, scorer, charts, POLE_RATE, _DESIGN_ROUNDS)
    if end is not None:
        return measured_candidate(problem, end.points, end.history)
    errors = score_sets(scorer, starts).error
    candidate = measured_candidate(problem, starts[int(errors.argmin())], ())
    return candidate._replace(notes=(_NO_GRADIENT, *candidate.notes))


def _end_of_descent(
    problem: Problem,
    scorer: Scorer,
    charts: Chart,
    rate: float,
    rounds: "Sequence[Round]",
) -> "End | None":
    """The best end, by Adam from this learning rate; None if there is no gradient."""
    # This brings in optax, which is slow to import.
    from ..optimize.stepping import as_rule, descend, fading_adam

    optimizer = fading_adam(rate, sum(steps for _, steps in rounds))
    rule, end = as_rule(optimizer, origin_shapes(charts)), None
    try:
        end = descend(scorer, charts, rule, rounds)[0]
    except (ValueError, NotImplementedError):  # which JAX raises if it has no gradient
        parts = jax.tree.leaves(scorer.moments, lambda x: isinstance(x, Staged))
        if not any(isinstance(part, Staged) for part in parts):
            raise
    problem.count_round()
    return end


def _descended(problem: Problem, optimum: Candidate, sweep: _Sweep) -> Candidate:
    model, on_axis = optimum.model, sweep.separation is not None
    charts = make_charts(model, sweep.starts, on_axis, problem.method.separation)
    # Steps are relative, and must be small beside the width of a resonance.
    poles = np.asarray(model.poles())
    damping = 0.05 if model.dt else np.median(-np.real(poles) / np.abs(poles))
    rate = float(np.clip(damping / 4, 1e-3, 5e-2))
    end = _end_of_descent(problem, sweep.scorer, charts, rate, [(None, sweep.steps)])
    if end is None:
        notes = (_NO_GRADIENT,)
        return Candidate(model, sweep.error, [sweep.error], sweep.starts[0], notes)
    return Candidate(model, float(end.error), end.history, end.points)


def _no_points_error(
    order: int, separations: Sequence[float | None], failures: list[Exception]
) -> Exception:
    if failures and isinstance(failures[-1], InputError):
        return failures[-1]
    if None in separations:
        return NoPointsError(
            f"The method gives no stable model of order {order} at any set of points "
            "that was tried. Try a lower order, or compare its moments with those of "
            "jaxmm.moments."
        )
    return NoPointsError(
        f"None of {_COMPILED.sets} sets on the imaginary axis gives a stable model of "
        f"order {order}. Try another order or a longer experiment, or leave the points "
        "free."
    )
