"""Matrix products to about twice the working precision, from ordinary ones.

Ozaki's splitting cuts each factor into slices of so few bits that BLAS multiplies the
leading ones without rounding. Knuth's two-sum then adds the products and their errors.
"""

from collections.abc import Iterator

import numpy as np


def _slices(matrix: np.ndarray, axis: int, bits: int) -> Iterator[np.ndarray]:
    """Two slices of `bits` bits below the largest entry along `axis`, and the rest."""
    for _ in range(2):
        largest = np.abs(matrix).max(axis=axis, keepdims=True, initial=0)
        unit = np.frexp(largest)[1] - bits
        head = np.ldexp(np.round(np.ldexp(matrix, -unit)), unit)
        matrix = matrix - head
        yield head
    yield matrix


def _partial_products(left: np.ndarray, right: np.ndarray) -> Iterator[np.ndarray]:
    bits = (53 - len(right).bit_length()) // 2
    (a, b, c), (x, y, z) = _slices(left, 1, bits), _slices(right, 0, bits)
    yield from (a @ x, a @ y, b @ x, a @ z + b @ (y + z) + c @ right)


def sum_of_products(
    *pairs: tuple[np.ndarray, np.ndarray], start: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """start + Σ left @ right for real matrices: its rounded value, and what is left."""
    total, lost = start, 0.0
    for pair in pairs:
        for term in _partial_products(*pair):
            total, error = _two_sum(total, term)
            lost = lost + error
    return _two_sum(total, lost)


def _two_sum(
    first: np.ndarray | float, second: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    total = np.asarray(first + second)
    share = total - first
    return total, (first - (total - share)) + (second - share)
