"""Find the separator, the first row of samples and the kind of each column."""

import itertools
import math
import re
from collections import Counter
from typing import NamedTuple

from ..._core import limits
from ..._core.errors import InputError
from . import cells
from .cells import is_number, is_value, is_word, split
from .stamps import MINUTES_FIRST, shows_minutes
from .units import stated_step

SEPARATORS = {
    ";": "semicolons",
    "\t": "tabs",
    "|": "bars",
    ",": "commas",
    None: "spaces",
}

# The words in a line, and the time step that it states.
LineKey = tuple[tuple[str, ...], float | None]


class Format(NamedTuple):
    """How the cells of a column of values are written."""

    is_stamp: bool
    mark: str | None = None
    unit: str = ""
    is_switch: bool = False


class Layout(NamedTuple):
    """The shape of a table."""

    separator: str | None
    start: int  # the index of the line that holds the first sample
    width: int  # the number of cells in a typical row
    formats: dict[int, Format]  # the format of each column of values, by its index
    settings: list[tuple[str, str]]  # labelled values that stand beside the samples
    header: set[LineKey]  # of the lines above the samples, which may come again


def is_skipped(line: str) -> bool:
    """Whether a line is blank or a comment."""
    return bool(cells.BLANK.match(line) or cells.COMMENT.match(line))


def find_layout(lines: list[str], separator: str | None = None) -> Layout:
    """The layout that the first lines of a file show."""
    kept = [i for i, line in enumerate(lines) if not is_skipped(line)]
    numbered = [i for i in kept if re.search(r"\d", lines[i])]
    # Titles and settings come first, so the later lines show what a sample is like.
    half = numbered[len(numbered) // 2 :]
    # Under a long header, or in short segments, settings may outnumber the samples.
    unlabelled = [i for i in half if not re.match(r'[ "]*[^\W\d]', lines[i])]
    enough = len(unlabelled) > max(2, len(half) / 16)
    later = [lines[i] for i in _spread(unlabelled if enough else half, 40)]
    separator = separator or find_separator(later)
    pattern, width = _typical([split(line, separator) for line in later])
    first = _first_sample([lines[i] for i in kept], separator, pattern)
    chosen = kept[first : first + 60] + _spread(kept[first + 60 :], 140)
    header = header_keys(lines[: kept[first]], lines[kept[first]])
    chosen = [i for i in chosen if line_key(lines[i]) not in header]
    rows = [(split(lines[i], separator) + [""] * width)[:width] for i in chosen]
    columns = [list(column) for column in zip(*rows, strict=True)]
    beside = [j for j in range(1, width) if _holds_settings(*columns[j - 1 : j + 1])]
    valued = {
        j: column
        for j, column in enumerate(columns)
        if j in pattern or (j not in beside and _holds_values(column))
    }
    settings = [(row[j - 1], row[j]) for j in beside for row in rows if row[j]]
    formats = _formats(valued, separator) | {
        j: Format(is_stamp=False, is_switch=True)
        for j, column in enumerate(columns)
        if j not in pattern and _holds_levels(column)
    }
    formats = dict(sorted(formats.items()))
    return Layout(separator, kept[first], width, formats, settings, header)


def line_key(line: str) -> LineKey:
    """What a line of a header keeps from one page or segment to the next."""
    cells = [cell for cell in re.split(r'[\s,;|"]+', line[:2000]) if cell]
    words = tuple(cell for cell in cells if not re.match(r"[-+.]?\d", cell))
    step = re.match(r"(\w+)\t([^\t]+)", line)
    return words, step and stated_step(step[1], step[2])


def header_keys(above: list[str], sample: str) -> set[LineKey]:
    """The keys by which the lines `above` the first `sample` are known again."""
    keys = {line_key(line) for line in above if not cells.BLANK.match(line)}
    return {key for key in keys - {line_key(sample)} if any(map(is_word, key[0]))}


def _spread(items: list[int], count: int) -> list[int]:
    return items[:: len(items) // count + 1]


def find_separator(lines: list[str]) -> str | None:
    """The separator that leaves the most digits inside cells that are values."""

    def score(separator: str | None) -> int:
        if separator and 2 * sum(separator in line for line in lines) < len(lines):
            return -1
        values = (c for line in lines for c in split(line, separator) if is_value(c))
        return sum(map(str.isdigit, "".join(values)))

    return max(SEPARATORS, key=score)


def _typical(rows: list[list[str]]) -> tuple[tuple[int, ...], int]:
    """Which cells of a typical row hold values, and how many cells it has."""
    patterns = [tuple(j for j, c in enumerate(row) if is_value(c)) for row in rows]
    counts = Counter(patterns)
    pattern = max(counts, key=lambda p: counts[p] * len(p), default=())
    if not pattern:
        raise InputError(
            "It holds no rows of numbers. Give a table with a row for each sample, or "
            "a plant in a .mat, .npz or Matrix Market file."
        )
    widths = [len(row) for row, p in zip(rows, patterns, strict=True) if p == pattern]
    width = Counter(widths).most_common(1)[0][0]
    limits.check_limit(width, 2 * limits.MAX_CHANNELS, "columns", "Keep fewer.")
    return pattern, width


def _first_sample(
    lines: list[str], separator: str | None, pattern: tuple[int, ...]
) -> int:
    def picked(index: int) -> list[str]:
        row = split(lines[index], separator) if index < len(lines) else []
        return [row[j] if j < len(row) else "" for j in pattern]

    def whole(index: int) -> bool:
        return all(map(is_value, picked(index)))

    def names(index: int) -> bool:
        return index >= 0 and all(map(is_word, picked(index)))

    def unlabelled(index: int) -> bool:
        labels = split(lines[index], separator)[: pattern[0]]
        return whole(index) and not any(map(is_word, labels))

    first = next(filter(whole, range(len(lines))))
    # Above the names, a lone or a labelled row of numbers is a setting.
    rest = range(first, len(lines))
    settled = (index for index in rest if unlabelled(index) and whole(index + 1))
    later = next(itertools.chain(settled, filter(unlabelled, rest[:100])), first)
    if worded := [index for index in range(first, later) if names(index)]:
        # Where the same names stand further up, a short segment lies between.
        first = next(filter(whole, range(lines.index(lines[worded[-1]]), later + 1)))
    while first and _is_damaged_sample(picked(first - 1), names(first - 2)):
        first -= 1
    below = [cell for i in range(first + 1, first + 9) for cell in picked(i) if cell]
    return first + (not names(first - 1) and _numbers_columns(picked(first), below))


def _is_damaged_sample(row: list[str], under_names: bool) -> bool:
    """Whether a row above the first whole sample is a sample too, not a header."""
    values, words = list(filter(is_value, row)), list(filter(is_word, row))
    if not values:
        return not words and all(row) and not any(c.startswith("-") for c in row)
    digits = r"\d" if under_names else r"\d[.,]\d|^[(+-]?\d+[)-]?$"
    if all(re.search(digits, word) or cells.is_failed(word) for word in words):
        return True
    measured = sum(not value.isdigit() for value in values)
    return measured > len(words) and len(set(values)) > 1


def _numbers_columns(row: list[str], below: list[str]) -> bool:
    """Whether a row is 0, 1, 2 or 1, 2, 3 above fractions, so names the columns."""
    row = row[1:] if row[0] == "" else row
    counts = ([str(j + base) for j in range(len(row))] for base in (0, 1))
    fractions = sum(not cell.lstrip("-").isdigit() for cell in below)
    return len(row) > 1 and row in counts and fractions >= 8 * len(row)


def _holds_settings(labels: list[str], values: list[str]) -> bool:
    pairs = [label for label, value in zip(labels, values, strict=True) if value]
    return bool(pairs) and "" in labels and all(map(is_word, pairs))


def _holds_values(column: list[str]) -> bool:
    values = sum(map(is_value, column))
    return values > 0 and 4 * values >= sum(map(is_word, column))


def _holds_levels(column: list[str]) -> bool:
    levels = sum(not math.isnan(cells.to_level(cell)) for cell in column)
    return levels > 0.8 * sum(not cells.is_missing(cell) for cell in column)


def _formats(columns: dict[int, list[str]], separator: str | None) -> dict[int, Format]:
    marks = {j: cells.decimal_mark(column) for j, column in columns.items()}
    usual = next((mark for mark in marks.values() if mark), None)
    usual = usual or ("." if separator == "," else None)
    formats = {}
    for j, column in columns.items():
        numbers = list(filter(is_number, column))
        if 2 * len(numbers) < sum(map(is_value, column)) or not numbers:
            unit = MINUTES_FIRST if any(map(shows_minutes, column)) else ""
            formats[j] = Format(is_stamp=True, unit=unit)
            continue
        unit = Counter(map(cells.unit_of, numbers)).most_common(1)[0][0]
        mark = marks[j] or _unproven_mark(numbers, usual, j)
        formats[j] = Format(False, mark, unit)
    return formats


def _unproven_mark(numbers: list[str], usual: str | None, index: int) -> str | None:
    """The decimal mark of a column that holds only the likes of 12 and 1,234."""
    unclear = list(filter(cells.is_ambiguous, numbers))
    if usual or not unclear:
        return usual
    if "," in unclear[0] and len(unclear) < len(numbers):
        raise InputError(
            f"In column {index + 1}, the comma of {unclear[0]!r} may mark decimals or "
            "thousands. Save the file with decimal points and no thousands separators."
        )
    return "," if "," in unclear[0] else "."
