"""Read the rows of samples, a block of lines at a time."""

import math
import re
import warnings
from collections.abc import Sequence

import numpy as np

from ..._core import limits
from ..._core.errors import InputError
from ..names import plain
from .cells import is_failed, is_missing, is_value, split, to_level, to_number
from .layout import Layout, is_skipped, line_key
from .stamps import MINUTES_FIRST, Stamps

_SWAP_MARKS = str.maketrans(",.", ".,")
_NUMERIC = re.compile(r'[\s",;]*[-+.]?\d')
_SUMMARY = re.compile(
    r'[\s",;]*(?:(?:grand )?total|sum|mean|average|min|max|std|end)\b', re.IGNORECASE
)


class Body:
    """The columns read so far.

    NumPy's parser reads each block. One that it refuses is read again cell by cell,
    which allows more spellings and finds the row at fault.

    Attributes:
        faults: The row and the text of the first cell with no value, by column.
        unreadable: The same for the first that is not marked as missing either.
        footer: The first row without values that no sample follows, and its fault.
        headers: The rows that repeat a line of the header.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.stamps = {
            j: Stamps(minutes_first=form.unit == MINUTES_FIRST)
            for j, form in layout.formats.items()
            if form.is_stamp
        }
        self.faults: dict[int, tuple[int, str]] = {}
        self.unreadable: dict[int, tuple[int, str]] = {}
        self.footer: tuple[int, str] | None = None
        self.headers: list[int] = []
        self._switches = [j for j, form in layout.formats.items() if form.is_switch]
        self._parts: dict[int, list[np.ndarray]] = {j: [] for j in layout.formats}
        self._rows: list[np.ndarray] = []
        self._begun = False

    def add(self, lines: list[str], first_row: int) -> None:
        """Read a block whose first line is row `first_row` of the file."""
        rows: Sequence[int] = np.arange(first_row, first_row + len(lines))  # pyright: ignore[reportAssignmentType]
        columns = self._read_at_once(lines)
        if columns is None:
            rows = [r for r, x in enumerate(lines, first_row) if self._keeps(r, x)]
            lines = [lines[row - first_row] for row in rows]
            columns = self._read_at_once(lines)
        if columns is None:
            rows, columns = self._read_by_cell(rows, lines)
        if len(rows):
            self._begun = True
            self._rows.append(np.asarray(rows, np.uint32))
            for j, values in columns.items():
                self._parts[j].append(values)
        samples = sum(map(len, self._rows))
        limits.check_limit(samples, limits.MAX_SAMPLES, "samples", "Split the file.")

    def rows(self) -> np.ndarray:
        """The row of the file that holds each sample."""
        return np.concatenate(self._rows or [np.zeros(0, np.uint32)])

    def take(self, index: int) -> np.ndarray:
        """One whole column, whose blocks are then let go."""
        values = np.concatenate(self._parts.pop(index))
        return self.stamps[index].resolve(values) if index in self.stamps else values

    def _keeps(self, row: int, line: str) -> bool:
        """Whether a line is neither blank, a comment nor the header again."""
        if self._is_header(line):
            self.headers.append(row)
            return False
        return not is_skipped(line)

    def _is_header(self, line: str) -> bool:
        return not _NUMERIC.match(line) and line_key(line) in self.layout.header

    def _read_at_once(self, lines: list[str]) -> dict[int, np.ndarray] | None:
        formats, separator = self.layout.formats, self.layout.separator
        marks = {f.mark for f in formats.values() if not f.is_stamp} - {None}
        if self.footer or len(marks) > 1 or not lines:
            return None
        swap = _SWAP_MARKS if marks == {","} else {}
        kinds = [
            "O"
            if j in (*self.stamps, *self._switches)
            else "f8"
            if j in formats
            else "U1"
            for j in range(self.layout.width)
        ]
        try:
            with warnings.catch_warnings(action="ignore"):
                parsed = np.loadtxt(
                    "\n".join(lines).translate(swap).split("\n") if swap else lines,
                    dtype=[(str(j), kind) for j, kind in enumerate(kinds)],
                    delimiter=separator and separator.translate(swap),
                    comments=None,
                    quotechar='"',
                    ndmin=1,
                )
        except ValueError:
            return None
        # Where the first column is text, a comment or a total can pass for a sample.
        suspects = [] if 0 in formats else lines
        if len(parsed) != len(lines) or any(map(self._is_no_sample, suspects)):
            return None
        columns = {j: parsed[str(j)].copy() for j in formats}
        for j in self._switches:
            columns[j] = np.array(list(map(to_level, columns[j])))
        for j, stamps in self.stamps.items():
            texts = (c.translate(swap) for c in columns[j]) if swap else columns[j]
            columns[j] = np.array(list(map(stamps.parse, texts)))
        return columns if all(np.isfinite(v).all() for v in columns.values()) else None

    def _is_no_sample(self, line: str) -> bool:
        return is_skipped(line) or bool(_SUMMARY.match(line)) or self._is_header(line)

    def _read_by_cell(
        self, rows: Sequence[int], lines: list[str]
    ) -> tuple[list[int], dict[int, np.ndarray]]:
        kept, columns = [], {j: [] for j in self.layout.formats}
        for row, line in zip(rows, lines, strict=True):
            cells = self._cells(int(row), line)
            if cells is not None:
                self._begun = True
                kept.append(row)
                for j, values in columns.items():
                    values.append(self._value(int(row), j, cells[j]))
        return kept, {j: np.array(values) for j, values in columns.items()}

    def _cells(self, row: int, line: str) -> list[str] | None:
        """The cells of a sample, or None for a line of text such as a total."""
        width, separator = self.layout.width, self.layout.separator
        found = split(line, separator)
        cells = found + [""] * (width - len(found))
        wanted = [cells[j] for j in self.layout.formats]
        # An oscilloscope pads both ends of a trace with rows that hold only a time.
        padding = len(wanted) > 2 and len(found) == width and not any(wanted[1:])
        if padding and not self._begun:
            return None
        measured = any(map(is_value, wanted)) or _all_missing(wanted)
        # Between spaces, there is no telling which cell of a short row is missing.
        short = separator is None and len(found) <= max(self.layout.formats)
        if not measured or _SUMMARY.match(line):
            remedy = "Mend or remove that row, or give each table a file of its own."
            fault = f"lacks its values, and more samples follow: {_cut(line)}. {remedy}"
            self.footer = self.footer or (row, fault)
            return None
        if short:  # as is the last line of a logger that was switched off
            self.footer = self.footer or (row, _miscounted(line, len(found), width))
            return None
        if self.footer:
            raise InputError(f"Row {self.footer[0]} {self.footer[1]}")
        if is_value(next(filter(None, cells[width:]), "")):
            raise InputError(f"Row {row} {_miscounted(line, len(found), width)}")
        return cells

    def _value(self, row: int, index: int, cell: str) -> float | tuple[float, float]:
        if index in self.stamps:
            value = self.stamps[index].parse(cell)
        else:
            form = self.layout.formats[index]
            value = to_number(cell, form.mark, form.unit)
            value = to_level(cell) if form.is_switch and math.isnan(value) else value
        if not math.isfinite(value[1] if isinstance(value, tuple) else value):
            self.faults.setdefault(index, (row, cell))
            if not is_failed(cell):
                self.unreadable.setdefault(index, (row, cell))
        return value


def _all_missing(cells: list[str]) -> bool:
    return any(cells) and all(map(is_missing, cells))


def _cut(line: str) -> str:
    return repr(plain(line)[:60])


def _miscounted(line: str, found: int, width: int) -> str:
    return (
        f"has {found} cells where other rows have {width}: {_cut(line)}. Give it one "
        "value for each column."
    )
