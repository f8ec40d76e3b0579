"""The best model of each order for one spectrum, from many starts."""

import functools
from collections.abc import Iterable, Sequence

from ..._core.errors import ReductionError
from . import starts
from .descent import descend, descend_from
from .evidence import RESOLUTION, criterion, independent_count, is_better
from .pairs import Pair
from .regression import Problem, Solution
from .restraint import calmed, calmed_if_cheap, damped
from .spectrum import Spectrum, merged

# The numbers of complex equations that the search and the last descent work on.
_COARSE, _FINE = 6_000, 60_000
# A step over this many multiplications is dear, and fewer starts are tried.
_DEAR = 5e8
_LADDER = 2, 4, 8, 16, 32, 64


class Search:
    """Fits to one spectrum, each remembered as a start for later ones.

    Args:
        spectrum: The data.
        continuous: Whether each model must be the sampling of a continuous-time one.
        feedthrough: Whether D is kept even where it is not significant.
    """

    def __init__(self, spectrum: Spectrum, continuous: bool, feedthrough: bool) -> None:
        rows = spectrum.outputs * len(spectrum.blocks[0].u)
        self.fine = merged(spectrum, _FINE // rows)
        self.coarse = merged(self.fine, _COARSE // rows)
        self.continuous, self.feedthrough = continuous, feedthrough
        self._rough = functools.cache(self._fit_roughly)
        self._found: dict[int, Solution] = {}

    def best(
        self, order: int, hints: Sequence[Pair] = (), quick: bool = False
    ) -> Solution:
        """The model of least error, with a feedthrough only if the data show one."""
        problem = Problem(self.coarse, True, self.continuous)
        quick = quick or self._is_dear(order)
        leaders = self._race(problem, [*hints, *self._starts(order, quick)], quick)
        leaders.insert(0, self._hop(problem, leaders[0], 1 if quick else 4))
        solution = self._finish(problem, leaders[0])
        if not self.feedthrough:
            problem = problem._replace(feedthrough=False)
            pairs = [each.pair for each in leaders[: 1 if quick else None]]
            plain = self._finish(problem, self._race(problem, pairs, quick)[0])
            count = independent_count(self.fine, solution)
            merits = (each.merit(self.fine) for each in (solution, plain))
            if not is_better(*merits, parameters=solution.D.size + 1, count=count):
                solution = plain
        problem = Problem(self.fine, bool(solution.D.any()), self.continuous)
        self._found[order] = damped(problem, calmed_if_cheap(problem, solution))
        return self._found[order]

    def richest(self, most: int, resolution: float) -> Solution:
        """The model with every state, up to `most`, that the data give evidence of.

        Errors that differ by less than `resolution` count as equal.
        """
        pair = self._significant(most, resolution)
        solution = self.best(pair.order, [pair], quick=True)
        if not solution.swings:
            return solution
        # Its moments are wanted, and with more states a delay needs no swings.
        wider = self.best(min(pair.order + 4 + pair.order // 4, 2 * most), quick=True)
        problem = Problem(self.fine, bool(wider.D.any()), self.continuous)
        return damped(problem, calmed(problem, wider))

    def _significant(self, most: int, resolution: float) -> Pair:
        orders = [order for order in _LADDER if order < most] + [min(most, _LADDER[-1])]
        top, idle = self._rough(orders[0]), 0
        for order in orders[1:]:
            # A long delay hides from low orders, so a poor fit is no reason to stop.
            settled = idle >= 2 and top.cost < self.coarse.energy / 2
            if settled or top.cost < RESOLUTION + resolution:
                break
            trial = self._rough(order)
            count = independent_count(self.coarse, trial)
            scores = [self._score(each, count, resolution) for each in (trial, top)]
            # An order that is too high as a whole may still hold one more true mode.
            idle = 0 if scores[0] < scores[1] else idle + 1
            top = trial if idle <= 1 and trial.cost < top.cost else top
        return self._pruned(top, resolution)

    def _pruned(self, top: Solution, resolution: float) -> Pair:
        count = independent_count(self.coarse, top)
        problem, best, worse = Problem(self.coarse), top, 0
        while top.pair.order > 1 and worse < 3:
            order = top.pair.order - max(1, top.pair.order // 16 * 2)
            top = (
                descend_from(problem, starts.truncated(self.coarse, top, order), 2)
                or top
            )
            scores = [self._score(each, count, resolution) for each in (top, best)]
            best, worse = (top, 0) if scores[0] < scores[1] else (best, worse + 1)
        return best.pair

    def _score(self, solution: Solution, count: float, resolution: float) -> float:
        drives = sum(len(block.u) - self.coarse.inputs for block in self.coarse.blocks)
        each = self.coarse.inputs + self.coarse.outputs + drives
        parameters = solution.pair.order * each
        # In a short record each parameter buys more than the criterion allows for.
        price = 0.75 / max(1 - 2 * parameters / self.coarse.equations, 0.1)
        return criterion(solution.cost + resolution, price * parameters, count)

    def _is_dear(self, order: int) -> bool:
        rows = sum(block.y.size for block in self.coarse.blocks)
        columns = order * (len(self.coarse.blocks[0].u) + self.coarse.outputs)
        return 2 * rows * columns**2 > _DEAR

    def _fit_roughly(self, order: int) -> Solution:
        """A discrete-time fit by relocation and a few steps of descent."""
        data = self.coarse
        pairs = [starts.spread(data, order), starts.delays(data, order)]
        fits = [starts.relocated(data, pair) for pair in pairs]
        return descend(Problem(data), min(fits, key=lambda each: each.merit(data)), 8)

    def _starts(self, order: int, quick: bool) -> list[Pair]:
        data, pairs = self.coarse, [self._rough(order).pair]
        larger = [each for size, each in self._found.items() if size > order][-1:]
        smaller = [size for size in self._found if size < order]
        if smaller:
            below = self._found[max(smaller)]
            pairs.append(self._grown(below, order - below.pair.order))
        larger.append(self._rough(order + max(4, order // 3)))
        if not quick:
            larger.append(self._rough(2 * order + 10))
            seeds = [starts.spread(data, order, power) for power in (0.0, 2.0)]
            seeds.append(starts.delays(data, order))
            pairs += [seeds[0], *(starts.relocated(data, seed).pair for seed in seeds)]
        return pairs + [starts.truncated(data, each, order) for each in larger]

    def _grown(self, solution: Solution, extra: int) -> Pair:
        return starts.grown(self.coarse, solution, extra)

    def _race(
        self, problem: Problem, pairs: Iterable[Pair], quick: bool
    ) -> list[Solution]:
        """A few steps from every start and many from the best, which come first."""

        def merit(solution: Solution) -> float:
            return solution.merit(self.coarse)

        trials = (descend_from(problem, pair, 6 if quick else 15) for pair in pairs)
        ranked = sorted(filter(None, trials), key=merit)
        if not ranked:
            raise ReductionError(
                "No continuous-time model of this order was found. Try another order, "
                "or a discrete-time model: method=jaxmm.Fit(discrete=True)."
            )
        count = 1 if quick else 3
        ranked[:count] = [descend(problem, each, 40) for each in ranked[:count]]
        return sorted(ranked, key=merit)

    def _hop(self, problem: Problem, solution: Solution, rounds: int) -> Solution:
        """Leave a local minimum by trading the weakest states for missing ones."""
        data, order, free = self.coarse, solution.pair.order, Problem(self.coarse)
        for _ in range(rounds):
            if solution.cost < RESOLUTION:
                break
            wide = descend_from(free, self._grown(solution, 4), 5) or solution
            pairs = [starts.truncated(data, wide, order)]
            for fewer in (1, 2)[: order - 1]:
                narrow = descend_from(
                    free, starts.truncated(data, solution, order - fewer), 2
                )
                pairs.append(self._grown(narrow or solution, fewer))
            trial = self._race(problem, [solution.pair, *pairs], True)[0]
            gain = trial.merit(data) / solution.merit(data)
            solution = trial if gain < 1 else solution
            if gain > 0.999:
                break
        return solution

    def _finish(self, problem: Problem, solution: Solution) -> Solution:
        steps = 10 if self._is_dear(solution.pair.order) else 30
        fine = problem._replace(spectrum=self.fine)
        return descend_from(fine, solution.pair, steps, 1e-6) or solution
