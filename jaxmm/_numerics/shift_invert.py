"""Solutions of (sE − A) X = B for many s, from one factorization at a real shift σ.

With M = (σE − A)⁻¹ E and R = (σE − A)⁻¹ B, the system is (I + (s − σ) M) X = R. Its
block Krylov space, that of M and R, is the same for every s. So one run of Arnoldi's
method in real arithmetic serves all points, real or complex, and each takes only a
small dense solve: the shifted full orthogonalization method.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from jaxtyping import Float, Inexact
from scipy.sparse import csc_array, csr_array

# What is left of a unit vector outside the basis is dropped if it is shorter than this.
# Keeping it would spend solves on rounding; dropping it leaves a residual of its size.
_DEFLATED = 1e-14


class ShiftInvertArnoldi:
    """An orthonormal basis V with M V[:, :k] = V H, grown one block at a time.

    Args:
        solve: Multiplies by (σE − A)⁻¹.
        E: The matrix of that name.
        B: The right-hand sides.
        room: The most vectors that V may have.
    """

    def __init__(
        self,
        solve: Callable[[np.ndarray], np.ndarray],
        E: csc_array | csr_array,
        B: Float[np.ndarray, "n columns"],
        room: int,
    ) -> None:
        self._solve, self._E = solve, E
        # As rows, so that those in use are contiguous, and the rest take no memory.
        self._rows, self._H = np.empty((room, len(B))), np.zeros((room, room))
        self.size = self._multiplied = self.steps = 0
        self._start = self._append(solve(B))

    @property
    def width(self) -> int:
        """The solves that the next step takes; none once the space is invariant."""
        return self.size - self._multiplied

    @property
    def steps_left(self) -> int:
        """The steps for which there is room."""
        return (len(self._rows) - self.size) // self.width if self.width else 0

    def step(self) -> None:
        """Multiply the newest block by M."""
        block = slice(self._multiplied, self.size)
        coefficients = self._append(self._solve(self._E @ self._rows[block].T))
        self._H[: self.size, block] = coefficients
        self._multiplied, self.steps = block.stop, self.steps + 1

    def coordinates(
        self, offset: complex
    ) -> tuple[Inexact[np.ndarray, "k columns"], float]:
        """X in the basis for s = σ + offset, and its worst residual relative to it."""
        k, H = self._multiplied, offset * self._H[: self.size, : self._multiplied]
        start = np.zeros((self.size, self._start.shape[1]))
        start[: len(self._start)] = self._start
        try:
            found = np.linalg.solve(np.eye(k) + H[:k], start[:k])
        except np.linalg.LinAlgError:
            return start[:k], np.inf
        residuals = np.linalg.norm(start[k:] - H[k:] @ found, axis=0)
        return found, float(np.max(residuals / _lengths(found)))

    def lift(self, coordinates: np.ndarray) -> Inexact[np.ndarray, "n columns"]:
        """V times `coordinates`, without a complex copy of V."""
        parts = np.ascontiguousarray(coordinates).view(float)
        return (self._rows[: len(parts)].T @ parts).view(coordinates.dtype)

    def _append(self, block: np.ndarray) -> np.ndarray:
        """Add what is new in `block`, and give its coordinates in the grown basis.

        This is block Gram–Schmidt done twice, with a rank-revealing QR in between.
        """
        basis, lengths = self._rows[: self.size], _lengths(block)
        rest = (block / lengths).T
        old = rest @ basis.T
        Q, R, order = map(
            np.asarray,
            scipy.linalg.qr(
                (rest - old @ basis).T,
                mode="economic",
                pivoting=True,
                check_finite=False,
            ),
        )
        kept = np.abs(np.diag(R)) > _DEFLATED
        rest, R = Q[:, kept].T, R[kept][:, np.argsort(order)]
        again = rest @ basis.T
        Q, T = np.linalg.qr((rest - again @ basis).T)
        self._rows[self.size : self.size + len(T)] = Q.T
        self.size += len(T)
        return np.vstack([old.T + again.T @ R, T @ R]) * lengths


def _lengths(columns: np.ndarray) -> np.ndarray:
    return np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
