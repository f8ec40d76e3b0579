"""When to take the snapshots: as the user says, or from the plant's response.

Both experiments wait until the transient has died out. The window then follows, and is
sampled finely enough for the plant's resonances if its size allows.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float

from ..._core import limits
from ..._core.algebra import schur_form
from ..._core.arrays import Scalar, is_traced, namespace
from ..._core.balancing import Balanced, balance
from ..._core.checks import as_count
from ..._core.errors import InputError, ReductionError
from ..._core.noise import HOLDS_PER_SAMPLE, Noise, is_injected, require_holds
from ..._core.statespace import StateSpace
from ..._references.step_response import cached

# More snapshots average more noise, and cost time and memory for every set of points.
DEFAULT_WINDOW, _LARGEST_CHOSEN_WINDOW, _MAX_WINDOW = 250, 1000, 100_000
# The share of the response's H2 norm that may come after the settling time. ΥΠ
# magnifies it a hundredfold or more; each further digit takes a sixth more time.
_SETTLED = 1e-6
# Resonances with less than this share of the H2 norm may alias in the snapshots.
_NEGLIGIBLE = 1e-3
# Snapshots of the swapped experiment. The last gives ΥB, and the others show its drift.
_IMPULSE_SAMPLES = 9


class Schedule(NamedTuple):
    """When the snapshots are taken; see `Experiment`. The times may be traced."""

    impulse_time: Scalar
    time: Scalar
    dt: Scalar
    window: int


class Clock(NamedTuple):
    """A schedule as arrays, so that other lengths do not compile again."""

    impulse_times: Float[Array, " impulse_samples"]
    times: Float[Array, " window"]
    hold: Float[Array, ""]  # how long injected noise keeps a value
    valid: Bool[Array, ""]  # False for traced times that would have been refused


def hold_of(schedule: Schedule, noise: Noise | None) -> Scalar:
    """How long injected noise keeps a value."""
    return (noise and noise.hold) or schedule.dt / HOLDS_PER_SAMPLE


def clock_of(schedule: Schedule, noise: Noise | None) -> Clock:
    """The arrays of a schedule: NumPy's, unless a time is traced."""
    impulse_time, time, dt, window = schedule
    xp, hold = namespace(schedule), hold_of(schedule, noise)
    if xp is np and is_injected(noise):
        require_holds(math.ceil(max(impulse_time, time) / hold))
    fields = (
        impulse_time * np.linspace(0.75, 1.0, _IMPULSE_SAMPLES),
        xp.maximum(time - dt * np.arange(window, dtype=float)[::-1], 0.0),
        hold,
        (impulse_time > 0) & (dt > 0) & _fits(schedule),
    )
    return Clock._make(map(xp.asarray, fields))


def _fits(schedule: Schedule) -> Array | bool:
    return (schedule.window - 1) * schedule.dt <= schedule.time * (1 + 1e-12)  # pyright: ignore[reportReturnType]


class PartialSchedule(NamedTuple):
    """The parts of a `Schedule` that the user gave beside `time="auto"`."""

    impulse_time: float | None
    dt: float | None
    window: int | None


def as_window(window: object) -> int:
    """A number of snapshots that is within the limits."""
    window = as_count(window, "window")
    limits.check_limit(window, _MAX_WINDOW, "snapshots", "Give a smaller window.")
    return window


def provisional_schedule(given: PartialSchedule) -> Schedule:
    """A schedule in the proportions of a chosen one, to scale the noise by."""
    window = given.window or DEFAULT_WINDOW
    return Schedule(3.0 * window, 4.0 * window, 1.0, window)


def given_schedule(
    impulse_time: Scalar | None, time: Scalar, dt: Scalar | None, window: int | None
) -> Schedule:
    """The schedule for a given `time`, whose last quarter is the default window."""
    if window is None and dt is not None:
        if is_traced(time, dt):
            raise InputError(
                "The number of snapshots would follow from time and dt, which are "
                "traced. Give it as window=."
            )
        window = max(round(float(time / (4 * dt))), 1)
    window = as_window(DEFAULT_WINDOW if window is None else window)
    schedule = Schedule(
        impulse_time=time if impulse_time is None else impulse_time,
        time=time,
        dt=time / (4 * window) if dt is None else dt,
        window=window,
    )
    if not is_traced(schedule[1:]) and not _fits(schedule):
        raise InputError(
            f"{window} snapshots {schedule.dt:g} s apart do not fit in time={time:g} "
            "s. Give a longer time, a smaller window or a shorter dt."
        )
    return schedule


def chosen_schedule(
    fitted: StateSpace, misfit: float, given: PartialSchedule
) -> Schedule:
    """The schedule for a plant whose response `fitted` reproduces within `misfit`."""
    return cached(fitted, given, lambda: _schedule_for(fitted, misfit, given))


def _schedule_for(
    fitted: StateSpace, misfit: float, given: PartialSchedule
) -> Schedule:
    balanced = balance(schur_form(fitted))
    if not len(balanced.A):
        raise ReductionError(
            "The outputs show no transient, so no times can be chosen from them. Check "
            "that the plant responds to these inputs, or give time= (--time)."
        )
    # What lies far below the noise need not be waited for, and may be the fit's own.
    settling = _rounded(_settling_time(balanced, max(_SETTLED, misfit / 10)))
    span, dt, window = settling / 3, given.dt, given.window
    if window is None and dt is None:
        dominant = balanced.truncate(int(np.argmax(balanced.tails() <= _NEGLIGIBLE)))
        fastest = np.abs(np.linalg.eigvals(dominant.A).imag).max(initial=0)
        # Four snapshots a period leave room for points above that resonance.
        needed = _rounded(max(2 * span * fastest / np.pi, DEFAULT_WINDOW))
        window = round(min(needed, _LARGEST_CHOSEN_WINDOW))
    window = as_window(window or max(math.ceil(span / (dt or span)), DEFAULT_WINDOW))
    dt = dt or _rounded(span / window)
    time = _rounded(settling + window * dt)
    return Schedule(given.impulse_time or settling, time, dt, window)


def schedule_note(schedule: Schedule) -> str:
    """What a result says of times that were chosen."""
    return (
        "The times that were not given come from the plant's outputs: "
        f"impulse_time={schedule.impulse_time:g} s, time={schedule.time:g} s, and a "
        f"window of {schedule.window} snapshots dt={schedule.dt:g} s apart."
    )


def _settling_time(system: Balanced, share: float) -> float:
    """The time after which `share` of the H2 norm of the impulse response is left.

    The energy to come from a state x is xᵀ Σ x, for the observability Gramian Σ.
    """

    def energy(time: float) -> float:
        state = scipy.linalg.expm(system.A * time) @ system.B
        return float(system.hankel @ np.sum(state**2, axis=1))

    goal, early = share**2 * energy(0.0), 0.0
    late = 1 / np.abs(np.linalg.eigvals(system.A).real).min()
    while energy(late) > goal:
        early, late = late, 2 * late
    while late - early > 0.01 * late:
        middle = (early + late) / 2
        early, late = (middle, late) if energy(middle) > goal else (early, middle)
    return float(late)


def _rounded(value: float) -> float:
    """Up to two significant digits, so that it can be read and typed again."""
    exponent = math.floor(math.log10(value)) - 1
    return float(f"{math.ceil(value / 10.0**exponent - 1e-9)}e{exponent}")
