"""The Ritz values of a projection, its poles: which are stable, and what each weighs.

They come from the shift-and-invert form of the projected pencil, see `Ritz`.
First-order perturbation bounds say which of them rounding could make unstable.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..._core.arrays import Matrices
from ..._core.poles import stability_margin
from ..._core.schur import split_spectrum
from ..._numerics import EPS
from .pencil import Pencil
from .rational_krylov import RationalKrylov

_lengths = functools.partial(np.linalg.norm, axis=1)


class Ritz(NamedTuple):
    """A projection as C (I + (s − shift) M)⁻¹ B, and its poles.

    The eigenvalues of M are 1/(shift − pole). With the shift amid the poles, both the
    slowest and the fastest keep their digits, and a singular Wᵀ E V does no harm.
    """

    M: Float[np.ndarray, "order order"]
    B: Float[np.ndarray, "order inputs"]
    C: Float[np.ndarray, "outputs order"]
    shift: float
    discrete: bool
    poles: Complex[np.ndarray, " order"]
    # Which poles are unstable, or on the boundary to working precision.
    unstable: Bool[np.ndarray, " order"]
    # How near each pole the plant can be sampled, clear of rounding.
    offsets: Float[np.ndarray, " order"]
    # With `outputs`, the factors of each pole's residue.
    inputs: Complex[np.ndarray, "order inputs"]
    outputs: Complex[np.ndarray, "order outputs"]

    def residues(self) -> Float[np.ndarray, " order"]:
        """The size of each pole's residue."""
        return _lengths(self.inputs) * _lengths(self.outputs)

    def unresolved(self) -> Bool[np.ndarray, " order"]:
        """Which resonances are on the boundary only since rounding hides their side."""
        sizes = np.abs(np.imag(self.poles))
        uncertain = (1e-3 * sizes < self.offsets) & (self.offsets < 10 * sizes)
        return self.unstable & uncertain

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
            if not chosen[index] or self.unstable[index]:
                return chosen[index]
            # Found a second time, an uncertain pole may have crossed the boundary.
            pole = np.array(self.shift - 1 / value)
            return bool(stability_margin(pole, self.discrete) > 0)

        M, B, C = split_spectrum((self.M, self.B, self.C), is_chosen)[0]
        inverse = np.linalg.inv(M)
        return self.shift * np.eye(len(M)) - inverse, inverse @ B, C


def ritz_of(projection: RationalKrylov, shift: float) -> Ritz:
    """The poles of a projection, found about a real `shift` that is not one of them."""
    # V and W may be nearly orthogonal, as they are for a flow that carries the input
    # far from the output. Sharing the inverse between the two sides keeps M small.
    before, sizes, after = np.linalg.svd(shift * projection.E - projection.A)
    roots = np.sqrt(np.maximum(sizes, EPS * sizes.max(initial=0)))
    before, after = (before / roots).T, after.T / roots
    M = before @ projection.E @ after
    B, C = before @ projection.B, projection.C @ after
    values, right = np.linalg.eig(M)
    values, left = values.astype(complex), np.linalg.inv(right)
    noise = EPS * np.linalg.norm(M, 1)
    values[np.abs(values) < noise] = noise
    poles = shift - 1 / values
    # The rows of `duals` are left eigenvectors y of the pencil, with yᵀ E x = 1.
    duals = left @ before / values[:, None]
    own = noise * _lengths(left) / np.abs(values) ** 2
    uncertainty = 5 * own + _plant_uncertainty(projection, poles, after @ right, duals)
    discrete = projection.pencil.dt is not None
    margins = stability_margin(poles, discrete)
    on_boundary = _on_boundary(projection.pencil, poles, uncertainty)
    close = np.clip(100 * uncertainty, 1e-6 * abs(margins), 1e-3 * abs(margins))
    unstable = on_boundary | (margins <= 0)
    offsets = np.where(on_boundary, 100 * uncertainty, close)
    residues = left @ B / values[:, None], (C @ right).T
    return Ritz(M, B, C, shift, discrete, poles, unstable, offsets, *residues)


def _plant_uncertainty(
    projection: RationalKrylov, poles: np.ndarray, right: np.ndarray, duals: np.ndarray
) -> np.ndarray:
    """How far rounding the entries of A and E could move each pole."""
    pencil = projection.pencil
    A, E = abs(pencil.A), abs(pencil.E)
    norms = A.sum(axis=0).max() + np.abs(poles) * E.sum(axis=0).max()
    bounds = EPS * norms * _lengths(duals) * _lengths(right.T)
    # Entry by entry the bound is sharper but costs more, so is taken where it matters.
    margins = np.abs(stability_margin(poles, bool(pencil.dt)))
    for j in np.flatnonzero(margins <= 10 * bounds):
        x, y = _lifted(projection.V, right[:, j]), _lifted(projection.W, duals[j])
        bounds[j] = EPS * y @ (A @ x + abs(poles[j]) * (E @ x))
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
    margins = np.abs(stability_margin(poles, bool(pencil.dt)))
    upper = np.real(poles) + 1j * abs(np.imag(poles))
    nearest = np.exp(1j * np.angle(upper)) if pencil.dt else 1j * np.imag(upper)
    found = margins <= np.minimum(2 * uncertainty, 1e-4 * (pencil.rate + abs(poles)))
    for point in np.unique(nearest[found]):
        if pencil.sensitivity(point) < 1e-3:
            found[nearest == point] = False
    return found
