"""Read a table from delimited text."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._core.errors import InputError
from ..decoding import detect_encoding, text_blocks
from ..names import plain
from .arrays import sheet_of_variables
from .body import Body
from .cells import decimal_mark, is_number, split, to_number
from .header import Header, read_header
from .layout import SEPARATORS, find_layout, find_separator, is_skipped
from .table import Column, Sheet
from .units import split_unit

# The layout is inferred from this many lines, which must reach past any header.
_HEAD_LINES = 4000


def read_text(path: Path) -> Sheet:
    """The columns of a text file."""
    encoding = detect_encoding(path)
    blocks = text_blocks(path)
    head: list[str] = []
    for block in itertools.islice(blocks, 16):
        head += block
        if len(head) >= _HEAD_LINES:
            break
    else:
        if sheet := _lying_sheet(head):
            return sheet
    _join_quoted(head)
    sheet = read_lines(head, blocks)
    if encoding == "cp1252":
        sheet.notes.append("The text is not Unicode; names are read as Windows-1252.")
    return sheet


def _join_quoted(lines: list[str]) -> None:
    """Put a header cell that spans two lines on one, and keep the count of lines."""
    for i in range(min(len(lines) - 1, 100)):
        first, second = lines[i : i + 2]
        opens = re.search(r'(^|[,;\t])"[^"]*$', first) and first.count('"') % 2
        if opens and not is_skipped(first) and '"' in second:
            lines[i : i + 2] = "", f"{first} {second}"


def _lying_sheet(lines: list[str]) -> Sheet | None:
    """A few long rows of numbers, which are a channel each."""
    lines = [line for line in lines if not is_skipped(line)]
    if not 0 < len(lines) <= 16:
        return None
    separator = find_separator([line[:2000] for line in lines])
    rows = [split(line.rstrip(" \t,;"), separator) for line in lines]
    width = len(rows[0])
    if width < 50 or any(len(row) != width for row in rows):
        return None
    if not all(is_number(cell) for row in rows for cell in row[:50]):
        return None
    mark = decimal_mark(cell for row in rows for cell in row[:50])
    values = [[to_number(cell, mark) for cell in row] for row in rows]
    return sheet_of_variables({"": np.array(values)})


def read_lines(
    head: list[str], blocks: Iterator[list[str]], separator: str | None = None
) -> Sheet:
    """The columns of a table, given its first lines and blocks of the others."""
    layout = find_layout(head[:_HEAD_LINES], separator)
    header, body = read_header(head, layout), Body(layout)
    row = layout.start + 1
    for block in itertools.chain([head[layout.start :]], blocks):
        body.add(block, row)
        row += len(block)
    rows = body.rows()
    if len(rows) < 2:
        raise InputError(
            "It holds fewer than two rows of samples. Give a table with a row for each "
            "sample."
        )
    named = [j for j in range(layout.width) if header.names.get(j)]
    columns = [_column(j, header, body) for j in sorted({*layout.formats, *named})]
    parted = "" if separator else f", with {SEPARATORS[layout.separator]} between cells"
    notes = [f"Samples are in rows {rows[0]} to {rows[-1]}{parted}."]
    if any(form.mark == "," for form in layout.formats.values()):
        notes.append("Commas in numbers are read as decimal marks.")
    if body.footer:
        notes.append(f"The lines from row {body.footer[0]} on are left out.")
    return Sheet(columns, rows, header.settings + layout.settings, notes)


def _column(index: int, header: Header, body: Body) -> Column:
    name = header.names.get(index, "")
    base, unit = split_unit(name)
    column = Column(index + 1, np.zeros(0), name, aliases=(base,), kind="text")
    if index not in body.layout.formats:
        return column
    column.unit = body.layout.formats[index].unit or unit or header.units.get(index, "")
    column.values, column.kind = body.take(index), "number"
    if index in body.stamps:
        column.kind = "date" if any(body.stamps[index].dates) else "clock"
    if index in body.faults:
        row, cell = body.faults[index]
        held = f"holds {plain(cell)[:40]!r}, not a finite number"
        column.problem = (
            f"Row {row}, {column.title} {held if cell else 'is empty'}. Fill in the "
            "missing value, or cut the record there."
        )
    return column
