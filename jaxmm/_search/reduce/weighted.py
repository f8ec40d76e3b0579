"""The best model in a measure other than the plain H2 error, by `_fitting`.

1. Nodes resolve the plant, its weights and some likely models, and a multistart search
   fits the samples there: for the peak, in a low p-norm.
2. The nodes are drawn again for the winner's own poles, so that no resonance hides
   between them, and the descent goes on. For the peak, p doubles each time.
3. The measure itself picks the best of the models met whose gain is sane.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import AnyArray
from ..._core.axis import hankel_form, warped_poles
from ..._core.errors import ReductionError
from ..._core.statespace import StateSpace
from ..._fitting.circle import Circle, even_units
from ..._fitting.criterion import PowerNorm
from ..._fitting.heats import POWERS, SEARCH_POWER, best_of_heats
from ..._fitting.levenberg_marquardt import descend, descend_from
from ..._fitting.multistart import MultiStart
from ..._fitting.output_normal import OutputNormalPair
from ..._fitting.regression import Problem, Solution
from ..._methods.source import Search
from ..._objectives import nodes
from ..._objectives.aims import GUARDED_GAIN, SANE_GAIN
from ..._objectives.binding import peak_measure
from ..._objectives.match import Match
from ..._objectives.measure import Measure, response
from ..._objectives.passivity import Condition
from ..._objectives.peaks import peak_gain, typical_frequency
from .hankel import hankel_approximation
from .passive import ceilings_of, made_passive, nudged

# The rounds for a sum of squares, and the steps in one round, at most.
_ROUNDS, _STEPS = 4, 40
# The nodes of the search, about, unless the plant's poles need more. Time grows in
# proportion, and fewer let a model gain from hiding a resonance between them.
_NODES = 400
# If the winner proves this much worse than it seemed, the search is run again on nodes
# that resolve it too, this many times at most.
_DECEIVED, _SEARCHES = 1.2, 3
# Below this share of the peak, an error is far from becoming it within a round.
_LOW = 0.3
# The share of a least-squares fit's peak error that is left once it is made even.
_FLATTENED = 0.6
# A matched value may be missed by this share of the peak gain.
_MATCHED = 1e-10


class _Met(NamedTuple):
    """A model that the search met; these sort from the best."""

    insane: bool
    error: float
    model: StateSpace


def _about_summits(curve: nodes.Gains, grid: AnyArray, count: int) -> np.ndarray:
    """A grid with a curve's summits, and thinned where the curve is far below them."""
    heights = curve(grid)[:, 0]
    kept = (heights > _LOW * heights.max()) | (np.arange(len(grid)) % 4 == 0)
    kept[-1] = True
    return np.union1d(grid[kept], nodes.summits(curve, grid, count))


class WeightedSearch:
    """Finds the models of least error in one measure.

    Args:
        measure: The error, with the plant.
        match: What the models meet exactly.
        plain: The search for the least H2 error, whose model is one start.
        report: Called with the least error so far, after each round.
        conditions: Those of passivity that the models meet.
    """

    def __init__(
        self,
        measure: Measure,
        match: Match | None,
        plain: Search,
        report: Callable[[float], None],
        conditions: Sequence[Condition] = (),
    ) -> None:
        self.measure, self._match = measure, match
        self._plain, self._report = plain, report
        plant, self._conditions = measure.system, conditions
        # A relative error at infinite frequency needs a D that is the plant's.
        endless = measure.floor is not None and measure.bands[-1][1] == np.inf
        singular = np.linalg.matrix_rank(np.asarray(plant.D)) < min(plant.D.shape)
        pinned = endless and plant.dt is None and singular
        frequencies = measure.quadrature(measure.counted())[0]
        units = even_units(measure.weights(frequencies), plant.D.shape)
        free = measure.peak and match is None and not pinned
        self._circle = Circle(plant, float(typical_frequency(measure)), units, free)
        self._scaled = self._circle.scaled(plant)
        self._balanced = hankel_form(self._scaled)[0]
        self._gain = float(peak_measure(plant).scale)
        self._limits = [self._gain * np.ones(units.shape)]
        if measure.equalize and units.size > 1:
            self._limits.append(float(peak_measure(self._scaled).scale) * units)
        own = np.linalg.eigvals(self._balanced.A) + 0j
        self._poles = nodes.NO_POLES.plus(own).plus(measure.poles[plant.order :])

    def __call__(self, order: int, kept: int = 0) -> StateSpace:
        """The best stable model of this order, or a smaller one that is exact."""
        start = self._circle.unscaled(self._plain(self._scaled, order))
        if start.order < order or order >= len(self._balanced.A):
            exact = nudged(self._conditions, start)
            if exact is not None and (self._meets_match(exact) or start.order == 0):
                return exact
            order = start.order
        if self._match is not None:
            self._match.require_order(order, kept)
        if order == 0:
            return start
        met = list(self._judged(start))
        hints = [pair for pair in self._hints(start) if pair.order == order]
        likely = np.linalg.eigvals(self._balanced.truncate(2 * order).A) + 0j
        poles = self._poles.plus(warped_poles(start), 2).plus(likely, 2)
        for _ in range(_SEARCHES):
            density = int(np.clip(2 * _NODES // poles.counts.sum(), 1, 4))
            problem, gain = self._problem(poles, density + self.measure.peak)
            winner = best_of_heats(problem, order, hints)
            model = self._circle.model(winner, gain)
            seemed = self._seen(problem, winner)
            rounds = list(self._refined(winner, gain, met))
            if rounds and rounds[-1] < _DECEIVED * seemed:
                break
            poles, hints = poles.plus(warped_poles(model), 4), [*hints, winner.pair]
        if not met:
            raise ReductionError(
                f"No stable model of order {order} was found that meets match and "
                "passive, as far as they are asked for. Ask for a higher order."
            )
        return min(met, key=lambda each: each[:2]).model

    @property
    def exact_order(self) -> int:
        """The order from which a model has no error."""
        return len(self._balanced.A)

    def estimate(self, order: int) -> float:
        """Roughly the error at this order, for a tenth of the work of finding it."""
        if not 0 < order < self.exact_order:
            return float(order == 0)
        likely = np.linalg.eigvals(self._balanced.truncate(order).A) + 0j
        problem = self._problem(self._poles.plus(likely, 2), 2)[0]
        squares = Problem(problem.samples, problem.feedthrough)
        pairs = (
            MultiStart(problem.samples).rough(order).pair,
            self._circle.pair(self._balanced.truncate(order)),
        )
        ends = filter(
            None, (descend_from(squares, pair, 6) for pair in pairs if pair.order)
        )
        error = min((self._seen(problem, end) for end in ends), default=1.0)
        return error * (_FLATTENED if self.measure.peak else 1)

    def _hints(self, start: StateSpace) -> Iterator[OutputNormalPair]:
        circle, balanced, order = self._circle, self._balanced, start.order
        yield circle.pair_of(start)
        yield circle.pair(balanced.truncate(order))
        if self.measure.peak and order < len(balanced.A):
            with contextlib.suppress(np.linalg.LinAlgError):
                yield circle.pair(hankel_approximation(balanced, order))

    def _problem(
        self,
        poles: nodes.Poles,
        density: int,
        power: float = SEARCH_POWER,
        model: StateSpace | None = None,
    ) -> tuple[Problem, float]:
        """The fit on nodes for these poles, and for the peaks of a model's error."""
        measure, circle, match = self.measure, self._circle, self._match
        if measure.peak:
            grids = [nodes.grid(poles, band, density) for band in measure.bands]
            if model is not None:
                curve, count = measure.curve(model), 4 * model.order + 4
                grids = [_about_summits(curve, grid, count) for grid in grids]
            frequencies = np.concatenate(grids)
            weights = np.ones(len(frequencies))
        else:
            (frequencies, weights), power = measure.quadrature(poles, density), 2.0
        frequencies, shares = np.asarray(frequencies), np.asarray(weights)
        values = np.asarray(response(measure.plant, frequencies, circle.free))
        samples, gain = circle.samples(
            frequencies, values, measure.weights(frequencies), shares
        )
        exact = match and circle.exact(match.frequencies, match.values, gain)
        ceilings = tuple(circle.ceiling(GUARDED_GAIN * x, gain) for x in self._limits)
        ceilings += ceilings_of(self._conditions, circle, gain)
        criterion = PowerNorm(power, measure.equalize, ceilings)
        return Problem(samples, circle.free, None, exact, criterion), gain

    def _seen(self, problem: Problem, solution: Solution) -> float:
        """The error on the problem's nodes, as a share of that of the model 0."""
        power = 1e3 if self.measure.peak else 2.0
        norm = PowerNorm(power, self.measure.equalize)
        nothing = solution.scaled(0.0)
        costs = [norm.cost(problem.samples, each) for each in (solution, nothing)]
        return float(np.sqrt(costs[0] / costs[1])) + 1e-10

    def _refined(
        self, solution: Solution, gain: float, met: list[_Met]
    ) -> Iterator[float]:
        """Descend on nodes that follow the model, adding to `met`; yields `_seen`."""
        peak, model = self.measure.peak, self._circle.model(solution, gain)
        for power in POWERS if peak else (2.0,) * _ROUNDS:
            poles = self._poles.plus(warped_poles(model), 3)
            problem, new = self._problem(poles, 4 if peak else 2, power, model)
            solution = solution.scaled(gain / new)
            before, gain = self._seen(problem, solution), new
            solution = descend(problem, solution, _STEPS, 1e-5)
            model = self._circle.model(solution, gain)
            met += self._judged(model)
            if self._conditions and (not peak or power == POWERS[-1]):
                with contextlib.suppress(ReductionError):
                    parts = self._circle, problem, solution, gain
                    met += self._judged(made_passive(self._conditions, *parts))
            self._report(min((x[:2] for x in met), default=(True, np.inf))[1])
            yield (seen := self._seen(problem, solution))
            if not peak and abs(seen - before) < 1e-4 * seen:
                return

    def _meets_match(self, model: StateSpace) -> bool:
        if self._match is None:
            return True
        return bool(np.all(self._match.misses(model) <= _MATCHED * self._limits[-1]))

    def _judged(self, model: StateSpace) -> Iterator[_Met]:
        """The model with its error, unless it is of no use."""
        found = nudged(self._conditions, model) if model.is_stable() else None
        if found is not None and self._meets_match(model := found):
            error = float(self.measure.error(model, warped_poles(model)))
            yield _Met(peak_gain(model) > SANE_GAIN * self._gain, error, model)
