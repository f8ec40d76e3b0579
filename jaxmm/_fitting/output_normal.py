"""Poles and output directions, held as an output-normal pair: AᵀA + CᵀC = I.

Such a pair is stable by construction, and its responses C (z − A)⁻¹ are orthonormal, so
the regression on them is well conditioned. It passes smoothly through repeated poles
and delays, where a modal form breaks down. Steps are orthogonal to changes of basis,
which move no transfer function: these are data-driven local coordinates.

A is kept in real Schur form. A response is then one back-substitution, and each state
belongs to one pole, so poles that lie decades apart do not take each other's digits.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from .._core.schur import real_schur
from .._numerics.stein import host_factor, host_powers

# Poles stay this far inside the unit circle, so that the Gramian exists. Any nearer,
# and it would keep too few digits for the pair to be orthonormal.
LARGEST_RADIUS = 1 - 1e-10
# The Gramian's series ends at a power whose square is below rounding, or at one whose
# next few squares would overflow.
_LAST_POWER, _LARGEST_POWER = 3e-9, 1e25
# Responses of up to this many numbers are remembered, as a step needs each many times.
_REMEMBERED = 2**19
# The states that a back-substitution passes on at a time, by one large product.
_PANEL = 16


class OutputNormalPair(NamedTuple):
    """A in real Schur form and C, whose stack has orthonormal columns."""

    A: Float[np.ndarray, "order order"]
    C: Float[np.ndarray, "outputs order"]

    @property
    def order(self) -> int:
        return len(self.A)

    def responses(self, z: np.ndarray) -> Complex[np.ndarray, "order outputs bands"]:
        """C (z − A)⁻¹, transposed."""
        remember = self.C.size * len(z) <= _REMEMBERED
        compute = _responses if remember else _responses.__wrapped__
        return compute(self.A.tobytes(), self.C.tobytes(), (z + 0j).tobytes())

    def poles(self) -> Complex[np.ndarray, " order"]:
        """The pole that each state belongs to."""
        partners, own = _partners(self.A), np.diag(self.A)
        states, other = np.arange(self.order), own[partners]
        coupling = self.A[states, partners] * self.A[partners, states]
        gap = np.sqrt((own - other) ** 2 / 4 + coupling + 0j)
        return (own + other) / 2 + np.sign(partners - states) * gap

    def complement(self) -> Float[np.ndarray, "rows outputs"]:
        """The directions in which the stack can move, other than changes of basis."""
        return _complement(np.vstack(self).tobytes(), self.order)

    def moved(self, step: Float[np.ndarray, " coordinates"]) -> "OutputNormalPair":
        """The pair after a step along `complement`."""
        # This is the polar factor of the moved stack, by the step's own few directions.
        left, sizes, right = np.linalg.svd(step.reshape(self.order, -1), False)
        stack, cosines = np.vstack(self), 1 / np.hypot(1, sizes)
        turned = self.complement() @ right.T * sizes * cosines
        stack += (turned - stack @ left * (1 - cosines)) @ left.T
        A, basis = real_schur(stack[: self.order])
        pair = OutputNormalPair(A, stack[self.order :] @ basis)
        if np.abs(pair.poles()).max() > (1 + LARGEST_RADIUS) / 2:
            return output_normal(*pair)
        return pair


@functools.lru_cache(maxsize=4)
def _responses(A: bytes, C: bytes, z: bytes) -> np.ndarray:
    order = math.isqrt(len(A) // 8)
    # With its states in reverse, Aᵀ is in Schur form too.
    matrix, drive = (np.frombuffer(x).reshape(-1, order).T[::-1] for x in (A, C))
    solved = resolvent(matrix[:, ::-1], np.frombuffer(z, complex), drive[..., None])
    solved = solved[::-1].copy()
    solved.flags.writeable = False
    return solved


@functools.lru_cache(maxsize=2)
def _complement(stack: bytes, order: int) -> np.ndarray:
    basis = np.linalg.qr(np.frombuffer(stack).reshape(-1, order), mode="complete")[0]
    basis.flags.writeable = False
    return basis[:, order:]


def _partners(triangular: np.ndarray) -> np.ndarray:
    """For each state of a real Schur form, the other one of its block, or itself."""
    paired = np.diag(triangular, -1) != 0
    return np.arange(len(triangular)) + np.append(paired, 0) - np.append(0, paired)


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
        if radius > LARGEST_RADIUS:
            block *= min(1 / radius, LARGEST_RADIUS) / radius
    powers = host_powers(A, last=_LAST_POWER, largest=_LARGEST_POWER)
    factor = _signed_qr(host_factor(powers, C))[1]  # of the observability Gramian
    stack = _signed_qr(np.vstack([factor @ A, C]))[0]
    return OutputNormalPair(*np.vsplit(stack, [len(A)]))


def modal_pair(
    poles: Complex[np.ndarray, " poles"],
    directions: Complex[np.ndarray, "poles outputs"],
) -> OutputNormalPair:
    """The pair with these poles and columns of C, and with the conjugates of those that
    lie above the real axis."""
    blocks, columns = [], []
    for pole, direction in zip(poles, directions, strict=True):
        size = 2 if pole.imag > 0 else 1
        rotation = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
        blocks.append(rotation[:size, :size])
        direction = direction * np.sqrt(1 - abs(pole) ** 2) / np.linalg.norm(direction)
        columns += [np.real(direction), np.imag(direction)][:size]
    A = np.asarray(scipy.linalg.block_diag(*blocks))
    return output_normal(A, np.column_stack(columns))


def spread_poles(
    angles: np.ndarray, masses: np.ndarray, count: int
) -> Complex[np.ndarray, " poles"]:
    """Poles that share out the masses at some angles evenly, each as wide as its share.

    They are `count` with their conjugates, which are left out.
    """
    ranks = np.argsort(angles)
    angles, mass = angles[ranks], np.cumsum(masses[ranks] + 1e-100)
    marks = np.interp(np.linspace(0, mass[-1], count + 1), mass, angles)
    low, middle, high = marks[:-2:2], marks[1:-1:2], marks[2::2]
    least = angles[angles > 0].min(initial=1.0)
    pairs = np.exp(
        1j * np.clip(middle, least / 2, np.pi - 1e-9)
        - np.maximum(high - low, least) / 2
    )
    real = np.exp(-max(np.interp(mass[-1] / 2, mass, angles), least))
    return np.append(pairs, [real][: count % 2])


def joined(first: OutputNormalPair, second: OutputNormalPair) -> OutputNormalPair:
    """The pair with the poles and directions of both."""
    A = np.asarray(scipy.linalg.block_diag(first.A, second.A))
    return output_normal(A, np.hstack([first.C, second.C]))


def resolvent(
    A: np.ndarray,
    z: Complex[np.ndarray, " bands"],
    drive: Complex[np.ndarray, "order columns #bands"],
) -> Complex[np.ndarray, "order columns bands"]:
    """(z − A)⁻¹ drive at every z at once, for an A in real Schur form."""
    states, partners = np.arange(len(A)), _partners(A)
    single, shifted = partners == states, z - np.diag(A)[:, None]
    # Each row of a block's inverse has these entries, over the determinant.
    own, other = shifted[partners], np.where(single, 0.0, A[states, partners])
    own[single] = 1
    inverse = 1 / (shifted * own - (other * other[partners])[:, None])
    own, other = (own * inverse)[:, None], (other[:, None] * inverse)[:, None]
    solved = np.empty((*drive.shape[:2], len(z)), complex)
    solved[:], A, stop = drive, np.ascontiguousarray(A), len(A)
    flat, known = solved.reshape(len(A), -1).view(float), stop
    for start in np.flatnonzero(partners >= states)[::-1].tolist():
        flat[start:stop] += A[start:stop, stop:known] @ flat[stop:known]
        block = solved[start:stop]
        crossed = other[start:stop] * block[::-1]
        block *= own[start:stop]
        block += crossed
        stop = start
        if known - stop >= _PANEL:
            flat[:stop] += A[:stop, stop:known] @ flat[stop:known]
            known = stop
    return solved
