"""Poles, and their place in either time axis."""

import numpy as np
from numpy.typing import ArrayLike

from .arrays import ArrayT, namespace


def stability_margin(points: ArrayT, discrete: bool) -> ArrayT:
    """How far each point lies on the stable side of the axis or the unit circle."""
    xp = namespace(points)
    return 1 - xp.abs(points) if discrete else -xp.real(points)


def outward(points: np.ndarray, discrete: bool) -> np.ndarray:
    """The direction in which each point leaves the region of stability."""
    return np.exp(1j * np.angle(points)) if discrete else np.ones_like(points)


def kernel_norm(points: np.ndarray, discrete: bool) -> np.ndarray:
    """1/‖1/(s − p)‖ in L2. At an unstable p, ‖W‖ is at least this times |W(p)|."""
    return np.sqrt(np.abs(1 - np.abs(points) ** 2 if discrete else 2 * np.real(points)))


def mirror(poles: np.ndarray, discrete: bool, farthest: float = 1e8) -> np.ndarray:
    """The mirror images −λ̄ or 1/λ̄ of stable poles; unstable ones stay where they are.

    An H2-optimal model matches its plant at those of its own poles (Meier and
    Luenberger). The image of z = 0 is at infinity, for which `farthest` stands.
    """
    if not discrete:
        return np.abs(np.real(poles)) + 1j * np.imag(poles)
    sizes = np.maximum(np.abs(poles), 1 / farthest)
    return np.where(poles == 0, 1, np.sign(poles + 0j)) * np.maximum(sizes, 1 / sizes)


def in_s_plane(values: ArrayLike, dt: float | None) -> np.ndarray:
    """Values of s as they are, and those of z = e^(s dt) as s; z = 0 is left out."""
    values = np.asarray(values, complex)
    return values if dt is None else np.log(values[values != 0]) / dt
