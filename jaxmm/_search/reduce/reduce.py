"""From a plant to its best model, with nothing to tune."""

import dataclasses
import functools
import numbers
from typing import cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..._core.arrays import is_staging, is_traced
from ..._core.checks import as_count, as_positive
from ..._core.errors import InputError, ReductionError
from ..._core.metadata import Kind
from ..._core.statespace import StateSpace
from ..._fitting.orders import held_out_order
from ..._methods.bound import BoundMethod, Options
from ..._methods.method import AbstractMethod
from ..._objectives.choice import Objective, as_objective, is_loss, is_plain
from ..._objectives.h2 import H2Distance
from ..._objectives.held_out import HeldOutError
from ..._objectives.match import as_frequencies
from ..._plants.black_box import BlackBox
from ..._plants.frequency_response import FrequencyResponse
from ..._plants.plant import OwnPlant, Plant, as_plant
from ..._plants.record import Record
from ..._references.reference import DelaySearch, Reference, Refinement
from ..assess import assess
from ..problem import Candidate, NoPointsError, Problem, Request, state_problem
from ..result import Progress, ProgressCounter, Result
from ..so_far import ModelsSoFar
from ..sweep.random_sets import as_order
from ..threads import searching
from .h2_descent import H2Descent, least_h2_model
from .interrupted import attach_best_so_far
from .orders import AbstractReducer, Orders, Tolerance, minimal, smallest_order
from .point_search import at_mirrored_poles, search_points
from .rational_fit import RationalFit, SpectrumFit, weighted_samples

# Guesses at the work to come, for the progress that is shown: in rounds of a search,
# and in those and runs of a black box.
_ROUNDS_TO_COME, _WITH_RUNS_TO_COME = 2, 6
# The same in the steps of a fit to frequency samples.
_STEPS_TO_COME = 60
# The check may raise an error by this factor before a tolerance counts as missed.
_CHECKED_TOLERANCE = 1.01
# A model with this error on frequency samples is no answer, if its order was free.
_USELESS = 0.5
_ORDINALS = {4: "fourth", 12: "twelfth"}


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
    max_gain: float | None = None,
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
            Each repeat of a frequency matches one more derivative.
        passive: Make the model passive at all frequencies, and prove it. The plant's
            kind says what that means; give it here in place of True if it has none, or
            it is told from the plant's response.
        reciprocal: For frequency samples, make the transfer function symmetric.
        delay: For a record, a black box or frequency samples, find a pure delay and
            return it beside the model.
        method: How moments are got, as in `moments`. With a method of your own, the
            points are chosen by its errors, and the model is that of its moments there.
        seed: The same seed gives the same model.
        on_axis: Keep the points on the imaginary axis, at some cost in error. An
            `Experiment` with a `time` implies this, keeps the points far enough apart
            for its window, and gives the final model from its two experiments.
        progress: Called with the work done so far and a guess at the total. Each
            run of a black box counts, and each round of the search; for frequency
            samples, each step.
        max_gain: For frequency samples, the ceiling on the model's peak gain at any
            frequency, as a multiple of the data's; `inf` for none. By default it is 3,
            and gives way where the data rise at an end of their band and it would cost
            more than tenfold in error.

    Raises:
        InputError: If the plant or the request is malformed.
        ReductionError: If no model meets the request.
        KeyboardInterrupt: On Ctrl-C. For frequency samples its attribute `result` is
            the `Result` of the best model so far, or None if there is none yet.
    """
    if order is not None and tol is not None:
        raise InputError("Both an order and a tolerance are given. Give only one.")
    order = None if order is None else as_order(order)
    tol = None if tol is None else as_positive(tol, "The tolerance")
    plant = as_plant(plant)
    request = Request(
        objective=as_objective(objective),
        match=as_frequencies(match),
        passive=passive,
        reciprocal=reciprocal,
        on_axis=on_axis,
        seed=as_count(seed, "seed", least=0),
        max_gain=None if max_gain is None else _as_max_gain(max_gain),
    )
    _check_request(request, plant, tol, delay)

    def on_host(plant: Plant, compiled: bool = True) -> Result:
        counter = _Counter(progress)
        sampled = isinstance(plant, FrequencyResponse)
        so_far = ModelsSoFar(counter.count_step) if sampled else None
        # The fits that seek a delay are of other data, so they are only counted.
        weighted = functools.partial(
            weighted_samples, request, lambda _: counter.count_step()
        )
        delay_search = DelaySearch(order, tol, weighted) if delay else None
        options = Options(delay=delay_search, on_run=counter.count_run)
        problem = None
        try:
            with searching(plant, method, options) as bound:
                _check_method(request, plant, bound)
                problem = dataclasses.replace(
                    state_problem(request, bound, bound.reference),
                    count_round=counter.count_step if sampled else counter.count_round,
                    so_far=so_far,
                    compiled=compiled,
                )
                result = _reduce(problem, order, tol)
        except KeyboardInterrupt as interrupt:
            if sampled:
                attach_best_so_far(interrupt, problem, order, tol)
            raise
        counter.finish()
        return result

    if not is_traced(plant, method, objective) and not is_staging():
        return on_host(plant)
    plain = is_plain(request.objective) and not (on_axis or request.is_constrained)
    dense = isinstance(plant, StateSpace) and not plant.is_sparse
    if not (plain and dense and method is None):
        raise InputError(
            "Under jit, vmap and grad, reduce takes a dense StateSpace, without a "
            "method, on_axis, an objective or a constraint. Call it outside. An "
            "objective itself can be traced, as can sweep, optimize and interpolate."
        )
    from .traced import reduce_traced  # which other calls need not import

    return reduce_traced(cast(StateSpace, plant), order, on_host)


def _reduce(problem: Problem, order: int | None, tol: float | None) -> Result:
    """Choose the order, solve, and assess."""
    curve, notes = {}, ()
    if is_free := order is None and tol is None:
        problem, order, curve, notes = _by_held_out_error(problem)
    solver = Solver(problem)
    if order is None:
        order, curve = solver.smallest_order(cast(float, tol))
    problem, candidate = solver.solve(order)
    is_optimum = isinstance(problem.objective, H2Distance) and candidate.points is None
    if is_optimum and candidate.model.order and problem.compiled:
        candidate = at_mirrored_poles(problem, candidate)
    if is_free and problem.reference.samples is not None and candidate.error > _USELESS:
        candidate = candidate._replace(converged=False)
        notes += (
            "No order foresees those samples, so the model is of little use. The data "
            "may be mostly noise, or too sparse for their delay or their resonances.",
        )
    candidate = candidate._replace(notes=notes + candidate.notes)
    result = assess(
        problem, candidate, order, curve and curve | {order: candidate.error}
    )
    if tol is not None and result.error > _CHECKED_TOLERANCE * tol:
        raise ReductionError(
            f"No model is known to meet the tolerance {tol:g}: on the plant as it is "
            f"given, that of order {order} has an error of {result.error:.3g}. Ask for "
            "a tolerance above that."
        )
    return result


def _reducer(problem: Problem) -> AbstractReducer:
    """The first reducer. It depends on the error, and not on the kind of plant."""
    if isinstance(problem.norm, HeldOutError):
        return SpectrumFit(problem)
    if isinstance(problem.norm, H2Distance):
        return H2Descent(problem)
    return RationalFit(problem, functools.partial(least_h2_model, problem))


class Solver:
    """Solves a problem at any order, on a finer reference wherever that takes one."""

    def __init__(self, problem: Problem) -> None:
        self._reducer = _reducer(problem)
        self._solved: dict[int, tuple[Problem, Candidate]] = {}

    def solve(
        self, order: int, tolerance: Tolerance | None = None
    ) -> tuple[Problem, Candidate]:
        """The best candidate, with the problem that it was found for."""
        if order in self._solved:
            return self._solved[order]
        problem = self._reducer.problem
        # A model that is only the start of another search needs all of its own.
        is_start = problem.has_loss or problem.needs_points
        candidate = self._best_in_norm(order, None if is_start else tolerance)
        problem = self._reducer.problem  # whose reference may now be finer
        if problem.has_loss:
            from .loss_descent import descend_on_loss  # with SciPy's slow optimize

            candidate = descend_on_loss(problem, candidate)
        if problem.needs_points and candidate.model.order:
            candidate = search_points(problem, candidate)
        if candidate.finished:
            self._solved[order] = problem, candidate
        return problem, candidate

    def orders_for(self, tol: float) -> Orders:
        """Where the search for an order starts, and the orders that it may try."""
        problem = self._reducer.problem
        # Nothing tells where a loss meets it, so the lowest order is the guess.
        orders = self._reducer.orders_for(np.inf if problem.has_loss else tol)
        if problem.has_loss or problem.needs_points:  # each order is then a long search
            return orders._replace(on_curve=0)
        return orders

    def smallest_order(self, tol: float) -> tuple[int, dict[int, float]]:
        """The smallest order that meets a tolerance, and the errors that were seen."""

        def error_at(order: int, tolerance: Tolerance) -> float:
            try:
                candidate = self.solve(order, tolerance)[1]
            except NoPointsError:  # another order may have some
                return np.inf
            if not candidate.finished and candidate.error > tol:
                # With the uncertainty of the data, the short search was not enough.
                candidate = self.solve(order)[1]
            return candidate.error

        return smallest_order(error_at, tol, self.orders_for(tol))

    def _best_in_norm(self, order: int, tolerance: Tolerance | None) -> Candidate:
        reference = self._reducer.problem.reference
        if reference.refinement is None:
            return self._reducer(order, tolerance)
        states, tails = reference.stable_order(order), minimal(reference.stable).tails()
        self._refine(float(tails[min(states, len(tails) - 1)]), None)
        # The first model is checked on the plant. After that only its error counts.
        checked = False
        while True:
            candidate = self._reducer(order, tolerance)
            error = candidate.error if candidate.model.order >= states else 0.0
            if not self._refine(error, None if checked else candidate.model):
                return candidate
            checked = True

    def _refine(self, error: float, model: StateSpace | None) -> bool:
        """Take a finer reference if this error needs one, and tell whether it did."""
        problem = self._reducer.problem
        refinement = cast(Refinement, problem.reference.refinement)
        finer = refinement.refined(error / problem.norm.magnification(), model)
        if finer is not None:
            self._reducer = _reducer(_restated(problem, finer))
        return finer is not None


def _restated(problem: Problem, reference: Reference) -> Problem:
    return dataclasses.replace(
        state_problem(problem.request, problem.method, reference),
        count_round=problem.count_round,
        so_far=problem.so_far,
        compiled=problem.compiled,
    )


def _by_held_out_error(
    problem: Problem,
) -> tuple[Problem, int, dict[int, float], tuple[str, ...]]:
    """The problem with any start that was found, the order, the curve, and notes."""
    reference = problem.reference
    if reference.record is not None:
        return problem, reference.record.held_out_order(), {}, ()
    if (samples := reference.samples) is None:
        raise InputError(
            "The size of the model is not given. Give an order (order=, --order) or a "
            "relative error to meet (tol=, --tol)."
        )
    watcher = problem.so_far and problem.so_far.watch
    fit = weighted_samples(problem.request, watcher, samples)
    order, curve, pair, every = held_out_order(fit)
    samples = samples._replace(starts=(pair, *samples.starts))
    reference = dataclasses.replace(reference, samples=samples)
    notes = ()
    if curve:
        notes = (
            f"The order was chosen on every {_ORDINALS[every]} sample, held out, where "
            f"the error is {curve[order]:.3g}. The model is fitted to all.",
        )
    return dataclasses.replace(problem, reference=reference), order, curve, notes


class _Counter(ProgressCounter):
    """Tells `progress` of each run of a black box and each round of a search."""

    def count_round(self) -> None:
        self.advance(_ROUNDS_TO_COME)

    def count_step(self) -> None:
        self.advance(_STEPS_TO_COME)

    def count_run(self) -> None:
        self.advance(_WITH_RUNS_TO_COME)


def _as_max_gain(max_gain: float) -> float:
    is_number = isinstance(max_gain, numbers.Real) and not isinstance(max_gain, bool)
    if not (is_number and max_gain >= 1):
        raise InputError(
            f"max_gain is {max_gain!r}. Give a multiple of the data's peak gain that "
            "is 1 or more, or inf for no ceiling."
        )
    return float(max_gain)


def _check_request(
    request: Request, plant: OwnPlant, tol: float | None, delay: bool
) -> None:
    """Refuse what does not go together, or with the plant, before any work is done."""
    samples = isinstance(plant, FrequencyResponse)
    in_time = isinstance(plant, Record | BlackBox)
    if request.passive not in (True, False, *get_args(Kind)):
        raise InputError(
            f'passive is {request.passive!r}. Give True, or the kind: "scattering", '
            '"impedance" or "admittance".'
        )
    for name, flag in (("reciprocal", request.reciprocal), ("delay", delay)):
        if not isinstance(flag, bool | np.bool_):
            raise InputError(f"{name} is {flag!r}. Give True or False.")
    if request.reciprocal and not samples:
        raise InputError(
            "reciprocal needs frequency samples. Leave it out, or give the plant's as "
            "jaxmm.FrequencyResponse(frequencies, values)."
        )
    if request.max_gain is not None and (not samples or is_loss(request.objective)):
        raise InputError(
            "max_gain is for a fit to frequency samples, by H2 or Peak. Leave it out."
        )
    if delay and not (samples or in_time):
        raise InputError(
            "delay needs frequency samples, a record or a black box. Leave it out, or "
            "give the plant as a jaxmm.FrequencyResponse, Record or BlackBox."
        )
    if delay and in_time and request.passive:
        raise InputError(
            "A model with a delay cannot be proved passive from samples in time. Leave "
            "out delay or passive."
        )
    if not is_loss(request.objective):
        return
    if request.passive:
        raise InputError("A loss of your own cannot keep passivity. Give H2 or Peak.")
    if samples and (tol is not None or delay or request.reciprocal):
        raise InputError(
            "On frequency samples a loss goes with an order and match alone. Leave out "
            "tol, delay and reciprocal."
        )


def _check_method(request: Request, plant: Plant, method: BoundMethod) -> None:
    """Refuse what needs a fitted model together with what needs an interpolant."""
    samples = isinstance(plant, FrequencyResponse)
    if samples and request.on_axis and not method.has_own_moments:
        raise InputError(
            "Frequency samples are fitted, with no points to hold on the axis. Leave "
            "on_axis out; sweep and optimize choose points for them."
        )
    if not request.is_constrained:
        return
    if request.on_axis or method.separation is not None:
        raise InputError(
            "match and passive need a search that is free to leave the axis. Leave out "
            "on_axis, and replace the two experiments by jaxmm.Experiment() or "
            "--method experiment."
        )
    if method.has_own_moments:
        raise InputError(
            "match, passive and reciprocal are met by a fit, and a method of your own "
            "gives the model of its moments. Leave out the method, or those."
        )
