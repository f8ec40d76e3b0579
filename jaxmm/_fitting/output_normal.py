"""Poles and output directions, held as an output-normal pair: AᵀA + CᵀC = I.

Such a pair is stable by construction, and its responses C (z − A)⁻¹ are orthonormal, so
the regression on them is well conditioned. It passes smoothly through repeated poles
and delays, where a modal form breaks down. Steps are orthogonal to changes of basis,
which move no transfer function: these are data-driven local coordinates.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from .._core.schur import real_schur
from .._numerics.stein import host_factor, host_powers

# Poles stay this far inside the unit circle, so that the Gramian exists. Any nearer,
# and it would keep too few digits for the pair to be orthonormal.
_LARGEST_RADIUS = 1 - 1e-10
# The Gramian's series ends at a power whose square is below rounding, or at one whose
# next few squares would overflow.
_LAST_POWER, _LARGEST_POWER = 3e-9, 1e25


class OutputNormalPair(NamedTuple):
    """A and C, whose stack has orthonormal columns."""

    A: Float[np.ndarray, "order order"]
    C: Float[np.ndarray, "outputs order"]

    @property
    def order(self) -> int:
        return len(self.A)

    def responses(self, z: np.ndarray) -> Complex[np.ndarray, "order outputs bands"]:
        """C (z − A)⁻¹, transposed."""
        return resolvent(self.A.T, z, self.C.T[..., None])

    def complement(self) -> Float[np.ndarray, "rows outputs"]:
        """The directions in which the stack can move, other than changes of basis."""
        return np.linalg.qr(np.vstack(self), mode="complete")[0][:, self.order :]

    def moved(self, step: Float[np.ndarray, " coordinates"]) -> "OutputNormalPair":
        """The pair after a step along `complement`."""
        change = self.complement() @ step.reshape(self.order, -1).T
        left, _, right = np.linalg.svd(np.vstack(self) + change, full_matrices=False)
        return OutputNormalPair(*np.vsplit(left @ right, [self.order]))


def _signed_qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    basis, factor = np.linalg.qr(matrix)
    signs = np.where(np.diag(factor) < 0, -1.0, 1.0)
    return basis * signs, factor * signs[:, None]


def diagonal_blocks(triangular: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Views of the 1×1 and 2×2 blocks of a real Schur form, and their poles' size."""
    starts = np.flatnonzero(np.append(True, np.diag(triangular, -1) == 0))
    for start, stop in zip(starts, [*starts[1:], len(triangular)], strict=True):
        block = triangular[start:stop, start:stop]
        yield block, abs(np.linalg.det(block)) ** (1 / len(block))


def output_normal(A: np.ndarray, C: np.ndarray) -> OutputNormalPair:
    """The pair similar to (A, C), with unstable poles reflected in the unit circle."""
    A, basis = real_schur(A)
    C = C @ basis
    for block, radius in diagonal_blocks(A):
        if radius > _LARGEST_RADIUS:
            block *= min(1 / radius, _LARGEST_RADIUS) / radius
    powers = host_powers(A, last=_LAST_POWER, largest=_LARGEST_POWER)
    factor = _signed_qr(host_factor(powers, C))[1]  # of the observability Gramian
    stack = _signed_qr(np.vstack([factor @ A, C]))[0]
    return OutputNormalPair(*np.vsplit(stack, [len(A)]))


def joined(first: OutputNormalPair, second: OutputNormalPair) -> OutputNormalPair:
    """The pair with the poles and directions of both."""
    A = np.asarray(scipy.linalg.block_diag(first.A, second.A))
    return output_normal(A, np.hstack([first.C, second.C]))


@functools.lru_cache(maxsize=6)
def _schur(entries: bytes, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A step of a descent needs that of the same matrix many times."""
    return scipy.linalg.schur(np.frombuffer(entries).reshape(size, size) + 0j)[:2]


def resolvent(
    A: np.ndarray,
    z: Complex[np.ndarray, " bands"],
    drive: Complex[np.ndarray, "order columns #bands"],
) -> Complex[np.ndarray, "order columns bands"]:
    """(z − A)⁻¹ drive at every z at once."""
    triangular, basis = _schur(A.tobytes(), len(A))
    drive = np.tensordot(basis.conj().T, drive, 1)
    solved = np.empty((*drive.shape[:2], len(z)), complex)
    flat = solved.reshape(len(A), -1)
    for k in reversed(range(len(A))):
        coupled = (triangular[k, k + 1 :] @ flat[k + 1 :]).reshape(solved.shape[1:])
        np.multiply(drive[k] + coupled, 1 / (z - triangular[k, k]), out=solved[k])
    return np.tensordot(basis, solved, 1)
