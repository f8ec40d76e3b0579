"""The stable model of least error at weighted frequencies, by `_fitting`.

The frequencies are a user's samples, or nodes that resolve the reference.

1. A multistart search fits the plant at a few hundred of them: for the peak, in a low
   p-norm.
2. The winner descends on all the samples, or on nodes that are drawn again for its own
   poles, so that no resonance hides between them. For the peak, p doubles each time.
3. The objective itself picks the best of the models met that meet the constraints.

For samples the search starts from a vector fit, and where the ceiling on the gain may
be what limits the error, it is repeated without one.

A record's own fit is the same search on its spectrum, and comes with its reference.
"""

import abc
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from ..._core.axis import hankel_form, warped_poles
from ..._core.errors import ReductionError
from ..._core.statespace import StateSpace
from ..._fitting.circle import Circle, even_units
from ..._fitting.criterion import PowerNorm
from ..._fitting.frequency_fit import (
    SAMPLED_GAIN,
    Bound,
    Fitted,
    FrequencyFit,
    Watcher,
    fit_to_samples,
    largest_gain,
)
from ..._fitting.multistart import MultiStart
from ..._fitting.orders import most_states
from ..._fitting.output_normal import OutputNormalPair
from ..._fitting.pair_descent import descend, descend_from
from ..._fitting.regression import Problem as FitProblem
from ..._objectives import nodes
from ..._objectives.binding import sampled_measure
from ..._objectives.choice import norm_objective
from ..._objectives.gain import ALLOWED_GAIN, GUARDED_GAIN, gives_way
from ..._objectives.measure import Measure, response, typical_frequency
from ..._objectives.peak import peak_gain
from ..._objectives.reciprocal import Reciprocal
from ..._objectives.weighted import WeightedError
from ..._references.reference import FrequencySamples, RecordFits
from ..problem import Candidate, Problem, Request
from .orders import AbstractReducer, Orders, Tolerance, possible_orders, smallest_order

# The nodes of the search, about, unless the plant's poles need more. Time grows in
# proportion, and fewer let a model gain from hiding a resonance between them.
_NODES = 400
# If the winner proves this much worse than it seemed, the search is run again on nodes
# that resolve it too, this many times at most.
_UNRESOLVED, _SEARCHES = 1.2, 3
# The rounds end once new nodes and a further descent change the error by this share.
_CONVERGED = 1e-4
# On samples, the search for an order ends within this share of it.
_RESOLUTION = 1 / 32
# A quick fit whose error is within this factor of a tolerance might meet it after a
# thorough search.
_NEARLY = 1.5
# On the way to a tolerance, more states are quicker than steps that gain less than this
# share of the cost.
_WORTH_A_STEP = 3e-3

# (a stable plant, an order) -> its model of least H2 error, or a smaller exact one
H2Optimum = Callable[[StateSpace, int], StateSpace]


class _Ranked(NamedTuple):
    """A model that meets the constraints. The first two fields rank it."""

    gain_too_high: bool
    error: float
    model: StateSpace


class _AbstractFrequencies(abc.ABC):
    """Where the error is taken.

    Attributes:
        adaptive: Whether the frequencies follow the model.
        allowed_gain: The highest peak gain that a model should have.
        tolerance: The gain, as a share of the cost, below which a descent ends.
    """

    adaptive: bool
    allowed_gain: float
    tolerance: float

    def start(self, order: int) -> tuple[StateSpace | None, bool]:
        """A good model that needs no fit, if there is one, and whether it is exact."""
        return None, False

    @abc.abstractmethod
    def for_search(
        self, order: int, start: StateSpace | None, winners: Sequence[StateSpace]
    ) -> tuple[FrequencyFit, Iterable[OutputNormalPair]]:
        """The fit for a search, after those that had these winners, and its hints."""

    @abc.abstractmethod
    def for_descent(self, model: StateSpace) -> FrequencyFit:
        """The fit for a descent from a model."""

    @abc.abstractmethod
    def orders_for(self, tolerance: float, fewest: int) -> Orders:
        """`AbstractReducer.orders_for`, where a model needs `fewest` states."""

    def may_give_way(self, order: int, error: float) -> bool:
        """Whether the ceiling on the gain may give way to a far better model."""
        return False

    def is_conclusive(self, order: int, excess: float) -> bool:
        """Whether a quick fit whose error is `excess` times a tolerance settles whether
        this order can meet it."""
        return True


class RationalFit(AbstractReducer):
    """The reducer for a weighted error, for constraints, and for frequency samples.

    `h2_optimum` gives one of its starts.
    """

    def __init__(self, problem: Problem, h2_optimum: H2Optimum) -> None:
        super().__init__(problem)
        self._measure = cast(WeightedError, problem.norm).measure
        self._h2_optimum = h2_optimum
        if (samples := problem.reference.samples) is None:
            self._frequencies = _Nodes(problem, self._measure, h2_optimum)
        else:
            self._frequencies = _Samples(problem, samples)

    def orders_for(self, tolerance: float) -> Orders:
        match = self.problem.match
        return self._frequencies.orders_for(tolerance, match.states if match else 0)

    def __call__(self, order: int, tolerance: Tolerance | None = None) -> Candidate:
        problem, history = self.problem, []
        goal = tolerance.error if tolerance else 0.0
        model = self._best(problem.reference.stable_order(order), history, goal)
        error = problem.norm.error(model)
        finished = not goal or self._frequencies.is_conclusive(order, error / goal)
        candidate = Candidate(model, error, history, finished=finished)
        if self._frequencies.may_give_way(order, error):
            return self._given_way(candidate, order)
        return candidate

    def _given_way(self, held: Candidate, order: int) -> Candidate:
        """The model with no ceiling on its gain if that is far better than `held`."""
        problem = self.problem
        request = dataclasses.replace(problem.request, max_gain=np.inf)
        lifted = dataclasses.replace(problem, request=request)
        try:
            free = RationalFit(lifted, self._h2_optimum)(order)
        except ReductionError:
            return held
        samples = cast(FrequencySamples, problem.reference.samples)
        way, notes = gives_way(samples, free.model, free.error, held.error)
        if way:
            return free._replace(notes=notes, max_gain=np.inf)
        return held._replace(notes=notes)

    def _best(self, order: int, history: list[float], goal: float) -> StateSpace:
        """The best stable model, or one that meets a `goal` for its error. The least
        error after each round joins `history`."""
        problem, frequencies = self.problem, self._frequencies
        start, is_exact = frequencies.start(order)
        found = [] if start is None else list(self._ranked(start))
        if start is not None and is_exact:
            if found:
                return found[0].model
            order = start.order
        if problem.match is not None:
            problem.match.require_order(order, problem.reference.kept_order)
        if start is not None and order == 0:
            return start
        winners: list[Fitted] = []
        failures: list[ReductionError] = []
        for _ in range(_SEARCHES if frequencies.adaptive else 1):
            models = [winner.model for winner in winners]
            fit, hints = frequencies.for_search(order, start, models)
            hints = itertools.chain(hints, [x.solution.pair for x in winners])
            fitted = self._constrained(fit).search(order, hints, quick=goal > 0)
            winners.append(fitted)
            for fitted, is_final in self._descents(winners[-1], goal):  # noqa: B007
                try:
                    found += self._ranked(fitted.model, fitted if is_final else None)
                except ReductionError as error:
                    failures.append(error)
                history.append(min((x[:2] for x in found), default=(True, np.inf))[1])
                problem.count_round()
            if self._nodal_error(fitted) < _UNRESOLVED * self._nodal_error(winners[-1]):
                break
        if not found:
            raise failures[-1] if failures else _no_model_error(problem, order)
        return min(found, key=lambda each: each[:2]).model

    def _descents(self, fitted: Fitted, goal: float) -> Iterator[tuple[Fitted, bool]]:
        """The end of each round, and whether its p is the last."""
        frequencies, powers = self._frequencies, self._measure.norm.powers
        for power in powers[1:]:
            fit = self._constrained(frequencies.for_descent(fitted.model))
            problem, gain = dataclasses.replace(fit, power=power).problem()
            start = fitted.solution.scaled(fitted.gain / gain)
            before = Fitted(fit.circle, problem, start, gain)
            steps = fit.steps(start.pair.order)
            # Constraints add to the error later on, so they leave no early end.
            early = power == 2 and fit.sampled and not self.problem.constraints
            cost, least_gain = 0.0, frequencies.tolerance
            if goal and early and not fit.is_small(start.pair.order):
                cost = (0.999 * goal) ** 2 * problem.samples.energy
                least_gain = _WORTH_A_STEP
            end = descend(problem, start, steps, least_gain, cost)
            fitted = before._replace(solution=end)
            yield fitted, (is_final := power == powers[-1])
            if is_final and not frequencies.adaptive:
                return
            errors = self._nodal_error(before), self._nodal_error(fitted)
            if is_final and abs(errors[0] - errors[1]) < _CONVERGED * errors[1]:
                return

    def _constrained(self, fit: FrequencyFit) -> FrequencyFit:
        for constraint in self.problem.constraints:
            fit = constraint.imposed(fit)
        return fit

    def _nodal_error(self, fitted: Fitted) -> float:
        return _nodal_error(self._measure, fitted)

    def _ranked(
        self, model: StateSpace, fitted: Fitted | None = None
    ) -> Iterator[_Ranked]:
        """The model with its error, if it is stable and can meet the constraints."""
        if not model.is_stable():
            return
        for constraint in (constraints := self.problem.constraints):
            if (found := constraint.enforced(model, fitted)) is None:
                return
            model = found
        if all(constraint.holds(model) for constraint in constraints):
            error = float(self._measure.error(model, warped_poles(model)))
            too_high = peak_gain(model) > self._frequencies.allowed_gain
            if self.problem.so_far is not None:
                self.problem.so_far.complete.append(model)
            yield _Ranked(too_high, error, model)


def _nodal_error(measure: Measure, fitted: Fitted) -> float:
    """The error at a fit's own frequencies, as a share of that of the model 0."""
    norm = PowerNorm(measure.norm.powers[-1], measure.by_entries)
    solutions = fitted.solution, fitted.solution.scaled(0.0)
    costs = [norm.cost(fitted.problem.samples, each) for each in solutions]
    return float(np.sqrt(costs[0] / costs[1])) + 1e-10


def _no_model_error(problem: Problem, order: int) -> ReductionError:
    if problem.match is None and not problem.request.passive:
        return ReductionError(
            f"The best model of order {order} has a pole on the axis, as an integrator "
            "or a lossless resonance gives. Try another order."
        )
    return ReductionError(
        f"No stable model of order {order} was found that meets match and passive, as "
        "far as they are asked for. Ask for a higher order."
    )


class _Nodes(_AbstractFrequencies):
    """Quadrature nodes for the poles of the reference, the weights and the model."""

    adaptive, tolerance = True, 1e-5

    def __init__(
        self, problem: Problem, measure: Measure, h2_optimum: H2Optimum
    ) -> None:
        self._reference, self._measure = problem.reference, measure
        self._h2_optimum, plant = h2_optimum, measure.system
        # A relative error at infinite frequency needs a D that is the plant's.
        endless = measure.floor is not None and measure.bands[-1][1] == np.inf
        singular = np.linalg.matrix_rank(np.asarray(plant.D)) < min(plant.D.shape)
        keeps_d = problem.match is not None or (
            endless and plant.dt is None and singular
        )
        frequencies = measure.quadrature(measure.counted())[0]
        units = even_units(measure.weights(frequencies), plant.D.shape)
        self._circle = Circle(
            like=plant,
            rate=float(typical_frequency(measure)),
            units=units,
            free=measure.norm.admits_constants and not keeps_d,
        )
        self._scaled = self._circle.scaled(plant)
        self._balanced = hankel_form(self._scaled)[0]
        self.allowed_gain = ALLOWED_GAIN * peak_gain(plant)
        self._bounds = (Bound(GUARDED_GAIN * peak_gain(plant)),)
        if measure.equalize and units.size > 1:  # a weak channel has a bound of its own
            self._bounds += (Bound(GUARDED_GAIN * peak_gain(self._scaled) * units),)
        own = np.linalg.eigvals(self._balanced.A) + 0j
        self._poles = nodes.NO_POLES.plus(own).plus(measure.poles[plant.order :])

    def start(self, order: int) -> tuple[StateSpace, bool]:
        model = self._circle.unscaled(self._h2_optimum(self._scaled, order))
        return model, model.order < order or order >= len(self._balanced.A)

    def for_search(
        self, order: int, start: StateSpace | None, winners: Sequence[StateSpace]
    ) -> tuple[FrequencyFit, Iterable[OutputNormalPair]]:
        circle, norm, start = self._circle, self._measure.norm, cast(StateSpace, start)
        poles = self._poles.plus(warped_poles(start), 2)
        poles = poles.plus(self._truncation_poles(2 * order), 2)
        for winner in winners:
            poles = poles.plus(warped_poles(winner), 4)
        density = int(np.clip(2 * _NODES // poles.counts.sum(), 1, 4))
        others = self._balanced.truncate(order), *norm.starts(self._balanced, order)
        hints = [circle.pair_of(start), *(circle.pair(x) for x in others if len(x[0]))]
        fit = self._fit(poles, density + norm.densities[0])
        return fit, [pair for pair in hints if pair.order == order]

    def for_descent(self, model: StateSpace) -> FrequencyFit:
        poles = self._poles.plus(warped_poles(model), 3)
        return self._fit(poles, self._measure.norm.densities[1], model)

    def orders_for(self, tolerance: float, fewest: int) -> Orders:
        possible = possible_orders(self._reference, fewest, len(self._balanced.A))
        held = self._reference.kept_order
        try:
            guess, _ = smallest_order(
                lambda order, _: self._estimate(order - held),
                tolerance,
                Orders(guess=4, possible=possible),
            )
        except ReductionError:
            guess = possible[-1]
        return Orders(guess, possible)

    def _truncation_poles(self, order: int) -> np.ndarray:
        return np.linalg.eigvals(self._balanced.truncate(order).A) + 0j

    def _fit(
        self, poles: nodes.Poles, density: int, model: StateSpace | None = None
    ) -> FrequencyFit:
        measure = self._measure
        frequencies, shares = measure.norm.fit_nodes(measure, poles, density, model)
        return FrequencyFit(
            circle=self._circle,
            frequencies=np.asarray(frequencies),
            values=np.asarray(response(measure.plant, frequencies, self._circle.free)),
            weights=measure.weights(frequencies),
            bounds=self._bounds,
            shares=np.asarray(shares),
            power=measure.norm.powers[0],
        )

    def _estimate(self, order: int) -> float:
        """Roughly the error at this order, for a tenth of the work of finding it."""
        if not 0 < order < len(self._balanced.A):
            return float(order == 0)
        poles = self._poles.plus(self._truncation_poles(order), 2)
        problem, gain = self._fit(poles, density=2).problem()
        squares = FitProblem(problem.samples, problem.feedthrough)
        pairs = (
            MultiStart(problem.samples).rough(order).pair,
            self._circle.pair(self._balanced.truncate(order)),
        )
        ends = (descend_from(squares, pair, steps=6) for pair in pairs if pair.order)
        errors = [
            _nodal_error(self._measure, Fitted(self._circle, problem, end, gain))
            for end in filter(None, ends)
        ]
        return min(errors, default=1.0) * self._measure.norm.left_by_fit


def weighted_samples(
    request: Request, watcher: Watcher | None, samples: FrequencySamples
) -> FrequencyFit:
    """The samples as a fit for this request sees them, before `match` and `passive`."""
    objective = norm_objective(request.objective)
    measure = sampled_measure(objective, objective._norm, samples)
    fit = fit_to_samples(
        like=measure.system,
        frequencies=np.asarray(measure.frequencies),
        values=np.asarray(measure.data),
        weights=measure.weights(measure.frequencies),
        peak_gain=largest_gain(samples.values),
        max_gain=request.max_gain,
    )
    fit = dataclasses.replace(fit, power=measure.norm.powers[0], watcher=watcher)
    return Reciprocal(samples.values).imposed(fit) if request.reciprocal else fit


class _Samples(_AbstractFrequencies):
    """A user's samples, of which a search sees some and a descent all."""

    adaptive, tolerance = False, 1e-4

    def __init__(self, problem: Problem, samples: FrequencySamples) -> None:
        self._reference, self._samples = problem.reference, samples
        request, so_far = problem.request, problem.so_far
        self._fit = weighted_samples(request, so_far and so_far.watch, samples)
        self._is_plain = self._fit.power == 2 and problem.match is None
        max_gain = request.max_gain or SAMPLED_GAIN
        self.allowed_gain = max_gain * largest_gain(samples.values)

    def for_search(
        self, order: int, start: StateSpace | None, winners: Sequence[StateSpace]
    ) -> tuple[FrequencyFit, Iterable[OutputNormalPair]]:
        self._fit.require(order)
        hints = [pair for pair in self._samples.starts if pair.order == order]
        return self._fit, itertools.chain(self._fit.rough.starts(order), hints)

    def for_descent(self, model: StateSpace) -> FrequencyFit:
        return self._fit

    def orders_for(self, tolerance: float, fewest: int) -> Orders:
        fit = self._fit
        fit.require(1)
        guess, most = fit.rough.reach(tolerance, most_states(fit))
        possible = possible_orders(self._reference, fewest, max(most, fewest))
        try:
            guess, _ = smallest_order(
                lambda order, _: fit.rough.fit(order, tolerance).error,
                tolerance,
                Orders(guess, possible, resolution=_RESOLUTION),
            )
        except ReductionError:
            guess = possible[-1]
        else:  # a constraint or another norm may need far more states
            most = min(max(most, 3 * guess + 8), most_states(fit))
            possible = possible_orders(self._reference, fewest, max(most, fewest))
        if self._is_plain and not fit.is_small(guess):  # no lower order is then tried
            possible = range(guess, possible.stop)
        return Orders(guess, possible, resolution=_RESOLUTION)

    def may_give_way(self, order: int, error: float) -> bool:
        return self._fit.may_give_way(order, error)

    def is_conclusive(self, order: int, excess: float) -> bool:
        quick = self._is_plain and self._fit.is_small(order)
        return not (quick and 1 < excess < _NEARLY)


class SpectrumFit(AbstractReducer):
    """The reducer for a record's held-out error: the fit on the record's spectrum."""

    def __call__(self, order: int, tolerance: Tolerance | None = None) -> Candidate:
        fit = cast(RecordFits, self.problem.reference.record).best(order)
        return Candidate(fit.model, fit.error, record_fit=fit)
