"""State-space matrices for transfer functions given by coefficients or by roots.

Coefficients give the controllable canonical form, and roots a cascade of sections.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .._core.arrays import Quadruple
from .._core.checks import as_real
from .._core.errors import InputError

_Polynomials = Sequence[Sequence[ArrayLike]]

# A root counts as real if its imaginary part is at most this share of its size, and two
# count as conjugates if they miss that by at most the second share. Both allow for the
# rounding in roots that were computed.
_REAL, _CONJUGATE = 1e-12, 1e-8


def from_fractions(numerators: _Polynomials, denominators: _Polynomials) -> Quadruple:
    """A, B, C and D from coefficients, highest power first, by output and input.

    The entries of one input that have the same denominator share their states.
    """
    outputs, inputs = len(numerators), len(numerators[0])
    blocks: dict[tuple[int, bytes], tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
    D = np.zeros((outputs, inputs))
    for i, j in np.ndindex(outputs, inputs):
        A, b, c, d = _companion(numerators[i][j], denominators[i][j])
        empty = A, b * (np.arange(inputs) == j), np.zeros((outputs, len(A)))
        blocks.setdefault((j, A.tobytes()), empty)[2][i] = c[0]
        D[i, j] = d.item()
    As, Bs, Cs = zip(*blocks.values(), strict=True)
    return np.asarray(scipy.linalg.block_diag(*As)), np.vstack(Bs), np.hstack(Cs), D


def from_roots(zeros: np.ndarray, poles: np.ndarray, gain: np.ndarray) -> Quadruple:
    """A, B, C and D of a chain of sections of order one or two.

    Multiplying the factors out instead would lose the poles of a high-order filter.
    """
    if np.ndim(zeros) > 1 or np.size(gain) > 1:
        raise InputError("These zeros are for several outputs. Give system.to_ss().")
    tops, bottoms = _real_factors(zeros), _real_factors(poles)
    _require_proper(np.size(zeros), np.size(poles))
    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    for index, bottom in enumerate(bottoms):
        top = tops[index] if index < len(tops) else np.ones(1)
        # Sections of like gain keep the states of like size.
        size = np.abs(np.roots(bottom)).max() or 1.0
        scale = np.polyval(np.abs(bottom), size) / np.polyval(np.abs(top), size)
        a, b, c, d = _companion(scale * top, bottom)
        A = np.block([[A, np.zeros((len(A), len(a)))], [b @ C, a]])
        B, C, D = np.vstack([B, b @ D]), np.hstack([d @ C, c]), d @ D
        gain = gain / scale
    gain = np.asarray(as_real(gain, "The gain"))
    return A, B, gain * C, gain * D


def _real_factors(roots: np.ndarray) -> list[np.ndarray]:
    """Real polynomials with these roots: quadratics, then at most one linear one.

    The slowest come first. A zero far slower than its section's pole would be lost in
    the difference between D and the rest.
    """
    roots = np.asarray(roots, complex).ravel()
    real = np.abs(np.imag(roots)) <= _REAL * np.abs(roots)
    upper, lower = (roots[~real & (sign * np.imag(roots) > 0)] for sign in (1, -1))
    distances = np.abs(upper[:, None] - lower.conj()).min(axis=1, initial=np.inf)
    if len(upper) != len(lower) or (distances > _CONJUGATE * np.abs(upper)).any():
        raise InputError(
            "The zeros or poles are not in conjugate pairs, and jaxmm handles real "
            "systems only. Give each complex root together with its conjugate."
        )
    reals = sorted(np.real(roots[real]), key=abs)
    pairs = [np.array([1, -2 * z.real, abs(z) ** 2]) for z in upper]
    pairs += [np.poly(reals[k : k + 2]) for k in range(0, len(reals) - 1, 2)]
    pairs.sort(key=lambda factor: abs(factor[2]))
    if len(reals) % 2:
        return [*pairs, np.poly(reals[-1:])]
    return pairs


def _require_proper(zeros: int, poles: int) -> None:
    if zeros > poles:
        raise InputError(
            f"This transfer function has {zeros} zeros and {poles} poles, so no "
            "state-space form. Split off its polynomial part, and reduce the rest."
        )


def _companion(numerator: ArrayLike, denominator: ArrayLike) -> Quadruple:
    """The controllable form of one fraction, scaled to rows and columns of like size.

    SciPy's tf2ss would drop leading coefficients below 1e-14, which units can cause.
    """
    top = np.trim_zeros(as_real(numerator, "The numerator").ravel(), "f")
    bottom = np.trim_zeros(as_real(denominator, "The denominator").ravel(), "f")
    order = len(bottom) - 1
    _require_proper(len(top) - 1, order)
    top, bottom = np.pad(top, (order + 1 - len(top), 0)) / bottom[0], bottom / bottom[0]
    A, B = np.eye(order, k=-1), np.eye(order, 1)
    C, D = (top - top[0] * bottom)[None, 1:], top[None, :1]
    if order == 0:
        return A, B, C, D
    A[0] = -bottom[1:]
    powers = np.round(np.cumsum([0, *_root_sizes(np.asarray(bottom))[:-1]])).astype(int)
    return np.ldexp(A, powers[:, None] - powers), B, np.ldexp(C, -powers), D


def _root_sizes(monic: np.ndarray) -> list[float]:
    """An estimate of log₂ of the size of each root, largest first.

    These are the slopes of the Newton polygon. Roots at zero get the size of the
    smallest other one.
    """
    degrees, sizes = np.flatnonzero(monic), []
    while len(ahead := degrees[degrees > len(sizes)]):
        rises = np.log2(np.abs(monic[ahead])) - np.log2(np.abs(monic[len(sizes)]))
        slopes = rises / (ahead - len(sizes))
        sizes += [slopes.max()] * (ahead[slopes.argmax()] - len(sizes))
    return sizes + (sizes[-1:] or [0.0]) * (len(monic) - 1 - len(sizes))
