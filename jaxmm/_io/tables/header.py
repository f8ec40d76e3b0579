"""Read names, units and settings from the lines above the samples."""

import re
from typing import NamedTuple

from ..._core.errors import InputError
from ..names import plain
from .cells import BLANK, COMMENT, is_value, is_word, split
from .layout import Layout
from .units import is_unit, seconds_in, stated_step

_SETTING = re.compile(
    r"([^\W\d_][^\d:=,;\t]{0,40}?)[\s:=,;\"]+([+-]?[.,]?\d[\d.]*(?:,\d+)?(?:[eE][+-]?\d+)?)"
    r"(?![:\d/-])[ \t,;\"]*((?:[^\W\d]|[/()\[\]])*)"
)
# Other lines may stand between the names and the samples, such as "End Comments". Names
# are sought above so many of them, and must then speak of time or frequency.
_MOST_BETWEEN = 3
_AXIS = re.compile(r"(?i)\W*(time|freq)|.*hz\b")


class Header(NamedTuple):
    """The name and the unit of each column by its index, and labelled values."""

    names: dict[int, str]
    units: dict[int, str]
    settings: list[tuple[str, str]]


def read_header(lines: list[str], layout: Layout) -> Header:
    """What the lines above the first sample say."""
    above = [line for line in lines[: layout.start] if not BLANK.match(line)]
    settings = _settings(above, layout.separator)
    # In a cell of its own past the first, # is the unit of a count and no comment.
    above = [re.sub(r"^\t#(?=\t)", "\tcount", line) for line in above]
    # Names stand in comments only where no other line has them.
    rows = _header_rows([line for line in above if not COMMENT.match(line)], layout)
    commented = _header_rows(above, layout)
    if not rows or (commented and all(map(is_unit, commented[0]))):
        rows = commented
    if not rows and above:
        _check_commas(above[-1], lines[layout.start], layout)
        rows = _distant_rows(above, layout)
    names, units = _names_and_units(rows, list(layout.formats))
    if len({names[j] for j in layout.formats if names}) < 2 <= len(layout.formats):
        names = []  # the same word over every column names none
    return Header(
        dict(enumerate(map(plain, names))),
        {j: plain(unit).strip("()[]") for j, unit in enumerate(units)},
        settings,
    )


def _header_rows(lines: list[str], layout: Layout) -> list[list[str]]:
    """The last two lines that fit the columns, the lower one first."""
    rows: list[list[str]] = []
    for line in reversed(lines):
        row = _header_row(line, layout)
        if row is not None:
            rows.append(row)
        elif rows or not COMMENT.match(line):
            break
    return rows[:2]


def _distant_rows(lines: list[str], layout: Layout) -> list[list[str]]:
    """The header's rows, where a few other lines follow them."""
    for count in range(1, _MOST_BETWEEN + 1):
        rows = _header_rows(lines[:-count], layout)
        cells = [row[j] for row in rows for j in layout.formats if row[j]]
        if len(cells) > 2 and all(map(is_word, cells)) and any(map(_AXIS.match, cells)):
            return rows
    return []


def _uncommented(line: str) -> str:
    comment = COMMENT.match(line)
    return line[comment.end() :].lstrip(" ") if comment else line


def _header_row(line: str, layout: Layout) -> list[str] | None:
    """The cells of a line, if it has one for each column of values."""
    commented, line = COMMENT.match(line), _uncommented(line)
    if layout.separator:
        row, wanted = split(line, layout.separator), list(layout.formats)
        filled = [j for j in wanted if j < len(row) and row[j]]
        named = 2 * len(filled) >= len(wanted)
        named &= len(filled) > 1 or len(wanted) == 1 or not row[0]
        # A title fills the first cell alone, as does the unit of time.
        if len(row) > wanted[-1] and (named or seconds_in(row[0])):
            return None if _is_setting(row) else row
        # Whatever parts the samples, the names may be one cell, aligned by spaces.
        alone = not any(row[1:]) and (layout.separator == "\t" or len(wanted) > 2)
        aligned = alone and re.search(r"\s\s", row[0])
        for names in _between_spaces(row[0]) if aligned else ():
            if len(names) == wanted[-1] + 1 and not _is_setting(names):
                return names
        if not commented:
            return None
    line = line.strip()
    guesses = (
        *_between_spaces(line),
        split(line, ","),
        # R names no column of row numbers, and one name may cover a date and a time.
        [""] + split(line, None) if '"' in line or _opens_with_date(layout) else [],
    )
    row = next((row for row in guesses if len(row) == layout.width), None)
    return None if row is None or _is_setting(row) else row


def _between_spaces(line: str) -> tuple[list[str], ...]:
    """The ways to read names that may have spaces of their own, or a unit after."""
    return (
        split(line, None),
        re.split(r"\s+(?![(\[\s])", line),
        re.split(r"\s{2,}|\t", line),
    )


def _opens_with_date(layout: Layout) -> bool:
    return all(j in layout.formats and layout.formats[j].is_stamp for j in (0, 1))


def _is_setting(row: list[str]) -> bool:
    if row[0].endswith((":", ";")) or ":" in row or "=" in row[0] or "=" in row:
        return True
    values = [cell for cell in row[1:] if cell]
    if values and all(is_value(cell) and not cell.isdigit() for cell in values):
        return True
    return len(row) > 1 and stated_step(row[0], row[1]) is not None


def _names_and_units(
    rows: list[list[str]], wanted: list[int]
) -> tuple[list[str], list[str]]:
    """Choose among the header's rows, of which the lowest comes first."""
    if len(rows) < 2:
        return rows[0] if rows else [], []
    lowest, above = ([row[j] for j in wanted if row[j]] for row in rows[:2])
    units = sum(map(is_unit, lowest))
    distinct = len(set(above))
    # Single letters pass for units, but not under a row of group names.
    mostly_units = 2 * units > len(lowest) and distinct >= len(set(lowest))
    under_names = distinct == len(wanted) and (units or len(set(lowest)) < distinct)
    return (rows[1], rows[0]) if mostly_units or under_names else (rows[0], [])


def _settings(lines: list[str], separator: str | None) -> list[tuple[str, str]]:
    """Each number with the label to its left, and with the label above it."""
    lines = [_uncommented(line)[:2000] for line in lines]
    found = []
    for line in lines:
        # Between commas, "1000,1000" is one number for each channel.
        line = line.replace(",", ";") if separator == "," else line
        for label, number, unit in _SETTING.findall(line):
            found.append((label, f"{number} {unit}"))
            if not is_unit(unit) and "/" not in unit:
                found.append((label, number))
    rows = [split(line, separator) for line in lines]
    for upper, lower in zip(rows, rows[1:], strict=False):
        pairs = zip(upper, lower, strict=False)
        found += [(a, b) for a, b in pairs if is_word(a) and is_value(b)]
    return found


def _check_commas(header: str, sample: str, layout: Layout) -> None:
    names, row = split(header.rstrip(", "), ","), split(sample, ",")
    too_wide = 1 < len(names) < len(layout.formats) and all(map(is_word, names))
    if layout.separator == "," and too_wide and "." not in "".join(row):
        raise InputError(
            f"The header names {len(names)} columns, but row {layout.start + 1} has "
            f"{len(row)} cells, as if commas marked both decimals and columns. Save "
            "the file with semicolons between the columns, or with decimal points."
        )
