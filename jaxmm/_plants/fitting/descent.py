"""Levenberg–Marquardt on the pair, with B, D and the initial states solved linearly."""

from collections.abc import Iterator

import numpy as np

from .pairs import Pair, normal_pair
from .regression import (
    EXACT,
    Problem,
    Solution,
    Weights,
    eliminate,
    gram,
    prices,
    products,
    regress,
    responses,
    without_transients,
)


def _grams(problem: Problem, solution: Solution) -> Iterator[np.ndarray]:
    """For each experiment, the Gram matrix of the Jacobian and the residual."""
    pair, spectrum = solution.pair, problem.spectrum
    into_state, into_output = np.vsplit(pair.complement(), [pair.order])
    for block, states in zip(spectrum.blocks, solution.states(spectrum), strict=True):
        response = responses(pair, block)
        # A step X adds Θ X x to the output; Θ is the all-pass that completes the pair.
        all_pass = np.tensordot(into_state.T, response, 1) + into_output.T[..., None]
        slopes = products(all_pass, states)
        yield gram(
            problem, block, response, slopes, solution.residual(block, states)[None]
        )


def _quadratic_model(
    problem: Problem, solution: Solution, weights: Weights
) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss–Newton matrix and the downhill gradient in the pair's coordinates."""
    pair, ripple, B = solution.pair, solution.ripple, solution.B
    matrix = without_transients(problem, pair.order, _grams(problem, solution))[0]
    form = prices(problem, pair.order, ripple, weights)
    count = len(form)
    gains = np.append(B.T, solution.D.T)[:count]
    matrix[:count, :count] += form
    matrix[:count, -1] -= form @ gains
    if ripple is not None:
        M, slopes = ripple.matrix, ripple.slopes(pair)
        driven, idle = slopes @ B, slopes.reshape(len(slopes), -1)
        cross = (M.T @ driven).transpose(2, 1, 0).reshape(B.size, -1)
        driven = driven.reshape(len(slopes), -1)
        matrix[: B.size, count:-1] += weights.ripple * cross
        matrix[count:-1, : B.size] += weights.ripple * cross.T
        for price, rows, value in (
            (weights.ripple, driven, M @ B),
            (weights.idle, idle, M),
        ):
            matrix[count:-1, count:-1] += price * rows @ rows.T
            matrix[count:-1, -1] -= price * rows @ value.ravel()
    reduced = eliminate(matrix, count)[0]
    return reduced[:-1, :-1], reduced[:-1, -1]


def descend(
    problem: Problem, solution: Solution, steps: int, tolerance: float = 1e-4
) -> Solution:
    """Descend until two steps in a row each gain less than `tolerance` of the error."""
    damping, slow = solution.cost, 0
    for _ in range(steps):
        if slow == 2 or solution.cost < 10 * EXACT:
            break
        weights = solution.weights(problem.spectrum)
        merit = solution.cost + solution.penalty(weights)
        matrix, gradient = _quadratic_model(problem, solution, weights)
        values, vectors = np.linalg.eigh(matrix)
        values, along = np.abs(values), vectors.T @ gradient
        for attempt in range(10):
            step = vectors @ (along / (values + damping))
            trial = regress(problem, solution.pair.moved(step), weights)
            if trial and (gain := merit - trial.cost - trial.penalty(weights)) > 0:
                break
            damping *= 4 * 2**attempt
        else:
            break
        damping /= 5 if gain > 0.5 * step @ gradient else 1
        slow = slow + 1 if gain < tolerance * merit else 0
        solution = trial
    return solution


def descend_from(
    problem: Problem, pair: Pair, steps: int, tolerance: float = 1e-4
) -> Solution | None:
    """`descend` from a pair, or from a nearby one if the problem does not allow it."""
    start, rng = regress(problem, pair), np.random.default_rng(0)
    # A delay is a multiple pole at zero, which has no logarithm until it is scattered.
    for scatter in (0.0, *np.geomspace(1e-3, 0.3, 8)):
        if start is None:
            moved = pair.moved(scatter * rng.normal(size=pair.C.size))
            start = regress(problem, normal_pair(*moved, positive=True))
    return start and descend(problem, start, steps, tolerance)
