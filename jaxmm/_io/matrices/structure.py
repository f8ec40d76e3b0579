"""What the entries of stored matrices show about their meaning."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..._core import limits
from ..._core.errors import InputError
from ..._core.statespace import StateSpace

# An array or a sparse matrix, of any shape and type of number that a file gives it.
Stored = Any


def check_filled(matrices: dict[str, Stored]) -> None:
    """Refuse a size that a file only declares, before B and C are filled to it."""
    given = (matrices.get(name) for name in ("A", "E", "M", "damping", "K"))
    squares = [x for x in given if x is not None]
    # Of a sparse matrix, the size is the number of entries that it stores.
    states, stored = squares[0].shape[0], sum(x.size for x in squares)
    if states > limits.DENSE_UP_TO and 2 * stored < states:
        raise InputError(
            f"It declares {states:,} states, but its matrices hold {stored:,} entries, "
            "so most states have no equation. Check the sizes, and export it again."
        )


def triangle(matrix: Stored) -> int:
    """1 for a lower triangle and −1 for an upper; 0 if diagonal or filled on both."""
    if isinstance(matrix, np.ndarray):
        matrix = np.atleast_2d(matrix)
        return int(np.tril(matrix != 0, -1).any()) - int(np.triu(matrix != 0, 1).any())
    rows, columns = matrix.nonzero()
    return int((rows > columns).any()) - int((rows < columns).any())


def is_damping(D: Stored, M: Stored, A: Stored) -> bool:
    """Whether a block of A is ±D or −M⁻¹D, as in every first-order form."""
    size = D.shape[0]
    D, M, A = (
        scipy.sparse.csr_array(x.reshape(x.shape[0], -1) * 1.0) for x in (D, M, A)
    )
    corners = [(i, j) for i in (0, size) for j in (0, size)] * (A.shape[0] >= 2 * size)
    blocks = [A[i : i + size, j : j + size] for i, j in corners]
    misses = (abs(abs(x) - abs(D)).max() for X in blocks for x in (X, M @ X))
    return any(miss < 1e-6 * abs(D).max() for miss in misses)


def typical_poles(plant: StateSpace) -> np.ndarray:
    """The finite poles; for a large plant, their mean as the diagonals give it."""
    A, E = plant.A, plant.E
    if plant.order <= limits.DENSE_UP_TO:
        poles = np.asarray(scipy.linalg.eigvals(A, E))
        return poles[np.isfinite(poles)]
    rates = np.asarray(A.diagonal())
    masses = np.ones(plant.order) if E is None else np.asarray(E.diagonal())
    ratios = rates[masses != 0] / masses[masses != 0]
    return ratios.mean(keepdims=True) if len(ratios) else ratios
