"""The best B and D of a pair under ceilings that must hold exactly.

That problem is convex. Each singular value that passes a ceiling gives a tangent plane,
and the least squares within the planes so far is a least-distance problem (Kelley's
cutting planes; Lawson and Hanson).
"""

import numpy as np
import scipy.optimize

from .criterion import Ceiling, misfit_of
from .grams import Term, regressors
from .least_squares import factor_within
from .output_normal import OutputNormalPair
from .regression import Problem, Solution, allowed_gains
from .samples import Block, Weight


def _least_squares(
    problem: Problem,
    pair: OutputNormalPair,
    allowed: np.ndarray | None,
    current: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """In the `allowed` combinations of the gains, the moves that each add a unit to the
    squared error, and the gains of least error."""
    if problem.samples.graded:
        factor = factor_within(problem.rows(pair), allowed, 0.0, current)
        root = np.linalg.inv(factor[:-1, :-1])
        return root, root @ factor[:-1, -1]
    [block] = problem.samples.blocks
    matrix = problem.gram(block, pair.responses(block.z))
    count = len(matrix) - 1
    # What the samples leave open stays near where it is, and does not go to zero.
    pull = np.hstack([np.eye(count), current[:count, None]])
    matrix += 1e-12 * np.trace(matrix[:-1, :-1]) / count * pull.T @ pull
    matrix = matrix if allowed is None else allowed.T @ matrix @ allowed
    values, vectors = np.linalg.eigh(matrix[:-1, :-1])
    root = vectors / np.sqrt(np.maximum(values, 1e-15 * values.max(initial=0)))
    return root, root @ (root.T @ matrix[:-1, -1])


class Cuts:
    """The planes for one pair. `solution` is the best model within them."""

    def __init__(self, problem: Problem, solution: Solution, nearest: bool) -> None:
        """If `nearest`, the samples of `solution` are fitted in place of the data."""
        [block], pair = problem.samples.blocks, solution.pair
        if nearest:
            block = block._replace(y=block.y - misfit_of(solution, block))
        allowed = allowed_gains(problem, pair)
        current = np.append(solution.B.T, solution.D.T)
        alone = problem._replace(samples=problem.samples._replace(blocks=(block,)))
        root, best = _least_squares(alone, pair, allowed, current)
        if allowed is None:
            self._free, self._moves = best, root
        else:
            self._free = allowed[:-1] @ np.append(best, -1.0)
            self._moves = allowed[:-1, :-1] @ root
        self._planes = np.zeros((0, len(root) + 1))
        self._problem, self.solution, self._longest = problem, solution, 0.0

    def add(self, ceiling: Ceiling, z: np.ndarray, margins: np.ndarray) -> None:
        """Planes for the singular values at `z` that are within `margins` of 1."""
        block = ceiling.block(z)
        weighted = block.weighted(misfit_of(self.solution, block))
        U, sigma, Vh = np.linalg.svd(np.moveaxis(weighted, -1, 0), full_matrices=False)
        band, index = np.nonzero(sigma > 1 - 2 * margins[:, None])
        left = (U[band, :, index].conj() * ceiling.rows).T[None]
        u, y = (
            np.einsum("skb,bk->sb", x[..., band], Vh[band, index].conj())[:, None]
            for x in block[1:3]
        )
        along = Block(z[band], u, y, Weight(left))
        terms: list[Term] = self._problem.terms(
            along, self.solution.pair.responses(along.z)
        )
        rows = regressors(along.weight, terms, along.y)[:, ::2]
        # The value is rows[-1] − gains · rows[:-1], and must stay under 1.
        slack = 1 - margins[band] - rows[-1] + self._free @ rows[:-1]
        planes = np.column_stack([rows[:-1].T @ self._moves, -slack])
        lengths = np.linalg.norm(planes[:, :-1], axis=1, keepdims=True)
        # Where the model cannot move, as at an exact sample, a plane is only rounding.
        usual = (
            np.linalg.norm(self._moves)
            * np.abs(ceiling.rows).max()
            * np.abs(u).max(initial=0)
        )
        self._longest = max(self._longest, lengths.max(initial=0))
        movable = lengths[:, 0] > 1e-9 * max(self._longest, 1e-3 * usual)
        self._planes = np.vstack([self._planes, planes[movable] / lengths[movable]])

    def solve(self) -> bool:
        """Move `solution` within the planes; False if they leave no room."""
        planes, step = self._planes, np.zeros(self._moves.shape[1])
        if (size := planes[:, -1].max(initial=0)) > 0:
            matrix = np.vstack([planes[:, :-1].T, planes[:, -1] / size])
            target = np.eye(len(matrix))[-1]
            try:
                weights = scipy.optimize.nnls(
                    matrix, target, maxiter=30 * sum(matrix.shape)
                )[0]
            except RuntimeError:
                return False
            residual = matrix @ weights - target
            if not -residual[-1] > 1e-14:
                return False
            step = -size * residual[:-1] / residual[-1]
            recent = np.arange(len(planes)) >= len(planes) - 2 * len(step) - 200
            self._planes = planes[(weights > 0) | recent]
        B, D = self._problem.matrices(self._free + self._moves @ step)
        self.solution = self.solution._replace(B=B, D=D)
        return True
