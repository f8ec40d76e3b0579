"""The order that data support.

A model's order is the lowest whose error on held-out data ties with the least, for
records and frequency samples alike. A record's reference is instead to hold every state
of which there is evidence, which the Bayesian information criterion tells.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import starts
from .criterion import misfit_of
from .frequency_fit import FrequencyFit
from .multistart import MultiStart
from .output_normal import OutputNormalPair
from .pair_descent import descend_from
from .regression import Problem, Solution
from .samples import Samples
from .significance import (
    NEGLIGIBLE_ERROR,
    POOR_ERROR,
    RESOLUTION,
    TIE,
    bic,
    effective_equations,
)

# The narrowest tie. Neighbouring errors are not independent, as Breiman's rule takes
# them.
_LEAST_TIE = 1.02
# Orders grow by this factor, until this many in a row have brought no gain.
_GROWTH, _PATIENCE = 1.35, 3
# One frequency sample in this many is held out, or else one in the second figure.
_EVERY, _SELDOM = 4, 12
# The share of the held-out frequency samples that may be missed by any amount.
_WORST = 0.03
# They do count if fewer states have foreseen all the samples this many times better.
_OVERFIT = 5.0
# The share of the equations in the samples that a model's parameters may take up. A
# line that is sampled four times to a turn of phase needs more than half.
_MOST_PARAMETERS = 0.85
# The entries of B and C at which that search ends: each fit then takes many seconds.
_MOST_ENTRIES = 2400
# The orders of a reference that are tried on the way up. The last bounds the result,
# since a step costs its square.
_ORDERS = 2, 4, 8, 16, 32, 64


def _growing_errors(
    error: Callable[[int], float], orders: range, surely: int
) -> dict[int, float]:
    """Errors at growing orders, until one is negligible or more states stop helping.

    Up to the order `surely`, a lack of gain is no reason to stop.
    """
    errors, order, stalled, least = {}, orders.start, 0, np.inf
    while True:
        errors[order] = error(order)
        if errors[order] < least / TIE:
            stalled, least = 0, errors[order]
        else:
            stalled += 1
        settled = stalled >= _PATIENCE and least < POOR_ERROR and order >= surely
        if errors[order] <= NEGLIGIBLE_ERROR or settled or order >= orders[-1]:
            return errors
        order = min(max(order + 1, round(_GROWTH * order)), orders[-1])


def lowest_tying_order(
    held_out: Callable[[int], tuple[float, np.ndarray]],
    most: int,
    surely: int,
    first: int = 1,
) -> int:
    """The lowest order whose held-out error ties with the least, to within 4%.

    `held_out` gives an order's error, and the squared misfit at each held-out sample.
    Orders below `first` are tried only if that one ties.
    """
    held_out, orders = functools.cache(held_out), range(first, most + 1)
    errors = _growing_errors(lambda x: held_out(x)[0], orders, surely)

    def ties(order: int) -> bool:
        errors[order] = held_out(order)[0]
        least, squares = held_out(min(errors, key=errors.__getitem__))
        spread = squares.std() / (2 * squares.mean() * np.sqrt(len(squares)) or 1.0)
        tie = np.clip(1 + spread, _LEAST_TIE, TIE)
        return bool(errors[order] <= max(tie * least, NEGLIGIBLE_ERROR))

    order = min(filter(ties, list(errors)))
    failing = max((each for each in errors if each < order), default=0)
    while order - failing > max(1, order // 24):
        middle = (order + failing) // 2
        order, failing = (middle, failing) if ties(middle) else (order, middle)
    return order


def most_states(fit: FrequencyFit) -> int:
    """The highest order that a search for the order tries on frequency samples."""
    supported = int(_MOST_PARAMETERS * fit.most_states)
    return max(min(supported, _MOST_ENTRIES // fit.channels), 1)


class HeldOutOrder(NamedTuple):
    """The order for frequency samples, and how it was chosen."""

    order: int
    errors: dict[int, float]  # on the held-out samples, at each order that was tried
    pair: OutputNormalPair  # that of a rough fit of the order
    every: int  # one sample in this many was held out


def held_out_order(fit: FrequencyFit) -> HeldOutOrder:
    """The lowest order that foresees samples which are held out as well as any does.

    Where the rest are too sparse for any order to, as a long line's may be, fewer are
    held out.
    """
    found = _held_out_order(fit, _EVERY)
    if found.errors.get(found.order, 0) > POOR_ERROR and len(fit.values) > 3 * _SELDOM:
        other = _held_out_order(fit, _SELDOM)
        if other.errors[other.order] < found.errors[found.order] / 2:
            return other
    return found


def _held_out_order(fit: FrequencyFit, every: int) -> HeldOutOrder:
    # The ends are not held out, as no fit extrapolates.
    index = np.arange(len(fit.values))
    held = (index % every == every // 2) & (index < index[-1])
    fit.require(1)
    if not held.any():
        return HeldOutOrder(1, {}, fit.rough.fit(1).solution.pair, every)
    train, (test, test_gain) = fit.part(~held), fit.part(held).problem()
    unseen, fits = dict[int, float](), dict[int, Solution]()
    [block], energy = test.samples.blocks, test.samples.energy or 1.0

    gain_at = functools.cache(lambda count: train.thinned_to(count).problem()[1])

    def error(order: int) -> tuple[float, np.ndarray]:
        """What orders are compared by. A peak one sample wide cannot be foreseen if
        that sample is held out, so the worst few are left out, and the fit's own error
        counts in their place."""
        fits[order], own = train.rough_held(order)
        gain = gain_at(train.searched(order))
        misfit = misfit_of(fits[order].scaled(gain / test_gain), block)
        squares = np.sort(np.sum(np.abs(block.weighted(misfit)) ** 2, axis=(0, 1)))
        unseen[order] = float(np.sqrt(squares.sum() / energy))
        usual = squares[: len(squares) - int(_WORST * len(squares))].sum() / energy
        lower = min((unseen[x] for x in unseen if x < order), default=np.inf)
        if unseen[order] > _OVERFIT * lower:
            return unseen[order], squares
        return float(np.sqrt(max(usual, own**2))), squares

    guess, most = train.rough.reach(NEGLIGIBLE_ERROR, most_states(train))
    first = 1 if train.is_small(guess) else guess // 2
    order = lowest_tying_order(error, most=most, surely=most, first=first)
    return HeldOutOrder(order, dict(sorted(unseen.items())), fits[order].pair, every)


def significant_pair(
    search: MultiStart, most: int, resolution: float
) -> OutputNormalPair:
    """A pair with every significant state, up to `most`.

    Rough fits of doubling order overshoot it, and backward elimination then removes
    states while the criterion improves. Adding one at a time would stop at the first
    weak mode. Squared errors that differ by less than `resolution` count as equal.
    """
    data = search.coarse

    def wins(trial: Solution, other: Solution, count: float) -> bool:
        scores = [_score(data, each, count, resolution) for each in (trial, other)]
        return scores[0] < scores[1]

    orders = [order for order in _ORDERS if order < most] + [min(most, _ORDERS[-1])]
    top, losses = search.rough(orders[0]), 0
    for order in orders[1:]:
        # A long delay hides from low orders, so a poor fit is no reason to stop.
        settled = losses >= 2 and top.cost < data.energy / 2
        if settled or top.cost < RESOLUTION + resolution:
            break
        trial = search.rough(order)
        losses = 0 if wins(trial, top, effective_equations(data, trial)) else losses + 1
        # An order that is too high as a whole may still hold one more true mode.
        top = trial if losses <= 1 and trial.cost < top.cost else top

    best, count, losses = top, effective_equations(data, top), 0
    while top.pair.order > 1 and losses < 3:
        order = top.pair.order - max(1, top.pair.order // 16 * 2)
        top = descend_from(Problem(data), starts.truncated(data, top, order), 2) or top
        best, losses = (top, 0) if wins(top, best, count) else (best, losses + 1)
    return best.pair


def _score(data: Samples, solution: Solution, count: float, resolution: float) -> float:
    transients = sum(len(block.u) - data.inputs for block in data.blocks)
    parameters = solution.pair.order * (data.inputs + data.outputs + transients)
    # With few equations each parameter buys more than the criterion allows for.
    correction = 0.75 / max(1 - 2 * parameters / data.equations, 0.1)
    return bic(solution.cost + resolution, correction * parameters, count)
