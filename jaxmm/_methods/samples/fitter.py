"""Stable models of weighted frequency samples, by `_fitting`.

The search runs on a few hundred of the samples, and only its winner descends on all. So
time and memory grow linearly with their number.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from ..._core import limits
from ..._core.errors import InputError, ReductionError
from ..._core.statespace import StateSpace
from ..._fitting import starts
from ..._fitting.circle import Circle, even_units
from ..._fitting.common_poles import from_common_poles
from ..._fitting.criterion import Ceiling, PowerNorm
from ..._fitting.heats import POWERS, SEARCH_POWER, best_of_heats
from ..._fitting.levenberg_marquardt import descend, descend_from
from ..._fitting.output_normal import OutputNormalPair
from ..._fitting.regression import Problem, Solution, regress
from ..._fitting.samples import Samples
from ..._numerics.stacks import Weights

# A model's peak gain is pushed back from this many times the data's, and stays under 3.
# Less would blunt true peaks that are narrower than the samples' spacing.
_GUARDED_PEAK = 2.85
# The samples of the search: at least this many, and this many for each pole of a
# channel.
_SEARCHED, _FOR_EACH_POLE = 400, 10
# With more entries than this in B and C, steps are slow, and few starts are tried.
_LARGE = 700


class Fitted(NamedTuple):
    """A solution of the problem on all samples, and the gain that scales it."""

    problem: Problem
    solution: Solution
    gain: float


def _by_common_poles(samples: Samples, order: int) -> list[OutputNormalPair]:
    """For a matrix of channels, the best start with residues of rank about 1, 2, 4,
    …"""
    ports, problem, best = min(samples.inputs, samples.outputs), Problem(samples), None
    for power in range(ports.bit_length() if ports > 1 else 0):
        if (count := min(order >> power, len(samples.blocks[0].z) // 3)) < 2:
            break
        pair = from_common_poles(samples, count + 2, order + 2 + order // 4)
        if pair.order < order or (wide := regress(problem, pair)) is None:
            continue
        trial = regress(problem, starts.truncated(samples, wide, order))
        if best is not None and (trial is None or trial.cost > 4 * best.cost):
            break
        best = trial if best is None or (trial and trial.cost < best.cost) else best
    return [] if best is None else [best.pair]


@dataclasses.dataclass(frozen=True, eq=False)
class SampleFitter:
    """The fits to one set of samples.

    Attributes:
        like: A system without states, with the channels and time step of the models.
        frequencies: Warped.
        largest: The data's peak gain.
        peak: Whether the largest error counts, of each entry if the weights have those.
        exact: Warped frequencies, and the values that models have there.
        further: More ceilings, given the circle and the gain.
    """

    like: StateSpace
    frequencies: np.ndarray
    values: np.ndarray
    largest: float
    weights: Weights = Weights()
    peak: bool = False
    exact: tuple[np.ndarray, np.ndarray] | None = None
    symmetric: bool = False
    further: Callable[[Circle, float], tuple[Ceiling, ...]] = lambda *_: ()

    @functools.cached_property
    def circle(self) -> Circle:
        units = even_units(self.weights, self.like.D.shape)
        units = np.sqrt(units * units.T) if self.symmetric else units
        inner = self.frequencies[(self.frequencies > 0) & (self.frequencies < 1e15)]
        return Circle(
            self.like, float(np.median(inner)) if len(inner) else 1.0, units, True
        )

    @property
    def most_states(self) -> int:
        """The highest order whose parameters the samples outnumber."""
        equations = (
            2 * len(self.values) - np.sum(self.frequencies == 0) - 1
        ) * self.like.D.size
        channels = sum(self.like.D.shape)
        return min(
            int(equations) // channels, limits.MAX_FIT // channels, limits.MAX_ORDER
        )

    def require(self, order: int) -> None:
        """Refuse an order that the samples do not fix, or that is too large to fit."""
        what, remedy = (
            "entries of B and C",
            "Ask for fewer states, or choose some ports.",
        )
        limits.check_limit(order * sum(self.like.D.shape), limits.MAX_FIT, what, remedy)
        if order > self.most_states:
            raise InputError(
                f"{len(self.values)} samples are too few for order {order}: they fix "
                f"at most {self.most_states} states. Ask for fewer, or give more "
                "samples."
            )

    def part(self, kept: np.ndarray) -> "SampleFitter":
        """The fitter for some of the samples, on the same circle."""
        weights = Weights(
            *(x if x is None or len(x) == 1 else x[kept] for x in self.weights)
        )
        parts = dict(frequencies=self.frequencies[kept], values=self.values[kept])
        found = dataclasses.replace(self, weights=weights, **parts)  # pyright: ignore[reportArgumentType]
        vars(found)["circle"] = self.circle
        return found

    def problem(self, shares: np.ndarray | None = None) -> tuple[Problem, float]:
        """The problem, in which each sample has a share; and its gain."""
        circle, entrywise = self.circle, self.weights.entry is not None
        shares = np.ones(len(self.values)) if shares is None or self.peak else shares
        samples, gain = circle.samples(
            self.frequencies, self.values, self.weights, shares
        )
        ceilings = [circle.ceiling(_GUARDED_PEAK * self.largest, gain)]
        if entrywise:  # a weak channel has its own
            scaled = np.linalg.norm(self.values / circle.units, 2, axis=(1, 2)).max()
            ceilings.append(circle.ceiling(_GUARDED_PEAK * scaled * circle.units, gain))
        ceilings += self.further(circle, gain)
        norm = PowerNorm(SEARCH_POWER if self.peak else 2.0, entrywise, tuple(ceilings))
        exact = self.exact and circle.exact(*self.exact, gain)
        return Problem(samples, True, None, exact, norm, self.symmetric), gain

    def thinned(self, order: int) -> tuple[Problem, float]:
        """The problem on samples spread by number, and along the response's path."""
        size = len(self.values)
        count = max(_SEARCHED, _FOR_EACH_POLE * order // min(self.like.D.shape))
        if size <= 1.3 * count:
            return self.problem()
        path = np.asarray(
            self.weights(self.values)
            if self.weights.left is self.weights.right is None
            else self.values
        )
        steps = np.linalg.norm(np.gradient(path, axis=0), axis=(1, 2))
        density = np.minimum(count / 2 * (1 / size + steps / (steps.sum() or 1.0)), 1.0)
        kept = np.flatnonzero(np.diff(np.cumsum(density).astype(int), prepend=-1))
        kept = np.union1d(kept, [size - 1])
        return self.part(kept).problem(np.gradient(kept))

    def _is_large(self, order: int) -> bool:
        return order * sum(self.like.D.shape) > _LARGE

    def rough(
        self, order: int, below: Solution | None = None
    ) -> tuple[Solution, float]:
        """A quick fit by least squares with nothing imposed, and its relative error.

        `below` is such a fit of a lower order, or of the same on similar data.
        """
        problem = Problem(self.thinned(order)[0].samples)
        data = problem.samples
        pairs, large = _by_common_poles(data, order), self._is_large(order)
        if not (pairs and large):
            pairs.append(starts.relocated(data, starts.spread(data, order), 6).pair)
        if (
            below is not None
            and not large
            and (lower := descend_from(problem, below.pair, 0))
        ):
            extra = order - lower.pair.order
            pairs.append(starts.grown(data, lower, extra) if extra else lower.pair)
        ends = (descend_from(problem, pair, 5, 1e-3) for pair in pairs)
        best = min(filter(None, ends), key=lambda end: end.cost)
        return best, float(np.sqrt(best.cost / data.energy))

    def finished(self, pair: OutputNormalPair, steps: int = 40) -> Fitted:
        """The end of a descent on all the samples."""
        problem, gain = self.problem()
        return self._descended(problem, descend_from(problem, pair, 0), gain, steps)

    def _descended(
        self, problem: Problem, start: Solution | None, gain: float, steps: int
    ) -> Fitted:
        if start is None:
            raise ReductionError(
                "No model of this order can be exact at all the frequencies of match. "
                "Ask for a higher order, or for fewer frequencies, further apart."
            )
        for power in POWERS if self.peak else (2.0,):
            norm = dataclasses.replace(cast(PowerNorm, problem.criterion), power=power)
            problem = problem._replace(criterion=norm)
            start = descend(problem, start, steps, 1e-4)
        return Fitted(problem, start, gain)

    def _from_few_starts(self, order: int) -> Fitted:
        """From a rough fit and, unless that is too dear, one cut from a larger."""
        pair = self.rough(order)[0].pair
        if order * sum(self.like.D.shape) > 2 * _LARGE:
            return self.finished(pair, 6)
        problem, wide = self.thinned(order)[0], self.rough(order + order // 6)[0]
        pairs = pair, starts.truncated(problem.samples, wide, order)
        ends = filter(None, (descend_from(problem, each, 12) for each in pairs))
        best = min(ends, key=lambda end: end.cost, default=None)
        return self.finished(pair if best is None else best.pair, 25)

    def best(self, order: int, hints: Sequence[OutputNormalPair] = ()) -> Fitted:
        """The model of least error."""
        self.require(order)
        if self._is_large(order):
            return self._from_few_starts(order)
        searched, gain = self.thinned(order)
        hints = [*hints, *_by_common_poles(searched.samples, order)]
        winner, (problem, new) = best_of_heats(searched, order, hints), self.problem()
        start = winner.scaled(gain / new)
        return self._descended(problem, start, new, 40)

    def model(self, fitted: Fitted) -> StateSpace:
        return self.circle.model(fitted.solution, fitted.gain)
