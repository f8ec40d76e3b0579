"""Damping for the poles that a record is too short to tell from undamped ones."""

import numpy as np

from ..._core.schur import real_schur
from ..._fitting.output_normal import diagonal_blocks, output_normal
from ..._fitting.regression import Problem, Solution, regress
from ..._fitting.significance import effective_equations, is_better


def damped(problem: Problem, solution: Solution, length: int) -> Solution:
    """Damp each pole that outlasts `length` samples, unless the BIC speaks against it.

    A spare pair of poles tends to fit a sinusoid in the noise. Within the record that
    is harmless, but with next to no damping it dwarfs the rest of the response.
    """
    problem, limit = problem._replace(penalty=solution.penalty), np.exp(-4 / length)
    triangular, basis = real_schur(solution.pair.A)
    C, count = solution.pair.C @ basis, effective_equations(problem.samples, solution)
    for block, radius in diagonal_blocks(triangular):
        if radius > limit:
            block *= limit / radius
            trial = regress(problem, output_normal(triangular, C))
            if trial and not is_better(solution.cost, trial.cost, 2, count):
                solution = trial
            else:
                block *= radius / limit
    return solution
