"""Sparse LU factors, with the scaling, ordering and error estimate that SciPy's lack.

They are SuperLU's, or PARDISO's where that is installed and the fill will be heavy.
A few dense rows and columns, as modal damping or a loop adds, are eliminated last.
"""

import numpy as np
import scipy.sparse.csgraph
import scipy.sparse.linalg
from jaxtyping import Float, Inexact
from numpy.typing import ArrayLike
from scipy.sparse import csc_array

from . import EPS, pardiso

# PARDISO's ordering takes longer than all of SuperLU's work, unless the matrix has
# separators of about this many unknowns: a cube of 25³, or a square of 500².
_WIDE = 450
# From this many entries in its factors, SuperLU takes over ten seconds for each.
_SLOW_ENTRIES = 5e7
# Other factors than SuperLU's are used if a solve has at most this backward error in
# every row. Stable ones reach 1e-14; less would call for refinement, which is slow.
_BACKWARD_ERROR = 1e-13
# A row or a column is dense if it has this many times √n entries, as COLAMD takes it.
# Up to the second number of them are a border, whose blocks are stored dense.
_DENSE, _MOST_BORDER = 10, 200

_PARDISO_ADVICE = (
    "On x86-64 Linux and Windows, PARDISO factors large meshes many times faster than "
    "SciPy, in less memory. Install it with: pip install mkl (in a clone of jaxmm: pip "
    'install ".[pardiso]").'
)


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


def is_symmetric(matrix: csc_array) -> bool:
    """Whether a matrix is exactly its transpose, without conjugation."""
    return not (matrix - matrix.T).count_nonzero()


def _has_wide_separators(sizes: csc_array) -> bool:
    """Judged by the levels of a breadth-first search, each of which is a separator."""
    if len(sizes.indptr) < 10 * _WIDE:
        return False

    def levels(start: np.intp) -> np.ndarray:
        found = scipy.sparse.csgraph.dijkstra(sizes, False, start, unweighted=True)
        return np.where(np.isfinite(found), found, -1).astype(int)

    # The second search starts where the first ended, at the rim of the graph.
    found = levels(np.argmax(levels(np.argmax(np.diff(sizes.indptr)))))
    return np.bincount(found[found >= 0]).max() >= _WIDE


def _superlu(matrix: csc_array) -> scipy.sparse.linalg.SuperLU:
    try:
        # By default supernodes are padded with zeros, which can triple the factors.
        return scipy.sparse.linalg.splu(
            matrix, relax=1, panel_size=8, **_ordering(abs(matrix))
        )
    except (RuntimeError, MemoryError, SystemError) as error:
        if "singular" in str(error):
            raise np.linalg.LinAlgError(str(error)) from None
        # The others are the forms that a failed allocation takes.
        raise _memory_error(matrix) from error


def _is_stable(factors: "pardiso.Pardiso | _Bordered", matrix: csc_array) -> bool:
    """Whether a solve with these factors has a small backward error in every row."""
    rhs = matrix @ np.random.default_rng(0).normal(size=len(matrix.indptr) - 1)
    solution = factors.solve(rhs)
    allowed = _BACKWARD_ERROR * (abs(matrix) @ abs(solution))
    return bool(np.all(abs(rhs - matrix @ solution) <= allowed))


class _Bordered:
    """The factors of a sparse block, and of its Schur complement in a dense border.

    SuperLU's time on the whole would grow with the square of its size.
    """

    def __init__(self, matrix: csc_array, border: np.ndarray) -> None:
        self._matrix, self._border = matrix, border
        upper, lower = (matrix[np.flatnonzero(x)] for x in (~border, border))
        block = csc_array(upper[:, ~border])
        self._inner = inner = SparseLU(block, abs(block))
        self._right = inner.solve(upper[:, border].toarray())
        self._below = lower[:, ~border].toarray()
        corner = lower[:, border].toarray() - self._below @ self._right
        self._inverse = np.linalg.inv(corner)
        self.note = inner.note
        self.nnz = inner.fill * len(self._right) + 2 * self._right.size

    def solve(self, rhs: np.ndarray, trans: str = "N") -> np.ndarray:
        """With a step of refinement, since no pivot is taken across the two parts."""
        matrix = self._matrix if trans == "N" else self._matrix.T
        solution = self._eliminated(rhs, trans)
        return solution + self._eliminated(rhs - matrix @ solution, trans)

    def log_determinant(self) -> float:
        """log |det matrix|."""
        return self._inner.log_determinant() - np.linalg.slogdet(self._inverse)[1]

    def _eliminated(self, rhs: np.ndarray, trans: str) -> np.ndarray:
        border = self._border
        if trans == "N":
            first = self._inner.solve(rhs[~border])
            last = self._inverse @ (rhs[border] - self._below @ first)
            first = first - self._right @ last
        else:
            last = self._inverse.T @ (rhs[border] - self._right.T @ rhs[~border])
            first = self._inner.solve(rhs[~border] - self._below.T @ last, True)
        solution = np.empty(rhs.shape, first.dtype)
        solution[~border], solution[border] = first, last
        return solution


def _bordered(matrix: csc_array) -> _Bordered | None:
    """None unless the matrix has a dense border, and its rest can be factored."""
    size = len(matrix.indptr) - 1
    counts = np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=size)
    border = np.maximum(*counts) > _DENSE * np.sqrt(size)
    if not 0 < border.sum() <= min(_MOST_BORDER, size // 10):
        return None
    try:
        with np.errstate(all="ignore"):
            factors = _Bordered(matrix, border)
            return factors if _is_stable(factors, matrix) else None
    except np.linalg.LinAlgError:
        return None


def _pardiso(
    matrix: csc_array, even: csc_array
) -> tuple[pardiso.Pardiso | None, str | None]:
    """The factors of `matrix` if it is symmetric, or else of `even`, its scaled form.

    They are None where SuperLU is to serve. If that is not for being the quicker, the
    second value is a note that says why.
    """
    mkl, failure = pardiso.library(), pardiso.load_failure()
    if not (mkl or failure) or not _has_wide_separators(abs(even)):
        return None, None
    if mkl is None:
        return None, _advice()
    symmetric = is_symmetric(matrix)
    matrix = matrix if symmetric else even
    try:
        factors = pardiso.Pardiso(mkl, matrix, symmetric)
        for _ in range(2):
            if _is_stable(factors, matrix):
                return factors, None
            factors.refine()
        reason = "Its solution left too large a residual."
    except np.linalg.LinAlgError as error:
        reason = str(error)
    except MemoryError:
        raise _memory_error(matrix) from None
    return None, (
        "PARDISO gave way to SciPy's SuperLU, which chooses its pivots as it goes and "
        f"takes more time and memory. {reason}"
    )


def _advice() -> str:
    """How to get PARDISO, for a user who is without it."""
    if (failure := pardiso.load_failure()) is None:
        return _PARDISO_ADVICE
    return (
        f"PARDISO is installed but cannot be loaded ({failure}), so SciPy's slower "
        "SuperLU is used. Install it again with: pip install --force-reinstall mkl"
    )


def _memory_error(matrix: csc_array) -> MemoryError:
    advice = "" if pardiso.library() else f" {_advice()}"
    return MemoryError(
        f"The LU factors of a sparse matrix of {len(matrix.indptr) - 1:,} rows do not "
        f"fit in memory. Use a coarser mesh.{advice}"
    )


class SparseLU:
    """The factors of a square sparse matrix.

    Args:
        matrix: The matrix, real or complex.
        terms: The summed sizes of the terms that formed each entry, to which its
            rounding is proportional.

    Attributes:
        note: Why PARDISO was not used where it would be much quicker, or None.

    Raises:
        numpy.linalg.LinAlgError: If a pivot is exactly zero.
        MemoryError: If the factors do not fit.
    """

    def __init__(self, matrix: csc_array, terms: csc_array) -> None:
        self._matrix, self.terms = matrix, terms
        self._rows = 1 / _power_of_two(_or_one(terms.sum(axis=1)))
        even = scaled(matrix, self._rows, np.ones(len(self._rows)))
        sizes = abs(even)
        # SuperLU prints to the terminal, or worse, if no pivot can exist.
        if not (sizes.sum(axis=0).all() and sizes.sum(axis=1).all()):
            raise np.linalg.LinAlgError("A row or a column is zero.")
        if bordered := _bordered(even):
            factors, self.note = bordered, bordered.note
        else:
            factors, self.note = _pardiso(matrix, even)
        self._factors = factors = factors or _superlu(even)
        # For each row: the entries that a solve reads, the memory, and the time of a
        # real factorization in that of reading one entry, fitted on squares and cubes.
        self.fill = factors.nnz / len(self._rows)
        if isinstance(factors, pardiso.Pardiso):
            stored = factors.stored / len(self._rows)
            self.bytes_per_row = 9 * stored
            self.work = 10_000 + 0.25 * self.fill * stored
            self._scales = np.ones(1) if factors.symmetric else self._rows
        else:
            self.bytes_per_row = 12 * self.fill
            self.work = self.fill * (65 + 0.35 * self.fill)
            self._scales = self._rows
            if factors.nnz > _SLOW_ENTRIES and not pardiso.library():
                self.note = _advice()

    def solve(
        self, rhs: Inexact[np.ndarray, "n *columns"], transposed: bool = False
    ) -> Inexact[np.ndarray, "n *columns"]:
        """matrix⁻¹ · rhs, or matrix⁻ᵀ · rhs, without conjugation."""
        if np.iscomplexobj(rhs) and self._matrix.dtype.kind != "c":
            real = self.solve(np.real(rhs), transposed)
            return real + 1j * self.solve(np.imag(rhs), transposed)
        if transposed:
            return (self._factors.solve(rhs, "T").T * self._scales).T
        return self._factors.solve((rhs.T * self._scales).T)

    def log_determinant(self) -> float:
        """log |det matrix|."""
        factors = self._factors
        if isinstance(factors, _Bordered):
            return factors.log_determinant() - float(np.log(self._rows).sum())
        if isinstance(factors, pardiso.Pardiso):  # whose pivots are of its own scaling
            factors = _superlu(
                scaled(self._matrix, self._rows, np.ones_like(self._rows))
            )
        return float(np.log(np.abs(factors.U.diagonal()) / self._rows).sum())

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


def factor_shifted(A: csc_array, E: csc_array, point: complex) -> SparseLU:
    """The factors of sE − A, in real arithmetic if s is real."""
    point = point if point.imag else point.real
    return SparseLU(point * E - A, abs(point) * abs(E) + abs(A))


def is_singular(matrix: csc_array | ArrayLike) -> bool:
    """Whether no scaling of rows and columns saves a matrix from being singular."""
    matrix = csc_array(matrix)
    matrix = scaled(matrix, *equalizers(matrix))
    try:
        return SparseLU(matrix, abs(matrix)).sensitivity() > 1e-3
    except np.linalg.LinAlgError:
        return True
