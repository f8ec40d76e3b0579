"""The order that samples support, by the error on some that a fit has not seen."""

import numpy as np

from ..._fitting.criterion import misfit_of
from ..._fitting.regression import Solution
from .fitter import SampleFitter

# Held-out errors within this factor of each other, or below the floor, count as equal,
# and the lower order wins.
_TIE, _FLOOR = 1.1, 1e-6
# Orders grow by this factor, until this many in a row have brought no gain.
_GROWTH, _PATIENCE = 1.35, 3
# The share of the held-out samples that may be missed by any amount.
_WORST = 0.03
# The entries of B and C at which the search ends: each fit then takes many seconds.
_LARGEST = 1600


def held_out_order(fitter: SampleFitter) -> tuple[int, dict[int, float], Solution]:
    """The order, the held-out error at each one tried, and a rough fit of that order.

    Every fourth sample is held out. The ends are not, as no fit extrapolates.
    """
    index = np.arange(len(fitter.values))
    held = (index % 4 == 2) & (index < index[-1])
    fitter.require(1)
    if not held.any():
        return 1, {}, fitter.rough(1)[0]
    train, (test, test_gain) = fitter.part(~held), fitter.part(held).problem()
    most = max(min(train.most_states // 2, _LARGEST // sum(fitter.like.D.shape)), 1)
    errors, unseen, fits = dict[int, float](), dict[int, float](), dict[int, Solution]()
    [block], energy = test.samples.blocks, test.samples.energy or 1.0

    def error(order: int) -> float:
        """What orders are compared by. A peak one sample wide cannot be foreseen if
        that sample is held out, so the worst few are left out, and the fit's own error
        counts in their place."""
        if order not in errors:
            below = [fits[x] for x in sorted(fits) if x < order][-1:]
            fit, own = train.rough(order, *below)
            fits[order], ratio = fit, train.thinned(order)[1] / test_gain
            misfit = misfit_of(fit.scaled(ratio), block)
            squares = np.sort(np.sum(np.abs(block.weighted(misfit)) ** 2, axis=(0, 1)))
            unseen[order] = float(np.sqrt(squares.sum() / energy))
            usual = squares[: len(squares) - int(_WORST * len(squares))].sum() / energy
            errors[order] = float(np.sqrt(max(usual, own**2)))
        return errors[order]

    def ties(order: int) -> bool:
        return error(order) <= max(_TIE * min(errors.values()), _FLOOR)

    order, stalled, record = 1, 0, np.inf
    while error(order) > _FLOOR and order < most:
        gained = error(order) < record / _TIE
        stalled, record = (0, error(order)) if gained else (stalled + 1, record)
        # A long delay, or many ports, hide from low orders.
        if (
            stalled >= _PATIENCE
            and record < 0.2
            and order >= 4 * min(fitter.like.D.shape)
        ):
            break
        order = min(max(order + 1, round(_GROWTH * order)), most)
    order = min(filter(ties, list(errors)))
    failing = max((x for x in errors if x < order), default=0)
    while order - failing > max(1, order // 24):
        middle = (order + failing) // 2
        order, failing = (middle, failing) if ties(middle) else (order, middle)
    return order, dict(sorted(unseen.items())), fits[order]
