"""Linear least squares: by normal equations, and by QR where those lose too much."""

from typing import Any

import numpy as np
import scipy.linalg

# No regressor is taken to have less than this share of the strongest one's energy.
_WEAKEST = 1e-12

# LAPACK is called directly, since SciPy's checks cost more than a small solve does.
_lapack: Any = scipy.linalg.lapack


def cholesky(matrix: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
    """The lower factor of a Gram matrix, with `shift` added to its diagonal.

    The matrix may be singular, or indefinite by rounding: a share of its diagonal is
    added too, which grows until the factor exists. It is NaN if that never happens.
    """
    diagonal = np.abs(matrix.diagonal())
    diagonal = np.maximum(diagonal, _WEAKEST * diagonal.max(initial=0) + 1e-200)
    for share in (1e-13, 1e-10, 1e-7, 1e-4, 1e-1):
        shifted = np.array(matrix.T, order="F")
        np.fill_diagonal(shifted, matrix.diagonal() + shift + share * diagonal)
        factor, failed = _lapack.dpotrf(shifted, lower=True, overwrite_a=True)
        if not failed:
            return factor
    return np.full_like(matrix, np.nan)


def solve_gram(
    matrix: np.ndarray, right: np.ndarray, shift: np.ndarray | float = 0.0
) -> np.ndarray:
    """Solve normal equations that may be singular to rounding."""
    if not len(matrix):
        return right
    return _lapack.dpotrs(cholesky(matrix, shift), right, lower=True)[0]


def complement(matrix: np.ndarray, count: int) -> np.ndarray:
    """The Schur complement of a Gram matrix's first `count` regressors."""
    if count == 0:
        return matrix
    factor = cholesky(matrix[:count, :count])
    along = _lapack.dtrtrs(factor, matrix[count:, :count].T, lower=True)[0]
    return matrix[count:, count:] - along.T @ along


def eliminate(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """That `complement`, and the coefficients of the other regressors on those."""
    coefficients = solve_gram(matrix[:count, :count], matrix[:count, count:])
    return complement(matrix, count), coefficients


def triangular(rows: np.ndarray, damping: np.ndarray | None = None) -> np.ndarray:
    """The square, upper triangular R with Rᵀ R = rows rowsᵀ + diag(damping²).

    It costs several times what those inner products do, and keeps twice the digits.
    """
    below = np.diag(np.zeros(len(rows)) if damping is None else damping)
    # This routine is recursive, and several times as fast as NumPy's on a tall matrix.
    tall = np.hstack([rows, below]).T
    factored = _lapack.dgeqrt(min(len(rows), 32), tall, overwrite_a=True)[0]
    return np.triu(factored[: len(rows)])


def factor_within(
    rows: np.ndarray, allowed: np.ndarray | None, ridge: float, gains: np.ndarray
) -> np.ndarray:
    """The triangular factor of the `allowed` combinations of some rows, of which the
    first are for a change in `gains` and the last is the target. A ridge pulls the
    gains to zero."""
    count = len(gains)
    rounding = 1e-15 * np.linalg.norm(rows[:count], axis=1) + 1e-150
    pull = np.eye(len(rows), count) * np.hypot(np.sqrt(ridge), rounding)
    pull[-1] = -np.sqrt(ridge) * gains
    rows = np.hstack([rows, pull])
    return triangular(rows if allowed is None else allowed.T @ rows)
