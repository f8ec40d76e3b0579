"""The smallest order that meets a tolerance, by galloping and then bisection."""

from collections.abc import Callable

import numpy as np

from ..._core.errors import ReductionError

# Orders on the reported curve of errors, at least. Each is a search of its own.
_CURVE_POINTS = 6


def smallest_order(
    error_at: Callable[[int], float],
    tolerance: float,
    guess: int,
    orders: range,
    points: int = _CURVE_POINTS,
) -> tuple[int, dict[int, float]]:
    """The first of `orders` whose error meets `tolerance`, and the errors seen.

    The error is taken to fall with the order. Steps double away from `guess` until the
    answer is bracketed, then halve; lower orders then bring the curve to `points`.
    """
    curve: dict[int, float] = {}
    failing, meeting = orders.start - 1, orders.stop
    order, stride = guess, 1
    while meeting - failing > 1:
        order = min(max(order, failing + 1), meeting - 1)
        curve[order] = error_at(order)
        if curve[order] <= tolerance:
            meeting, order = order, order - stride
        else:
            failing, order = order, order + stride
        stride *= 2
        if orders.start <= failing and meeting < orders.stop:
            order = (failing + meeting) // 2
    if meeting == orders.stop:
        best = min(curve, key=curve.__getitem__)
        raise ReductionError(
            f"No model meets the tolerance {tolerance:g}: the least error found is "
            f"{curve[best]:.3g}, at order {best}. Ask for a tolerance above that."
        )
    spaced = np.linspace(orders.start, meeting, points).round().astype(int)
    curve |= {order: error_at(order) for order in set(spaced.tolist()) - set(curve)}
    return min(order for order in curve if curve[order] <= tolerance), curve
