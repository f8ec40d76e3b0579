"""A dense system in triangular form: one cubic factorization, on the host, after which
its poles, responses, Gramians and distances to models are cheap."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .._numerics.cayley import inverse_cayley
from .._numerics.osborne import balancing_scales
from .arrays import Matrices, is_traced
from .errors import pole_error, quiet
from .refinement import is_trusted, refine, rescaled

# The rows of a panel in `transfer`, and the entries of states that it holds at once.
_PANEL, _CHUNK = 16, 2**21


def _unit_scales(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """Powers of two for the states, which undo a bad choice of units.

    B and C take part, since A alone says nothing of states that it does not couple.
    """
    size = np.abs(np.diag(A)).max(initial=0) or np.abs(A).max(initial=0) or 1.0
    total = np.ones(len(A))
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
        (A, B, C), total = rescaled((A, B, C), scale), total * scale
        size = np.abs(A).max(initial=0) or 1.0
    return total


def equilibrate(A: Any, B: Any, C: Any) -> Matrices:
    """The system in states of like size. It may be traced."""
    scales = balancing_scales(A) if is_traced(A, B, C) else _unit_scales(A, B, C)
    return rescaled((A, B, C), scales)


def real_schur(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """T, upper triangular but for 2×2 blocks, and orthogonal U with A = U T Uᵀ."""
    return scipy.linalg.schur(A)[:2]


def split_spectrum(
    system: Matrices, is_first: Callable[[float, float], bool]
) -> tuple[Matrices, Matrices]:
    """Two systems that sum to this one; the first has the eigenvalues of A whose real
    and imaginary part satisfy `is_first`."""
    A, B, C = system
    T, basis, count = scipy.linalg.schur(A, sort=is_first)  # pyright: ignore[reportAssignmentType]
    return _decoupled((T, basis.T @ B, C @ basis), count)


def _decoupled(system: Matrices, count: int) -> tuple[Matrices, Matrices]:
    """The first `count` states of an ordered Schur form, and the rest.

    A Sylvester equation removes the block that couples the two (Bavely and Stewart).
    Unlike eigenvectors, this allows repeated poles within a part.
    """
    (T, B, C), head, tail = system, slice(count), slice(count, None)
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
        scaled: Real matrices of the system, where A = basis · T · basisᴴ.
        refined: Whether those took more than a scaling: see `refinement`.
        B: The input matrix in that basis; likewise `C`.
    """

    @quiet
    def __init__(
        self, A: np.ndarray, B: np.ndarray, C: np.ndarray, discrete: bool = False
    ) -> None:
        self._scales, self._discrete = _unit_scales(A, B, C), discrete
        self.scaled = rescaled((A, B, C), self._scales)
        self._factor(*real_schur(self.scaled[0]))
        form = self.T, self.B, self.C
        self.refined = not is_trusted(form, discrete, self.scaled[0], self.basis)
        if self.refined:
            self.scaled, *self._change = refine(self.scaled, discrete)
            self._factor(self.scaled[0], np.eye(len(A)))

    def _factor(self, T: np.ndarray, U: np.ndarray) -> None:
        self._real, (_, B, C) = (T, U), self.scaled
        self.T, self.basis = scipy.linalg.rsf2csf(T, U)
        self.B, self.C = self.basis.conj().T @ B, C @ self.basis
        self.poles, self._shifted = np.diag(self.T), np.asfortranarray(-self.T)

    def solve(self, s: complex, right: np.ndarray, transposed: bool) -> np.ndarray:
        """(sI − T)⁻¹ right, or (sI − T)⁻ᵀ right. Raises `LinAlgError` on a pole."""
        np.fill_diagonal(self._shifted, s - self.poles)
        return scipy.linalg.solve_triangular(
            self._shifted, right, trans=int(transposed), check_finite=False
        )

    def in_given_states(
        self, right: np.ndarray, left: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Columns of states and of adjoint states, in the system's own coordinates."""
        right, left = self.basis @ right, self.basis.conj() @ left
        if self.refined:
            right, left = self._change[1] @ right, self._change[0].T @ left
        return right * self._scales[:, None], left / self._scales[:, None]

    def split(self, first: np.ndarray) -> tuple[Matrices, Matrices]:
        """Two systems that sum to this one; one has the poles marked as `first`, with
        their conjugates. Raises `LinAlgError` if the two cannot be told apart."""
        reorder = scipy.linalg.lapack.dtrsen  # pyright: ignore[reportAttributeAccessIssue]
        T, U, *_, count, _, _, failed = reorder(first, *self._real, job="N")
        if failed:
            raise np.linalg.LinAlgError("The poles are too close to be reordered.")
        return _decoupled((T, U.T @ self.scaled[1], self.scaled[2] @ U), count)

    def transfer(self, points: ArrayLike, power: int = 1) -> np.ndarray:
        """C (sI − A)^−power B at each s, with the shape of `points` in front.

        Raises:
            InputError: If a point is a pole.
        """
        flat, inputs = np.ravel(points), self.B.shape[1]
        if (on_pole := np.isin(flat, self.poles)).any():
            raise pole_error(flat[on_pole][0])
        values = np.zeros((len(flat), len(self.C), inputs), complex)
        chunk = max(_CHUNK // (len(self.T) * inputs + 1), 1)
        for first in range(0, len(flat), chunk):
            s = flat[first : first + chunk]
            states = np.tile(self.B + 0j, len(s))
            for _ in range(power):
                self._substitute(states, np.repeat(s, inputs))
            found = (self.C @ states).reshape(len(self.C), len(s), inputs)
            values[first : first + chunk] = found.swapaxes(0, 1)
        return values.reshape(*np.shape(points), len(self.C), inputs)

    def _substitute(self, states: np.ndarray, shifts: np.ndarray) -> None:
        """Solve in place, with a shift for each column, by products of whole panels."""
        for stop in range(len(self.T), 0, -_PANEL):
            start = max(stop - _PANEL, 0)
            states[start:stop] += self.T[start:stop, stop:] @ states[stop:]
            for k in reversed(range(start, stop)):
                states[k] += self.T[k, k + 1 : stop] @ states[k + 1 : stop]
                states[k] /= shifts - self.poles[k]

    @functools.cached_property
    def reach(self) -> np.ndarray:
        """F with F Fᴴ the controllability Gramian, of a stable system."""
        return self.reach_of(self.B)

    @functools.cached_property
    def observe(self) -> np.ndarray:
        """The same for the observability Gramian."""
        return self.observe_of(self.C)

    def reach_of(self, B: np.ndarray) -> np.ndarray:
        """`reach` with another B, in the triangular basis."""
        return self._gramian_factor(self.T, B)

    def observe_of(self, C: np.ndarray) -> np.ndarray:
        """`observe` with another C, in the triangular basis."""
        return self._gramian_factor(self.T.conj().T[::-1, ::-1], C.conj().T[::-1])[::-1]

    def _gramian_factor(self, T: np.ndarray, B: np.ndarray) -> np.ndarray:
        # The Cayley transform keeps the Gramian, and T triangular.
        return _gramian_factor(*(inverse_cayley(T, B) if self._discrete else (T, B)))[0]

    def norm(self) -> float:
        """The H2 norm."""
        return float(np.linalg.norm(self.B.conj().T @ self.observe))

    def distance(self, other: "SchurForm") -> float:
        """The H2 norm of the difference to a smaller system, good when that is tiny."""
        joint = np.asarray(scipy.linalg.block_diag(self.T, other.T))
        factor, rest = _gramian_factor(joint, np.vstack([self.B, other.B]), len(self.T))
        parts = np.hstack([self.C, -other.C]) @ factor, rest.conj().T @ self.observe
        return math.hypot(*map(np.linalg.norm, parts))

    def channel_norms(self, other: "SchurForm") -> tuple[np.ndarray, np.ndarray]:
        """For each channel, the H2 norms of this system and of its distance to another.

        They are sums of squares in the orthonormal basis of Takenaka and Malmquist,
        which takes the poles out one by one.
        """
        joint = np.asfortranarray(-scipy.linalg.block_diag(self.T, other.T))
        left = np.block([[self.B, self.B], [0 * other.B, other.B]])
        C, poles = np.hstack([self.C, -other.C]), -np.diag(joint)
        energies = np.zeros((len(C), left.shape[1]))
        for k in reversed(range(len(poles))):
            np.fill_diagonal(joint, -poles[k].conjugate() - poles)
            states = scipy.linalg.lapack.ztrtrs(joint[:, : k + 1], left)[0]  # pyright: ignore[reportAttributeAccessIssue]
            energies -= 2 * poles[k].real * np.abs(C[:, : k + 1] @ states) ** 2
            left = left[:k] + 2 * poles[k].real * states[:k]
        own, distance = np.hsplit(np.sqrt(energies), 2)
        return own, distance
