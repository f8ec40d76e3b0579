"""From a plant to its best model, with nothing to tune."""

import dataclasses
import functools
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._core import limits
from ..._core.arrays import is_staging, is_traced
from ..._core.checks import as_count, as_positive
from ..._core.errors import InputError, ModelWarning, ReductionError
from ..._core.factored import factor
from ..._core.points import Points
from ..._core.statespace import StateSpace
from ..._methods.dispatch import source_of
from ..._methods.exact import DenseSource
from ..._methods.samples import SamplesSource
from ..._methods.source import AbstractMethod, AbstractSource, Optimum
from ..._objectives.aims import AbstractAim, aim_of
from ..._objectives.goal import H2, Objective, as_objective
from ..._objectives.match import as_frequencies
from ..._plants.frequency_response import FrequencyResponse, Kind
from ..._plants.plant import Plant, as_plant
from ..diagnostics import mirror_points
from ..report import error_of, make_result
from ..result import Progress, Result
from ..sweep.by_projection import Scorer, aimed
from ..sweep.random_sets import as_order
from ..threads import searching
from .aimed import AimedSearch
from .from_samples import reduce_samples
from .job import FITTED, Job, check_job
from .multistart import OptimalSearch
from .orders import smallest_order

_NOT_INTERPOLATED = (
    "The model of least simulation error is returned, which need not interpolate at "
    "its points."
)


class _Candidate(NamedTuple):
    found: Optimum
    points: Points | None
    history: ArrayLike


def _interpolator(source: AbstractSource, optimum: Optimum) -> AbstractSource:
    """What gives the moments of the part that is reduced."""
    if optimum.reference.unstable is None:
        return source
    return DenseSource(optimum.reference.stable)


def _at_mirrored_poles(
    source: AbstractSource, optimum: Optimum
) -> tuple[Optimum, Points]:
    """The two-sided model at the optimum's mirrored poles, and those points.

    The optimum is that same model, in orthonormal coordinates, to the tolerance of the
    descent. It stands in where interpolating again would only add rounding or noise.
    """
    points = mirror_points(optimum.model)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)  # `accepts` is the check
            model = _interpolator(source, optimum).interpolate_once(points)
    except (ReductionError, InputError):  # a point may lie on a hidden pole
        return optimum, points
    if model.order == optimum.model.order and source.accepts(optimum, model):
        return optimum._replace(model=model), points
    if optimum.validation is not None:
        notes = *optimum.reference.notes, _NOT_INTERPOLATED
        optimum = optimum._replace(reference=optimum.reference._replace(notes=notes))
    return optimum, points


def _on_axis(
    source: AbstractSource, job: Job, optimum: Optimum, aim: AbstractAim | None
) -> _Candidate:
    from .on_axis import best_axis_points  # with optax, which is slow to import

    # Candidates are judged by rehearsing the method on the reference, which is quick.
    plant = optimum.reference.stable
    moments = (
        source.moment_function() and source_of(plant, job.method).moment_function()
    )
    scorer = aimed(Scorer(factor(plant), moments), aim, optimum.model.order, True)
    points, history = best_axis_points(
        scorer, optimum.model, source.separation, job.seed
    )
    model = _interpolator(source, optimum).scored_model(points)
    error = aim.error(model) if aim and model.is_stable() else None
    return _Candidate(Optimum(model, optimum.reference, error), points, history)


def reduce(
    plant: Plant,
    order: int | None = None,
    *,
    tol: float | None = None,
    objective: Objective | None = None,
    match: ArrayLike | None = None,
    passive: bool | Kind = False,
    reciprocal: bool = False,
    delay: bool = False,
    method: AbstractMethod | None = None,
    seed: int = 0,
    on_axis: bool = False,
    progress: Progress | None = None,
) -> Result:
    """The best model of an order: by default, that at the points of least H2 error.

    Batches of starts descend to local optima, and the best is refined. The model is
    stable, except for unstable poles of the plant itself, which it keeps exactly, as it
    does the time step. It keeps D too, unless it is for a `Peak` with no `match`.

    A dense plant may be traced, if only an order or a tolerance is given. The model and
    the error then have derivatives in its matrices, by the implicit function theorem.
    Under `jit` and `vmap`, give an `order`; a failure is then NaN and a status.

    Args:
        plant: Any kind of `Plant`.
        order: The number of states of the model.
        tol: Instead of `order`: find the smallest order with at most this error.
            A `Record` or a `FrequencyResponse` needs neither, as held-out
            samples can choose the order.
        objective: The error that matters: an `H2` or a `Peak`, for which the model's
            peak gain is held to twice the plant's. Or a JAX function of (plant, model)
            that returns a number, on which the model of least H2 error then descends.
            It gets dense matrices for any plant: its own, or those that stand for it.
        match: Frequencies in rad/s at which the model is exact, such as `[0.0]` for the
            steady state. For one channel 0 takes a state, and another frequency two.
        passive: Make the model passive at all frequencies, and prove it. The plant's
            kind says what that means; give it here in place of True if it has none, or
            it is told from the plant's response.
        reciprocal: For frequency samples, make the transfer function symmetric.
        delay: For a record, a black box or frequency samples, find a pure delay and
            return it beside the model.
        method: How moments are got, as in `moments`.
        seed: The same seed gives the same model.
        on_axis: Keep the points on the imaginary axis, at some cost in error. An
            `Experiment` with a `time` implies this, keeps the points far enough apart
            for its window, and gives the final model from its two experiments.
        progress: Called with the work done so far and a guess at the total. Each
            run of a black box counts, and each round of the search.

    Raises:
        InputError: If the plant or the request is malformed.
        ReductionError: If no model meets the request.
    """
    if order is not None and tol is not None:
        raise InputError("Both an order and a tolerance are given. Give only one.")
    order = None if order is None else as_order(order)
    tol = None if tol is None else as_positive(tol, "The tolerance")
    plant, seed = as_plant(plant), as_count(seed, "seed", least=0)
    goal = as_objective(objective), as_frequencies(match)
    job = Job(order, tol, method, seed, on_axis, *goal, passive, reciprocal, delay)
    check_job(job, plant)

    def on_host(plant: Plant, compiled: bool = True) -> Result:
        if isinstance(plant, FrequencyResponse):
            with searching(plant, method):
                return reduce_samples(SamplesSource(plant), job, progress)
        return _reduce(plant, job, OptimalSearch(seed, progress, compiled))

    if not is_traced(plant, method, objective) and not is_staging():
        return on_host(plant)
    plain = method is job.objective is None and not (on_axis or job.constrained)
    if not (isinstance(plant, StateSpace) and not plant.is_sparse and plain):
        raise InputError(
            "Under jit, vmap and grad, reduce takes a dense StateSpace, without a "
            "method, on_axis, an objective or a constraint. Call it outside. An "
            "objective itself can be traced, as can sweep, optimize and interpolate."
        )
    from .traced import reduce_traced  # which other calls need not import

    return reduce_traced(plant, order, on_host)


def _aim(job: Job, source: AbstractSource) -> AbstractAim | None:
    if not job.constrained:
        return aim_of(job.objective, source)
    if job.on_axis or source.separation is not None:
        raise InputError(
            "match and passive need a search that is free to leave the axis. Leave out "
            "on_axis, and replace the two experiments by jaxmm.Experiment() or "
            "--method experiment."
        )
    return aim_of(H2() if job.objective is None else job.objective, source)


def _reduce(plant: Plant, job: Job, search: OptimalSearch) -> Result:
    order, tol, curve = job.order, job.tol, None

    @functools.cache
    def candidate(order: int, probing: bool = False) -> _Candidate:
        search.probing = probing
        optimum = aimed_search(order) if aimed_search else source.optimum(order, search)
        if (job.on_axis or source.separation is not None) and optimum.model.order:
            return _on_axis(source, job, optimum, aim)
        return _Candidate(optimum, None, list(search.history))

    def error_at(order: int) -> float:
        return error_of(candidate(order).found)

    finished: dict[int, _Candidate] = {}

    def probe(order: int) -> float:
        """The error after a search that may end once it meets the tolerance."""
        found = candidate(order, True)
        if not search.cut_short:
            finished[order] = found
        elif error_of(found.found) > search.tolerance:  # with the error of the data
            found = finished[order] = candidate(order)
        return error_of(found.found)

    with searching(plant, job.method, search.count_run) as source:
        if job.delay:
            source.seek_delay(order, tol)
        aim = _aim(job, source)
        aimed_search = aim and AimedSearch(aim, job, search)
        if tol is not None and aimed_search:
            guess, orders = aimed_search.orders_for(tol)
            # Each order is a long search, so none is tried for the curve alone.
            order, curve = smallest_order(error_at, tol, guess, orders, 0)
        elif tol is not None:
            search.tolerance = tol
            # Points on the axis start from the optimum, and need all of its search.
            trial = error_at if job.on_axis or source.separation is not None else probe
            order, curve = smallest_order(trial, tol, *_orders_for(tol, source, search))
        elif order is None:
            order = source.natural_order(search)
        (found, points, history), notes = finished.get(order) or candidate(order), ()
        curve = curve and curve | {order: error_of(found)}
        if points is None and found.model.order and aim is not None:
            notes = (FITTED,)
        elif points is None and found.model.order and search.compiled:
            found, points = _at_mirrored_poles(source, found)
        result = make_result(source, found, points, order, history, curve, notes, aim)
    if job.kind is not None and result.model.inputs == result.model.outputs:
        result = dataclasses.replace(result, kind=job.kind)
    if tol is not None and result.error > 1.01 * tol and result.validation is None:
        raise ReductionError(
            f"No model is known to meet the tolerance {tol:g}: on the plant as it is "
            f"given, that of order {order} has an error of {result.error:.3g}. Ask for "
            "a tolerance above that."
        )
    return result


def _orders_for(
    tol: float, source: AbstractSource, search: OptimalSearch
) -> tuple[int, range]:
    """Where balanced truncation meets a tolerance, and the orders that could."""
    plant, unstable, _ = source.reference
    kept = 0 if unstable is None else unstable.order
    tails = search.balanced(plant).tails()
    lowest = max(kept, 1)
    highest = max(min(kept + len(tails) - 1, limits.MAX_ORDER), lowest)
    return kept + int(np.argmax(tails <= tol)), range(lowest, highest + 1)
