"""Read a table from an Excel workbook."""

import datetime
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path

import openpyxl
from openpyxl.worksheet.worksheet import Worksheet

from ..._core.errors import InputError
from ..files import check_archive, parsing
from ..names import listing, plain
from .cells import is_ambiguous
from .table import Sheet
from .text import read_lines

# Excel's own limit. A file can claim any row, and the rows before it are then made up.
_MAX_ROWS = 2**20
# XML takes far more time and memory for its bytes than arrays, so less is let through.
_UNPACKS_FREELY = 2**24
_BLOCK_ROWS = 4000
_ONE_CELL = str.maketrans('\t\r\n"', "   '")


def read_workbook(path: Path) -> Sheet:
    """The columns of the sheet that holds the most numbers in its first rows."""
    with parsing(".xlsx"), warnings.catch_warnings(action="ignore"):
        check_archive(path, _UNPACKS_FREELY)
        # An open file spares the check of the suffix. Formulas give their last result.
        with open(path, "rb") as stream:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            pages = book.worksheets
            page = max(pages, key=_count_numbers) if len(pages) > 1 else pages[0]
            if not _count_numbers(page, text=True):
                raise InputError(
                    "Its sheets hold no values. If they hold formulas, open the "
                    "workbook in a spreadsheet program and save it again."
                )
            lines = ("\t".join(map(_text, row)) for row in _rows(page))
            blocks = iter(lambda: list(itertools.islice(lines, _BLOCK_ROWS)), [])
            sheet = read_lines(next(blocks), blocks, "\t")
    if len(pages) > 1:
        others = listing(other.title for other in pages if other is not page)
        sheet.notes.append(f"The sheet {plain(page.title)} is read, and not {others}.")
    return sheet


def _rows(page: Worksheet) -> Iterator[tuple[object, ...]]:
    # Some programs declare a wrong size.
    page.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
    return itertools.islice(page.iter_rows(values_only=True), _MAX_ROWS)


def _count_numbers(page: Worksheet, text: bool = False) -> int:
    kinds = (int, float, str) if text else (int, float)
    rows = itertools.islice(_rows(page), 500)
    return sum(isinstance(value, kinds) for row in rows for value in row)


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.17e} s"
    if isinstance(value, float):
        # With an exponent, the point cannot be taken for a mark of thousands.
        return f"{value}e0" if is_ambiguous(str(value)) else str(value)
    if isinstance(value, bool):
        return str(int(value))
    return "" if value is None else str(value).translate(_ONE_CELL)
