"""The smallest order that meets a tolerance, by galloping and then bisection."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core import limits
from ..._core.algebra import schur_form
from ..._core.balancing import Balanced, balance
from ..._core.cache import kept
from ..._core.errors import ReductionError
from ..._core.statespace import StateSpace
from ..._references.reference import Reference
from ..problem import Candidate, Problem

# Orders on the reported curve of errors, where each is a quick search.
_CURVE_POINTS = 6
# States that add less than this to the relative H2 norm are rounding noise.
_EXACT = 1e-11
# Where two orders miss a tolerance by less than this share of it, a search that has a
# resolution makes it this many times coarser.
_FLAT, _COARSER = 0.025, 6


class Tolerance(NamedTuple):
    """The error that is to be met, and the highest order that is known to miss it."""

    error: float
    failing: int


class Orders(NamedTuple):
    """Where the search for an order starts, and the orders that could be the answer.

    Lower orders than the answer are tried until the curve has `on_curve` of them. With
    a `resolution`, the answer may be too high by that share of itself.
    """

    guess: int
    possible: range
    on_curve: int = 0
    resolution: float = 0.0


class AbstractReducer(abc.ABC):
    """Finds the models of least error in a problem's `norm`, with no start given."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abc.abstractmethod
    def __call__(self, order: int, tolerance: Tolerance | None = None) -> Candidate:
        """The best model of this order, or a smaller one that is exact. With a
        `tolerance`, the search may end once it is clear whether that is met."""

    def orders_for(self, tolerance: float) -> Orders:
        """By default, the order at which balanced truncation meets it is the guess."""
        reference = self.problem.reference
        tails, held = minimal(reference.stable).tails(), reference.kept_order
        guess = held + int(np.argmax(tails <= tolerance))
        return Orders(
            guess, possible_orders(reference, 0, len(tails) - 1), _CURVE_POINTS
        )


def minimal(plant: StateSpace) -> Balanced:
    """A stable plant's minimal balanced realization, in continuous time."""

    def build() -> Balanced:
        system = balance(schur_form(plant, continuous=True))
        return system.truncate(int(np.argmax(system.tails() <= _EXACT)))

    return kept(plant, "minimal", build)


def possible_orders(reference: Reference, fewest: int, most: int) -> range:
    """The orders of models whose stable part has from `fewest` to `most` states."""
    lowest = max(reference.kept_order + min(fewest, most), 1)
    highest = min(reference.kept_order + most, limits.MAX_ORDER)
    return range(lowest, max(highest, lowest) + 1)


def smallest_order(
    error_at: Callable[[int, Tolerance], float], tolerance: float, orders: Orders
) -> tuple[int, dict[int, float]]:
    """The first possible order whose error meets `tolerance`, and the errors seen.

    The error is taken to fall with the order. Steps double away from the guess until
    the answer is bracketed, and then halve.
    """
    curve: dict[int, float] = {}
    possible = orders.possible
    failing, meeting = possible.start - 1, possible.stop
    order, stride, gap = orders.guess, 1, 1
    while meeting - failing > (gap if meeting in possible else 1):
        order = min(max(order, failing + 1), meeting - 1)
        curve[order] = error_at(order, Tolerance(tolerance, failing))
        # Where further states only fit noise, it takes many to make a difference.
        misses = [curve[each] for each in sorted(curve) if curve[each] > tolerance][-2:]
        flat = len(misses) == 2 and max(misses) < (1 + _FLAT) * tolerance
        gap = max(int(orders.resolution * order * (_COARSER if flat else 1)), 1)
        stride = max(stride, 2 * gap if flat and gap > 1 else gap)
        if curve[order] <= tolerance:
            meeting, order = order, order - stride
        else:
            failing, order = order, order + stride
        stride *= 2
        if possible.start <= failing and meeting < possible.stop:
            order = (failing + meeting) // 2
    if meeting == possible.stop:
        best = min(curve, key=curve.__getitem__)
        raise ReductionError(
            f"No model meets the tolerance {tolerance:g}: the least error found is "
            f"{curve[best]:.3g}, at order {best}. Ask for a tolerance above that."
        )
    spaced = np.linspace(possible.start, meeting, orders.on_curve).round().astype(int)
    for order in set(spaced.tolist()) - set(curve):
        curve[order] = error_at(order, Tolerance(tolerance, failing))
    return min(order for order in curve if curve[order] <= tolerance), curve
