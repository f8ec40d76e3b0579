"""SciPy's sparse LU, with the scaling, ordering and error estimate that it lacks."""

import numpy as np
import scipy.sparse.linalg
from jaxtyping import Float, Inexact
from numpy.typing import ArrayLike
from scipy.sparse import csc_array

from . import EPS


def _power_of_two(values: np.ndarray) -> np.ndarray:
    return 2.0 ** np.round(np.log2(values))


def _or_one(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, 1.0)


def equalizers(
    matrix: csc_array | np.ndarray,
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " columns"]]:
    """Powers of two for the rows and the columns, which bring their sums near 1.

    This is Ruiz's equilibration, with few sweeps. They undo a choice of units, but to
    convergence they would make a convective operator symmetric, by huge factors.
    """
    sizes = abs(matrix)
    rows, columns = np.ones(sizes.shape[0]), np.ones(sizes.shape[1])
    for _ in range(30):
        across, down = rows * (sizes @ columns), columns * (sizes.T @ rows)
        rows, columns = rows / _or_one(across) ** 0.5, columns / _or_one(down) ** 0.5
    return _power_of_two(rows), _power_of_two(columns)


def solve_equilibrated(matrix: ArrayLike, rhs: np.ndarray) -> np.ndarray:
    """A dense solve, with pivots that do not depend on the units of the equations."""
    matrix = np.asarray(matrix)
    rows = equalizers(matrix)[0][:, None]
    return np.linalg.solve(rows * matrix, rows * rhs)


def scaled(matrix: csc_array, rows: np.ndarray, columns: np.ndarray) -> csc_array:
    """diag(rows) · matrix · diag(columns), in compressed columns."""
    result = csc_array(matrix, copy=True)
    result.data *= rows[result.indices] * np.repeat(columns, np.diff(result.indptr))
    return result


def _ordering(sizes: csc_array) -> dict[str, object]:
    """Options for `splu`, given the sizes of the entries.

    Minimum degree on A + Aᵀ halves the fill on a mesh, but only while pivots stay on
    the diagonal. COLAMD bounds the fill whatever rows are exchanged.
    """
    if np.all(sizes.diagonal() > 0.02 * sizes.sum(axis=0)):
        return {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0.01,
            "options": {"SymmetricMode": True},
        }
    return {"permc_spec": "COLAMD"}


class SparseLU:
    """The factors of a square sparse matrix.

    Args:
        matrix: The matrix, real or complex.
        terms: The summed sizes of the terms that formed each entry, to which its
            rounding is proportional.

    Raises:
        numpy.linalg.LinAlgError: If a pivot is exactly zero.
    """

    def __init__(self, matrix: csc_array, terms: csc_array) -> None:
        self._matrix, self.terms = matrix, terms
        self._rows = 1 / _power_of_two(_or_one(terms.sum(axis=1)))
        even = scaled(matrix, self._rows, np.ones(len(self._rows)))
        sizes = abs(even)
        # SuperLU prints to the terminal, or worse, if no pivot can exist.
        if not (sizes.sum(axis=0).all() and sizes.sum(axis=1).all()):
            raise np.linalg.LinAlgError("A row or a column is zero.")
        try:
            # By default supernodes are padded with zeros, which can triple the factors.
            self._factors = scipy.sparse.linalg.splu(
                even, relax=1, panel_size=8, **_ordering(sizes)
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

    def solve(
        self, rhs: Inexact[np.ndarray, "n *columns"], transposed: bool = False
    ) -> Inexact[np.ndarray, "n *columns"]:
        """matrix⁻¹ · rhs, or matrix⁻ᵀ · rhs, without conjugation."""
        if np.iscomplexobj(rhs) and self._matrix.dtype.kind != "c":
            real = self.solve(np.real(rhs), transposed)
            return real + 1j * self.solve(np.imag(rhs), transposed)
        if transposed:
            return (self._factors.solve(rhs, "T").T * self._rows).T
        return self._factors.solve((rhs.T * self._rows).T)

    def log_determinant(self) -> float:
        """log |det matrix|."""
        return float(np.log(np.abs(self._factors.U.diagonal()) / self._rows).sum())

    def sensitivity(self) -> float:
        """The relative change in a solution if each entry is rounded once more.

        Near 1, the matrix is singular to working precision. Unlike a condition number,
        this does not grow with the spread of the rows' sizes.
        """
        probes, signs = np.random.default_rng(0).normal(size=(2, len(self._rows), 3))
        rhs = probes / self._rows[:, None]
        with np.errstate(all="ignore"):
            solution = self.solve(rhs)
            rounding = EPS * signs * (self.terms @ np.abs(solution))
            change = self.solve(rounding + (rhs - self._matrix @ solution))
            sensitivity = np.abs(change).max() / np.abs(solution).max()
        return float(sensitivity) if np.isfinite(sensitivity) else np.inf


def is_singular(matrix: csc_array | ArrayLike) -> bool:
    """Whether no scaling of rows and columns saves a matrix from being singular."""
    matrix = csc_array(matrix)
    matrix = scaled(matrix, *equalizers(matrix))
    try:
        return SparseLU(matrix, abs(matrix)).sensitivity() > 1e-3
    except np.linalg.LinAlgError:
        return True
