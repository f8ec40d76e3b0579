"""Split a line into cells, and read the number in a cell."""

import contextlib
import csv
import math
import re
import unicodedata
from collections.abc import Iterable

from .stamps import is_stamp

_NUMBER = re.compile(
    r"(?P<number>[+-]?(?:[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?|[1-9]\d{0,2}(?:\.\d{3})+"
    r"(?:,\d*)?|\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][+-]?\d+)?)"
    r"(?: ?(?P<unit>(?:[^\W\d_]|[%°])(?:[^\W\d_]|[/°]){0,7}))?"
)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_THOUSANDS_GAP = re.compile(r"(?<=\d)[\u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_MISSING = re.compile(
    r"|[+-]?(?:nan|nat|inf(?:inity)?|∞)|n/?a|null|none|missing|-+|\?|\.|#.*", re.I
)
# What sensors and historians write for a failed reading. These may be names too.
_FAILED = re.compile(
    r"bad(?: input| data)?|err(?:or)?|fail(?:ed)?|ovf|over(?:load|flow|range)|no data"
    r"|(?:i/o )?timeout|<na>|-?1\.#(?:inf|ind|qnan)\d*|-?nan\(ind\)",
    re.IGNORECASE,
)
_SWITCH = {
    word: level
    for level, words in {
        1.0: "true on yes high open wahr ein ja vrai verdadero",
        0.0: "false off no low closed falsch aus nein faux falso",
    }.items()
    for word in words.split()
}
_ERROR_CODE = r"N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!|#+(?:[,;\t]|$)"
_REMARK = re.compile(r"(?<=\d)[ \t]+[#%] [^\W\d][^,;\t]*$")
COMMENT = re.compile(rf"\s*(?:#(?!{_ERROR_CODE})|%|//|!)+")
# Nothing but separators, a rule, or a code fence.
BLANK = re.compile(r"[\s,;|\"\x1a]*$|[\s|:+]*[-=]{3}[-=\s|:+]*$|```")


def split(line: str, separator: str | None) -> list[str]:
    """The trimmed cells of a line. A separator of None stands for any run of spaces."""
    if "#" in line or "%" in line:
        line = _REMARK.sub("", line)
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    line = line if separator else " ".join(line.split())
    with contextlib.suppress(csv.Error):
        reader = csv.reader([line], delimiter=separator or " ", skipinitialspace=True)
        return [cell.strip() for cell in next(reader)]
    return [line]


def _match(cell: str) -> re.Match[str] | None:
    if len(cell) > 64:
        return None
    if not cell.isascii() or "'" in cell:
        cell = _THOUSANDS_GAP.sub("", cell).replace("−", "-")
        # Full-width forms are folded, but "10²" must not turn into 102.
        cell = "".join(
            unicodedata.normalize("NFKC", c) if c >= "！" or c.isspace() else c
            for c in cell
        )
    return _NUMBER.fullmatch(cell)


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any spelling, with or without a unit."""
    return _match(cell) is not None


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a time of day."""
    return is_number(cell) or is_stamp(cell)


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or holds a mark that stands for no value."""
    return _MISSING.fullmatch(cell) is not None


def is_failed(cell: str) -> bool:
    """Whether a cell among samples stands for a reading that is missing or failed."""
    return is_missing(cell) or _FAILED.fullmatch(cell) is not None


def to_level(cell: str) -> float:
    """1 for True, ON and the like, 0 for their opposites, and otherwise NaN."""
    return _SWITCH.get(cell.strip().lower(), math.nan)


def is_word(cell: str) -> bool:
    """Whether a cell is text other than a value or a mark for a missing one."""
    return not is_missing(cell) and not is_value(cell)


def unit_of(cell: str) -> str:
    """The unit typed after the number in a cell."""
    match = _match(cell)
    return match["unit"] or "" if match else ""


def is_ambiguous(cell: str) -> bool:
    """Whether the mark in a number such as 1,234 may set off decimals or thousands."""
    match = _match(cell)
    return bool(match and _EITHER_WAY.fullmatch(match["number"]))


def _proven_mark(number: str) -> str | None:
    marks = [c for c in number if c in ".,"]
    if not marks or _EITHER_WAY.fullmatch(number):
        return None
    if marks.count(marks[-1]) > 1:  # only thousands are marked twice
        return "." if marks[-1] == "," else ","
    return marks[-1]


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that most of these cells prove, if any does."""
    marks = [_proven_mark(match["number"]) for match in map(_match, cells) if match]
    points, commas = marks.count("."), marks.count(",")
    return None if not points + commas else "." if points >= commas else ","


def to_number(cell: str, mark: str | None, unit: str = "") -> float:
    """The number in a cell, or NaN.

    Args:
        cell: The text.
        mark: The column's decimal mark. If None, a lone mark is taken as decimal.
        unit: The unit that may follow the number.
    """
    match = _match(cell)
    if match is None or (match["unit"] or unit) != unit:
        return math.nan
    number = match["number"]
    if (_proven_mark(number) or mark or ("," if "," in number else ".")) == ",":
        number = number.replace(".", "").replace(",", ".")
    return float(number.replace(",", "").lower().replace("d", "e"))
