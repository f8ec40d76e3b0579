"""Gramian factors and balanced coordinates of a dense system, on the host."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray]

# Hankel singular values below this share of the largest are rounding noise.
_NOISE = 1e-14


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
            scale = scipy.linalg.matrix_balance(joint, permute=False, separate=True)[1][
                0
            ]
        scale = scale[:-1] / scale[-1]
        A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
        size = np.abs(A).max(initial=0) or 1.0
    return A, B, C


def complex_schur(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Upper triangular T and unitary U with A = U T Uᴴ."""
    quasi, basis = scipy.linalg.schur(A)[:2]
    return scipy.linalg.rsf2csf(quasi, basis)


def gramian_factor(triangular: np.ndarray, B: np.ndarray) -> np.ndarray:
    """F with T F Fᴴ + F Fᴴ Tᴴ + B Bᴴ = 0, for a stable upper triangular T.

    Hammarling's method: F is found without its square, so keeps twice the digits.
    """
    size = len(triangular)
    factor = np.zeros((size, size), complex)
    B = B.astype(complex)
    negligible = 1e-100 * np.abs(B).max(initial=0)
    for k in reversed(range(size)):
        pole, length = triangular[k, k], np.linalg.norm(B[k])
        if length <= negligible:
            continue
        rate = np.sqrt(-2 * pole.real)
        row = B[k] * (rate / length)
        factor[k, k] = length / rate
        shifted = triangular[:k, :k].copy()
        shifted.flat[:: k + 1] += pole.conjugate()
        factor[:k, k] = -scipy.linalg.solve_triangular(
            shifted,
            B[:k] @ row.conj() + triangular[:k, k] * factor[k, k],
            check_finite=False,
        )
        B[:k] -= np.outer(factor[:k, k], row)
    return factor


def _real_factor(factor: np.ndarray) -> np.ndarray:
    return np.transpose(
        np.linalg.qr(np.hstack([np.real(factor), np.imag(factor)]).T, "r")
    )


def gramian_factors(
    A: np.ndarray, B: np.ndarray, C: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Real factors F Fᵀ of the controllability and the observability Gramian."""
    triangular, basis = complex_schur(A)
    reach = gramian_factor(triangular, basis.conj().T @ B)
    observe = gramian_factor(
        triangular.conj().T[::-1, ::-1], (C @ basis).conj().T[::-1]
    )
    return _real_factor(basis @ reach), _real_factor(basis @ observe[::-1])


def h2_norm(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> float:
    """The H2 norm of a stable continuous-time system, good for small differences."""
    if len(A) == 0:
        return 0.0
    A, B, C = equilibrate(A, B, C)
    triangular, basis = complex_schur(A)
    factor = gramian_factor(triangular, basis.conj().T @ B)
    return float(np.linalg.norm(C @ basis @ factor))


class Balanced(NamedTuple):
    """A stable system in balanced coordinates: both Gramians are diag(hankel)."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    hankel: np.ndarray

    def truncate(self, order: int) -> "Balanced":
        """Balanced truncation to at most `order` states, and fewer if not stable.

        A cut between two equal Hankel singular values may leave a pole on the axis.
        """
        while order and np.linalg.eigvals(self.A[:order, :order]).real.max() >= 0:
            order -= 1
        kept = slice(order)
        return Balanced(
            self.A[kept, kept], self.B[kept], self.C[:, kept], self.hankel[kept]
        )

    def tails(self) -> np.ndarray:
        """For each order from 0, roughly the relative H2 error of truncating there."""
        energies = self.hankel * np.sum(self.B**2, axis=1)
        tails = np.append(np.cumsum(energies[::-1])[::-1], 0.0)
        return np.sqrt(tails / (tails[0] or 1.0))


def balance(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Balanced:
    """The balanced realization of a stable system, less its unobservable and
    uncontrollable states."""
    if len(A) == 0:
        return Balanced(A, B, C, np.zeros(0))
    A, B, C = equilibrate(A, B, C)
    reach, observe = gramian_factors(A, B, C)
    left, hankel, right = scipy.linalg.svd(observe.T @ reach, lapack_driver="gesvd")
    # Rounding in the product is relative to its terms, not to their sum.
    floor = _NOISE * max(hankel[0], (np.abs(observe).T @ np.abs(reach)).max())
    order = int(np.sum(hankel > floor))
    root = np.sqrt(hankel[:order])
    W, V = observe @ left[:, :order] / root, reach @ right[:order].T / root
    W = np.linalg.solve(W.T @ V, W.T).T
    return Balanced(W.T @ A @ V, W.T @ B, C @ V, hankel[:order]).truncate(order)
