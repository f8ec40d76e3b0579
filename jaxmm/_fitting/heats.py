"""The multistart search under a `PowerNorm`."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import cast

from .criterion import PowerNorm
from .levenberg_marquardt import descend, descend_from
from .multistart import MultiStart
from .output_normal import OutputNormalPair
from .regression import Problem, Solution

# The p of the search for a peak, and of the rounds after it. The last leaves 0.1%.
SEARCH_POWER, POWERS = 8.0, (32.0, 64.0, 128.0, 256.0, 512.0, 1024.0)
# With more channels than this, steps in a p-norm are too dear for every start.
_FEW_CHANNELS = 4


def _distinct(ends: Iterable[Solution | None], count: int) -> list[Solution]:
    """The best few, one for each local minimum."""
    found: list[Solution] = []
    for end in sorted(filter(None, ends), key=lambda end: end.cost):
        if not found or end.cost > 1.002 * found[-1].cost:
            found.append(end)
    return found[:count]


def best_of_heats(
    problem: Problem, order: int, hints: Sequence[OutputNormalPair]
) -> Solution:
    """The best of many descents. For a peak they meet in heats of rising p, since a low
    p ranks them only roughly."""
    (samples, free, _, exact, _, symmetric), norm = (
        problem,
        cast(PowerNorm, problem.criterion),
    )
    dear = samples.inputs * samples.outputs > _FEW_CHANNELS
    first = dataclasses.replace(norm, power=2.0) if dear else norm
    search = MultiStart(
        samples, free, exact=exact, criterion=first, symmetric=symmetric
    )
    winner = search.best(order, hints)
    if norm.power == 2:
        return winner
    others = [] if dear else [x.pair for x in _distinct(search.leaders, 5)]
    ends = [descend_from(problem, x, 12) for x in (winner.pair, *others, *hints)]
    for factor, count in ((3, 2),) if dear else ((3, 6), (9, 3)):
        higher = dataclasses.replace(norm, power=factor * norm.power)
        heat = problem._replace(criterion=higher)
        ends = [
            descend(heat, end, 12 if dear else 25) for end in _distinct(ends, count)
        ]
    return (_distinct(ends, 1) or [winner])[0]
