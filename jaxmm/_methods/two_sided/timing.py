"""When to take the snapshots: as the user says, or from the plant's response.

Both experiments wait until the transient has died out. The window then follows, and is
sampled finely enough for the plant's resonances if its size allows.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._core import limits
from ..._core.algebra import schur_form
from ..._core.balancing import Balanced, balance
from ..._core.checks import as_count
from ..._core.errors import InputError, ReductionError
from ..._core.statespace import StateSpace
from ..._references.step_response import cached
from .recorders import Schedule

# More snapshots average more noise, and cost time and memory for every set of points.
DEFAULT_WINDOW, _LARGEST_CHOSEN_WINDOW, _MAX_WINDOW = 250, 1000, 100_000
# The share of the response's H2 norm that may come after the settling time. ΥΠ
# magnifies it a hundredfold or more; each further digit takes a sixth more time.
_SETTLED = 1e-6
# Resonances with less than this share of the H2 norm may alias in the snapshots.
_NEGLIGIBLE = 1e-3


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
    impulse_time: float | None, time: float, dt: float | None, window: int | None
) -> Schedule:
    """The schedule for a given `time`, whose last quarter is the default window."""
    if window is None:
        window = max(DEFAULT_WINDOW if dt is None else round(time / (4 * dt)), 1)
    window = as_window(window)
    step = dt or time / (4 * window)
    if (window - 1) * step > time * (1 + 1e-12):
        raise InputError(
            f"{window} snapshots {step:g} s apart do not fit in time={time:g} s. Give "
            "a longer time, a smaller window or a shorter dt."
        )
    return Schedule(impulse_time or time, time, step, window)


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
