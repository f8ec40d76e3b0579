"""From a plant to its best model, with nothing to tune."""

import functools
import warnings
from collections.abc import Callable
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
from ..._methods.source import AbstractMethod, AbstractSource, Optimum
from ..._plants.plant import Plant, as_plant
from ..diagnostics import mirror_points
from ..report import error_of, make_result
from ..result import Progress, Result
from ..sweep.by_projection import Scorer
from ..sweep.random_sets import as_order
from ..threads import searching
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
            model = _interpolator(source, optimum).interpolate(points)
    except (ReductionError, InputError):  # a point may lie on a hidden pole
        return optimum, points
    if model.order == optimum.model.order and source.accepts(optimum, model):
        return optimum._replace(model=model), points
    if optimum.validation is not None:
        notes = *optimum.reference.notes, _NOT_INTERPOLATED
        optimum = optimum._replace(reference=optimum.reference._replace(notes=notes))
    return optimum, points


def _on_axis(
    source: AbstractSource, method: AbstractMethod | None, optimum: Optimum, seed: int
) -> _Candidate:
    from .on_axis import best_axis_points  # with optax, which is slow to import

    # Candidates are judged by rehearsing the method on the reference, which is quick.
    plant = optimum.reference.stable
    moments = source.moment_function() and source_of(plant, method).moment_function()
    scorer = Scorer(factor(plant), moments)
    points, history = best_axis_points(scorer, optimum.model, source.separation, seed)
    model = _interpolator(source, optimum).scored_model(points)
    return _Candidate(Optimum(model, optimum.reference), points, history)


def reduce(
    plant: Plant,
    order: int | None = None,
    *,
    tol: float | None = None,
    method: AbstractMethod | None = None,
    seed: int = 0,
    on_axis: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Choose the points of least H2 error, and return the model that matches there.

    Batches of starts descend to local optima, and the best is refined. The model is
    stable, except for unstable poles of the plant itself, which it keeps exactly, as it
    does D and the time step.

    A dense plant may be traced, if there is no `method` and no `on_axis`. The model and
    the error then have derivatives in its matrices, by the implicit function theorem.
    Under `jit` and `vmap`, give an `order`; a failure is then NaN and a status.

    Args:
        plant: A `StateSpace`, `Simulator` or `Record`, or another library's system.
        order: The number of states of the model.
        tol: Instead of `order`: find the smallest order with at most this relative
            error. A `Record` needs neither, as its held-out fit can choose the order.
        method: How moments are got, as in `moments`.
        seed: The same seed gives the same model.
        on_axis: Keep the points on the imaginary axis, at some cost in error. An
            `Experiment` with a `time` implies this, keeps the points far enough apart
            for its window, and gives the final model from its two experiments.
        progress: Called with the work done so far and a guess at the total.

    Raises:
        InputError: If the plant or the request is malformed.
        ReductionError: If no model meets the request.
    """
    if order is not None and tol is not None:
        raise InputError("Both an order and a tolerance are given. Give only one.")
    order = None if order is None else as_order(order)
    tol = None if tol is None else as_positive(tol, "The tolerance")
    plant, seed = as_plant(plant), as_count(seed, "seed", least=0)

    def on_host(plant: Plant, compiled: bool = True) -> Result:
        search = OptimalSearch(seed, progress, compiled)
        return _reduce(plant, order, tol, method, seed, on_axis, search)

    if not is_traced(plant, method) and not is_staging():
        return on_host(plant)
    plain = method is None and not on_axis
    if not (isinstance(plant, StateSpace) and not plant.is_sparse and plain):
        raise InputError(
            "Under jit, vmap and grad, reduce takes a dense StateSpace, without a "
            "method or on_axis. Call it outside; jaxmm.interpolate at the result's "
            "points can then be traced."
        )
    from .traced import reduce_traced  # which other calls need not import

    return reduce_traced(plant, order, on_host)


def _reduce(
    plant: Plant,
    order: int | None,
    tol: float | None,
    method: AbstractMethod | None,
    seed: int,
    on_axis: bool,
    search: OptimalSearch,
) -> Result:
    curve = None

    @functools.cache
    def candidate(order: int) -> _Candidate:
        optimum = source.optimum(order, search)
        if (on_axis or source.separation is not None) and optimum.model.order:
            return _on_axis(source, method, optimum, seed)
        return _Candidate(optimum, None, search.history)

    with searching(plant, method) as source:
        if tol is not None:
            order, curve = _order_for(tol, source, search, candidate)
        elif order is None:
            order = source.natural_order(search)
        found, points, history = candidate(order)
        if points is None and found.model.order and search.compiled:
            found, points = _at_mirrored_poles(source, found)
        result = make_result(source, found, points, order, history, curve)
    if tol is not None and result.error > 1.01 * tol and result.validation is None:
        raise ReductionError(
            f"No model is known to meet the tolerance {tol:g}: on the plant as it is "
            f"given, that of order {order} has an error of {result.error:.3g}. Ask for "
            "a tolerance above that."
        )
    return result


def _order_for(
    tol: float,
    source: AbstractSource,
    search: OptimalSearch,
    at: Callable[[int], _Candidate],
) -> tuple[int, dict[int, float]]:
    """The order for a tolerance, sought from where balanced truncation meets it."""
    plant, unstable, _ = source.reference
    kept = 0 if unstable is None else unstable.order
    tails = search.balanced(plant).tails()
    lowest = max(kept, 1)
    highest = max(min(kept + len(tails) - 1, limits.MAX_ORDER), lowest)
    guess = kept + int(np.argmax(tails <= tol))
    orders = range(lowest, highest + 1)
    return smallest_order(lambda order: error_of(at(order).found), tol, guess, orders)
