"""The moments of a plant with matrices, and its Petrov–Galerkin projection.

Both follow from Π and Υ, however those were solved for. With V and W orthonormal bases
of Π and Υᵀ, the model is ((Wᵀ E V)⁻¹ Wᵀ A V, (Wᵀ E V)⁻¹ Wᵀ B, C V). It is the model of
`realize` in other coordinates: forming ΥΠ would multiply two condition numbers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._numerics import linalg
from .arrays import AnyArray, Operator, is_traced, namespace
from .generators import DirectGenerator, SwappedGenerator
from .moments import Moments


class Operators(NamedTuple):
    """A plant's matrices; E is None for the identity."""

    A: Operator
    B: AnyArray
    C: AnyArray
    E: Operator | None = None

    def moments(
        self,
        bases: tuple[AnyArray, AnyArray],
        generators: tuple[DirectGenerator, SwappedGenerator],
        D: AnyArray,
        dt: float | None,
    ) -> Moments:
        """The moments from Π and (Υ E⁻¹)ᵀ."""
        (right, left), shifted = bases, None
        weighted = right if self.E is None else self.E @ right
        if any(generator.F is not None for generator in generators):
            shifted = left.T @ (self.A @ right)
        products = self.C @ right, left.T @ self.B, left.T @ weighted
        return Moments(*products, *generators, D, dt, shifted)


class Projection(NamedTuple):
    """A projected (A, B, C), and what shows how far rounding has decided it."""

    matrices: tuple[AnyArray, AnyArray, AnyArray]
    # For Π and Υᵀ, the distance of each column from those before it.
    heights: tuple[AnyArray, AnyArray]
    obliqueness: AnyArray  # ‖(Wᵀ E V)⁻¹‖


def project(plant: Operators, right: AnyArray, left: AnyArray) -> Projection:
    """The plant projected on Π along Υ: by NumPy, unless those are traced.

    Raises:
        numpy.linalg.LinAlgError: From NumPy, if Wᵀ E V is singular.
    """
    xp, order = namespace(right, left), right.shape[1]
    if xp is np:
        (V, first), (W, second) = np.linalg.qr(right), np.linalg.qr(left)
    else:
        (V, first), (W, second) = linalg.qr(right), linalg.span(xp.asarray(left))
    # One product, of vectors as rows, which is how LAPACK stores them.
    mass = V if plant.E is None else plant.E @ V
    rows = xp.vstack([mass.T, (plant.A @ V).T, plant.B.T]) @ W
    solved, inverse = _solve_and_invert(rows[:order].T, rows[order:].T)
    matrices = solved[:, :order], solved[:, order:], plant.C @ V
    heights = abs(xp.diag(first)), abs(xp.diag(second))
    return Projection(matrices, heights, xp.linalg.norm(inverse))


def _solve_and_invert(matrix: AnyArray, rhs: AnyArray) -> Sequence[AnyArray]:
    if is_traced(matrix, rhs):
        return linalg.solve_and_invert(matrix, rhs)
    solved = np.linalg.solve(matrix, np.hstack([rhs, np.eye(len(matrix))]))
    return np.hsplit(solved, [rhs.shape[1]])
