"""The moments of a plant with matrices, and its Petrov–Galerkin projection.

Both follow from Π and Υ, however those were solved for. With V and W orthonormal bases
of Π and Υᵀ, the model is ((Wᵀ E V)⁻¹ Wᵀ A V, (Wᵀ E V)⁻¹ Wᵀ B, C V). It is the model of
`realize` in other coordinates: forming ΥΠ would multiply two condition numbers.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._numerics import linalg
from .arrays import AnyArray, Operator, namespace


class Operators(NamedTuple):
    """A plant's matrices; E is None for the identity."""

    A: Operator
    B: AnyArray
    C: AnyArray
    E: Operator | None = None

    def products(
        self, right: AnyArray, left: AnyArray
    ) -> tuple[AnyArray, AnyArray, AnyArray]:
        """CΠ, ΥB and ΥΠ from Π and (Υ E⁻¹)ᵀ, or the same for any two bases."""
        weighted = right if self.E is None else self.E @ right
        return self.C @ right, left.T @ self.B, left.T @ weighted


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
    library: ModuleType = np.linalg if xp is np else linalg
    (V, first), (W, second) = library.qr(right), library.qr(left)
    # One product: with Wᵀ alone on the left, XLA would take a slow path on the CPU.
    mass = V if plant.E is None else plant.E @ V
    products = xp.vstack([W.T, plant.C]) @ xp.hstack([mass, plant.A @ V, plant.B])
    (E, rest), C = xp.hsplit(products[:order], [order]), products[order:, :order]
    if plant.E is not None:
        C = plant.C @ V
    solved = library.solve(E, xp.hstack([rest, xp.eye(order)]))
    A, B, inverse = xp.hsplit(solved, [order, rest.shape[1]])
    heights = abs(xp.diag(first)), abs(xp.diag(second))
    return Projection((A, B, C), heights, xp.linalg.norm(inverse))
