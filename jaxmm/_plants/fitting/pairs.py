"""Poles and output directions, held as a discrete-time pair with AᵀA + CᵀC = I.

Such a pair is stable by construction, its responses C (z − A)⁻¹ are orthonormal, and it
passes smoothly through repeated poles and delays, where a modal form breaks down.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

# Past this size of `Ripple.matrix`, rounding spoils the logarithm of A.
_WILDEST = 1e3


class Pair(NamedTuple):
    """A and C, whose stack has orthonormal columns."""

    A: Float[np.ndarray, "order order"]
    C: Float[np.ndarray, "outputs order"]

    @property
    def order(self) -> int:
        return len(self.A)

    def complement(self) -> Float[np.ndarray, "rows outputs"]:
        """The directions in which the stack can move, other than changes of basis."""
        return np.linalg.qr(np.vstack(self), mode="complete")[0][:, self.order :]

    def moved(self, step: Float[np.ndarray, " coordinates"]) -> "Pair":
        """The pair after a step along `complement`."""
        change = self.complement() @ step.reshape(self.order, -1).T
        left, _, right = np.linalg.svd(np.vstack(self) + change, full_matrices=False)
        return Pair(*np.vsplit(left @ right, [self.order]))


def _signed_qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    basis, factor = np.linalg.qr(matrix)
    signs = np.where(np.diag(factor) < 0, -1.0, 1.0)
    return basis * signs, factor * signs[:, None]


def diagonal_blocks(triangular: np.ndarray) -> Iterator[np.ndarray]:
    """Views of the 1×1 and 2×2 blocks of a real Schur form."""
    starts = np.flatnonzero(np.append(True, np.diag(triangular, -1) == 0))
    for start, stop in zip(starts, [*starts[1:], len(triangular)], strict=True):
        yield triangular[start:stop, start:stop]


def normal_pair(A: np.ndarray, C: np.ndarray, positive: bool = False) -> Pair:
    """The pair similar to (A, C), with unstable poles reflected in the unit circle.

    With `positive`, real poles that no continuous-time model can have are moved too.
    """
    A, basis = scipy.linalg.schur(A)  # pyright: ignore[reportAssignmentType]
    C = C @ basis
    for index, block in enumerate(diagonal_blocks(A)):
        radius = abs(np.linalg.det(block)) ** (1 / len(block))
        if radius > 1 - 1e-10:
            block *= min(1 / radius, 1 - 1e-10) / radius
        if positive and len(block) == 1 and block[0, 0] < 1e-9:
            block[0, 0] = 0.2 + 0.3 / (1 + index)
    # The factor of the observability Gramian, over a horizon that doubles.
    factor, power = np.vstack([C, np.zeros_like(A)]), A
    for _ in range(45):
        factor = np.asarray(np.linalg.qr(np.vstack([factor, factor @ power]), mode="r"))
        power = power @ power
        if not 1e-17 < np.abs(power).max() < 1e50:
            break
    factor = _signed_qr(factor)[1]
    return Pair(*np.vsplit(_signed_qr(np.vstack([factor @ A, C]))[0], [len(A)]))


def joined(first: Pair, second: Pair) -> Pair:
    """The pair with the poles and directions of both."""
    A = np.asarray(scipy.linalg.block_diag(first.A, second.A))
    return normal_pair(A, np.hstack([first.C, second.C]))


def resolvent(
    A: np.ndarray,
    z: Complex[np.ndarray, " bands"],
    drive: Complex[np.ndarray, "order columns #bands"],
) -> Complex[np.ndarray, "order columns bands"]:
    """(z − A)⁻¹ drive at every z at once."""
    triangular, basis = scipy.linalg.schur(A + 0j)  # pyright: ignore[reportAssignmentType]
    drive = np.tensordot(basis.conj().T, drive, 1)
    solved = np.empty((*drive.shape[:2], len(z)), complex)
    flat = solved.reshape(len(A), -1)
    for k in reversed(range(len(A))):
        coupled = (triangular[k, k + 1 :] @ flat[k + 1 :]).reshape(solved.shape[1:])
        np.multiply(drive[k] + coupled, 1 / (z - triangular[k, k]), out=solved[k])
    return np.tensordot(basis, solved, 1)


class Ripple(NamedTuple):
    """How far the continuous-time model strays between the samples.

    With R = √A and M = (R − I)(R + I)⁻¹, the step response halfway between samples
    misses the chord by ‖M B‖ / 2 in all. Samples cannot see this, so it is penalized.
    """

    vectors: np.ndarray
    inverse: np.ndarray
    roots: np.ndarray

    @property
    def matrix(self) -> Float[np.ndarray, "order order"]:
        """M."""
        values = (self.roots - 1) / (self.roots + 1)
        return ((self.vectors * values) @ self.inverse).real

    def slopes(self, pair: Pair) -> Float[np.ndarray, "coordinates order order"]:
        """The derivative of M in each coordinate of `Pair.moved`."""
        shifted = self.roots + 1
        kernel = 2 / (np.add.outer(self.roots, self.roots) * np.outer(shifted, shifted))
        moves = (self.inverse @ pair.complement()[: pair.order]).T
        left = (self.vectors * moves[:, None]) @ kernel
        slopes = (left[None] * self.vectors[:, None, None]).reshape(-1, pair.order)
        return (slopes @ self.inverse).real.reshape(-1, *pair.A.shape)


def ripple_of(pair: Pair) -> Ripple | None:
    """The pair's ripple, or None if no sound continuous-time model has its poles."""
    poles, vectors = np.linalg.eig(pair.A)
    if (
        np.any((np.imag(poles) == 0) & (np.real(poles) <= 0))
        or np.linalg.cond(vectors) > 1e12
    ):
        return None
    ripple = Ripple(vectors, np.linalg.inv(vectors), np.sqrt(poles.astype(complex)))
    return ripple if np.abs(ripple.matrix).max() < _WILDEST else None
