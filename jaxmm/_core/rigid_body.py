"""The rigid-body motion of a free structure, which a model keeps exactly.

Undamped, that motion is a double integrator. Damping against the ground turns it into
1/(s (s + α)) = (1/s − 1/(s + α))/α, whose two terms cancel at all frequencies above α.
The second is stable, but its norm says nothing of the response, and dwarfs that of the
elastic modes. So it stays with its integrator, and errors are those of the rest.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .arrays import Matrices

# Rigid-body motion is this many times slower than a resonance, and than any other lag.
# A faster pole does not hide the resonances, and is left to the search.
_APART = 10.0
# The motions of one free body. Its channels may show them all by a single integrator.
_FREEDOMS = 6


def damped_rigid_poles(
    poles: np.ndarray,
    stable: np.ndarray,
    kept: np.ndarray,
    part: Callable[[np.ndarray], Matrices],
    discrete: bool,
) -> np.ndarray:
    """Mark the `stable` poles that make a rigid-body motion with some that are `kept`.

    `part` gives the system of any marked poles.
    """
    rates = np.log(poles + 1e-300 + 0j) if discrete else poles
    sizes, rings = np.abs(rates), np.abs(np.imag(rates)) > np.abs(np.real(rates))
    fastest = sizes[stable & rings].max(initial=0)
    lags = np.append(np.sort(sizes[stable & ~rings]), np.inf)
    for alpha, beyond in pairwise(lags[: max(_FREEDOMS, kept.sum()) + 1]):
        integrators = kept & (sizes < _APART * alpha)
        if _APART * alpha < min(beyond, fastest) and integrators.any():
            damped = stable & ~rings & (sizes <= alpha)
            A, B, C = part(integrators | damped)
            if _falls_as_a_mass((A - discrete * np.eye(len(A))) / alpha, B, C):
                return damped
    return np.zeros_like(stable)


def _falls_as_a_mass(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> bool:
    """Whether some channel falls as 1/s² above the frequency 1, not as 1/s or 1/s³."""
    first, second, third = (np.abs(C @ x) for x in (B, A @ B, A @ A @ B))
    return bool(np.any((_APART * first < second) & (third < 3 * second)))
