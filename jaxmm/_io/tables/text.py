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
from .labels import find_rewriting
from .layout import SEPARATORS, Layout, find_layout, find_separator, is_skipped
from .stamps import MINUTES_FIRST
from .table import Column, Sheet
from .units import split_unit

# The layout is inferred from this many lines, which must reach past any header.
_HEAD_LINES = 4000
_MINUTES = re.compile(r"(?<![\w:])(m+|min|minutes?):(s+|sec|seconds?)\b", re.IGNORECASE)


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
    if rewriting := find_rewriting(head[:_HEAD_LINES]):
        rewritten = (
            list(map(rewriting.row, x)) for x in itertools.chain([head], blocks)
        )
        sheet = read_lines(next(rewritten), rewritten, *rewriting[1:])
    else:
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
    head: list[str],
    blocks: Iterator[list[str]],
    separator: str | None = None,
    names: tuple[str, ...] = (),
) -> Sheet:
    """The columns of a table, given its first lines and blocks of the others.

    The separator and the names are found in the lines, unless they are given.
    """
    layout = find_layout(head[:_HEAD_LINES], separator)
    header = read_header(head, layout)
    header.names.update(enumerate(map(plain, names)))
    body = Body(_with_minutes(layout, header))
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
    sheet = Sheet(
        columns, rows, header.settings + layout.settings, headers=body.headers
    )
    _trim_padding(sheet)
    parted = "" if separator else f", with {SEPARATORS[layout.separator]} between cells"
    sheet.notes.append(f"Samples are in rows {rows[0]} to {sheet.row(-1)}{parted}.")
    if any(form.mark == "," for form in layout.formats.values()):
        sheet.notes.append("Commas in numbers are read as decimal marks.")
    if any(stamps.is_ambiguous for stamps in body.stamps.values()):
        sheet.guesses.append(
            "The dates can be read in two ways, and the shorter span is taken."
        )
    if body.footer:
        sheet.guesses.append(f"The lines from row {body.footer[0]} on are left out.")
    last = sheet.row(-1)
    for column in columns:
        column.problem = _fault(column, body.faults.get(column.number - 1), last)
        column.unreadable = _fault(column, body.unreadable.get(column.number - 1), last)
    return sheet


def _with_minutes(layout: Layout, header: Header) -> Layout:
    """The layout, where the header says that a clock shows minutes and seconds."""
    formats = dict(layout.formats)
    for j, form in formats.items():
        title = f"{header.names.get(j, '')} {header.units.get(j, '')}"
        if form.is_stamp and _MINUTES.search(title.replace("_", " ")):
            formats[j] = form._replace(unit=MINUTES_FIRST)
    return layout._replace(formats=formats)


def _trim_padding(sheet: Sheet) -> None:
    """Drop the last rows if they hold only a time, as an oscilloscope's may."""
    valued = [column for column in sheet.columns if column.kind != "text"]
    if len(valued) < 3 or sheet.rows is None:
        return
    filled = np.any([~np.isnan(column.values) for column in valued[1:]], axis=0)
    end = max(2, len(filled) - int(np.argmax(filled[::-1])))
    if end < len(filled):
        sheet.notes.append(f"From row {sheet.row(end)} on, there is only a time.")
        sheet.rows = sheet.rows[:end]
        for column in valued:
            column.values = column.values[:end]


def _column(index: int, header: Header, body: Body) -> Column:
    name = header.names.get(index, "")
    base, unit = split_unit(name)
    column = Column(index + 1, np.zeros(0), name, aliases=(base,), kind="text")
    if index not in body.layout.formats:
        return column
    form = body.layout.formats[index]
    column.unit = form.unit or unit or header.units.get(index, "")
    column.values = body.take(index)
    column.kind = "switch" if form.is_switch else "number"
    if stamps := body.stamps.get(index):
        column.kind = "date" if any(stamps.dates) else "clock"
        column.origin = stamps.origin
    return column


def _fault(column: Column, fault: tuple[int, str] | None, last_row: int) -> str | None:
    if fault is None or fault[0] > last_row:
        return None
    row, cell = fault
    held = f"holds {plain(cell)[:40]!r}, not a finite number"
    return (
        f"Row {row}, {column.title} {held if cell else 'is empty'}. Fill in the "
        "missing value, or cut the record there."
    )
