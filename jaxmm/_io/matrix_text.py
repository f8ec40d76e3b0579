"""Read a matrix from text, as NumPy, pandas, MATLAB or a spreadsheet saves it.

One row or column of numbers can often be read in two ways: `0,5` is one number or two,
and `0,1` a header or a row. A square matrix cannot, so that of a set is read first, and
its dialect settles the others.
"""

import contextlib
import itertools
import re
import statistics
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._core import limits
from .._core.errors import InputError
from .decoding import text_blocks
from .names import plain
from .tables.cells import decimal_mark, is_number, is_word, split, to_number
from .tables.layout import find_separator, is_skipped

# As around the rows of a matrix that was printed or typed: A = [1 2; or [[1, 2],
_BRACKETS = re.compile(r"^\s*(?:\w+\s*=\s*)?\[+|\]+(?=[\s,;]*$)")
# The separator and the decimal mark are inferred from this much of a file.
_SAMPLE_ROWS, _SAMPLE_CHARACTERS, _SAMPLE_CELLS = 20, 2000, 200


class Dialect(NamedTuple):
    """How the square matrix of a set is written."""

    states: int
    separator: str | None
    mark: str | None
    header: bool  # whether a first row counts the columns
    numbered: bool  # whether a first column counts the rows, with no header to show it


class _Grid(NamedTuple):
    """The lines that hold numbers, by their row in the file, and what parts them."""

    lines: dict[int, str]
    separator: str | None
    labelled: bool  # whether the first column names or counts the rows

    def cells(self, row: int) -> list[str]:
        return split(self.lines[row], self.separator)[self.labelled :]

    @property
    def shape(self) -> tuple[int, int]:
        lines = self.lines
        return len(lines), len(self.cells(max(lines))) if lines else 0


def text_shape(path: Path, square: bool = True) -> tuple[int, int]:
    """The rows and the usual number of cells; (0, 0) for a long record or no text.

    With `square`, a header or an index is left out if that makes the rest square.
    """
    try:
        opening = next(text_blocks(path), [])
        # A long record is told from its opening. Its lines have too few cells.
        if len(opening) > 100 + 3 * max(map(len, opening), default=0):
            return 0, 0
        grid = _grid(path, None)
        grid = _square(grid)[0] if square else grid
    except (InputError, OSError):
        return 0, 0
    widths = [len(grid.cells(row)) for row in itertools.islice(grid.lines, 9)]
    return len(grid.lines), statistics.mode(widths or [0])


def read_square(path: Path) -> tuple[np.ndarray, Dialect]:
    """The square matrix of a set, and its dialect."""
    grid, header, index = _square(_grid(path, None))
    matrix, mark = _numbers(grid, None)
    return matrix, Dialect(len(matrix), grid.separator, mark, header, index)


def read_beside(
    path: Path, name: str, dialect: Dialect, notes: list[str]
) -> np.ndarray:
    """The matrix `name` of a set. What had to be guessed is added to `notes`."""
    grid = _grid(path, dialect)
    (rows, columns), states = grid.shape, dialect.states
    # The states fix the rows of B, the columns of C, and both of a square matrix.
    header = dialect.header and not grid.labelled
    if name[0] not in "CD" and rows >= max(states, 1):
        # With no header on the square matrix, only that of pandas is expected.
        expected = dialect.header or grid.cells(min(grid.lines))[:1] == ["0"]
        lying = header and name == "B" and (rows, columns) == (2, states)
        header = lying or expected and rows == states + 1
    elif not header and columns > 2 and not grid.labelled and _without_header(grid):
        notes.append(f"The first row of {path.name} is taken as numbers, not a header.")
    index = dialect.numbered
    if name not in "BD" and columns >= states:
        index = columns == states + 1
    if header and (shorter := _without_header(grid)):
        grid = shorter
        if not dialect.header:
            notes.append(f"The first row of {path.name} is taken as a header.")
    if index and (narrower := _without_index(grid)):
        grid = narrower
        if not dialect.numbered:
            notes.append(f"The first column of {path.name} is taken as row numbers.")
    matrix, mark = _numbers(grid, dialect.mark)
    if mark == "," and dialect.mark != "," and dialect.separator != ";":
        notes.append(f"Commas in {path.name} are read as decimal marks.")
    return matrix


def _grid(path: Path, dialect: Dialect | None) -> _Grid:
    every = enumerate((line for block in text_blocks(path) for line in block), 1)
    tidy = (
        (row, _BRACKETS.sub("", x) if "[" in x or "]" in x else x) for row, x in every
    )
    lines = {row: x.rstrip(" \t,;\x1a") for row, x in tidy if not is_skipped(x)}
    separator = _separator(list(lines.values())[-_SAMPLE_ROWS:], dialect)
    last = split(lines[max(lines)], separator) if lines else []
    labelled = False
    for row in list(lines):
        cells = split(lines[row], separator)
        # Above an index, pandas and R leave the corner empty, or leave it out.
        corner = cells[0] in ("", "Unnamed: 0") and len(cells) == len(last) > 1
        short = separator is None and len(cells) == len(last) - 1
        named = any(map(is_word, cells)) and not any(map(is_number, cells))
        if corner and (named or _counts(cells[1:])) or short and _counts(cells):
            labelled = True
        elif named or is_word(cells[0]) and len(cells) != len(last):
            labelled = short and len(last) > 1
        else:
            break
        del lines[row]
        if labelled and not named:
            break
    firsts = [split(x[:200], separator)[0] for x in lines.values()]
    words = len(last) > 1 and all(map(is_word, firsts))
    counted = labelled and (_counts(firsts) or separator is not None)
    return _Grid(lines, separator, words or counted)


def _separator(lines: list[str], dialect: Dialect | None) -> str | None:
    lines = [line[:_SAMPLE_CHARACTERS] for line in lines]
    own = find_separator(lines)
    if dialect is None or own != "," or dialect.separator == "," or dialect.mark == ".":
        return own
    cells = (cell for x in lines[-2:] for cell in split(x, dialect.separator))
    decimal = all(is_number(c) and c.count(",") < 2 or c.isalpha() for c in cells)
    return dialect.separator if decimal else own


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2 and so on, or 1, 2, 3."""
    ranges = (range(first, first + len(cells)) for first in (0, 1))
    return bool(cells) and any(cells == list(map(str, found)) for found in ranges)


def _without_header(grid: _Grid) -> _Grid | None:
    if len(grid.lines) < 2 or not _counts(grid.cells(min(grid.lines))):
        return None
    return grid._replace(lines=dict(list(grid.lines.items())[1:]))


def _without_index(grid: _Grid) -> _Grid | None:
    firsts = [split(x[:200], grid.separator)[0] for x in grid.lines.values()]
    if grid.labelled or grid.shape[1] < 2 or not _counts(firsts):
        return None
    return grid._replace(labelled=True)


def _square(grid: _Grid) -> tuple[_Grid, bool, bool]:
    """The grid without the header or the index that keeps it from being square."""
    rows, columns = grid.shape
    if rows == columns + 1 and (shorter := _without_header(grid)):
        return shorter, True, False
    if columns == rows + 1 > 2 and (narrower := _without_index(grid)):
        return narrower, False, True
    return grid, False, False


def _numbers(grid: _Grid, mark: str | None) -> tuple[np.ndarray, str | None]:
    """The matrix and its decimal mark, which is `mark` unless the cells prove one."""
    if not grid.lines:
        raise InputError("It holds no numbers. Give a line for each row of the matrix.")
    width, rows = len(grid.cells(min(grid.lines))), []
    most = limits.MAX_DENSE_STATES**2
    limits.check_limit(width * len(grid.lines), most, "entries", "Use Matrix Market.")
    spread = list(grid.lines)[:: len(grid.lines) // _SAMPLE_CELLS + 1]
    sample = [cell for row in spread for cell in grid.cells(row)[:_SAMPLE_CELLS]]
    mark = decimal_mark(sample) or mark
    if mark is None and all("," in cell for cell in sample):
        mark = ","
    for row in grid.lines:
        cells = grid.cells(row)
        if len(cells) != width:
            raise InputError(
                f"Row {row} has {len(cells)} cells where the first has {width}. Give "
                "every row of the matrix in full, with its zeros."
            )
        rows.append(_row(cells, mark, row))
    return np.array(rows), mark


def _row(cells: list[str], mark: str | None, row: int) -> np.ndarray:
    if mark != ",":
        with contextlib.suppress(ValueError):
            if np.isfinite(values := np.array(cells, float)).all():
                return values
    values = np.array([to_number(cell, mark) for cell in cells])
    for cell, value in zip(cells, values, strict=True):
        if not np.isfinite(value):
            raise InputError(
                f"Row {row} holds {plain(cell)[:40]!r}, not a finite real number. Give "
                "a number in every cell, zeros included."
            )
        if mark is None and decimal_mark([cell]) is None and "," in cell:
            raise InputError(
                f"Row {row} holds {cell}, whose comma may mark decimals or thousands. "
                "Save the matrix with decimal points and no thousands separators."
            )
    return values
