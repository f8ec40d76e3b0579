"""The unit of a column of time: stated, or guessed from its values."""

import re
from typing import NamedTuple

from ..._core.errors import InputError
from ..names import folded
from .clocks import COUNT, bare_name
from .stamps import DAY, MINUTES_FIRST
from .table import Column
from .units import seconds_in

_PER_SECOND = {"s": 1.0, "ms": 1e3, "µs": 1e6, "ns": 1e9}
# The numbers of the days from 1982 to 2064, in a spreadsheet and in MATLAB.
_DAY_NUMBERS = (30_000, 60_000), (723_960, 753_960)
# The steps in seconds that people set on a logger.
_INTERVALS = [
    count * unit
    for unit in (0.01, 1, 60, 3600)
    for count in (1, 2, 3, 5, 10, 15, 20, 30)
] + [0.25, 0.5]
_WAY_OUT = "to the column's name, or give the step in seconds with --dt."


class TimeUnit(NamedTuple):
    """A length in seconds, and the end of a sentence on how it was found."""

    seconds: float
    phrase: str = "."
    is_guess: bool = False
    step: float | None = None  # the exact step in seconds, if the guess implies it


def time_unit(
    column: Column, step: float, stated: float | None, dt: float | None
) -> TimeUnit:
    """The unit of a column whose usual step is `step`.

    Args:
        column: The column of time.
        step: Its usual step, in its own unit.
        stated: The step in seconds, if a setting in the file gives it.
        dt: The step that the user gave, which makes a guess needless.
    """
    if column.kind != "number":
        stated_form = column.unit == MINUTES_FIRST or "h" in column.unit.lower()
        if column.kind == "clock" and step % 60 == 0 and not stated_form:
            phrase = f", read with the hours first. If not, add (mm:ss) {_WAY_OUT}"
            return TimeUnit(1.0, phrase, is_guess=True)
        return TimeUnit(1.0)
    unit, word, start = column.unit.strip("-"), bare_name(column), column.values[0]
    if scale := seconds_in(unit) or seconds_in(word):
        return TimeUnit(scale, f", in {unit or word}.")
    for name, per_second in _PER_SECOND.items():
        if stated and abs(step / per_second / stated - 1) < 0.01:
            return TimeUnit(1 / per_second, f", in {name} by the stated step.")
    if stated and step == 1:
        return TimeUnit(stated, ", as a count of the stated steps.")
    for name, per_second in _PER_SECOND.items():
        if 9e8 < start / per_second < 4e9:  # the years 1998 to 2096
            return TimeUnit(1 / per_second, f", taken as Unix time in {name}.", True)
    if dt is not None:
        return TimeUnit(1.0)
    if unit and not COUNT.fullmatch(folded(unit)):
        raise InputError(
            f"The unit of time in {column.title}, {unit!r}, is not known. Write s, ms, "
            "us, ns, min or h there, or give the step in seconds with --dt."
        )
    if step <= 1 and any(low < start < high for low, high in _DAY_NUMBERS):
        return _days_or_seconds(column, step)
    phrase = ", whose unit is unknown, and taken as seconds."
    if step >= 2 and not (column.values % 1).any():
        phrase += " If it counts milliseconds, as millis() does, "
        phrase += (
            f"add (ms) {_WAY_OUT}" if column.name else f"give --dt {step / 1e3:g}."
        )
    return TimeUnit(1.0, phrase, is_guess=True)


def _days_or_seconds(column: Column, step: float) -> TimeUnit:
    """Days if the step is a round time only as a part of a day, such as 1/96."""
    interval = min(_INTERVALS, key=lambda seconds: abs(step * DAY / seconds - 1))
    if abs(step * DAY / interval - 1) < 0.01 and not _is_round(step, digits=1):
        phrase = f", taken as a count of days, which gives a step of {interval:g} s."
        return TimeUnit(DAY, phrase, is_guess=True, step=interval)
    # A day's 1/240 is six minutes, but 1/60 is more likely a frame of a video.
    whole = abs(step * DAY - round(step * DAY)) < 0.01 and not _is_round(step, digits=1)
    short = abs(float(f"{step:.3g}") / step - 1) < 1e-6
    odd = (
        step < 0.015 and not short and (whole or step < 1e-3 and not _is_round(step, 3))
    )
    if odd or re.search("date|stamp", bare_name(column)):
        raise InputError(
            f"The time {column.values[0]:.10g} in {column.title} may be in seconds, or "
            f"a spreadsheet's count of days. Add (s) or (d) {_WAY_OUT}"
        )
    phrase = f", taken as seconds. If it counts days, add (d) {_WAY_OUT}"
    return TimeUnit(1.0, phrase, is_guess=True)


def _is_round(step: float, digits: int) -> bool:
    """Whether a step or its rate has so few digits."""
    return any(abs(float(f"{x:.{digits}g}") / x - 1) < 1e-6 for x in (step, 1 / step))
