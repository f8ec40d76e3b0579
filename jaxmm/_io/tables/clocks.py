"""Find the columns that hold time, and those that only number the rows."""

import re

import numpy as np

from ..names import folded
from .table import Column, Sheet
from .units import seconds_in, split_unit

_TIME = re.compile(
    r"(elapsed|rel(ative)?|abs(olute)?|sample|sim|unix|date)?"
    r"(times?|timestamps?|zeit|temps|tiempo|tempo|tijd|czas|время|时间|時間)"
    r"(domain|vector|axis|elapsed)?|tout|xaxis|elapsed|epoch|date"
)
_MAYBE_TIME = re.compile(r"t|ts|tt|x|xvalue|.*time.*")
COUNT = re.compile(
    r"|i|k|n|x|nr|no|id|idx|index|row|step|seq(uence)?|samples?(no|number)?"
)
# What pandas and R call the index of a data frame that was saved and read again.
_SAVED_INDEX = re.compile(r"Unnamed: \d+(\.\d+)*|level_\d|index|\.\.\.\d+", re.I)
_SIGNAL = re.compile(r"(u|y|in|out|input|output|ch|channel)\d*|.*ramp.*")


def bare_name(column: Column) -> str:
    """The name with no struct, unit, case or punctuation."""
    name = column.name.rpartition(".")[2] if column.variable else column.name
    return re.sub(r"[\W_]", "", folded(split_unit(name)[0]))


def find_clocks(sheet: Sheet) -> list[Column]:
    """The columns that are known to hold time."""
    if sheet.is_timed:
        return [sheet.clock] if sheet.clock else []
    return [column for column in sheet.columns if _is_time(column, sheet)]


def find_counts(sheet: Sheet, clocks: list[Column]) -> list[Column]:
    """The columns that number the samples."""
    rest = [] if sheet.is_timed else [c for c in sheet.columns if c not in clocks]
    return [c for c in rest if _is_count(c, sheet) or _is_index(c, sheet, bool(clocks))]


def repeats_clock(column: Column, clocks: list[Column], columns: int) -> bool:
    """Whether a column is the time again, as some programs write beside each channel.

    Among three `columns` of a table it is rather a ramp that drives the plant.
    """
    spare = columns > 3 or _opens_matrix(column)
    return spare and any(np.array_equal(column.values, c.values) for c in clocks)


def guess_clock(sheet: Sheet, counts: list[Column], has_input: bool) -> Column | None:
    """The first column, if it runs like time and no name says otherwise.

    With no input among them, one column fewer is needed to hold the signals.
    """
    numbers = [c for c in sheet.columns if c.kind == "number" and c not in counts]
    width = len(numbers) + sum(column.kind == "switch" for column in sheet.columns)
    width += not has_input
    if sheet.is_timed or not numbers or width < 2 or len(numbers[0].values) < 4:
        return None
    # A Simulink scope saves its time as the first column of each array.
    for column in filter(_opens_matrix, numbers):
        scope = re.search("(?i)scope", column.name) or width > 2 and _is_ramp(column)
        if scope and _rises(column):
            return column
    first = numbers[0]
    if first.name:
        foreign = width > 2 and not _SIGNAL.fullmatch(bare_name(first))
        return first if foreign and not first.unit and _is_ramp(first) else None
    if counts and width < 3:
        return None
    if _is_ramp(first) or (width > 2 and _rises(first)):
        return first
    # Times rounded more coarsely than their step still follow a straight line.
    values, steps = first.values, _steps(first)
    if values.ndim == 1 and steps.min() >= 0 and len(np.unique(values[:999])) > 20:
        line = np.linspace(values[0], values[-1], len(values))
        if np.abs(values - line).max() <= 1.01 * steps.max() < np.ptp(line) / 20:
            return first
    return numbers[-1] if len(numbers) > 2 and _is_ramp(numbers[-1]) else None


def _opens_matrix(column: Column) -> bool:
    """Whether a column is the first of an array that is not named as a signal."""
    first = bool(column.variable) and column.name == f"{column.variable}1"
    return first and not _SIGNAL.fullmatch(bare_name(column))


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
    word = bare_name(column)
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


def _is_count(column: Column, sheet: Sheet) -> bool:
    """Whether a column numbers the samples one by one."""
    if not COUNT.fullmatch(bare_name(column)) or seconds_in(column.unit):
        return False
    placed = column.name or column is sheet.columns[0]
    return bool(placed) and np.mean(_steps(column) == 1) >= 0.9


def _is_index(column: Column, sheet: Sheet, timed: bool) -> bool:
    """Whether a column is the index of a data frame, which may have been sliced."""
    named = all(other.name for other in sheet.columns if other is not column)
    blank = named and not column.name and column is sheet.columns[0]
    if column.kind != "number" or not (blank or _SAVED_INDEX.fullmatch(column.name)):
        return False
    values = column.values[:100_000]
    whole = bool(((values >= 0) & (values == np.round(values))).all())
    distinct = 4 * len(np.unique(values)) > len(values)
    return whole and (_rises(column) or timed and distinct)
