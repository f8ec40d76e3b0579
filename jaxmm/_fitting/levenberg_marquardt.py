"""The Levenberg–Marquardt method on the pair (A, C), after variable projection.

Each step solves (JᵀJ + damping) step = Jᵀ residual. J is Kaufman's approximation: the
derivative in the pair, less what a change in B, D and the transients could do as well.
optimistix took 3 to 5 times as long, and 3 s to compile for each of the many orders.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .grams import Term, gram, regressors
from .output_normal import OutputNormalPair, resolvent
from .regression import (
    Multipliers,
    Problem,
    Solution,
    eliminate,
    narrowed,
    regress,
)
from .samples import EXACT, Block, Weight
from .symmetry import gain_slopes, symmetric_gains


def _jacobian(
    problem: Problem, solution: Solution, block: Block, states: np.ndarray
) -> tuple[Weight | None, list[Term], np.ndarray]:
    """For one block: its weight, the Jacobian and the residual."""
    pair = solution.pair
    into_state, into_output = np.vsplit(pair.complement(), [pair.order])
    response, residual = pair.responses(block.z), solution.residual(block, states)
    # A step X adds Θ X x to the output; Θ is the all-pass that completes the pair.
    all_pass = np.tensordot(into_state.T, response, 1) + into_output.T[..., None]
    return (
        block.weight,
        [*problem.terms(block, response), Term(all_pass, states)],
        residual,
    )


def _quadratic_model(
    problem: Problem, solution: Solution, factors: Multipliers
) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss–Newton matrix and the downhill gradient in the pair's coordinates."""
    order, term, B = solution.pair.order, solution.term, solution.B
    blocks = zip(problem.samples.blocks, solution.states(problem.samples), strict=True)
    jacobians = (_jacobian(problem, solution, *each) for each in blocks)
    matrix = problem.without_transients(order, (gram(*x) for x in jacobians))[0]
    form = problem.penalty_form(order, term, factors)
    count = len(form)
    matrix[:count, :count] += form
    matrix[:count, -1] -= form @ np.append(B.T, solution.D.T)[:count]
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
    allowed, others = None, len(matrix) - count
    if problem.symmetric:
        basis = symmetric_gains(solution.pair, problem.feedthrough)
        allowed = np.asarray(scipy.linalg.block_diag(basis, np.eye(others)))
        allowed[: B.size, -others:-1] = gain_slopes(solution.pair, B)
    if problem.exact is not None:

        def rows(block: Block) -> np.ndarray:
            states = resolvent(solution.pair.A, block.z, np.tensordot(B, block.u, 1))
            return regressors(*_jacobian(problem, solution, block, states))

        found = narrowed(allowed, problem.exact.rows(solution.pair, rows), others)
        allowed = allowed if found is None else found
    matrix = matrix if allowed is None else allowed.T @ matrix @ allowed
    reduced = eliminate(matrix, len(matrix) - others)[0]
    return reduced[:-1, :-1], reduced[:-1, -1]


class _Local(NamedTuple):
    """A sum of squares, its Gauss–Newton matrix diagonalized, and its gradient."""

    problem: Problem
    values: np.ndarray
    vectors: np.ndarray
    gradient: np.ndarray


def _models(
    problem: Problem, solution: Solution, factors: Multipliers
) -> Callable[[float], _Local]:
    """The model of the cost for each damping, which only a criterion's depends on."""

    def model(problem: Problem, solution: Solution) -> _Local:
        matrix, gradient = _quadratic_model(problem, solution, factors)
        values, vectors = np.linalg.eigh(matrix)
        return _Local(problem, np.abs(values), vectors, gradient)

    if problem.criterion is None:
        only = model(problem, solution)
        return lambda _: only
    about = problem.criterion.about(problem.samples, solution)

    def damped(damping: float) -> _Local:
        samples = about(damping)
        none = [np.zeros(0)] * len(samples.blocks)
        return model(
            problem._replace(samples=samples), solution._replace(transients=none)
        )

    return damped


def _judged(problem: Problem, solution: Solution) -> Solution:
    """The solution with the cost that the problem gives it."""
    if problem.criterion is None:
        return solution
    return solution._replace(cost=problem.criterion.cost(problem.samples, solution))


def descend(
    problem: Problem, solution: Solution, steps: int, tolerance: float = 1e-4
) -> Solution:
    """Descend until two steps in a row each gain less than `tolerance` of the error.

    Under a criterion each step is on the sum of squares that models it. That holds
    only nearby, so the damping then acts on the change in the response too.
    """
    solution = _judged(problem, solution)
    damping, slow = solution.cost, 0
    for _ in range(steps):
        if slow == 2 or solution.cost < 10 * EXACT:
            break
        factors = solution.multipliers(problem.samples)
        merit, local_model = (
            solution.penalized(factors),
            _models(problem, solution, factors),
        )
        for attempt in range(10):
            local, values, vectors, gradient = local_model(damping)
            step = vectors @ (vectors.T @ gradient / (values + damping))
            trial = regress(local, solution.pair.moved(step), factors)
            trial = trial and _judged(problem, trial)
            if trial and (gain := merit - trial.penalized(factors)) > 0:
                break
            damping *= 4 * 2**attempt
        else:
            break
        # Marquardt's rule: trust the quadratic model more if half its promise was kept.
        damping /= 5 if gain > 0.5 * step @ gradient else 1
        if problem.criterion is not None:  # whose cost may fall by many decades
            damping *= min(4 * trial.cost / solution.cost, 1)
        slow = slow + 1 if gain < tolerance * merit else 0
        solution = trial
    return solution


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
