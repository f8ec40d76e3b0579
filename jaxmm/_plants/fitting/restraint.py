"""Take back what samples cannot justify: swings between them, ringing after them."""

import numpy as np
import scipy.linalg

from .descent import descend_from
from .evidence import independent_count, is_better
from .pairs import diagonal_blocks, normal_pair
from .regression import Problem, Solution, regress

# A calm model is preferred if its squared error is within this factor.
_CALM_WITHIN = 1.2


def calmed(problem: Problem, solution: Solution) -> Solution:
    """The solution under a high price on its ripple, whatever that costs in error."""
    problem = problem._replace(calm=0.3 * max(solution.cost, 1e-5))
    return descend_from(problem, solution.pair, 40) or solution


def calmed_if_cheap(problem: Problem, solution: Solution) -> Solution:
    """`calmed`, if the solution swings between samples and need not."""
    if not solution.swings:
        return solution
    calm = calmed(problem, solution)
    return calm if calm.cost < _CALM_WITHIN * solution.cost else solution


def damped(problem: Problem, solution: Solution) -> Solution:
    """The solution with no pole that outlasts the record, unless the data call for it.

    A spare pair of poles tends to fit a sinusoid in the noise. Within the record that
    is harmless, but with next to no damping it dwarfs the rest of the response.
    """
    spectrum = problem.spectrum
    limit = np.exp(-4 / spectrum.length)
    triangular, basis = scipy.linalg.schur(solution.pair.A)  # pyright: ignore[reportAssignmentType]
    C, count = solution.pair.C @ basis, independent_count(spectrum, solution)
    for block in diagonal_blocks(triangular):
        radius = abs(np.linalg.det(block)) ** (1 / len(block))
        if radius > limit:
            block *= limit / radius
            pair = normal_pair(triangular, C)
            trial = regress(problem._replace(calm=solution.calm), pair)
            if trial and not is_better(solution.cost, trial.cost, 2, count):
                solution = trial
            else:
                block *= radius / limit
    return solution
