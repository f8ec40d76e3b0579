"""Between continuous time and samples.

An input is held between samples (zero-order hold) or joined by straight lines
(first-order, or triangle, hold). Either way the sampled system is exact.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.linalg
from jaxtyping import Array, Float

from .._numerics.exponential import ZeroOrderHolds
from .arrays import AnyArray, Quadruple
from .errors import InputError

Hold = Literal["zero", "linear"]


def _unit_responses(A: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The state after unit time: from the identity, a unit step and a unit ramp."""
    order, identity = len(A), np.eye(len(A))
    # A ramp is a step into an integrator, which is put ahead of the system.
    joint = np.block([[A, identity], [np.zeros((order, 2 * order))]])
    change, gain = ZeroOrderHolds(joint, np.eye(2 * order, order, -order))(1.0)
    return identity + change[:order, :order], change[:order, order:], gain[:order]


def discretize(system: Quadruple, dt: float, hold: Hold) -> Quadruple:
    """The discrete-time system that agrees with `system` at every sample."""
    A, B, C, D = system
    power, step, ramp = _unit_responses(A * dt)
    if hold == "zero":
        return power, step @ B * dt, C, D
    return power, step @ step @ B * dt, C, D + C @ ramp @ B * dt


def to_continuous(system: Quadruple, dt: float, hold: Hold) -> Quadruple:
    """The inverse of `discretize`, for a system with no real pole at or below zero."""
    A, B, C, D = system
    # The caller checks the result, so SciPy's warning of a small error adds nothing.
    with warnings.catch_warnings(action="ignore"):
        logarithm = np.real(scipy.linalg.logm(A))
    _, step, ramp = _unit_responses(logarithm)
    B = np.linalg.solve(step, B)
    if hold == "linear":
        B = np.linalg.solve(step, B)
        D = D - C @ ramp @ B
    return logarithm / dt, B / dt, C, D


def check_below_nyquist(frequency: float, dt: float) -> None:
    """Refuse a frequency in rad/s that samples `dt` apart cannot show."""
    if frequency > math.pi / dt:
        raise InputError(
            f"A point at {frequency:.6g} rad/s lies above the Nyquist frequency, "
            f"{math.pi / dt:.6g} rad/s, of samples {dt:.6g} apart. Sample faster, or "
            "move the point down."
        )


def observability(
    A: np.ndarray, C: np.ndarray, least: int
) -> tuple[Float[np.ndarray, "count outputs states"], np.ndarray]:
    """C Aᵏ for k below the first power of two from `least`, and A to that power."""
    blocks = C[None]
    while len(blocks) < least:
        blocks, A = np.concatenate([blocks, np.tensordot(blocks, A, 1)]), A @ A
    return blocks, A


def convolved(
    pulses: Float[np.ndarray, "samples outputs inputs"],
    u: Float[np.ndarray, "samples inputs"],
) -> Float[np.ndarray, "samples outputs"]:
    """The outputs from rest of the system that has this pulse response."""
    size = scipy.fft.next_fast_len(2 * len(u), real=True)
    spectra = (np.fft.rfft(x, size, axis=0) for x in (pulses, u))
    return np.fft.irfft(np.einsum("kpm,km->kp", *spectra), size, axis=0)[: len(u)]


@jax.jit
def run_recursion(system: Sequence[AnyArray], u: AnyArray, x0: AnyArray) -> Array:
    """The outputs of x⁺ = A x + B u, y = C x + D u, with time along the first axis."""
    A, B, C, D = map(jnp.asarray, system)
    return jax.lax.scan(lambda x, v: (A @ x + B @ v, C @ x + D @ v), x0, u)[1]
