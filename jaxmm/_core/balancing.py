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
# Singular values that span less than this lose nothing in a quicker algorithm.
_GRADED = 1e-8
# With more states, the factorizations take long enough to look for such savings.
_MANY_STATES = 300


class Balanced(NamedTuple):
    """A stable system in balanced coordinates: both Gramians are diag(hankel)."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    hankel: np.ndarray

    def truncate(self, order: int, checked: bool = True) -> "Balanced":
        """Balanced truncation to at most `order` states, and fewer if not stable.

        A cut between two equal Hankel singular values may leave a pole on the axis.
        `checked` says that the whole is known to be stable.
        """
        if checked and order >= len(self.A):
            return self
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


def _factors(form: SchurForm) -> tuple[np.ndarray, np.ndarray]:
    """The Gramians' factors; for many states, less the columns that add only rounding
    to their product."""
    reach, observe = form.reach, form.observe
    if len(reach) <= _MANY_STATES:
        return reach, observe
    sizes = np.abs(observe.conj().T @ reach)
    columns, rows = (sizes.max(axis) >= 1e-4 * _NOISE * sizes.max() for axis in (0, 1))
    return reach[:, columns], observe[:, rows]


def balance(form: SchurForm) -> Balanced:
    """The balanced realization of a stable continuous-time system, less its
    unobservable and uncontrollable states. It is kept while the form lives."""
    return kept(form, "balanced", lambda: _balance(form))


def _svd(product: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By the QR iteration where the values are graded, as it keeps the small ones."""
    values = scipy.linalg.svdvals(product) if min(product.shape) > _MANY_STATES else [0]
    flat = values[-1] > _GRADED * values[0]
    return scipy.linalg.svd(product, False, lapack_driver="gesdd" if flat else "gesvd")


def _balance(form: SchurForm) -> Balanced:
    A, B, C = form.scaled
    if len(A) == 0:
        return Balanced(A, B, C, np.zeros(0))
    reach, observe = (_real_factor(form.basis @ F) for F in _factors(form))
    left, hankel, right = _svd(observe.T @ reach)
    # Rounding in the product is relative to its terms, not to their sum.
    floor = _NOISE * max(hankel[0], (np.abs(observe).T @ np.abs(reach)).max())
    order = int(np.sum(hankel > floor))
    root = np.sqrt(hankel[:order])
    W, V = observe @ left[:, :order] / root, reach @ right[:order].T / root
    W = np.linalg.solve(W.T @ V, W.T).T
    found = Balanced(W.T @ A @ V, W.T @ B, C @ V, hankel[:order])
    # A change of state that is well conditioned keeps the poles, which are stable.
    similar = order == len(A) and hankel[-1] > _GRADED * hankel[0]
    return found if similar else found.truncate(order, checked=False)
