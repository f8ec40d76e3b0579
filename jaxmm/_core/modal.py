"""The modal form of a dense system, on the host, and its two layouts in real numbers.

A sum over the modes loses about the condition number of the eigenvectors in precision.
So each caller sets a limit on that, and has another route for plants beyond it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._numerics import EPS


class ModalStates(NamedTuple):
    """Real modal states: two side by side for each pole on or above the real axis.

    Read as one complex number, the two are multiplied by the pole's conjugate.
    """

    poles: Complex[np.ndarray, " modes"]
    basis: Float[np.ndarray, "states two_modes"]  # from modal states to the system's
    inverse: Float[np.ndarray, "two_modes states"]
    # The condition number of the worst eigenvalue; infinite if modes are missing.
    condition: float


class ModalForm(NamedTuple):
    """W(s) = C (s − diag(poles))⁻¹ B, where the columns of `basis` are eigenvectors."""

    poles: Complex[np.ndarray, " modes"]
    B: Complex[np.ndarray, "modes inputs"]
    C: Complex[np.ndarray, "outputs modes"]
    basis: Complex[np.ndarray, "states modes"]

    @property
    def condition(self) -> float:
        """The condition number of the basis, which costs an SVD."""
        return float(np.linalg.cond(self.basis)) if len(self.poles) else 1.0

    def in_real_blocks(self) -> tuple[np.ndarray, ...]:
        """The layout for XLA: the two fields of a `BlockDiagonal`, then B and C.

        A pair with the pole λ above the axis has the complex state xₖ − i xₙ₋₁₋ₖ. Each
        mode has as much of its gain in B as in C.
        """
        poles, B, C = self.poles, self.B, self.C.T
        b, c = (np.linalg.norm(x, axis=1, keepdims=True) for x in (B, C))
        B, C = B * np.sqrt(c / (b + (b == 0))), C * np.sqrt(b / (c + (c == 0)))
        pairs, real = np.imag(poles) > 0, np.imag(poles) == 0

        def rows(values: np.ndarray, first: complex, second: complex) -> np.ndarray:
            parts = first * values[pairs], values[real], second * values[pairs][::-1]
            return np.real(np.concatenate(parts))

        B, C = rows(B, 2**0.5, 2**0.5 * 1j), rows(C, 2**0.5, 2**0.5 * -1j)
        return rows(poles, 1, 1), rows(np.imag(poles), 1, -1), B, C.T

    def in_real_pairs(self) -> ModalStates:
        """The layout for NumPy, which can view two real states as a complex one."""
        kept = np.imag(self.poles) >= 0
        poles = self.poles[kept]
        basis = np.ascontiguousarray(self.basis[:, kept]).view(float)
        used = np.column_stack([np.ones(len(poles), bool), np.imag(poles) > 0]).ravel()
        inverse = np.zeros(basis.shape[::-1])
        try:
            inverse[used] = np.linalg.inv(basis[:, used])
        except np.linalg.LinAlgError:
            return ModalStates(poles, basis, inverse, np.inf)
        # The columns have unit length, so the rows' lengths are the condition numbers.
        worst = float(np.linalg.norm(inverse, axis=1).max())
        return ModalStates(poles, basis, inverse, worst)


def diagonalize(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> ModalForm:
    """The modal form of a dense system."""
    poles, basis = np.linalg.eig(A)
    try:
        modal_B = np.linalg.solve(basis, B)
    except np.linalg.LinAlgError:
        modal_B = np.full(B.shape, np.inf)
    # Only a Jordan block, which has too few eigenvectors, can make B so much larger.
    if not np.abs(modal_B).max(initial=0) * EPS <= np.abs(B).max(initial=0):
        modal_B = np.linalg.lstsq(basis, B, rcond=1e-30)[0]
    return ModalForm(poles + 0j, modal_B + 0j, C @ basis + 0j, basis + 0j)
