"""Read a table from an Excel workbook."""

import datetime
import functools
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.styles.numbers import is_date_format, is_timedelta_format
from openpyxl.worksheet.worksheet import Worksheet

from ..._core.errors import InputError
from ..files import check_archive, parsing
from ..names import listing, plain
from .cells import is_ambiguous, is_number
from .stamps import DAY
from .table import Sheet
from .text import read_lines

# Excel's own limit. A file can claim any row, and the rows before it are then made up.
_MAX_ROWS = 2**20
# XML takes far more time and memory for its bytes than arrays, so less is let through.
_UNPACKS_FREELY = 2**24
_BLOCK_ROWS = 4000
_LAST_DAY = 2_900_000  # near the year 9999, where calendars end
_ONE_CELL = str.maketrans('\t\r\n"', "   '")


def read_workbook(path: Path) -> Sheet:
    """The columns of the visible sheet with the most numbers in its first rows."""
    with parsing(".xlsx"), warnings.catch_warnings(action="ignore"):
        check_archive(path, _UNPACKS_FREELY)
        # An open file spares the check of the suffix. Formulas give their last result.
        with open(path, "rb") as stream:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            # openpyxl rounds to milliseconds every number that it knows to be a time.
            book._date_formats = set()  # pyright: ignore[reportAttributeAccessIssue]
            pages = book.worksheets
            page = max(pages, key=_merit) if len(pages) > 1 else pages[0]
            if not any(value is not None for value in _first_values(page)):
                raise InputError(
                    "Its sheets hold no values. If they hold formulas, open the "
                    "workbook in a spreadsheet program and save it again."
                )
            lines = (
                "\t".join(_text(cell, book.epoch) for cell in row)
                for row in _rows(page)
            )
            blocks = iter(lambda: list(itertools.islice(lines, _BLOCK_ROWS)), [])
            sheet = read_lines(next(blocks), blocks, "\t")
    if len(pages) > 1:
        others = listing(other.title for other in pages if other is not page)
        hidden = "" if page.sheet_state == "visible" else "hidden "
        note = f"The {hidden}sheet {plain(page.title)} is read, and not {others}."
        sheet.guesses.append(note)
    return sheet


def _rows(page: Worksheet) -> Iterator[tuple[ReadOnlyCell, ...]]:
    # Some programs declare a wrong size.
    page.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
    return itertools.islice(page.iter_rows(), _MAX_ROWS)  # pyright: ignore[reportReturnType]


def _first_values(page: Worksheet) -> Iterator[object]:
    return (cell.value for row in itertools.islice(_rows(page), 500) for cell in row)


def _merit(page: Worksheet) -> tuple[bool, int]:
    """A hidden sheet is read only if no visible one has a number."""
    numbers = sum(
        isinstance(value, int | float) or isinstance(value, str) and is_number(value)
        for value in _first_values(page)
    )
    return numbers > 0 and page.sheet_state == "visible", numbers


@functools.lru_cache(maxsize=64)
def _time_kind(number_format: str | None) -> str:
    if is_timedelta_format(number_format):
        return "duration"
    return "date" if is_date_format(number_format) else ""


def _time(days: float, kind: str, epoch: datetime.datetime) -> str:
    """A count of days as a duration, a time of day or a date, with all its digits."""
    if kind == "duration" or days < 0:
        return f"{days * DAY:.14e} s"
    day, seconds = int(days), days % 1 * DAY
    # Beside the count of a present day, a double resolves about a microsecond.
    tidy = abs(seconds - round(seconds, 4)) < 1e-6
    seconds = round(seconds, 9 if day == 0 else 4 if tidy else 6)
    whole = int(seconds)
    moment = epoch + datetime.timedelta(day, whole)
    date = f"{moment:%Y-%m-%d} " if day else ""
    return f"{date}{moment:%H:%M:%S}" + f"{seconds - whole:.9f}"[1:]


def _text(cell: ReadOnlyCell, epoch: datetime.datetime) -> str:
    value = cell.value
    if isinstance(value, bool):
        return str(int(value))
    kind = _time_kind(cell.number_format) if isinstance(value, int | float) else ""
    if kind and isinstance(value, int | float) and abs(value) < _LAST_DAY:
        return _time(value, kind, epoch)
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.17e} s"
    if isinstance(value, float):
        # With an exponent, the point cannot be taken for a mark of thousands.
        return f"{value}e0" if is_ambiguous(str(value)) else str(value)
    return "" if value is None else str(value).translate(_ONE_CELL)
