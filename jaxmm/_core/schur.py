"""A dense system in triangular form: one cubic factorization, on the host, after which
its poles, responses, Gramians and distances to models are cheap."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from .arrays import Matrices


def equilibrate(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Matrices:
    """Rescale the states by powers of two, to undo a bad choice of units.

    B and C take part, since A alone says nothing of states that it does not couple.
    """
    size = np.abs(np.diag(A)).max(initial=0) or np.abs(A).max(initial=0) or 1.0
    for _ in range(2):
        joint = np.zeros((len(A) + 1, len(A) + 1))
        joint[:-1, :-1] = np.abs(A - np.diag(np.diag(A))) / size
        for edge, weights in ((joint[:-1, -1], B), (joint[-1, :-1], C.T)):
            edge[:] = np.abs(weights).max(axis=1)
            edge /= edge.max(initial=0) or 1.0
        # SciPy also casts the scales to integers, which extreme ones overflow.
        with np.errstate(invalid="ignore"):
            scales = scipy.linalg.matrix_balance(joint, permute=False, separate=True)[1]
        scale = scales[0][:-1] / scales[0][-1]
        A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
        size = np.abs(A).max(initial=0) or 1.0
    return A, B, C


def real_schur(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """T, upper triangular but for 2×2 blocks, and orthogonal U with A = U T Uᵀ."""
    return scipy.linalg.schur(A)[:2]


def complex_schur(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Upper triangular T and unitary U with A = U T Uᴴ."""
    return scipy.linalg.rsf2csf(*real_schur(A))


def split_spectrum(
    system: Matrices, is_first: Callable[[float, float], bool]
) -> tuple[Matrices, Matrices]:
    """Two systems that sum to this one; the first has the eigenvalues of A whose real
    and imaginary part satisfy `is_first`.

    An ordered Schur form, then a Sylvester equation for the block that couples the two
    (Bavely and Stewart). Unlike eigenvectors, this allows repeated poles within a part.
    """
    A, B, C = system
    T, basis, count = scipy.linalg.schur(A, sort=is_first)  # pyright: ignore[reportAssignmentType]
    B, C, head, tail = basis.T @ B, C @ basis, slice(count), slice(count, None)
    if 0 < count < len(T):
        coupling, scale, _ = scipy.linalg.lapack.dtrsyl(  # pyright: ignore[reportAttributeAccessIssue]
            T[head, head], T[tail, tail], -T[head, tail], isgn=-1
        )
        B[head] -= coupling @ B[tail] / scale
        C[:, tail] += C[:, head] @ coupling / scale
    return (T[head, head], B[head], C[:, head]), (T[tail, tail], B[tail], C[:, tail])


def _gramian_factor(
    triangular: np.ndarray, B: np.ndarray, first: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """F with T F Fᴴ + F Fᴴ Tᴴ + B Bᴴ = 0, for a stable upper triangular T.

    Hammarling's method: F is found without its square, so keeps twice the digits. Only
    the columns from `first` on are returned, with the B that would give the others.
    """
    size = len(triangular)
    factor, B = np.zeros((size, size), complex), B.astype(complex)
    negligible = 1e-100 * np.abs(B).max(initial=0)
    shifted, poles = np.array(triangular, complex, order="F"), np.diag(triangular)
    for k in reversed(range(first, size)):
        length = np.linalg.norm(B[k])
        if length <= negligible:
            continue
        rate = np.sqrt(-2 * poles[k].real)
        row = B[k] * (rate / length)
        factor[k, k] = length / rate
        if k == 0:
            break
        np.fill_diagonal(shifted, poles + poles[k].conjugate())
        rhs = B[:k] @ row.conj() + triangular[:k, k] * factor[k, k]
        # The first k columns, uncopied: LAPACK reads their leading square.
        factor[:k, k] = -scipy.linalg.lapack.ztrtrs(shifted[:, :k], rhs)[0]  # pyright: ignore[reportAttributeAccessIssue]
        B[:k] -= np.outer(factor[:k, k], row)
    return factor[:, first:], B[:first]


class SchurForm:
    """(A, B, C) in well-scaled states, and in the basis that makes A triangular.

    Attributes:
        scaled: The real matrices in the scaled states, where A = basis · T · basisᴴ.
        B: The input matrix in that basis; likewise `C`.
    """

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> None:
        self.scaled = A, B, C = equilibrate(A, B, C)
        self.T, self.basis = complex_schur(A)
        self.B, self.C = self.basis.conj().T @ B, C @ self.basis
        self.poles, self._shifted = np.diag(self.T), np.asfortranarray(-self.T)

    def transfer(self, s: complex, power: int = 1) -> np.ndarray:
        """C (sI − A)^−power B. Raises `LinAlgError` on a pole."""
        np.fill_diagonal(self._shifted, s - self.poles)
        states = self.B
        for _ in range(power):
            states = scipy.linalg.solve_triangular(
                self._shifted, states, check_finite=False
            )
        return self.C @ states

    @functools.cached_property
    def reach(self) -> np.ndarray:
        """F with F Fᴴ the controllability Gramian, of a stable continuous system."""
        return _gramian_factor(self.T, self.B)[0]

    @functools.cached_property
    def observe(self) -> np.ndarray:
        """The same for the observability Gramian."""
        reversed_ = self.T.conj().T[::-1, ::-1]
        return _gramian_factor(reversed_, self.C.conj().T[::-1])[0][::-1]

    def norm(self) -> float:
        """The H2 norm."""
        return float(np.linalg.norm(self.B.conj().T @ self.observe))

    def distance(self, other: "SchurForm") -> float:
        """The H2 norm of the difference to a smaller system, good when that is tiny."""
        joint = np.asarray(scipy.linalg.block_diag(self.T, other.T))
        factor, rest = _gramian_factor(joint, np.vstack([self.B, other.B]), len(self.T))
        parts = np.hstack([self.C, -other.C]) @ factor, rest.conj().T @ self.observe
        return math.hypot(*map(np.linalg.norm, parts))
