"""Balanced truncation from values of a transfer function right of the axis.

The Loewner matrix at points zᵢ is the Hankel operator of the impulse response in the
basis e^(−zᵢt). In an orthonormal basis of that span its singular vectors give the
balanced realization, as far as the span holds the plant's modes.
"""

import numpy as np
import scipy.linalg

from ..._core.balancing import Balanced

# Directions in which the exponentials are more nearly dependent would amplify rounding.
_INDEPENDENT = 1e-5
# The least distance between two points, relative to that from one to the other's mirror
# image. Closer points would enlarge the matrix, and add little to the span.
_NEAREST = 0.15


def thinned(points: np.ndarray, most: int) -> np.ndarray:
    """The first points that are not close to an earlier one, nor to their conjugate."""
    nearly_real = np.imag(points) < _NEAREST * np.real(points)
    points = np.where(nearly_real, np.real(points), points)
    close = abs(points[:, None] - points) <= _NEAREST * abs(
        points[:, None] + points.conj()
    )
    kept = np.ones(len(points), bool)
    for index in np.flatnonzero(close.sum(axis=1) > 1):
        if kept[index]:
            kept[index + 1 :] &= ~close[index, index + 1 :]
    return points[kept][:most]


def with_conjugates(values: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """`values`, and then the conjugates of the entries that stand for pairs."""
    return np.concatenate([values, values[pairs].conj()])


def real_parts(values: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """From rows as in `with_conjugates` to their real parts, then imaginary parts."""
    plain, conjugate = values[: len(pairs)].copy(), values[len(pairs) :]
    imaginary = (plain[pairs] - conjugate) / 2j
    plain[pairs] = (plain[pairs] + conjugate) / 2
    return np.concatenate([plain, imaginary])


def real_form(matrix: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """A bilinear form on complex functions, on their real and imaginary parts."""
    rows = real_parts(matrix, pairs).swapaxes(0, 1)
    return np.real(real_parts(rows, pairs)).swapaxes(0, 1)


def balanced_interpolant(
    points: np.ndarray, values: np.ndarray, slopes: np.ndarray
) -> Balanced:
    """The balanced system with these values and slopes, there and at the conjugates."""
    pairs = np.imag(points) != 0
    z, values, slopes = (with_conjugates(x, pairs) for x in (points, values, slopes))
    basis = _orthonormal_basis(z, pairs)
    gaps = (z - z[:, None] + np.eye(len(z)))[..., None, None]

    def operator(f: np.ndarray, derivative: np.ndarray) -> np.ndarray:
        entries = (f[:, None] - f) / gaps
        entries[np.diag_indices(len(z))] = -derivative
        entries = real_form(entries, pairs).transpose(2, 3, 0, 1)
        blocks = basis.T @ np.ascontiguousarray(entries) @ basis
        return blocks.transpose(2, 0, 3, 1).reshape(basis.shape[1] * f.shape[1], -1)

    weights = z[:, None, None]
    left, hankel, right = scipy.linalg.svd(operator(values, slopes), False)
    rank = int(np.sum(hankel > 1e-14 * hankel[0]))
    root = np.sqrt(hankel[:rank])
    W, V = left[:, :rank] / root, right[:rank].T / root
    series = np.tensordot(basis.T, np.real(real_parts(values, pairs)), 1)
    A = W.T @ operator(weights * values, values + weights * slopes) @ V
    B, C = W.T @ np.vstack(list(series)), np.hstack(list(series)) @ V
    return Balanced(A, B, C, hankel[:rank])


def _orthonormal_basis(z: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Columns that make the real and imaginary parts of the e^(−zt) orthonormal."""
    gram = real_form(1 / (z[:, None] + z), pairs)
    scale = 1 / np.sqrt(np.diag(gram))
    sizes, directions = np.linalg.eigh(scale[:, None] * gram * scale)
    kept = sizes > _INDEPENDENT
    return scale[:, None] * directions[:, kept] / np.sqrt(sizes[kept])
