"""A two-sided rational Krylov projection of a sparse plant, grown one point at a time.

The directions at each point are tangential, and chosen as those in which the projection
misses the plant most. Whole blocks would spend states on channels that are matched.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .pencil import Pencil, Sample

# What is left of a unit vector outside a basis is rounding if it is shorter than this.
_DEPENDENT = 1e-13


class Miss(NamedTuple):
    """The largest gain of the projection's error at a point, beyond rounding."""

    before: float
    after: float


class RationalKrylov:
    """The system (Wᵀ E V, Wᵀ A V, Wᵀ B, C V), for orthonormal V and W.

    It matches the plant and its slope at each point and direction it has absorbed.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        # The bases are stored as rows, so that those in use are contiguous.
        self._rows = np.zeros((2, 0, len(pencil.B)))
        self.A, self.E = np.zeros((0, 0)), np.zeros((0, 0))
        self.B, self.C = pencil.B[:0], pencil.C[:, :0]

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def V(self) -> Float[np.ndarray, "states order"]:
        return self._rows[0, : self.order].T

    @property
    def W(self) -> Float[np.ndarray, "states order"]:
        return self._rows[1, : self.order].T

    def transfer(self, point: complex) -> np.ndarray:
        """The strictly proper part of the transfer function."""
        point = point if point.imag else point.real
        pencil = point * self.E - self.A
        try:
            return self.C @ np.linalg.solve(pencil, self.B)
        except (
            np.linalg.LinAlgError
        ):  # slow poles may be lost in the rounding of fast ones
            return self.C @ np.linalg.lstsq(pencil, self.B)[0]

    def absorb(self, sample: Sample, threshold: float, room: int) -> Miss:
        """Match the sample in each direction in which it is missed by over `threshold`.

        The directions are the singular vectors of the miss, on which the Schur
        complement of the grown pencil is diagonal: it cannot become singular here.
        """
        miss = sample.value - self.transfer(sample.point)
        outputs, gains, inputs = np.linalg.svd(miss, full_matrices=False)
        rounding = 4 * np.linalg.norm(sample.rounding) + 1e-14 * gains[0]
        count = int(np.sum(gains > max(threshold, rounding)))
        count = min(count, max(room, 0) // (2 if sample.point.imag else 1))
        if count:
            right = _new_directions(self.V, sample.right @ inputs[:count].conj().T)
            left = _new_directions(self.W, sample.left @ outputs[:, :count].conj())
            width = min(right.shape[1], left.shape[1])
            self._extend(right[:, :width], left[:, :width])
        gains = np.maximum(np.append(gains, 0.0) - rounding, 0.0)
        return Miss(gains[0], gains[count])

    def _extend(self, right: np.ndarray, left: np.ndarray) -> None:
        old, new = self.order, self.order + right.shape[1]
        if new > self._rows.shape[1]:
            rows = np.empty((2, 2 * new, len(right)))
            rows[:, :old] = self._rows[:, :old]
            self._rows = rows
        self._rows[0, old:new], self._rows[1, old:new] = right.T, left.T
        A, E = self.pencil.A, self.pencil.E
        columns = np.hsplit(self._rows[1, :new] @ np.hstack([A @ right, E @ right]), 2)
        rows = np.vsplit(np.hstack([A.T @ left, E.T @ left]).T @ self.V, 2)
        self.A = np.hstack([np.vstack([self.A, rows[0]]), columns[0]])
        self.E = np.hstack([np.vstack([self.E, rows[1]]), columns[1]])
        self.B = np.vstack([self.B, left.T @ self.pencil.B])
        self.C = np.hstack([self.C, self.pencil.C @ right])


def _new_directions(basis: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Orthonormal real columns for what `vectors` add to `basis`, largest first."""
    vectors = vectors / np.linalg.norm(vectors, axis=0)
    if np.iscomplexobj(vectors):
        vectors = np.hstack([np.real(vectors), np.imag(vectors)])
    rest = vectors - basis @ (basis.T @ vectors)
    Q, R, _ = map(np.asarray, scipy.linalg.qr(rest, mode="economic", pivoting=True))
    rest = Q[:, np.abs(np.diag(R)) > _DEPENDENT]
    return np.linalg.qr(rest - basis @ (basis.T @ rest))[0]
