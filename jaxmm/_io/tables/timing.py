"""Settle the time of a table: from a column, from its settings, or not at all."""

import numpy as np

from ..._core.errors import InputError
from ..names import listing
from .clocks import find_counts, guess_clock, repeats_clock
from .mending import mend
from .stamps import DAY, MINUTES_FIRST
from .table import Column, Sampling, Sheet, Table
from .time_units import time_unit
from .units import stated_step


def understand(
    sheet: Sheet, clocks: list[Column], dt: float | None = None, has_input: bool = True
) -> Table:
    """Part the signals from the columns of time, and settle the time step.

    Args:
        sheet: The columns, which gain notes on what is found.
        clocks: Those that are known to hold time.
        dt: The step in seconds, if the user gave one.
        has_input: False for a step response that comes without its input.
    """
    steps = ((label, stated_step(label, value)) for label, value in sheet.settings)
    label, stated = next(((a, step) for a, step in steps if step), ("", sheet.step))
    counts = find_counts(sheet, clocks)
    if not clocks and (guess := guess_clock(sheet, counts, has_input)):
        clocks = [guess]
        if dt is not None or stated:  # otherwise the note on its unit says so
            sheet.guesses.append(f"Time is taken to be in {guess.title}.")
    numbers = sum(column.kind == "number" for column in sheet.columns)
    signals = [
        column
        for column in sheet.columns
        if column.kind in ("number", "switch") and column not in clocks + counts
        if sheet.is_timed or not repeats_clock(column, clocks, numbers)
    ]
    if not signals:
        raise InputError("It holds time but no signal. Export the channels too.")
    if clocks:
        sampling = _read_clock(sheet, clocks, signals, stated, dt)
    else:
        sampling = _read_count(sheet, counts, signals, stated, dt)
        if label:
            sheet.notes.append(f"The time step comes from {label.strip()!r}.")
    step = sampling.step
    if dt is not None:
        if step is not None and not np.isclose(step, dt, rtol=1e-6, atol=0):
            sheet.notes.append(
                f"The step given, {dt:g} s, replaces the file's {step:g}."
            )
        sampling = sampling._replace(step=dt, times=None)
    elif step is None:
        sheet.guesses.append(
            "No time step is stated, so time is in samples. Give one with --dt."
        )
    elif sampling.times is not None:
        sheet.notes.append(f"The time steps are uneven, with a median of {step:g} s.")
    chosen = set(signals)
    others = [column for column in sheet.columns if column not in chosen]
    if text := [column.title for column in others if column.kind == "text"]:
        sheet.notes.append(f"There are no samples in {listing(text)}.")
    return Table(signals, others, sampling, sheet, _finest(clocks) if clocks else None)


def _finest(clocks: list[Column]) -> Column:
    """Elapsed time is finer than a date beside it, and knows no daylight saving."""
    return min(clocks, key=lambda c: ("number", "clock", "date").index(c.kind))


def _whole(column: Column) -> np.ndarray:
    if column.problem:
        raise InputError(column.problem)
    return column.values


def _read_count(
    sheet: Sheet,
    counts: list[Column],
    signals: list[Column],
    stated: float | None,
    dt: float | None,
) -> Sampling:
    """The sampling of a table with no time, where a count may show missed samples."""
    if not counts:
        if sheet.headers:
            sheet.guesses.append(
                f"The header comes again in row {sheet.headers[0]}, and the samples "
                "below it are taken to follow on without a pause."
            )
        return Sampling(stated)
    count = counts[0]
    sampling = mend(sheet, count, _whole(count), signals, dt is not None)
    sheet.notes.append(f"The samples are numbered in {count.title}.")
    if sampling.times is not None or sampling.step != 1:
        sheet.guesses.append(
            f"The numbers in {count.title} are taken as an index of rows, not as time, "
            "and the rows as evenly spaced."
        )
    # With no name, 0, 1, 2 may as well be seconds.
    if not (stated or any(column.name for column in sheet.columns)):
        stated = 1.0
        if dt is None:
            sheet.guesses.append(f"The count in {count.title} is taken as seconds.")
    return sampling._replace(step=stated, times=None)


def _read_clock(
    sheet: Sheet,
    clocks: list[Column],
    signals: list[Column],
    stated: float | None,
    dt: float | None,
) -> Sampling:
    column = _finest(clocks)
    times = _whole(column)
    if column.kind == "clock":
        times = _with_days(column, [c for c in clocks if c.kind == "date"])
    if times[0] > times[-1] and np.diff(times).max() <= 0:
        sheet.guesses.append("The newest sample comes first, so the rows are reversed.")
        times = times[::-1]
        rows = np.arange(1, len(times) + 1) if sheet.rows is None else sheet.rows
        sheet.rows = rows[::-1]
        for other in sheet.columns:
            other.values = other.values[::-1]
    if np.abs(times).max() > 1e100:
        raise InputError(f"The times in {column.title} are too large. Give seconds.")
    sampling = mend(sheet, column, times, signals, dt is not None)
    if sampling.step is None:
        return sampling
    unit = time_unit(column, sampling.step, stated, dt)
    notes = sheet.guesses if unit.is_guess and dt is None else sheet.notes
    notes.append(f"Time is in {column.title}{unit.phrase}")
    step = sampling.step * unit.seconds
    if sampling.times is not None:
        elapsed = (sampling.times - sampling.times[0]) * unit.seconds
        return sampling._replace(step=step, times=elapsed)
    # A stated step has all its digits, where the times may have been rounded.
    exact = stated if stated and abs(stated / step - 1) < 1e-3 else unit.step
    return sampling._replace(step=exact or float(f"{step:.15g}"))


def _with_days(clock: Column, dates: list[Column]) -> np.ndarray:
    """Times of day carried past midnight, or minutes and seconds past the hour."""
    seconds = clock.values
    if dates and not (dates[0].values % DAY).any():
        clock.origin = dates[0].origin
        return _whole(dates[0]) + seconds
    period = 3600.0 if clock.unit == MINUTES_FIRST and seconds.max() < 3600 else DAY
    turns = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -period / 2)
    return seconds + period * turns
