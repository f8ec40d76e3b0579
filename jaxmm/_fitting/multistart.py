"""The best model of each order for one set of samples, by a multistart search.

Every start gets a few steps on coarsely merged samples, and the best get many. Basin
hopping then trades the winner's weakest states for ones that its residual calls for,
and a last descent runs on the fine samples. For a p-norm, the best few then go on under
a rising p (continuation), since a low p ranks them only roughly.

Starts that are cut from a vector fit are seldom far from the best, so `best_near`
spends about a tenth of those steps on them.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import cast

from . import starts
from .criterion import PowerNorm
from .interpolation import Interpolation, infeasible_error
from .output_normal import OutputNormalPair
from .pair_descent import descend, descend_from
from .regression import AbstractCriterion, AbstractPenalty, Problem, Solution
from .samples import Samples, merged
from .significance import RESOLUTION, effective_equations, is_better

# The numbers of complex equations that the search and the last descent work on. More
# cost time in proportion; fewer blur sharp resonances.
_COARSE, _FINE = 6_000, 60_000
# Where one step takes more multiplications than this, fewer starts are tried: a fit of
# many states and channels then ends in about a minute, at some risk of a local minimum.
_EXPENSIVE = 5e8
# With more channels than this, steps in a p-norm cost too much for every start.
_FEW_CHANNELS = 4
# Two costs within this factor are taken for the same local minimum.
_SAME_MINIMUM = 1.002
# From good starts, hopping goes on only while it cuts the cost by this factor.
_WORTH_A_HOP = 1.05
# A gain of about twice a ceiling raises the cost by this factor.
_FAR_ABOVE = 1e9


class MultiStart:
    """Fits to one set of samples, each remembered as a start for later ones.

    Args:
        samples: The data.
        feedthrough: Whether models have a D; None if only where it is significant.
        penalty: What else counts in the error, and which pairs are allowed.
        refine: A last change to each winner, given the problem on the fine samples.
        exact: The values that every model meets exactly.
        criterion: What is minimized, if not the sum of squares.
        symmetric: Whether models equal their transposes.
        on_step: Told of each step of a descent.

    Attributes:
        leaders: Where the starts of the latest search ended, best first.
    """

    def __init__(
        self,
        samples: Samples,
        feedthrough: bool | None = None,
        penalty: AbstractPenalty | None = None,
        refine: Callable[[Problem, Solution], Solution] = lambda _, winner: winner,
        exact: Interpolation | None = None,
        criterion: AbstractCriterion | None = None,
        symmetric: bool = False,
        on_step: Callable[[Solution], None] | None = None,
    ) -> None:
        signals = samples.outputs * len(samples.blocks[0].u)
        self.fine = merged(samples, _FINE // signals)
        self.coarse = merged(self.fine, _COARSE // signals)
        self.feedthrough, self._refine = feedthrough, refine
        self._further = penalty, exact, criterion, symmetric, on_step
        self.rough = functools.cache(self._rough)
        self.leaders: list[Solution] = []
        self._found: dict[int, Solution] = {}

    def best(
        self, order: int, hints: Sequence[OutputNormalPair] = (), quick: bool = False
    ) -> Solution:
        """The model of least error. `hints` are further starts; `quick` tries fewer."""
        problem = Problem(self.coarse, self.feedthrough is not False, *self._further)
        quick = quick or self._is_expensive(order)
        leaders = self._screen(problem, [*hints, *self._starts(order, quick)], quick)
        leaders.insert(0, self._hop(problem, leaders[0], 1 if quick else 4))
        solution, self.leaders = self._polish(problem, leaders[0]), leaders
        if self.feedthrough is None:
            problem = problem._replace(feedthrough=False)
            pairs = [each.pair for each in leaders[: 1 if quick else None]]
            plain = self._polish(problem, self._screen(problem, pairs, quick)[0])
            count = effective_equations(self.fine, solution)
            merits = (each.merit(self.fine) for each in (solution, plain))
            if not is_better(*merits, parameters=solution.D.size + 1, count=count):
                solution = plain
        self._found[order] = self._refine(self.problem_of(solution), solution)
        return self._found[order]

    def problem_of(self, solution: Solution) -> Problem:
        """The problem on the fine samples, with a D if this solution has one."""
        return Problem(self.fine, bool(solution.D.any()), *self._further)

    def _is_expensive(self, order: int) -> bool:
        rows = sum(block.y.size for block in self.coarse.blocks)
        columns = order * (len(self.coarse.blocks[0].u) + self.coarse.outputs)
        return 2 * rows * columns**2 > _EXPENSIVE

    def _rough(self, order: int) -> Solution:
        """A fit with no penalty, by relocation and a few steps of descent."""
        data = self.coarse
        pairs = [starts.spread(data, order), starts.delays(data, order)]
        fits = [starts.relocated(data, pair) for pair in pairs]
        return descend(Problem(data), min(fits, key=lambda each: each.merit(data)), 8)

    def _starts(self, order: int, quick: bool) -> list[OutputNormalPair]:
        data, pairs = self.coarse, [self.rough(order).pair]
        larger = [each for size, each in self._found.items() if size > order][-1:]
        if smaller := [size for size in self._found if size < order]:
            below = self._found[max(smaller)]
            pairs.append(starts.grown(data, below, order - below.pair.order))
        larger.append(self.rough(order + max(4, order // 3)))
        if not quick:
            larger.append(self.rough(2 * order + 10))
            seeds = [starts.spread(data, order, power) for power in (0.0, 2.0)]
            seeds.append(starts.delays(data, order))
            pairs += [seeds[0], *(starts.relocated(data, seed).pair for seed in seeds)]
        return pairs + [starts.truncated(data, each, order) for each in larger]

    def _screen(
        self, problem: Problem, pairs: Iterable[OutputNormalPair], quick: bool
    ) -> list[Solution]:
        """A few steps from every start and many from the best, which come first."""
        trials = (descend_from(problem, pair, 6 if quick else 15) for pair in pairs)
        ranked = sorted(filter(None, trials), key=lambda each: each.merit(self.coarse))
        if not ranked and problem.penalty is not None:
            raise problem.penalty.infeasible_error()
        if not ranked:
            raise infeasible_error()
        count = 1 if quick else 3
        ranked[:count] = [descend(problem, each, 40) for each in ranked[:count]]
        return sorted(ranked, key=lambda each: each.merit(self.coarse))

    def _hop(self, problem: Problem, solution: Solution, rounds: int) -> Solution:
        """Leave a local minimum by trading the weakest states for missing ones."""
        data = self.coarse
        for _ in range(rounds):
            if solution.cost < RESOLUTION:
                break
            pairs = _trades(data, solution)
            trial = self._screen(problem, [solution.pair, *pairs], True)[0]
            gain = trial.merit(data) / solution.merit(data)
            solution = trial if gain < 1 else solution
            if gain > 0.999:
                break
        return solution

    def _polish(self, problem: Problem, solution: Solution) -> Solution:
        steps = 10 if self._is_expensive(solution.pair.order) else 30
        fine = problem._replace(samples=self.fine)
        return descend_from(fine, solution.pair, steps, 1e-6) or solution


def _trades(data: Samples, solution: Solution) -> Iterator[OutputNormalPair]:
    """Pairs of the same order, with states that the residual calls for in place of the
    weakest."""
    order, free = solution.pair.order, Problem(data)
    wide = descend_from(free, starts.grown(data, solution, 4), 5) or solution
    yield starts.truncated(data, wide, order)
    for fewer in (2, 1):
        if fewer < order:
            cut = starts.truncated(data, solution, order - fewer)
            yield starts.grown(data, descend_from(free, cut, 2) or solution, fewer)


def _under_ceilings(problem: Problem, pair: OutputNormalPair) -> Solution | None:
    """The model of a pair or, if its gain is far too high, of one with wider poles."""
    found = descend_from(problem, pair, steps=0)
    if found is None or found.cost < _FAR_ABOVE * found.error(problem.samples):
        return found
    wider = starts.blunted(problem.samples, pair)
    return _distinct([found, wider and descend_from(problem, wider, steps=0)], 1)[0]


def best_near(
    problem: Problem, pairs: Iterable[OutputNormalPair], steps: int, trades: int
) -> Solution:
    """The best end of short descents from good starts, and from that many `trades` of
    it. Every start gets `steps`, and the best three times as many."""

    def best_of(pairs: Iterable[OutputNormalPair]) -> Solution | None:
        begun = (_under_ceilings(problem, pair) for pair in pairs)
        ends = _distinct((x and descend(problem, x, steps, 1e-3) for x in begun), 1)
        return descend(problem, ends[0], 3 * steps, 1e-3) if ends else None

    if (best := best_of(pairs)) is None:
        raise infeasible_error()
    for _ in range(trades * (best.cost > RESOLUTION)):
        trial = best_of(itertools.islice(_trades(problem.samples, best), trades))
        before, [best] = best.cost, _distinct([best, trial], 1)
        if before < _WORTH_A_HOP * best.cost:
            break
    return best


def best_solution(
    problem: Problem, order: int, hints: Sequence[OutputNormalPair]
) -> Solution:
    """`MultiStart` for a problem whose criterion is a `PowerNorm`."""
    samples, norm = problem.samples, cast(PowerNorm, problem.criterion)
    many_channels = samples.inputs * samples.outputs > _FEW_CHANNELS
    search = MultiStart(
        samples,
        problem.feedthrough,
        exact=problem.exact,
        criterion=dataclasses.replace(norm, power=2.0) if many_channels else norm,
        symmetric=problem.symmetric,
        on_step=problem.on_step,
    )
    winner = search.best(order, hints)
    if norm.power == 2:
        return winner
    # Each stage has a factor on p, the number of descents that go on, and their steps.
    if many_channels:
        others, stages = [], [(3, 2, 12)]
    else:
        others, stages = _distinct(search.leaders, 5), [(3, 6, 25), (9, 3, 25)]
    pairs = winner.pair, *(each.pair for each in others), *hints
    ends = [descend_from(problem, pair, steps=12) for pair in pairs]
    for factor, count, steps in stages:
        higher = dataclasses.replace(norm, power=factor * norm.power)
        stage = problem._replace(criterion=higher)
        ends = [descend(stage, end, steps) for end in _distinct(ends, count)]
    return (_distinct(ends, 1) or [winner])[0]


def _distinct(ends: Iterable[Solution | None], count: int) -> list[Solution]:
    """The best few, one for each local minimum."""
    found: list[Solution] = []
    for end in sorted(filter(None, ends), key=lambda end: end.cost):
        if not found or end.cost > _SAME_MINIMUM * found[-1].cost:
            found.append(end)
    return found[:count]
