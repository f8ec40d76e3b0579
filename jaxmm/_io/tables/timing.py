"""Find the time of a table: in a column, in its settings, or nowhere."""

import re

import numpy as np

from ..._core.errors import InputError
from ..names import folded, listing
from .stamps import DAY
from .steps import even_step
from .table import Column, Sheet, Table
from .units import seconds_in, split_unit, stated_step

_TIME = re.compile(
    r"(elapsed|rel(ative)?|abs(olute)?|sample|sim|unix|date)?"
    r"(times?|timestamps?|zeit|temps|tiempo|tempo|tijd|czas|время|时间|時間)"
    r"(domain|vector|axis|elapsed)?|tout|xaxis|elapsed|epoch|date"
)
_MAYBE_TIME = re.compile(r"t|ts|tt|x|xvalue|.*time.*")
_COUNT = re.compile(
    r"|i|k|n|x|nr|no|id|idx|index|row|step|seq(uence)?|samples?(no|number)?"
)
_SIGNAL = re.compile(r"(u|y|in|out|input|output|ch|channel)\d*|.*ramp.*")
_PER_SECOND = {"s": 1.0, "ms": 1e3, "µs": 1e6, "ns": 1e9}


def has_time(sheet: Sheet) -> bool:
    """Whether a column is known to hold time."""
    return any(_is_time(column, sheet) for column in sheet.columns)


def understand(sheet: Sheet, dt: float | None = None) -> Table:
    """Part the signals from the columns of time, and settle the time step."""
    notes = sheet.notes
    clocks = [column for column in sheet.columns if _is_time(column, sheet)]
    counts = [c for c in sheet.columns if c not in clocks and _is_count(c, sheet)]
    if not clocks and (guess := _guess_time(sheet, counts)):
        clocks = [guess]
    numbers = [column for column in sheet.columns if column.kind == "number"]
    # Some instruments repeat the time beside each channel.
    signals = [
        column
        for column in numbers
        if column not in clocks + counts and not _repeats(column, clocks, len(numbers))
    ]
    if not signals:
        raise InputError("It holds time but no signal. Export the channels too.")
    step, times = _step_of(sheet, clocks, counts, dt)
    if dt is not None:
        if step is not None and not np.isclose(step, dt, rtol=1e-6, atol=0):
            notes.append(f"The step given, {dt:g} s, replaces the file's {step:g}.")
        step, times = dt, None
    elif step is None:
        notes.append(
            "No time step is stated, so time is in samples. Give one with --dt."
        )
    elif times is not None:
        notes.append(f"The time steps are uneven, with a median of {step:g} s.")
    others = [column for column in sheet.columns if column not in signals]
    if text := [column.title for column in others if column.kind == "text"]:
        notes.append(f"There are no samples in {listing(text)}.")
    notes += [column.problem for column in signals if column.problem]
    return Table(signals, others, step, times, notes)


def _word(column: Column) -> str:
    name = column.name.rpartition(".")[2] if column.variable else column.name
    return re.sub(r"[\W_]", "", folded(split_unit(name)[0]))


def _steps(column: Column) -> np.ndarray:
    """The first steps of a column, from which its nature shows."""
    if column.kind != "number" or column.values.ndim != 1:
        return np.zeros(1)
    values = column.values[:100_000]
    values = values[np.isfinite(values)]
    return np.diff(values) if len(values) > 1 else np.zeros(1)


def _rises(column: Column) -> bool:
    steps = _steps(column)
    return int(np.count_nonzero(steps <= 0)) <= len(steps) // 20


def _is_ramp(column: Column) -> bool:
    steps = _steps(column)
    usual = np.median(steps)
    return usual > 0 and np.mean(np.abs(steps - usual) <= 0.3 * usual) >= 0.9


def _is_time(column: Column, sheet: Sheet) -> bool:
    if column.kind != "number" or column.values.ndim != 1:
        return column.kind in ("date", "clock")
    word = _word(column)
    if _TIME.fullmatch(word):
        return True
    # T may be a temperature, x a position and "delay (ms)" a signal.
    hinted = _MAYBE_TIME.fullmatch(word) or seconds_in(column.unit or word)
    if not hinted or _is_count(column, sheet):
        return False
    if column.unit and not seconds_in(column.unit):
        return False
    leads = column is sheet.columns[0] and word != "x" or column.name == "t"
    falls = column.name == "t" and (_steps(column) < 0).all()
    climbs = leads and np.mean(_steps(column) >= 0) > 0.9
    return bool(_is_ramp(column) or falls or climbs)


def _repeats(column: Column, clocks: list[Column], columns: int) -> bool:
    return columns > 3 and any(np.array_equal(column.values, c.values) for c in clocks)


def _is_count(column: Column, sheet: Sheet) -> bool:
    """Whether a column numbers the samples."""
    if not _COUNT.fullmatch(_word(column)) or seconds_in(column.unit):
        return False
    placed = column.name or column is sheet.columns[0]
    return bool(placed) and np.mean(_steps(column) == 1) >= 0.9


def _guess_time(sheet: Sheet, counts: list[Column]) -> Column | None:
    """The first column, if it runs like time and no name says otherwise."""
    numbers = [c for c in sheet.columns if c.kind == "number" and c not in counts]
    if len(numbers) < 2 or len(numbers[0].values) < 4:
        return None
    first = numbers[0]
    if first.name:
        foreign = len(numbers) > 2 and not _SIGNAL.fullmatch(_word(first))
        return first if foreign and not first.unit and _is_ramp(first) else None
    if counts and len(numbers) < 3:
        return None
    if _is_ramp(first) or (len(numbers) > 2 and _rises(first)):
        return first
    # Times rounded more coarsely than their step still follow a straight line.
    values, steps = first.values, _steps(first)
    if values.ndim == 1 and steps.min() >= 0 and len(np.unique(values[:999])) > 20:
        line = np.linspace(values[0], values[-1], len(values))
        if np.abs(values - line).max() <= 1.01 * steps.max() < np.ptp(line) / 20:
            return first
    return numbers[-1] if len(numbers) > 2 and _is_ramp(numbers[-1]) else None


def _step_of(
    sheet: Sheet, clocks: list[Column], counts: list[Column], dt: float | None
) -> tuple[float | None, np.ndarray | None]:
    """The file's own time step, and its times if they are uneven."""
    steps = ((label, stated_step(label, value)) for label, value in sheet.settings)
    label, stated = next(((a, step) for a, step in steps if step), ("", None))
    if clocks:
        return _read_clock(sheet, clocks, stated, dt)
    if counts:
        even_step(_whole(counts[0]), sheet.row)
        sheet.notes.append(f"The samples are numbered in {counts[0].title}.")
    if stated:
        sheet.notes.append(f"The time step comes from {label.strip()!r}.")
    # With no name, 0, 1, 2 may as well be seconds.
    unnamed = counts and not any(column.name for column in sheet.columns)
    return stated or (1.0 if unnamed else None), None


def _whole(column: Column) -> np.ndarray:
    if column.problem:
        raise InputError(column.problem)
    return column.values


def _read_clock(
    sheet: Sheet, clocks: list[Column], stated: float | None, dt: float | None
) -> tuple[float, np.ndarray | None]:
    # Elapsed time is finer than a date beside it, and knows no daylight saving.
    column = min(clocks, key=lambda c: ("number", "clock", "date").index(c.kind))
    times = _whole(column)
    if column.kind == "clock":
        times = _with_days(times, [c for c in clocks if c.kind == "date"])
    if times[0] > times[-1] and np.diff(times).max() <= 0:
        sheet.notes.append("The newest sample comes first, so the rows are reversed.")
        times = times[::-1]
        rows = np.arange(1, len(times) + 1) if sheet.rows is None else sheet.rows
        sheet.rows = rows[::-1]
        for other in sheet.columns:
            other.values = other.values[::-1]
    if np.abs(times).max() > 1e100:
        raise InputError(f"The times in {column.title} are too large. Give seconds.")
    step = even_step(times, sheet.row)
    usual = step or float(np.median(np.diff(times)))
    unit, scale = _time_unit(column, usual, stated, dt)
    sheet.notes.append(f"Time is in {column.title}{unit}.")
    if step is None:
        return usual * scale, (times - times[0]) * scale
    step = float(f"{step * scale:.15g}")
    # A stated step has all its digits, where the times may have been rounded.
    return stated if stated and abs(stated / step - 1) < 1e-3 else step, None


def _with_days(seconds: np.ndarray, dates: list[Column]) -> np.ndarray:
    """Times of day, carried past midnight."""
    if dates and not (dates[0].values % DAY).any():
        return _whole(dates[0]) + seconds
    midnights = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY / 2)
    return seconds + DAY * midnights


def _time_unit(
    column: Column, step: float, stated: float | None, dt: float | None
) -> tuple[str, float]:
    """A phrase for the unit of a column of time, and its length in seconds."""
    if column.kind != "number":
        in_minutes = column.kind == "clock" and step % 60 == 0
        return ", read with the hours first" if in_minutes else "", 1.0
    unit, word, start = column.unit.strip("-"), _word(column), column.values[0]
    if scale := seconds_in(unit) or seconds_in(word):
        return f", in {unit or word}", scale
    for name, per_second in _PER_SECOND.items():
        if stated and abs(step / per_second / stated - 1) < 0.01:
            return f", in {name} by the stated step", 1 / per_second
    if stated and step == 1:
        return ", as a count of the stated steps", stated
    for name, per_second in _PER_SECOND.items():
        if 9e8 < start / per_second < 4e9:  # the years 1998 to 2096
            return f", as Unix time in {name}", 1 / per_second
    if dt is not None:
        return "", 1.0
    if unit and not _COUNT.fullmatch(folded(unit)):
        raise InputError(
            f"The unit of time in {column.title}, {unit!r}, is not known. Write s, ms, "
            "us, ns, min or h there, or give the step in seconds with --dt."
        )
    if re.search("date|stamp", word) and 30_000 < start < 60_000 and step <= 1:
        raise InputError(
            f"The time {start:.10g} in {column.title} may be in seconds, or a "
            "spreadsheet's count of days. Add (s) or (d) to the column's name, or give "
            "the step in seconds with --dt."
        )
    return ", taken as seconds", 1.0
