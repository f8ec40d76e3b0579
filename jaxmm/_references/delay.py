"""The search for the pure delay that leaves data easiest to model.

Records and frequency samples share it. Each supplies, as an `AbstractDelayFits`, a grid
of delays, its fit at a delay, and the gain that counts as significant. The search has
three steps:

1. The error of a fit has many minima in the delay, so rough fits on the grid come
   first. Bisection and then Brent's method refine the best of them.
2. More states than the plant needs would stand in for a part of the delay, so of
   several orders the lowest that does as well as any is taken.
3. To first order a feedthrough D stands in for a part of the delay too. So the fit is
   repeated with the other choice of D, and keeps a D only if that clearly helps.
"""

import abc
import math
from collections.abc import Iterable
from typing import NamedTuple

from .._fitting.regression import Solution

# No more orders are tried once this many in a row have been passed over, unless the
# squared error is still above the share `POOR_FIT`: a long delay hides from low orders.
_PATIENCE, POOR_FIT = 2, 0.5
# How far the delay may move when the choice of D changes, in spacings of the grid.
_FEEDTHROUGH_REACH = 2


class DelayedFit(NamedTuple):
    """A rough fit of the data less a delay."""

    delay: float
    cost: float  # the squared error, as a share of the energy of the data
    solution: Solution

    @property
    def order(self) -> int:
        """The number of states of the fit."""
        return self.solution.pair.order


class Grid(NamedTuple):
    """The delays at which the search starts."""

    delays: Iterable[float]
    spacing: float  # the distance between neighbours at which bisection ends
    longest: float  # no whole multiple of the spacing is tried beyond this


class Bracket(NamedTuple):
    """A range of delays in which to refine a fit."""

    start: DelayedFit
    low: float
    high: float


class AbstractDelayFits(abc.ABC):
    """Fits of one set of data at any delay, in a unit of time of their own choice.

    Attributes:
        feedthrough: Whether the fits have a D while the delay and the order are sought.
        brent_steps: The most fits that Brent's method may make in one bracket.
    """

    feedthrough: bool
    brent_steps: int

    @abc.abstractmethod
    def grid(self, order: int, known: float) -> Grid:
        """The delays to try first at this order. `known` is the best delay so far."""

    @abc.abstractmethod
    def brackets(self, ranked: list[DelayedFit], spacing: float) -> list[Bracket]:
        """Where to look between the grid's delays, given their fits, best first."""

    @abc.abstractmethod
    def resolution(self, feedthrough: bool) -> float:
        """How finely a fit with or without D fixes the delay, in spacings of the grid.

        If it is 1, only whole multiples of the spacing are tried.
        """

    @abc.abstractmethod
    def fit(self, order: int, delay: float) -> DelayedFit:
        """A rough fit from scratch."""

    @abc.abstractmethod
    def refit(self, start: DelayedFit, delay: float, feedthrough: bool) -> DelayedFit:
        """A closer fit, which starts from the poles of one at a nearby delay."""

    @abc.abstractmethod
    def is_better(self, richer: DelayedFit, plainer: DelayedFit) -> bool:
        """Whether a fit with more states, or with a delay for none, is worth that."""

    @abc.abstractmethod
    def needs_feedthrough(self, with_d: DelayedFit, without_d: DelayedFit) -> bool:
        """Whether the fit with a D is clearly the better of the two."""


def best_at_order(fits: AbstractDelayFits, order: int, grid: Grid) -> DelayedFit:
    """The fit of this order at its best delay, or at none if that does as well."""
    found = {delay: fits.fit(order, delay) for delay in sorted(grid.delays)}
    _bisect(fits, found, grid)
    ranked = sorted(found.values(), key=_cost)
    refined = [
        _best_within(fits, bracket, grid, fits.feedthrough)
        for bracket in fits.brackets(ranked, grid.spacing)
    ]
    best = min([ranked[0], *refined], key=_cost)
    if 0 in found and not fits.is_better(best, found[0]):
        return found[0]
    return best


def best_of_orders(
    fits: AbstractDelayFits, orders: Iterable[int], goal: float = 0.0
) -> DelayedFit:
    """The fit of the lowest order that does as well as any.

    The orders are tried as they come, rising or falling, until the squared error is
    under `goal` or further orders are of no use.
    """
    tried: list[DelayedFit] = []
    known, passed_over = 0.0, 0
    for order in orders:
        tried.append(best_at_order(fits, order, fits.grid(order, known)))
        best = _lowest_tying(fits, tried)
        known, passed_over = best.delay, 0 if best is tried[-1] else passed_over + 1
        if best.cost < goal or (passed_over >= _PATIENCE and best.cost < POOR_FIT):
            break
    return _lowest_tying(fits, tried)


def choose_feedthrough(
    fits: AbstractDelayFits, found: DelayedFit
) -> tuple[DelayedFit, bool]:
    """The fit with a D or without, each at its best delay, and whether it has one."""
    grid = fits.grid(found.order, found.delay)
    reach = _FEEDTHROUGH_REACH * grid.spacing
    bracket = Bracket(found, found.delay - reach, found.delay + reach)
    other = _best_within(fits, bracket, grid, not fits.feedthrough)
    with_d, without_d = (found, other) if fits.feedthrough else (other, found)
    if fits.needs_feedthrough(with_d, without_d):
        return with_d, True
    return without_d, False


def _cost(fit: DelayedFit) -> float:
    return fit.cost


def _lowest_tying(fits: AbstractDelayFits, tried: list[DelayedFit]) -> DelayedFit:
    """The fit of the lowest order on which no higher order improves."""

    def ties(fit: DelayedFit) -> bool:
        richer = (other for other in tried if other.order > fit.order)
        return not any(fits.is_better(other, fit) for other in richer)

    return min(filter(ties, tried), key=lambda fit: fit.order)


def _bisect(
    fits: AbstractDelayFits, found: dict[float, DelayedFit], grid: Grid
) -> None:
    """Add fits to `found` until its best has neighbours one spacing away."""
    spacing = grid.spacing

    def refit(delay: float) -> None:
        fit = fits.refit(min(found.values(), key=_cost), delay, fits.feedthrough)
        found[delay] = min(fit, found.get(delay, fit), key=_cost)

    def half(gap: float) -> float:
        return spacing * math.ceil(gap / spacing / 2)

    while True:
        centre = min(found.values(), key=_cost).delay
        refit(centre)
        # At an end of the grid, the gap reaches to about half or twice the delay.
        below = max((x for x in found if x < centre), default=centre / 2 - spacing)
        above = min((x for x in found if x > centre), default=2 * (centre + spacing))
        middles = (
            max(centre - half(centre - below), 0.0),
            min(centre + half(above - centre), grid.longest),
        )
        new = [x for x in middles if min(abs(x - y) for y in found) > spacing / 2]
        if not new:
            return
        for delay in new:
            refit(delay)


def _best_within(
    fits: AbstractDelayFits, bracket: Bracket, grid: Grid, feedthrough: bool
) -> DelayedFit:
    """The best fit in the bracket, by Brent's method or at whole spacings."""
    from scipy.optimize import minimize_scalar  # which is slow to import

    start, low, high = bracket.start, max(bracket.low, 0.0), bracket.high
    spacing, resolution = grid.spacing, fits.resolution(feedthrough)
    if resolution >= 1:
        last = int(min(high, grid.longest) / spacing)
        counts = range(math.ceil(low / spacing), last + 1)
        ends = (fits.refit(start, spacing * count, feedthrough) for count in counts)
        return min(ends, key=_cost)
    # Each fit starts from the best so far that has the same choice of D.
    met = [start] if feedthrough == fits.feedthrough else []

    def cost(delay: float) -> float:
        best = min(met, key=_cost, default=start)
        met.append(fits.refit(best, float(delay), feedthrough))
        return met[-1].cost

    options = {"xatol": resolution * spacing, "maxiter": fits.brent_steps}
    minimize_scalar(cost, bounds=(low, high), options=options)
    return min(met, key=_cost)
