"""Weighted values on the frequency axis, and the stable models that fit them.

The values are a user's samples, or those of a plant at quadrature nodes. A search may
run on a few hundred of them, and only its winner descend on all, so that time and
memory grow linearly with their number.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core import limits
from .._core.errors import InputError
from .._core.statespace import StateSpace
from .._numerics.stacks import Weights
from . import starts
from .circle import Circle, even_units
from .criterion import STIFFNESS, Ceiling, PowerNorm
from .interpolation import infeasible_error
from .levenberg_marquardt import descend_from
from .multistart import best_solution
from .output_normal import OutputNormalPair
from .regression import Problem, Solution, regress
from .samples import Samples

# A model's peak gain stays under this many times that of a user's samples, and is
# pushed back from the second figure on. Less would blunt true peaks that are narrower
# than the samples' spacing.
SAMPLED_GAIN, _GUARDED_GAIN = 3.0, 2.85
# The samples of a search: at least this many, and this many for each pole of a channel.
_SEARCHED, _FOR_EACH_POLE = 400, 10
# With more entries than this in B and C, steps are slow, and few starts are tried. With
# twice as many, a start is not even improved before it is chosen.
_LARGE = 700


class Bound(NamedTuple):
    """The gain of the model less `centre` times the identity is to stay under `limit`,
    which is a number, or one for each channel."""

    limit: np.ndarray | float
    centre: float = 0.0
    stiffness: float = STIFFNESS

    def ceiling(self, circle: Circle, gain: float) -> Ceiling:
        """The bound in the terms of a fit."""
        ceiling = circle.ceiling(self.limit, gain, self.centre)
        return ceiling._replace(stiffness=self.stiffness)


class Fitted(NamedTuple):
    """A problem on the circle, a solution of it, and the gain that scales both."""

    circle: Circle
    problem: Problem
    solution: Solution
    gain: float

    @property
    def model(self) -> StateSpace:
        """The solution in the plant's own terms."""
        return self.circle.model(self.solution, self.gain)


@dataclasses.dataclass(frozen=True, eq=False)
class FrequencyFit:
    """What is to be fitted, and under which conditions.

    Attributes:
        circle: The way to the terms of the fit and back.
        frequencies: On the warped axis.
        values: The plant's, less any D that the circle keeps.
        weights: Those of the error at each frequency.
        bounds: On the model's gain.
        shares: How much of a sum of squares each value stands for; all alike if None.
        power: The p of the norm, which is of each entry if the weights have those.
        exact: Warped frequencies, and the Taylor coefficients that models have there.
        symmetric: Whether models equal their transposes.
    """

    circle: Circle
    frequencies: np.ndarray
    values: np.ndarray
    weights: Weights
    bounds: tuple[Bound, ...]
    shares: np.ndarray | None = None
    power: float = 2.0
    exact: tuple[np.ndarray, Sequence[np.ndarray]] | None = None
    symmetric: bool = False

    @property
    def channels(self) -> int:
        """The number of inputs and outputs together."""
        return sum(self.circle.units.shape)

    @property
    def ports(self) -> int:
        """The lesser of the numbers of inputs and of outputs."""
        return min(self.circle.units.shape)

    @property
    def most_states(self) -> int:
        """The highest order whose parameters the samples outnumber."""
        equations = (
            2 * len(self.values) - np.sum(self.frequencies == 0) - 1
        ) * self.circle.units.size
        return min(
            int(equations) // self.channels,
            limits.MAX_FIT // self.channels,
            limits.MAX_ORDER,
        )

    def require(self, order: int) -> None:
        """Refuse an order that the samples do not fix, or that is too large to fit."""
        what, remedy = (
            "entries of B and C",
            "Ask for fewer states, or choose some ports.",
        )
        limits.check_limit(order * self.channels, limits.MAX_FIT, what, remedy)
        if order > self.most_states:
            raise InputError(
                f"{len(self.values)} samples are too few for order {order}: they fix "
                f"at most {self.most_states} states. Ask for fewer, or give more "
                "samples."
            )

    def part(self, kept: np.ndarray) -> "FrequencyFit":
        """The fit to some of the samples, which then count alike."""
        weights = (x if x is None or len(x) == 1 else x[kept] for x in self.weights)
        return dataclasses.replace(
            self,
            frequencies=self.frequencies[kept],
            values=self.values[kept],
            weights=Weights(*weights),
            shares=None,
        )

    def thinned(self, order: int) -> "FrequencyFit":
        """The fit to enough samples for a search at this order, spread by number and
        along the path of the response. Quadrature nodes are left as they are."""
        size = len(self.values)
        count = max(_SEARCHED, _FOR_EACH_POLE * order // self.ports)
        if size <= 1.3 * count or self.shares is not None:
            return self
        path = self.values
        if self.weights.left is self.weights.right is None:
            path = np.asarray(self.weights(path))
        steps = np.linalg.norm(np.gradient(path, axis=0), axis=(1, 2))
        density = np.minimum(count / 2 * (1 / size + steps / (steps.sum() or 1.0)), 1.0)
        kept = np.flatnonzero(np.diff(np.cumsum(density).astype(int), prepend=-1))
        kept = np.union1d(kept, [size - 1])
        return dataclasses.replace(self.part(kept), shares=np.gradient(kept))

    def problem(self) -> tuple[Problem, float]:
        """The problem on the circle, and the gain that was divided out of it."""
        circle, shares = self.circle, self.shares
        if shares is None or self.power > 2:
            shares = np.ones(len(self.values))
        samples, gain = circle.samples(
            self.frequencies, self.values, self.weights, shares
        )
        ceilings = tuple(bound.ceiling(circle, gain) for bound in self.bounds)
        problem = Problem(
            samples,
            feedthrough=circle.free,
            exact=self.exact and circle.exact(*self.exact, gain),
            criterion=PowerNorm(self.power, self.weights.entry is not None, ceilings),
            symmetric=self.symmetric,
        )
        return problem, gain

    def steps(self, order: int) -> int:
        """The steps that one descent may take: fewer where each is slow."""
        entries = order * self.channels
        return 40 if entries <= _LARGE else 25 if entries <= 2 * _LARGE else 6

    def rough(
        self, order: int, below: Solution | None = None
    ) -> tuple[Solution, float]:
        """A quick fit by least squares with nothing imposed, and its relative error.

        `below` is such a fit of a lower order, or of the same on similar data.
        """
        problem = Problem(self.thinned(order).problem()[0].samples)
        data = problem.samples
        pairs, large = _by_common_poles(data, order), order * self.channels > _LARGE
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

    def search(self, order: int, hints: Sequence[OutputNormalPair]) -> Fitted:
        """The best of many descents on the thinned samples, from `hints` too."""
        problem, gain = self.thinned(order).problem()
        if (entries := order * self.channels) <= _LARGE:
            return Fitted(
                self.circle, problem, best_solution(problem, order, hints), gain
            )
        pairs = [self.rough(order)[0].pair, *hints]
        if improved := entries <= 2 * _LARGE:
            wide = self.rough(order + order // 6)[0]
            pairs.append(starts.truncated(problem.samples, wide, order))
        ends = (descend_from(problem, pair, 12 if improved else 0) for pair in pairs)
        best = min(filter(None, ends), key=lambda end: end.cost, default=None)
        if best is None:
            raise infeasible_error()
        return Fitted(self.circle, problem, best, gain)

    def common_pole_starts(self, order: int) -> list[OutputNormalPair]:
        """For a matrix of channels, a start from poles that all of them share."""
        if order * self.channels > _LARGE:  # where `search` has it already
            return []
        return _by_common_poles(self.thinned(order).problem()[0].samples, order)

    def finished(self, pair: OutputNormalPair) -> StateSpace:
        """The end of a descent on all the samples, with nothing to be met exactly."""
        problem, gain = self.problem()
        end = descend_from(problem, pair, steps=40)
        if end is None:
            raise infeasible_error()
        return self.circle.model(end, gain)


def fit_to_samples(
    like: StateSpace,
    frequencies: np.ndarray,
    values: np.ndarray,
    weights: Weights = Weights(),  # noqa: B008
    peak_gain: float | None = None,
) -> FrequencyFit:
    """The fit to a user's samples, in which D is free.

    `like` has their channels and time step, and `peak_gain` is that of all the samples,
    if these are only some.
    """
    units = even_units(weights, like.D.shape)
    inner = frequencies[(frequencies > 0) & (frequencies < 1e15)]
    circle = Circle(like, float(np.median(inner)) if len(inner) else 1.0, units, True)
    bounds = [Bound(_GUARDED_GAIN * (peak_gain or largest_gain(values)))]
    if weights.entry is not None:  # a weak channel has a bound of its own
        bounds.append(Bound(_GUARDED_GAIN * largest_gain(values / units) * units))
    return FrequencyFit(circle, frequencies, values, weights, tuple(bounds))


def largest_gain(values: np.ndarray) -> float:
    """The largest singular value of any of these matrices."""
    return float(np.linalg.norm(values, 2, axis=(1, 2)).max())


def _by_common_poles(samples: Samples, order: int) -> list[OutputNormalPair]:
    """The best of the starts whose residues have a rank of about 1, 2, 4 and so on."""
    ports, problem, best = min(samples.inputs, samples.outputs), Problem(samples), None
    for power in range(ports.bit_length() if ports > 1 else 0):
        if (count := min(order >> power, len(samples.blocks[0].z) // 3)) < 2:
            break
        pair = starts.from_common_poles(samples, count + 2, order + 2 + order // 4)
        if pair.order < order or (wide := regress(problem, pair)) is None:
            continue
        trial = regress(problem, starts.truncated(samples, wide, order))
        if best is not None and (trial is None or trial.cost > 4 * best.cost):
            break
        best = trial if best is None or (trial and trial.cost < best.cost) else best
    return [] if best is None else [best.pair]
