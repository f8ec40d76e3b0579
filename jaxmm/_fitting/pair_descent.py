"""The Levenberg–Marquardt method on the pair (A, C), after variable projection.

Each step solves (JᵀJ + damping) step = Jᵀ residual. J is Kaufman's approximation: the
derivative in the pair, less what a change in B, D and the transients could do as well.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .grams import (
    Term,
    by_band,
    gram,
    gram_factor,
    real_products,
    regressors,
    term_products,
)
from .least_squares import cholesky, complement, factor_within, solve_gram
from .levenberg_marquardt import Stepper, Trial, levenberg_marquardt
from .output_normal import OutputNormalPair, resolvent
from .regression import Multipliers, Problem, Solution, narrowed, regress
from .samples import EXACT, Block, Weight, combined
from .symmetry import gain_slopes, symmetric_gains


def _jacobian(
    problem: Problem, solution: Solution, block: Block, states: np.ndarray
) -> tuple[Weight | None, list[Term], np.ndarray]:
    """For one block: its weight, the Jacobian and the residual."""
    pair = solution.pair
    into_state, into_output = np.vsplit(pair.complement(), [pair.order])
    response, residual = pair.responses(block.z), solution.residual(block, states)
    # A step X adds Θ X x to the output; Θ is the all-pass that completes the pair.
    all_pass = combined(into_state.T, response) + into_output.T[..., None]
    return (
        block.weight,
        [*problem.terms(block, response), Term(all_pass, states)],
        residual,
    )


def _by_inputs(
    problem: Problem, solution: Solution, ridge: float, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`_quadratic_model` where the inputs share the regressors `rows`, so that B and D
    are eliminated for all of them by one small factor."""
    [block], [states] = problem.samples.blocks, solution.states(problem.samples)
    _, (*_, (all_pass, _)), residual = _jacobian(problem, solution, block, states)
    all_pass = block.weighted(all_pass[:, :, None])[:, :, 0]
    residual, count = block.weighted(residual), solution.pair.C.size
    whitening = np.linalg.inv(cholesky(real_products(rows, rows), ridge))
    rows, gains = combined(whitening, rows), np.vstack([solution.B, solution.D])
    pulls = real_products(rows, residual.swapaxes(0, 1))
    pulls -= ridge * whitening @ gains[: len(rows)]
    overlaps = by_band(all_pass, rows).reshape(len(block.z), -1).T
    along = real_products(states.reshape(-1, len(block.z)), overlaps)
    along = along.reshape(*states.shape[:2], len(all_pass), -1).transpose(0, 2, 3, 1)
    along, own = along.reshape(count, -1), Term(all_pass, states)
    matrix = term_products(own, own, None).reshape(count, count) - along @ along.T
    seen = np.einsum("tqb,qkb->tkb", all_pass.conj(), residual)
    return matrix, real_products(states, seen).ravel() - along @ pulls.ravel()


def _allowed_changes(problem: Problem, solution: Solution) -> np.ndarray | None:
    """The `substitution` for the changes that the problem allows, if not all."""
    pair, B, allowed = solution.pair, solution.B, None
    others = pair.C.size + 1
    if problem.symmetric:
        basis = symmetric_gains(pair, problem.feedthrough)
        allowed = np.asarray(scipy.linalg.block_diag(basis, np.eye(others)))
        allowed[: B.size, -others:-1] = gain_slopes(pair, B)
    if problem.exact is None:
        return allowed

    def rows(block: Block) -> np.ndarray:
        states = resolvent(pair.A, block.z, combined(B, block.u))
        return regressors(*_jacobian(problem, solution, block, states))

    found = narrowed(allowed, problem.exact.rows(pair, rows), others)
    return allowed if found is None else found


def _quadratic_model(
    problem: Problem, solution: Solution, factors: Multipliers
) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss–Newton matrix and the downhill gradient in the pair's coordinates."""
    if (shared := problem.shared_regressors(solution.pair)) is not None:
        return _by_inputs(problem, solution, factors.ridge, shared)
    order, term, B = solution.pair.order, solution.term, solution.B
    blocks = zip(problem.samples.blocks, solution.states(problem.samples), strict=True)
    jacobians = (_jacobian(problem, solution, *each) for each in blocks)
    allowed, others = _allowed_changes(problem, solution), solution.pair.C.size + 1
    form = problem.penalty_form(order, term, factors)
    gains = np.append(B.T, solution.D.T)[: (count := len(form))]
    if problem.samples.graded:
        rows = np.hstack([gram_factor(*each) for each in jacobians])
        rest = factor_within(rows, allowed, factors.ridge, gains)[-others:, -others:]
        return rest[:, :-1].T @ rest[:, :-1], rest[:, :-1].T @ rest[:, -1]
    matrix = problem.without_transients(order, (gram(*x) for x in jacobians))[0]
    matrix[:count, :count] += form
    matrix[:count, -1] -= form @ gains
    if term is not None:
        M, slopes = term.matrix, term.slopes()
        driven = slopes @ B
        cross = factors.driven * (M.T @ driven).transpose(2, 1, 0).reshape(B.size, -1)
        matrix[: B.size, count:-1] += cross
        matrix[count:-1, : B.size] += cross.T
        terms = (factors.driven, driven, M @ B), (factors.undriven, slopes, M)
        for factor, slope, value in terms:
            slope = slope.reshape(len(slopes), -1)
            matrix[count:-1, count:-1] += factor * slope @ slope.T
            matrix[count:-1, -1] -= factor * slope @ value.ravel()
    matrix[-1, :-1] = matrix[:-1, -1]
    matrix = matrix if allowed is None else allowed.T @ matrix @ allowed
    reduced = complement(matrix, len(matrix) - others)
    return reduced[:-1, :-1], reduced[:-1, -1]


class _Local(NamedTuple):
    """A sum of squares, its Gauss–Newton matrix, and its gradient."""

    problem: Problem
    matrix: np.ndarray
    gradient: np.ndarray


def _models(
    problem: Problem, solution: Solution, factors: Multipliers
) -> Callable[[float], _Local]:
    """The model of the cost for each damping, which only a criterion's depends on."""
    if (criterion := problem.criterion) is None:
        only = _Local(problem, *_quadratic_model(problem, solution, factors))
        return lambda _: only
    about, made = criterion.about(problem.samples, solution), []

    def damped(damping: float) -> _Local:
        local = problem._replace(samples=about(damping))
        # In a sum of squares the damping only scales the matrix, so the first serves.
        if not (made and criterion.is_squares):
            none = [np.zeros(0)] * len(local.samples.blocks)
            made[:] = _quadratic_model(
                local, solution._replace(transients=none), factors
            )
        return _Local(local, *made)

    return damped


def _judged(problem: Problem, solution: Solution) -> Solution:
    """The solution with the cost that the problem gives it."""
    if problem.criterion is None:
        return solution
    return solution._replace(cost=problem.criterion.cost(problem.samples, solution))


def descend(
    problem: Problem,
    solution: Solution,
    steps: int,
    tolerance: float = 1e-4,
    goal: float = 0.0,
) -> Solution:
    """Descend until two steps in a row each gain less than `tolerance` of the error.

    With a `goal` for the cost, the descent ends there, and a step also counts as slow
    if the steps that are left would not get there at its pace.

    Under a criterion each step is on the sum of squares that models it. That holds
    only nearby, so the damping then acts on the change in the response too.
    """

    def linearized(now: Solution, left: int) -> Stepper[Solution] | None:
        if now.cost < max(10 * EXACT, goal):
            return None
        factors = now.multipliers(problem.samples)
        merit, local_model = now.penalized(factors), _models(problem, now, factors)

        def stepped(damping: float) -> Trial[Solution] | None:
            local, matrix, gradient = local_model(damping)
            step = solve_gram(matrix, gradient, damping)
            if not np.isfinite(step).all():
                return None
            if (trial := regress(local, now.pair.moved(step), factors)) is None:
                return None
            trial = _judged(problem, trial)
            if not (gain := merit - trial.penalized(factors)) > 0:
                return None
            too_slow = goal and trial.cost * (1 - gain / merit) ** (left / 2) > goal
            slow = bool(gain < tolerance * merit or too_slow)
            # The cost of a criterion may fall by many decades.
            rescale = min(4 * trial.cost / now.cost, 1) if problem.criterion else 1
            return Trial(trial, gain, float(step @ gradient), slow, rescale)

        return stepped

    start = _judged(problem, solution)
    return levenberg_marquardt(
        start, linearized, damping=start.cost, steps=steps, on_step=problem.on_step
    )


def descend_from(
    problem: Problem, pair: OutputNormalPair, steps: int, tolerance: float = 1e-4
) -> Solution | None:
    """`descend` from a pair, or from a nearby one if the problem does not allow it."""
    start, rng = regress(problem, pair), np.random.default_rng(0)
    # A multiple pole, such as a delay's, may be allowed only once it is scattered.
    for scatter in (0.0, *np.geomspace(1e-3, 0.3, 8)):
        if start is None and problem.penalty is not None:
            moved = pair.moved(scatter * rng.normal(size=pair.C.size))
            start = regress(problem, problem.penalty.repaired(moved))
    return start and descend(problem, start, steps, tolerance)
