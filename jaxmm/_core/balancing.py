"""Balanced coordinates and balanced truncation, by the square-root method, on the host.

With Gramians F Fᵀ and G Gᵀ, and GᵀF = U Σ Vᵀ, the bases F V Σ^(−1/2) and G U Σ^(−1/2)
make both Gramians Σ. Working on factors resolves Hankel singular values down to
rounding, where the product of the Gramians would stop at its square root.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .cache import kept
from .schur import SchurForm

# Hankel singular values below this share of the largest are rounding noise.
_NOISE = 1e-14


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
        while order and np.real(np.linalg.eigvals(self.A[:order, :order])).max() >= 0:
            order -= 1
        first = slice(order)
        A, B, C = self.A[first, first], self.B[first], self.C[:, first]
        return Balanced(A, B, C, self.hankel[first])

    def tails(self) -> np.ndarray:
        """For each order from 0, roughly the relative H2 error of truncating there."""
        energies = self.hankel * np.sum(self.B**2, axis=1)
        tails = np.append(np.cumsum(energies[::-1])[::-1], 0.0)
        return np.sqrt(tails / (tails[0] or 1.0))


def _real_factor(factor: np.ndarray) -> np.ndarray:
    parts = np.hstack([np.real(factor), np.imag(factor)])
    return np.transpose(np.linalg.qr(parts.T, "r"))


def balance(form: SchurForm) -> Balanced:
    """The balanced realization of a stable continuous-time system, less its
    unobservable and uncontrollable states. It is kept while the form lives."""
    return kept(form, "balanced", lambda: _balance(form))


def _balance(form: SchurForm) -> Balanced:
    A, B, C = form.scaled
    if len(A) == 0:
        return Balanced(A, B, C, np.zeros(0))
    reach, observe = (_real_factor(form.basis @ F) for F in (form.reach, form.observe))
    left, hankel, right = scipy.linalg.svd(observe.T @ reach, lapack_driver="gesvd")
    # Rounding in the product is relative to its terms, not to their sum.
    floor = _NOISE * max(hankel[0], (np.abs(observe).T @ np.abs(reach)).max())
    order = int(np.sum(hankel > floor))
    root = np.sqrt(hankel[:order])
    W, V = observe @ left[:, :order] / root, reach @ right[:order].T / root
    W = np.linalg.solve(W.T @ V, W.T).T
    return Balanced(W.T @ A @ V, W.T @ B, C @ V, hankel[:order]).truncate(order)
