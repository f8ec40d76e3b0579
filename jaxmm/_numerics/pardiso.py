"""PARDISO, the supernodal sparse solver of Intel's MKL, if that package is installed.

It orders by nested dissection, uses symmetry and runs on all cores. It is called
through its C interface, since the Python wrappers take no complex matrices. Indices of
`iparm` below count from 0, as in the C manual.
"""

import ctypes
import functools
import importlib.metadata
import weakref

import numpy as np
import scipy.sparse
from scipy.sparse import csc_array, csr_array

_FACTOR, _SOLVE, _RELEASE = 12, 33, -1
_OUT_OF_MEMORY = -2, -8, -9
# The matrix type, by whether it is (complex, symmetric).
_TYPES = {(False, False): 11, (False, True): -2, (True, False): 13, (True, True): 6}


@functools.cache
def _loaded() -> ctypes.CDLL | str | None:
    """MKL's runtime library, why it cannot be loaded, or None if it is absent."""
    try:
        for file in importlib.metadata.files("mkl") or ():
            if file.name.startswith(("libmkl_rt.so", "mkl_rt.")):
                return ctypes.CDLL(str(file.locate()))
    except importlib.metadata.PackageNotFoundError:
        return None
    except OSError as error:
        return str(error)
    return "the package lists no runtime library"


def library() -> ctypes.CDLL | None:
    """MKL's runtime library, or None if it is absent or cannot be loaded."""
    return None if isinstance(found := _loaded(), str) else found


def load_failure() -> str | None:
    """Why MKL cannot be loaded, if it is installed."""
    return found if isinstance(found := _loaded(), str) else None


def _integer_type(mkl: ctypes.CDLL) -> type[np.integer]:
    """The integers that MKL expects, which MKL_INTERFACE_LAYER may have widened."""
    mkl.MKL_Get_Max_Threads()  # The first call settles the layer.
    # An invalid layer sets nothing, and returns the current one. ILP64 is its bit 0.
    return np.int64 if max(mkl.MKL_Set_Interface_Layer(-1), 0) & 1 else np.int32


class Pardiso:
    """The factors of a square matrix, with the interface of SciPy's `SuperLU`.

    Pivots are chosen in advance, so the caller should check a residual.

    Raises:
        numpy.linalg.LinAlgError: If a pivot is too small.
        MemoryError: If the factors do not fit.
    """

    def __init__(self, mkl: ctypes.CDLL, matrix: csc_array, symmetric: bool) -> None:
        self._dtype, self.symmetric = matrix.dtype, symmetric
        rows = _upper_triangle(matrix) if symmetric else csr_array(matrix)
        rows.sum_duplicates()
        integer = _integer_type(mkl)
        self._iparm = iparm = np.zeros(64, integer)
        iparm[0] = iparm[34] = 1  # these settings hold, and indices count from 0
        iparm[1] = 2  # METIS
        iparm[9] = 16  # pivots below 1e-16 are replaced, and counted in iparm[13]
        iparm[10] = iparm[12] = not symmetric  # scaling, and weighted matching
        iparm[17] = -1  # count the entries of the factors
        iparm[20] = 1  # Bunch–Kaufman pivots, if symmetric
        iparm[33] = mkl.MKL_Get_Max_Threads()  # the same rounding in every run
        kind = _TYPES[matrix.dtype.kind == "c", symmetric]
        handle = np.zeros(64, np.int64)
        arrays = rows.data, rows.indptr.astype(integer), rows.indices.astype(integer)
        self._call = functools.partial(_call, mkl, handle, kind, arrays, iparm)
        nothing = np.zeros((0, 1), self._dtype)
        weakref.finalize(self, self._call, _RELEASE, nothing)
        self._call(_FACTOR, nothing)
        if iparm[13]:
            raise np.linalg.LinAlgError("A pivot is too small.")
        # The count is unsigned, and of one triangle if the matrix is symmetric.
        self.stored = int(iparm.view(f"u{iparm.itemsize}")[17])
        self.nnz = self.stored * (1 + symmetric)

    def refine(self) -> None:
        """Follow each solve by up to four steps of iterative refinement."""
        self._iparm[7] = 4

    def solve(self, rhs: np.ndarray, trans: str = "N") -> np.ndarray:
        """matrix⁻¹ · rhs, or matrix⁻ᵀ · rhs if `trans` is "T"."""
        self._iparm[11] = 2 * (trans == "T" and not self.symmetric)
        columns = np.asfortranarray(rhs.reshape(len(rhs), -1), self._dtype)
        return self._call(_SOLVE, columns).reshape(rhs.shape)


def _upper_triangle(matrix: csc_array) -> csr_array:
    """With every diagonal entry stored, even a zero, as PARDISO requires."""
    above, diagonal = scipy.sparse.triu(matrix, 1), matrix.diagonal()
    indices = [
        np.append(one, np.arange(len(diagonal))) for one in (above.row, above.col)
    ]
    return csr_array((np.append(above.data, diagonal), indices), matrix.shape)


def _call(
    mkl: ctypes.CDLL,
    handle: np.ndarray,
    kind: int,
    arrays: tuple[np.ndarray, ...],
    iparm: np.ndarray,
    phase: int,
    rhs: np.ndarray,
) -> np.ndarray:
    size, solution = len(arrays[1]) - 1, np.zeros_like(rhs)
    one, kinds, phases, sizes, columns, silent, error = (
        np.array([value], iparm.dtype)
        for value in (1, kind, phase, size, rhs.shape[1], 0, 0)
    )
    permutation = np.zeros(size, iparm.dtype)
    arguments = handle, one, one, kinds, phases, sizes, *arrays, permutation, columns
    arguments += iparm, silent, rhs, solution, error
    mkl.pardiso(*(ctypes.c_void_p(array.ctypes.data) for array in arguments))
    if error[0] in _OUT_OF_MEMORY:
        raise MemoryError
    if error[0] and phase != _RELEASE:
        raise np.linalg.LinAlgError(f"PARDISO failed with error {error[0]}.")
    return solution
