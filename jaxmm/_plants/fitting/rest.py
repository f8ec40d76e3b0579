"""A start from rest, for records whose input is over almost as soon as they begin.

A blow or a step in the first samples leaves the same trace as an initial state, so the
poles are well determined and B is not. Rest settles it, if the data allow rest.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..record import Run
from .evidence import independent_count, is_better
from .regression import (
    Problem,
    Solution,
    eliminate,
    gram,
    responses,
    solve_gram,
    unpack,
)
from .spectrum import Spectrum, energy, transformed_length

# The share of the input's effect that an initial state cannot mimic, below which it is
# too little to go by.
_DISTINCT = 0.2
# A free initial state also absorbs what the order leaves out, so must win clearly.
_MARGIN = 1.1


def _power_series(A: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ weights[k] Aᵏ, in √k matrix products."""
    length = math.isqrt(len(weights)) + 1
    powers = [np.eye(len(A))]
    for _ in range(length):
        powers.append(powers[-1] @ A)
    rows = np.pad(weights, (0, -len(weights) % length)).reshape(-1, length)
    total = np.zeros_like(A)
    for term in np.tensordot(rows, powers[:-1], 1)[::-1]:
        total = total @ powers[-1] + term
    return total


def _from_rest(
    problem: Problem, free: Solution, grams: list[np.ndarray], inputs: list[np.ndarray]
) -> Solution:
    """The best B and D if each experiment starts from a zero state."""
    spectrum, order = problem.spectrum, free.pair.order
    count, A = len(grams[0]) - order, free.pair.A * spectrum.radius
    matrix, maps = np.zeros((count, count)), []
    for each, u in zip(grams, inputs, strict=True):
        # t is then minus the last state, which is linear in B.
        last = np.hstack([_power_series(A, channel[::-1]) for channel in u.T])
        maps.append(np.pad(-last / np.sqrt(len(u)), ((0, 0), (0, count - free.B.size))))
        tie = np.vstack([maps[-1], np.eye(count)])
        matrix += tie.T @ each @ tie
    gains = solve_gram(matrix[:-1, :-1], matrix[:-1, -1:])[:, 0]
    B, D = unpack(problem, order, gains)
    rest = free._replace(B=B, D=D, transients=[each[:, :-1] @ gains for each in maps])
    return rest._replace(
        cost=spectrum.floor + sum(map(energy, rest.residuals(spectrum)))
    )


def at_rest(spectrum: Spectrum, runs: Sequence[Run], free: Solution) -> Solution | None:
    """`free` refitted from rest, or None if that is not needed or does not fit."""
    problem, order = Problem(spectrum, bool(free.D.any())), free.pair.order
    grams = [
        gram(problem, b, responses(free.pair, b), b.y[None]) for b in spectrum.blocks
    ]
    gains = slice(order, order + free.B.size)
    whole = sum(np.diag(each)[gains] for each in grams)
    distinct = sum(np.diag(eliminate(each, order)[0])[: free.B.size] for each in grams)
    if np.all((distinct - _DISTINCT * whole).reshape(-1, order).sum(axis=1) > 0):
        return None
    # Before a blow the input sat where it sits after it; before a step, where it starts.
    # Where the data cannot tell which, the level nearer to zero is the likelier.
    levels = [[np.median(run.u, axis=0) for run in runs], [run.u[0] for run in runs]]
    count = independent_count(spectrum, free)
    for level in sorted(levels, key=lambda each: np.abs(each).sum()):
        inputs = [
            (run.u - before)[: transformed_length(len(run.u))]
            for run, before in zip(runs, level, strict=True)
        ]
        rest = _from_rest(problem, free, grams, inputs)
        if not is_better(_MARGIN * free.cost, rest.cost, order * len(runs), count):
            return rest
    return None
