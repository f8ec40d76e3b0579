"""Weighted values on the frequency axis, and the stable models that fit them.

The values are a user's samples, or those of a plant at quadrature nodes. A search may
run on a few hundred of them, and only its winner descend on all, so that time and
memory grow linearly with their number.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, cast

import numpy as np

from .._core import limits
from .._core.errors import InputError
from .._core.statespace import StateSpace
from .._numerics.stacks import Weights
from .circle import Circle, even_units
from .criterion import STIFFNESS, Ceiling, PowerNorm
from .interpolation import infeasible_error
from .multistart import best_near, best_solution
from .output_normal import OutputNormalPair
from .pair_descent import descend_from
from .regression import Problem, Solution
from .rough import RoughFit, RoughFits
from .samples import as_measured
from .significance import NEGLIGIBLE_ERROR

# By default a model's peak gain stays under this many times that of a user's samples.
# Less would blunt true peaks that are narrower than the samples' spacing.
SAMPLED_GAIN = 3.0
# It is pushed back from this share of the ceiling on.
_GUARDED = 0.95
# No ceiling is higher than this: a larger D would cancel the digits of the band.
_HIGHEST_GAIN = 1e8
# The default ceiling gives way where it raises the error by more than the first factor.
# From the second on, the user is told what it costs.
GIVES_WAY, NOTABLE_COST = 10.0, 3.0
# The circle's rate is within this factor of each end of the band, if the band allows.
# The circle resolves frequencies that are further away with that many fewer digits.
_REACH = 1e4
# The samples of a search: at least this many, and this many for each pole of a channel.
_SEARCHED, _FOR_EACH_POLE = 400, 10
# With more entries than this in B and C, steps are slow, and few starts are tried. With
# twice as many, a start is not even improved before it is chosen.
_LARGE = 700
# With up to this many entries steps are quick, so that a search may take many.
_SMALL = 128


class Bound(NamedTuple):
    """The gain of the model less `centre` times the identity is to stay under `limit`,
    which is a number, or one for each channel. The model is first divided by any
    `profile`, a positive function of the warped frequency."""

    limit: np.ndarray | float
    centre: float = 0.0
    stiffness: float = STIFFNESS
    profile: Callable[[np.ndarray], np.ndarray] | None = None

    def ceiling(self, circle: Circle, gain: float) -> Ceiling:
        """The bound in the terms of a fit."""
        ceiling = circle.ceiling(self.limit, gain, self.centre)
        if (profile := self.profile) is not None:
            ceiling = ceiling._replace(profile=lambda z: profile(circle.frequencies(z)))
        return ceiling._replace(stiffness=self.stiffness)


class Fitted(NamedTuple):
    """A problem on the circle, a solution of it, and the gain that scales both."""

    circle: Circle
    problem: Problem
    solution: Solution
    gain: float

    @property
    def error(self) -> float:
        """The relative error in the problem's own cost."""
        return float(np.sqrt(self.solution.cost / (self.problem.samples.energy or 1.0)))

    @property
    def model(self) -> StateSpace:
        """The solution in the plant's own terms."""
        return self.circle.model(self.solution, self.gain)


Watcher = Callable[[Fitted | None], None]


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
        sampled: Whether the values are a user's samples, and not those at nodes.
        default_ceiling: Whether the bounds are those that may give way.
        watcher: Told of each piece of work, with the model that it gave, if any.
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
    sampled: bool = False
    default_ceiling: bool = False
    watcher: Watcher | None = None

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

    def searched(self, order: int) -> int:
        """About how many samples a search at this order sees. Quadrature nodes are left
        as they are."""
        count, size = _SEARCHED, len(self.values)
        while count < _FOR_EACH_POLE * order / self.ports:
            count += count // 2
        return size if size <= 1.3 * count or not self.sampled else count

    def thinned(self, order: int) -> "FrequencyFit":
        """The fit to enough samples for a search at this order."""
        return self.thinned_to(self.searched(order))

    def thinned_to(self, count: int) -> "FrequencyFit":
        """The fit to about `count` samples, spread by number and along the path of the
        response."""
        if count >= (size := len(self.values)):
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
        if self.sampled:
            samples = as_measured(samples, shares)
        ceilings = tuple(bound.ceiling(circle, gain) for bound in self.bounds)
        problem = Problem(
            samples,
            feedthrough=circle.free,
            exact=self.exact and circle.exact(*self.exact, gain),
            criterion=PowerNorm(self.power, self.weights.entry is not None, ceilings),
            symmetric=self.symmetric,
        )
        if (watcher := self.watcher) is None:
            return problem, gain

        def on_step(solution: Solution) -> None:
            watcher(Fitted(circle, problem, solution, gain))

        return problem._replace(on_step=on_step), gain

    def is_small(self, order: int) -> bool:
        """Whether a thorough search at this order takes only a moment."""
        return order * self.channels <= _SMALL

    def steps(self, order: int) -> int:
        """The steps that one descent may take: fewer where each is slow."""
        entries = order * self.channels
        return 40 if entries <= _LARGE else 25 if entries <= 2 * _LARGE else 6

    @functools.cached_property
    def rough(self) -> RoughFits:
        """Quick fits by least squares, with nothing imposed."""
        fit = dataclasses.replace(self)  # a copy, or each would keep the other alive

        @functools.cache
        def plain(count: int) -> Problem:
            problem = fit.thinned_to(count).problem()[0]
            return Problem(problem.samples, on_step=problem.on_step)

        def count_work() -> None:
            if fit.watcher is not None:
                fit.watcher(None)

        return RoughFits(lambda order: plain(fit.searched(order)), count_work)

    def search(
        self, order: int, hints: Iterable[OutputNormalPair], quick: bool = False
    ) -> Fitted:
        """The best of some descents on the thinned samples, from `hints` too.

        For a user's samples the hints are to hold the starts of `rough`. Few others
        end lower, unless the fit is asked for more than least squares. If
        `quick`, the first hint is taken as it is.
        """
        problem, gain = self.thinned(order).problem()
        entries, plain = order * self.channels, self.power == 2 and self.exact is None

        if entries <= _LARGE and not (self.sampled and plain):
            best = best_solution(problem, order, list(hints))
        else:
            if not self.sampled:
                hints = [*hints, *self.rough.starts(order)]
            steps = 0 if entries > 2 * _LARGE else 3
            if quick and self.sampled:
                hints, steps = itertools.islice(hints, 1), 0
            trades = 3 if self.is_small(order) else 2 if entries <= _LARGE / 2 else 1
            best = best_near(problem, hints, steps, trades if steps else 0)
        return Fitted(self.circle, problem, best, gain)

    def rough_held(self, order: int) -> RoughFit:
        """The rough fit, brought under the ceiling on the gain if that is quick, and if
        a model of this order would be held to it."""
        free = self.rough.fit(order)
        if not (self.is_small(order) and self._passes_ceiling(order)):
            return free
        problem = dataclasses.replace(self.thinned(order), power=2.0).problem()[0]
        solution = best_near(problem, [free.solution.pair], steps=3, trades=0)
        error = float(np.sqrt(solution.cost / problem.samples.energy))
        gives_way = GIVES_WAY * free.error < error and self.may_give_way(order, error)
        return free if gives_way else RoughFit(solution, error)

    def may_give_way(self, order: int, error: float) -> bool:
        """Whether the data rise at an end of their band, as those of an integrator or
        an inductance do, and the default ceiling may be what leaves this `error`."""
        if not self.default_ceiling:
            return False
        gains = np.linalg.norm(self.values, 2, axis=(1, 2))
        few = max(len(gains) // 40, 1)
        ends = gains[: 2 * few], gains[: -2 * few - 1 : -1]
        if not any(end[:few].sum() > end[few:].sum() for end in ends):
            return False
        least = max(NOTABLE_COST * self.rough.fit(order).error, NEGLIGIBLE_ERROR)
        return error > least and self._passes_ceiling(order)

    def _passes_ceiling(self, order: int) -> bool:
        """Whether the rough fit does."""
        norm = cast(PowerNorm, self.thinned(order).problem()[0].criterion)
        return norm.is_passed(self.rough.fit(order).solution)

    def finished(self, pair: OutputNormalPair) -> Fitted:
        """The end of a descent on all the samples, with nothing to be met exactly."""
        problem, gain = self.problem()
        end = descend_from(problem, pair, steps=40)
        if end is None:
            raise infeasible_error()
        return Fitted(self.circle, problem, end, gain)


def fit_to_samples(
    like: StateSpace,
    frequencies: np.ndarray,
    values: np.ndarray,
    weights: Weights = Weights(),  # noqa: B008
    peak_gain: float | None = None,
    max_gain: float | None = None,
) -> FrequencyFit:
    """The fit to a user's samples, in which D is free.

    `like` has their channels and time step, and `peak_gain` is that of all the samples,
    if these are only some. The model's stays under `max_gain` times that, or under
    the default ceiling.
    """
    units = even_units(weights, like.D.shape)
    factor = min(max_gain or SAMPLED_GAIN, _HIGHEST_GAIN)
    circle = Circle(like, _rate(frequencies), units, True)
    bounds = [Bound(_GUARDED * factor * (peak_gain or largest_gain(values)))]
    if weights.entry is not None:  # a weak channel has a bound of its own
        bounds.append(Bound(_GUARDED * factor * largest_gain(values / units) * units))
    return FrequencyFit(
        circle,
        frequencies,
        values,
        weights,
        tuple(bounds),
        sampled=True,
        default_ceiling=max_gain is None,
    )


def _rate(frequencies: np.ndarray) -> float:
    """The median frequency, moved as far towards the band's middle as its ends need."""
    inner = frequencies[(frequencies > 0) & (frequencies < 1e15)]
    if not len(inner):
        return 1.0
    low, middle, high = inner[0], np.sqrt(inner[0] * inner[-1]), inner[-1]
    limits = min(high / _REACH, middle), max(low * _REACH, middle)
    return float(np.clip(np.median(inner), *limits))


def largest_gain(values: np.ndarray) -> float:
    """The largest singular value of any of these matrices."""
    return float(np.linalg.norm(values, 2, axis=(1, 2)).max())
