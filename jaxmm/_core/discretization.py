"""Between continuous time and samples.

An input is held between samples (zero-order hold) or joined by straight lines
(first-order, or triangle, hold). Either way the sampled system is exact.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.linalg
from jaxtyping import Array, Float

from .._numerics.cayley import cayley
from .._numerics.exponential import ZeroOrderHolds, zero_order_hold
from .arrays import AnyArray, Quadruple, has_values, namespace
from .checks import as_real, as_step
from .errors import InputError
from .matrices import Realization

Hold = Literal["zero", "linear"]
Method = Literal["zoh", "foh", "bilinear", "tustin"]


def _held(A: Any, B: Any, dt: float) -> tuple[Any, Any]:
    """A and B of the system sampled under a zero-order hold."""
    if not has_values((A, B)):
        return zero_order_hold(A, B, dt)
    change, gain = ZeroOrderHolds(A, B)(dt)
    return np.eye(len(A)) + change, gain


def _unit_responses(A: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The state after unit time: from the identity, a unit step and a unit ramp."""
    order, identity = len(A), np.eye(len(A))
    # A ramp is a step into an integrator, which is put ahead of the system.
    joint = namespace(A).block([[A, identity], [np.zeros((order, 2 * order))]])
    power, gain = _held(joint, np.eye(2 * order, order, -order), 1.0)
    return power[:order, :order], power[:order, order:], gain[:order]


def discretize(system: Quadruple, dt: float, hold: Hold) -> Quadruple:
    """The discrete-time system that agrees with `system` at every sample."""
    A, B, C, D = system
    power, step, ramp = _unit_responses(A * dt)
    if hold == "zero":
        return power, step @ B * dt, C, D
    return power, step @ step @ B * dt, C, D + C @ ramp @ B * dt


def sampled(system: Realization, dt: float, method: Method) -> Quadruple:
    """A continuous system without E in discrete time, as `scipy.signal` has it."""
    A, B, C, D = system[:4]
    if method == "zoh":
        return *_held(A, B, dt), C, D
    if method == "foh":
        return discretize((A, B, C, D), dt, "linear")
    if method not in ("bilinear", "tustin"):
        raise InputError(f'method is {method!r}. Give "zoh", "foh" or "bilinear".')
    try:
        A, resolvent = cayley(A, np.eye(len(A)), 2 / dt)
    except np.linalg.LinAlgError:
        raise InputError(
            f"The system has a pole at 2/dt = {2 / dt:g}, which the bilinear method "
            "takes to infinity. Give another dt."
        ) from None
    B, C = resolvent @ B * dt**0.5, C @ resolvent / dt**0.5
    return A, B, C, D + system.C @ B / 2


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


@jax.jit(static_argnames="states")
def run_recursion(
    system: Sequence[AnyArray], u: AnyArray, x0: AnyArray, states: bool = False
) -> Any:
    """The outputs of x⁺ = A x + B u, y = C x + D u, with time along the first axis;
    with `states`, those and the states."""
    A, B, C, D = map(jnp.asarray, system)

    def step(x: Array, v: Array) -> tuple[Array, Any]:
        y = C @ x + D @ v
        return A @ x + B @ v, (y, x) if states else y

    return jax.lax.scan(step, jnp.asarray(x0), jnp.asarray(u))[1]


def simulation_arguments(
    order: int, inputs: int, own_dt: float | None, u: object, dt: Any, x0: object
) -> tuple[AnyArray, float, AnyArray]:
    """The checked u, dt and x0 of a `simulate`, for a system that steps by `own_dt`."""
    u = as_real(u, "u")
    u = u[:, None] if u.ndim == 1 else u
    x0 = np.zeros(order) if x0 is None else as_real(x0, "x0").ravel()
    if u.ndim != 2 or u.shape[1] != inputs or len(x0) != order:
        raise InputError(
            f"u has shape {u.shape} and x0 has {len(x0)} entries. Give u as "
            f"(samples, {inputs}) and x0 with {order} entries."
        )
    if own_dt is None:
        return u, as_step(dt), x0
    if dt is not None and not np.isclose(dt, own_dt, rtol=1e-9, atol=0):
        raise InputError(
            f"dt is {dt}, but this discrete-time system steps by {own_dt}. "
            "Leave dt out, and sample u at the system's step."
        )
    return u, own_dt, x0


def simulated(
    system: Realization, u: object, dt: float | None, x0: object, states: bool
) -> Any:
    """`StateSpace.simulate`, for a dense system without E."""
    (A, B, C, D), (order, inputs) = system[:4], system.B.shape
    u, dt, x0 = simulation_arguments(order, inputs, system.dt, u, dt, x0)
    if system.dt is None:
        A, B = _held(A, B, dt)
    return run_recursion((A, B, C, D), u, x0, states=states)
