"""Intersample ripple: what a continuous-time model does where no sample sees it.

The fit is of the sampled system, and the continuous-time model is its matrix logarithm.
Poles near the negative real axis make that model oscillate between the samples while it
passes through each. With R = √A and M = (R − I)(R + I)⁻¹, the step response halfway
between samples misses the chord by ‖M B‖ / 2 in all, so that is penalized.
"""

import numpy as np

from ..._core.errors import ReductionError
from ..._core.poles import ModalForm, diagonalize
from ..._core.schur import real_schur
from ..._fitting.levenberg_marquardt import descend_from
from ..._fitting.output_normal import OutputNormalPair, diagonal_blocks, output_normal
from ..._fitting.regression import AbstractPenalty, PenaltyMatrix, Problem, Solution
from ..._fitting.samples import energy

# The ripple may grow to the size of the response itself only if that lowers the squared
# error by this share. More would bias models whose modes are truly near Nyquist.
_MULTIPLIER = 0.01
# The ripple of states that no input drives counts by this much less. It only keeps such
# poles off the negative real axis, where they have no real logarithm.
_UNDRIVEN = 1e-3
# Past this size of M, rounding spoils the logarithm of A.
_LARGEST = 1e3
# A model without ripple is preferred if its squared error is within this factor.
_SMOOTH_WITHIN = 1.2


def _slopes(pair: OutputNormalPair, modes: ModalForm) -> np.ndarray:
    """M's derivatives by the Daleckii–Krein formula; `modes` is that of (A, I, I)."""
    (poles, inverse, vectors, *_), order = modes, pair.order
    roots = np.sqrt(poles)
    differences = 2 / (np.add.outer(roots, roots) * np.outer(roots + 1, roots + 1))
    moves = (inverse @ pair.complement()[:order]).T
    left = (vectors * moves[:, None]) @ differences
    slopes = (left[None] * vectors[:, None, None]).reshape(-1, order)
    return np.real(slopes @ inverse).reshape(-1, order, order)


class RipplePenalty(AbstractPenalty):
    """Allows only the sampling of a continuous-time model, and penalizes its ripple.

    `extra` is added to the multiplier, to suppress ripple whatever the error.
    """

    def __init__(self, extra: float = 0.0) -> None:
        self._extra = extra

    def at(self, pair: OutputNormalPair) -> PenaltyMatrix | None:
        modes = diagonalize(pair.A, np.eye(pair.order), np.eye(pair.order))
        negative = (np.imag(modes.poles) == 0) & (np.real(modes.poles) <= 0)
        if negative.any() or modes.condition > 1e12:
            return None
        roots = np.sqrt(modes.poles)
        M = np.real((modes.C * ((roots - 1) / (roots + 1))) @ modes.B)
        allowed = np.abs(M).max() < _LARGEST
        return PenaltyMatrix(M, lambda: _slopes(pair, modes)) if allowed else None

    def repaired(self, pair: OutputNormalPair) -> OutputNormalPair:
        A, basis = real_schur(pair.A)
        for index, (block, _) in enumerate(diagonal_blocks(A)):
            if len(block) == 1 and block[0, 0] < 1e-9:
                block[0, 0] = 0.2 + 0.3 / (1 + index)  # fast, positive and distinct
        return output_normal(A, pair.C @ basis)

    def multipliers(self, cost: float, gain: float) -> tuple[float, float]:
        multiplier = _MULTIPLIER * cost + self._extra
        return multiplier / max(gain, 1e-6), _UNDRIVEN * multiplier

    def infeasible_error(self) -> ReductionError:
        return ReductionError(
            "No continuous-time model of this order was found. Try another order, "
            "or a discrete-time model: method=jaxmm.Fit(discrete=True)."
        )


def has_ripple(solution: Solution) -> bool:
    """Whether the ripple is as large as the response itself."""
    term, B = solution.term, solution.B
    return term is not None and energy(term.matrix @ B) > 2 * energy(B)


def smoothed(problem: Problem, solution: Solution) -> Solution:
    """The solution refitted under a heavy penalty, whatever that costs in error."""
    penalty = RipplePenalty(0.3 * max(solution.cost, 1e-5))
    smooth = descend_from(problem._replace(penalty=penalty), solution.pair, 40)
    return smooth or solution


def without_needless_ripple(problem: Problem, solution: Solution) -> Solution:
    """`smoothed`, if the solution has ripple and does nearly as well without."""
    smooth = smoothed(problem, solution) if has_ripple(solution) else solution
    return smooth if smooth.cost < _SMOOTH_WITHIN * solution.cost else solution
