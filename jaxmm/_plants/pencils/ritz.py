"""The poles of a projection: which are stable, what each weighs, and their split."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Complex, Float

from ..._core.schur import Matrices
from .pencil import Pencil
from .projection import Projection

_EPS = np.finfo(float).eps


def margin(points: np.ndarray, discrete: bool) -> np.ndarray:
    """How far each point lies on the stable side of the boundary."""
    return 1 - np.abs(points) if discrete else -np.real(points)


def kernel_norm(points: np.ndarray, discrete: bool) -> np.ndarray:
    """1/‖1/(s − p)‖ in L2. At an unstable p, ‖W‖ is at least this times |W(p)|."""
    return np.sqrt(np.abs(1 - np.abs(points) ** 2 if discrete else 2 * np.real(points)))


def mirror(poles: np.ndarray, discrete: bool) -> np.ndarray:
    """The mirror images in the boundary, where that of z = 0 is only far away."""
    if not discrete:
        return -np.conj(poles)
    return np.exp(1j * np.angle(poles)) / np.maximum(np.abs(poles), 1e-3)


class Ritz(NamedTuple):
    """A projection as C (I + (s − shift) M)⁻¹ B, and its poles.

    The eigenvalues of M are 1/(shift − pole). With the shift amid the poles, both the
    slowest and the fastest keep their digits, and a singular Wᵀ E V does no harm.

    Attributes:
        lasting: Which poles are unstable, or on the boundary to working precision.
        offsets: How near each pole the plant can be sampled, clear of rounding.
        inputs: With `outputs`, the factors of each pole's residue.
    """

    M: Float[np.ndarray, "order order"]
    B: Float[np.ndarray, "order inputs"]
    C: Float[np.ndarray, "outputs order"]
    shift: float
    discrete: bool
    poles: Complex[np.ndarray, " order"]
    lasting: Bool[np.ndarray, " order"]
    offsets: Float[np.ndarray, " order"]
    inputs: Complex[np.ndarray, "order inputs"]
    outputs: Complex[np.ndarray, "order outputs"]

    def residues(self) -> Float[np.ndarray, " order"]:
        """The size of each pole's residue."""
        return np.linalg.norm(self.inputs, axis=1) * np.linalg.norm(
            self.outputs, axis=1
        )

    def blurred(self) -> Bool[np.ndarray, " order"]:
        """Which resonances are on the boundary only since rounding hides their side."""
        sizes = np.abs(np.imag(self.poles))
        return (
            self.lasting & (1e-3 * sizes < self.offsets) & (self.offsets < 10 * sizes)
        )

    def gains(self, chosen: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The size at each point of the chosen poles' part of the transfer function."""
        inputs, outputs = self.inputs[chosen], self.outputs[chosen].T
        gaps = points[:, None] - self.poles[chosen]
        return np.array([np.linalg.norm((outputs / gap) @ inputs) for gap in gaps])

    def part(self, chosen: np.ndarray) -> Matrices:
        """(A, B, C) for the chosen poles' part, by Schur vectors: poles may repeat."""
        if not chosen.any():
            return np.zeros((0, 0)), self.B[:0], self.C[:, :0]
        values = 1 / (self.shift - self.poles)

        def is_chosen(real: float, imag: float) -> bool:
            value = complex(real, abs(imag))
            index = np.argmin(np.abs(values - value))
            if not chosen[index] or self.lasting[index]:
                return chosen[index]
            # Found a second time, an uncertain pole may have crossed the boundary.
            return bool(margin(np.array(self.shift - 1 / value), self.discrete) > 0)

        T, basis, count = scipy.linalg.schur(self.M, sort=is_chosen)  # pyright: ignore[reportAssignmentType]
        head, tail, B = slice(count), slice(count, None), basis.T @ self.B
        if count < len(T):
            coupling, scale, _ = scipy.linalg.lapack.dtrsyl(  # pyright: ignore[reportAttributeAccessIssue]
                T[head, head], T[tail, tail], -T[head, tail], isgn=-1
            )
            B[head] -= coupling @ B[tail] / scale
        inverse = np.linalg.inv(T[head, head])
        A = self.shift * np.eye(count) - inverse
        return A, inverse @ B[head], self.C @ basis[:, head]


def ritz_of(projection: Projection, shift: float) -> Ritz:
    """The poles of a projection, found about a real `shift` that is not one of them."""
    # V and W may be nearly orthogonal, as they are for a flow that carries the input
    # far from the output. Sharing the inverse between the two sides keeps M small.
    before, sizes, after = np.linalg.svd(shift * projection.E - projection.A)
    roots = np.sqrt(np.maximum(sizes, _EPS * sizes.max(initial=0)))
    before, after = (before / roots).T, after.T / roots
    M = before @ projection.E @ after
    B, C = before @ projection.B, projection.C @ after
    values, right = np.linalg.eig(M)
    values, left = values.astype(complex), np.linalg.inv(right)
    noise = _EPS * np.linalg.norm(M, 1)
    values[np.abs(values) < noise] = noise
    poles = shift - 1 / values
    # The rows of `duals` are left eigenvectors y of the pencil, with yᵀ E x = 1.
    duals = left @ before / values[:, None]
    own = noise * np.linalg.norm(left, axis=1) / np.abs(values) ** 2
    uncertainty = 5 * own + _plant_uncertainty(projection, poles, after @ right, duals)
    discrete = projection.pencil.dt is not None
    margins = margin(poles, discrete)
    on_boundary = _on_boundary(projection.pencil, poles, uncertainty)
    close = np.clip(100 * uncertainty, 1e-6 * abs(margins), 1e-3 * abs(margins))
    lasting = on_boundary | (margins <= 0)
    offsets = np.where(on_boundary, 100 * uncertainty, close)
    residues = left @ B / values[:, None], (C @ right).T
    return Ritz(M, B, C, shift, discrete, poles, lasting, offsets, *residues)


def _plant_uncertainty(
    projection: Projection, poles: np.ndarray, right: np.ndarray, duals: np.ndarray
) -> np.ndarray:
    """How far rounding the entries of A and E could move each pole."""
    pencil = projection.pencil
    A, E = abs(pencil.A), abs(pencil.E)
    norms = A.sum(axis=0).max() + np.abs(poles) * E.sum(axis=0).max()
    bounds = (
        _EPS * norms * np.linalg.norm(duals, axis=1) * np.linalg.norm(right, axis=0)
    )
    # Entry by entry the bound is sharper and dearer, so it is taken where it matters.
    for j in np.flatnonzero(np.abs(margin(poles, bool(pencil.dt))) <= 10 * bounds):
        x, y = _lifted(projection.V, right[:, j]), _lifted(projection.W, duals[j])
        bounds[j] = _EPS * y @ (A @ x + abs(poles[j]) * (E @ x))
    return bounds


def _lifted(basis: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.hypot(basis @ np.real(vector), basis @ np.imag(vector))


def _on_boundary(
    pencil: Pencil, poles: np.ndarray, uncertainty: np.ndarray
) -> np.ndarray:
    """Which poles lie on the boundary of stability, to working precision.

    The poles of a convective plant are very uncertain and yet safely stable. So the
    plant is asked whether it is singular at the nearest point of the boundary.
    """
    margins = np.abs(margin(poles, bool(pencil.dt)))
    nearest = (
        np.exp(1j * abs(np.angle(poles))) if pencil.dt else 1j * abs(np.imag(poles))
    )
    found = margins <= np.minimum(2 * uncertainty, 1e-4 * (pencil.rate + abs(poles)))
    for point in np.unique(nearest[found]):
        if pencil.doubt(point) < 1e-3:
            found[nearest == point] = False
    return found
