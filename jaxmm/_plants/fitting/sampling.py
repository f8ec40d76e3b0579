"""Between continuous time and samples, for either way of filling in the input."""

import math
import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy.linalg

from ..._core.errors import InputError
from ..record import Run

Hold = Literal["zero", "linear"]
System = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def _integrals(A: np.ndarray) -> list[np.ndarray]:
    """The state after unit time: from the identity, a unit step and a unit ramp."""
    order = len(A)
    joint = np.eye(3 * order, k=order)
    joint[:order, :order] = A
    return np.hsplit(scipy.linalg.expm(joint)[:order], 3)


def sampled(system: System, dt: float, hold: Hold) -> System:
    """The discrete-time system that agrees with `system` at every sample."""
    A, B, C, D = system
    power, step, ramp = _integrals(A * dt)
    if hold == "zero":
        return power, step @ B * dt, C, D
    return power, step @ step @ B * dt, C, D + C @ ramp @ B * dt


def unsampled(system: System, dt: float, hold: Hold) -> System:
    """The inverse of `sampled`, for a system with no real pole at or below zero."""
    A, B, C, D = system
    logarithm = _logarithm(A)
    _, step, ramp = _integrals(logarithm)
    B = np.linalg.solve(step, B)
    if hold == "linear":
        B = np.linalg.solve(step, B)
        D = D - C @ ramp @ B
    return logarithm / dt, B / dt, C, D


def _logarithm(A: np.ndarray) -> np.ndarray:
    # The caller checks the result, so SciPy's warning of a small error adds nothing.
    with warnings.catch_warnings(action="ignore"):
        return np.real(scipy.linalg.logm(A))


def even_step(runs: Sequence[Run]) -> float:
    """A step that resolves most of the uneven ones, at up to 8 times the samples."""
    steps = np.concatenate(
        [np.diff(run.times) for run in runs if run.times is not None]
    )
    return float(np.clip(np.median(steps), steps.mean() / 8, steps.mean()))


def resampled(run: Run, dt: float, hold: Hold) -> Run:
    """An experiment on an even grid. A held input keeps its integral over each step."""
    if run.times is None:
        return run
    import scipy.interpolate  # slow to import, and seldom needed

    times = run.times - run.times[0]
    edges = dt * np.arange(max(int(times[-1] / dt), 8) + 1)
    grid = np.minimum(edges[:-1], times[-1])
    y = scipy.interpolate.PchipInterpolator(times, run.y)(grid)
    if hold == "linear":
        return Run(np.column_stack([np.interp(grid, times, u) for u in run.u.T]), y)
    areas = np.cumsum(run.u[:-1] * np.diff(times)[:, None], axis=0)
    u = [np.diff(np.interp(edges, times, np.append(0, area))) / dt for area in areas.T]
    return Run(np.column_stack(u), y)


def check_below_nyquist(frequency: float, dt: float) -> None:
    """Refuse a frequency in rad/s that samples `dt` apart cannot show."""
    if frequency > math.pi / dt:
        raise InputError(
            f"A point at {frequency:.6g} rad/s lies above the Nyquist frequency, "
            f"{math.pi / dt:.6g} rad/s, of samples {dt:.6g} apart. Sample faster, or "
            "move the point down."
        )
