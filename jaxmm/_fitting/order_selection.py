"""The order that the samples give evidence of, by the BIC of `significance`.

Rough fits of doubling order overshoot it, and backward elimination then removes states
while the criterion improves. Adding one at a time would stop at the first weak mode.
"""

from . import starts
from .levenberg_marquardt import descend_from
from .multistart import MultiStart
from .output_normal import OutputNormalPair
from .regression import Problem, Solution
from .samples import Samples
from .significance import RESOLUTION, bic, effective_equations

# The orders tried on the way up. The last bounds the result: a step costs its square.
_ORDERS = 2, 4, 8, 16, 32, 64


def significant_pair(
    search: MultiStart, most: int, resolution: float
) -> OutputNormalPair:
    """A pair with every significant state, up to `most`.

    Squared errors that differ by less than `resolution` count as equal.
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
