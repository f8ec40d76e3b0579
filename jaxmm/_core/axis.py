"""One frequency axis for both kinds of time.

A discrete-time system is seen through z = (1 + s)/(1 − s), so the frequency ω becomes
the warped one tan(ω dt / 2), and the Nyquist frequency becomes infinity.
"""

import math

import numpy as np

from .._numerics.cayley import cayley, inverse_cayley
from .._numerics.eigenvalues import eigenvalues
from .algebra import parallel, schur_form
from .arrays import AnyArray, Quadruple, is_traced, namespace
from .balancing import Balanced, balance
from .cache import kept
from .errors import InputError
from .schur import SchurForm
from .statespace import StateSpace, host_matrices, with_matrices

Band = tuple[float, float]
WHOLE_AXIS = ((0.0, math.inf),)

# A frequency this close to Nyquist's is that frequency, typed with a few digits.
_AT_NYQUIST = 1e-4
# Keeps the image of a pole at z = −1 finite.
_ONE = 1 + 1e-15


def warped(frequency: float, dt: float | None) -> float:
    """A frequency in rad/s on the common axis."""
    if dt is None or frequency == math.inf:
        return frequency
    require_below_nyquist(frequency, dt)
    angle = frequency * dt
    return math.inf if angle > math.pi * (1 - 1e-9) else math.tan(angle / 2)


def warped_axis(frequencies: np.ndarray, dt: float | None) -> np.ndarray:
    """`warped` for samples, where the Nyquist frequency is only very large."""
    return (
        frequencies if dt is None else np.tan(np.minimum(frequencies * dt, np.pi) / 2)
    )


def unwarped(frequency: float, dt: float | None) -> float:
    """The inverse of `warped`."""
    return frequency if dt is None else 2 * math.atan(frequency) / dt


def require_below_nyquist(frequency: float, dt: float) -> None:
    """Refuse a finite frequency that samples `dt` apart cannot show."""
    if math.pi * (1 + _AT_NYQUIST) < frequency * dt < math.inf:
        raise InputError(
            f"{frequency:g} rad/s lies above the Nyquist frequency, "
            f"{math.pi / dt:.6g} rad/s, of samples {dt:g} apart. Give frequencies up "
            "to that, in rad/s; a band that ends at inf reaches it."
        )


def point_at(frequencies: AnyArray, discrete: bool) -> AnyArray:
    """The values of s or z at finite warped frequencies."""
    s = 1j * frequencies
    return (1 + s) / (1 - s) if discrete else s


def warped_poles(system: StateSpace) -> AnyArray:
    """The poles of a dense system without E, in the plane of the common axis."""
    if system.order == 0:
        return np.zeros(0, complex)
    poles = eigenvalues(system.A) if is_traced(system) else schur_form(system).poles  # pyright: ignore[reportArgumentType]
    return poles if system.dt is None else (poles - 1) / (poles + _ONE)


def warped_matrices(system: StateSpace) -> Quadruple:
    """A continuous-time system with the same values along the common axis."""
    xp = namespace(system)
    A, B, C, D = map(xp.asarray, (system.A, system.B, system.C, system.D))
    if system.dt is None:
        return A, B, C, D
    A, resolvent = inverse_cayley(A / _ONE, xp.eye(len(A)))
    gain = resolvent @ B
    return A, gain, C @ resolvent, D - C @ gain / math.sqrt(2)


def from_warped(matrices: Quadruple, like: StateSpace) -> StateSpace:
    """The inverse of `warped_matrices`, with the step and the names of `like`."""
    A, B, C, D = matrices
    if like.dt is not None:
        A, resolvent = cayley(A, np.eye(len(A)))
        B = resolvent @ B
        C, D = C @ resolvent, D + C @ B / math.sqrt(2)
    return with_matrices(like, (A, B, C), D=D)


def hankel_form(system: StateSpace) -> tuple[Balanced, np.ndarray]:
    """`warped_matrices` of a stable system, balanced, and their D."""
    form = schur_form(system)
    if system.dt is None:
        return balance(form), np.asarray(system.D)

    def build() -> tuple[Balanced, np.ndarray]:
        A, B, C, D = warped_matrices(with_matrices(system, form.scaled))
        return balance(SchurForm(A, B, C)), D

    return kept(system, "hankel", build)


def truncated(system: StateSpace, error: float) -> Quadruple:
    """`hankel_form`, less the states that move no value by more than `error`."""
    balanced, D = hankel_form(system)
    bounds = 2 * np.cumsum(balanced.hankel[::-1])
    return *balanced.truncate(int(np.sum(bounds > error)))[:3], D


def difference(plant: StateSpace, model: StateSpace) -> StateSpace:
    """W − Wr, as one system."""
    A, B, C = host_matrices(model)
    return parallel(plant, with_matrices(model, (A, B, -C), D=-np.asarray(model.D)))
