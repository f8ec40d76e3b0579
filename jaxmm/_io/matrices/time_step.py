"""Decide whether a file's plant is in discrete time, and with which step.

A stored step makes it so. But in a workspace `dt` is as often the step of a simulation,
and `Ts` one to discretize with, so there the poles are asked and the choice is noted.
"""

import numpy as np

from ..._core.checks import as_positive
from ..._core.errors import InputError, warn
from ..._core.statespace import StateSpace
from .saved import is_saved
from .structure import typical_poles
from .variables import Variables, scalar

_STEP_NAMES = "dt", "ts", "tsam", "sampling_time"
_TIME_NAMES = "t", "time", "tout", "tspan"
# Rounding moves a double pole on the axis or the circle by about this much.
_MARGIN = 1e-6


def time_step(
    fields: Variables, dt: float | None, plant: StateSpace | None, notes: list[str]
) -> float | None:
    """The step, or 0 or None for continuous time.

    Args:
        fields: The variables of the plant.
        dt: The step that the user gave.
        plant: The matrices; None if they are of second order.
        notes: The list to which an assumption is added.
    """
    if dt is not None and not (np.size(dt) == 1 and dt == 0):
        dt = as_positive(dt, "The time step dt")
    if dt and plant is None:
        raise InputError("A second-order plant is in continuous time. Leave dt out.")
    steps = [
        (n, scalar(fields[n])) for x in _STEP_NAMES for n in fields if n.lower() == x
    ]
    steps = [(name, step) for name, step in steps if step is not None]
    if not steps:
        return dt
    # No simulation has a step of 0 or −1, so these can only describe the plant.
    name, stored = next((x for x in steps if x[1] in (0, -1)), steps[0])
    if is_saved(fields):
        name, stored = "dt", scalar(fields["dt"]) or 0.0
    if plant is None:
        if stored:
            notes.append(f"{name} is left out: M and K are in continuous time.")
        return None
    if stored == -1:  # MATLAB's mark of discrete time with no stated step
        return dt or 1.0
    if stored > 0 and not is_saved(fields):
        workspace = any(map(_is_foreign, fields.keys() - {name}))
        if dt is None:
            simulated = name == "dt" and _has_times(fields)
            return _judged(name, stored, plant, workspace, simulated, notes)
        if dt == 0:
            return None
    if dt is not None and not np.isclose(dt, stored, rtol=1e-9, atol=0):
        kind = f"has the time step {stored:g}" if stored else "is in continuous time"
        raise InputError(f"dt is {dt:g}, but the file's plant {kind}. Leave dt out.")
    return stored


def _is_foreign(name: str) -> bool:
    return name.lower() not in tuple("abcde") and "name" not in name.lower()


def _has_times(fields: Variables) -> bool:
    """Whether a vector of times stands beside the matrices, as after a simulation."""
    shapes = (getattr(fields.get(name), "shape", ()) for name in _TIME_NAMES)
    return any(max(shape, default=0) > 2 for shape in shapes)


def _judged(
    name: str,
    step: float,
    plant: StateSpace,
    workspace: bool,
    simulated: bool,
    notes: list[str],
) -> float | None:
    poles = typical_poles(plant)
    radius = np.abs(poles).max(initial=0.0)
    # Sampling puts slow poles near 1, so seldom all of them left of the axis.
    left = radius > _MARGIN and np.real(poles).max() <= _MARGIN * radius
    said = f"The file's {name} = {step:g} is"
    # Ts with nothing else is how MATLAB exports a discrete plant, stable or not.
    if left and radius > 1 + _MARGIN and (workspace or name.lower() == "dt"):
        notes.append(
            f"{said} left out, since the plant is stable in continuous time and would "
            f"not be in discrete time. For discrete time, give --dt {step:g} "
            f"(dt={step:g} in Python)."
        )
        return None
    if left and simulated:
        notes.append(
            f"{said} taken as the step of a simulation, since times stand beside it "
            "and no pole is where sampling puts slow ones. For a discrete-time plant, "
            f"give --dt {step:g} (dt={step:g} in Python)."
        )
        warn(notes[-1])
        return None
    if left or workspace:
        notes.append(
            f"{said} taken as the step of a discrete-time plant. If the plant is in "
            "continuous time, give --dt 0 (dt=0 in Python)."
        )
    if left and workspace:
        warn(notes[-1])
    return step
