"""Quick least-squares fits of any order to samples of a transfer function.

Vector fitting finds the poles. Its residues have full rank, and so more states than the
data need: balanced truncation, weighted by the samples, cuts them to the order wanted,
and a few steps of descent mend the cut. These fits choose the order, and are the starts
from which the final model descends.
"""

import bisect
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np

from . import starts
from .output_normal import OutputNormalPair
from .pair_descent import descend
from .regression import Problem, Solution, regress
from .samples import Samples
from .significance import POOR_ERROR, TIE
from .vector_fitting import CommonPoles, growing_fits

# A vector fit with this share of a cut's error is as good as any to cut from. Further
# poles would fit what the cut drops, with residues that cancel.
_AMPLE = 0.4
# Poles are added until this many times as many, and a few more, have brought no gain.
_PATIENCE, _FEW = 1.5, 12
# A descent takes a cut's error down by about this factor.
_MENDED = 1.3
# A cut whose error is within this factor of the best one's may still end lower.
_PROMISING = 2.0
# The steps of a fit, and of one that is still on its way to a goal.
_STEPS, _STEPS_TO_GOAL = 5, 25


class RoughFit(NamedTuple):
    """A solution on the samples for its order, and its relative error there."""

    solution: Solution
    error: float


class Reach(NamedTuple):
    """About the lowest order that has some error, and the highest worth trying."""

    guess: int
    most: int


class RoughFits:
    """Fits to one transfer function, each remembered as a start for later ones.

    Args:
        problem: Gives a plain sum of squares, on enough samples for an order.
        count_work: Called after each vector fit.
    """

    def __init__(
        self, problem: Callable[[int], Problem], count_work: Callable[[], None]
    ) -> None:
        self._problem, self._count_work = problem, count_work
        ports = min(problem(0).samples.inputs, problem(0).samples.outputs)
        self._growing = growing_fits(lambda x: problem(x * ports).samples.blocks[0])
        self._vector_fits: list[CommonPoles] = []
        self._uncut: dict[tuple[int, int], tuple[Samples, Solution]] = {}
        self._cut: dict[tuple[int, int], Solution] = {}
        self._found: dict[int, Solution] = {}

    def fit(self, order: int, goal: float = 0.0) -> RoughFit:
        """The fit of this order. With a `goal` for its error, the descent goes on until
        it is clear whether that is met."""
        problem = self._problem(order)
        if order not in self._found or goal:
            found = self._cuts(order, 2) + self._neighbours(order)
            start, cost = min(found, key=_cost), goal**2 * problem.samples.energy
            steps = _STEPS_TO_GOAL if goal else _STEPS
            self._found[order] = descend(problem, start, steps, 3e-3, cost)
        return RoughFit(self._found[order], self._error(self._found[order]))

    def starts(self, order: int) -> Iterator[OutputNormalPair]:
        """The poles of that fit, and then those of other cuts that may end lower."""
        yield self.fit(order).solution.pair
        best, *others = sorted(self._cuts(order, 3), key=_cost)
        yield from (cut.pair for cut in others if cut.cost < _PROMISING**2 * best.cost)

    def reach(self, error: float, most: int) -> Reach:
        """The orders, up to `most`, for an error; or for the noise, if that is more."""
        fits: list[CommonPoles] = []
        for fit in self._each_vector_fit(most):
            fits.append(fit)
            if fit.error < error / TIE:
                break
        fit = min(fits, key=lambda each: each.error)
        # An error just under the noise is still met, by fitting some of that.
        if noisy := fit.error > TIE * error:
            fit = min(fits, key=lambda each: each.expected_error)
            error = fit.expected_error
        low, high = 0, max(min(fit.states(fit.error / 3), most), 1)
        enough = high
        while high - low > max(high // 12, 1):
            middle = (low + high) // 2
            meets = self._error(self._cut_of(fit, middle, enough)) < _MENDED * error
            low, high = (low, middle) if meets else (middle, high)
        return Reach(high, min((high if noisy else enough) * 5 // 4 + 4, most))

    def _error(self, solution: Solution) -> float:
        energy = self._problem(solution.pair.order).samples.energy
        return float(np.sqrt(_cost(solution) / (energy or 1.0)))

    def _each_vector_fit(self, order: int) -> Iterator[CommonPoles]:
        """With ever more poles, while they help and could matter at this order.

        A poor fit is no reason to stop, since a long delay hides from few poles.
        """
        fits, least, useful = self._vector_fits, np.inf, 0
        for index in itertools.count():
            if index == len(fits):
                fits += itertools.islice(self._growing, 1)
                self._count_work()
            if index == len(fits):
                return
            yield (fit := fits[index])
            if fit.expected_error < least / TIE:
                least, useful = fit.expected_error, fit.size
            settled = fit.size >= _PATIENCE * useful + _FEW and least < POOR_ERROR
            if settled or fit.size >= 1.3 * order + 4:
                return

    def _whole(self, fit: CommonPoles, order: int) -> tuple[Samples, Solution]:
        """A vector fit without the terms that are too weak to matter at this order."""
        # Rounded up, so that neighbouring orders share it.
        most = round(1.5 ** np.ceil(np.log(1.5 * order + 4) / np.log(1.5)))
        states = max(min(fit.states(fit.error / 3), most), min(order + 2, fit.states()))
        if (key := (fit.size, states)) not in self._uncut:
            problem = self._problem(states // 2)
            self._uncut[key] = problem.samples, _regressed(problem, fit.pair(states))
        return self._uncut[key]

    def _cut_of(self, fit: CommonPoles, order: int, room: int = 0) -> Solution:
        """A vector fit cut to this order. `room` is a higher one that is wanted too."""
        if (key := (fit.size, order)) not in self._cut:
            data, whole = self._whole(fit, max(order, room * 2 // 3))
            if (extra := order - whole.pair.order) > 0:  # more than the data call for
                pair = starts.grown(data, whole, extra)
            else:
                pair = starts.truncated(data, whole, order)
            self._cut[key] = _regressed(self._problem(order), pair)
        return self._cut[key]

    def _cuts(self, order: int, count: int) -> list[Solution]:
        """Cuts of the last vector fit that limits the error at this order, and of those
        after it."""
        fits = list(self._each_vector_fit(order))
        fits = [fit for fit in fits if fit.states() >= order] or fits[-1:]
        least = min(fit.expected_error for fit in fits)

        def is_ample(fit: CommonPoles) -> bool:
            if fit.expected_error <= TIE * least:
                return True
            return fit.error < _AMPLE * self._error(self._cut_of(fit, order))

        first = max(bisect.bisect_left(fits, True, key=is_ample) - 1, 0)
        return [self._cut_of(fit, order) for fit in fits[first : first + count]]

    def _neighbours(self, order: int) -> list[Solution]:
        """The fit of this order, or else the next higher one cut to it."""
        if not (higher := [each for each in self._found if each >= order]):
            return []
        solution = self._found[nearest := min(higher)]
        if nearest == order:
            return [solution]
        pair = starts.truncated(self._problem(nearest).samples, solution, order)
        return [_regressed(self._problem(order), pair)]


def _regressed(problem: Problem, pair: OutputNormalPair) -> Solution:
    return cast(Solution, regress(problem, pair))  # as no pair is ruled out


def _cost(solution: Solution) -> float:
    return solution.cost if np.isfinite(solution.cost) else np.inf
