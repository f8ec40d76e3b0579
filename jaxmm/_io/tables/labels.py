"""The log of a serial monitor, whose lines carry stamps or labels, as a plain table.

08:00:00.100 -> 0.64,0.2
heater:0.64, temperature:0.2
"""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from .cells import is_value, split
from .layout import find_separator, is_skipped
from .units import is_unit

_CLOCK = r"\d\d:\d\d:\d\d[.:,\d]*"
_STAMP = re.compile(rf"\s*(?:\[((?:[\d-]{{10}} )?{_CLOCK})\]|({_CLOCK}) ?-?>) ?")
_WORD = r"[^\W\d][^\s:=,;|]{0,30}"
_LABEL = re.compile(
    rf"(?<![^\s,;|])({_WORD}(?: {_WORD}| \(\S{{1,9}}\)){{0,3}}) ?[:=]\s*(?=[-+]?\.?\d)"
)
_REMARK = re.compile(r"(?:[;|\t]|,(?!\d)).*")
_AROUND = " \t,;|"


class Rewriting(NamedTuple):
    """How to turn a line into a row of a table."""

    row: Callable[[str], str]
    separator: str | None  # of the rows, where it is known
    names: tuple[str, ...] = ()  # of the columns, where the lines give them


def find_rewriting(lines: list[str]) -> Rewriting | None:
    """The rewriting that most of the first lines of a file need, if any."""
    kept = [line[:2000].replace('"', "") for line in lines if not is_skipped(line)]
    later = kept[len(kept) // 2 :][:40]
    stamped = 2 * sum(bool(_STAMP.match(line)) for line in later) > len(later)
    bodies = [_unstamped(line)[1] for line in later]
    if not bodies:
        return None
    labels, count = Counter(map(_labels, bodies)).most_common(1)[0]
    if labels and 2 * count > len(bodies) and len(set(labels)) == len(labels):
        typical = next(line for line in bodies if _labels(line) == labels)
        values = sum(map(is_value, split(typical, find_separator(bodies))))
        # Labels that stand in cells of their own are columns of text like any other.
        if stamped or values < len(labels):
            return _by_labels(labels, typical, stamped)
    if not stamped or all(map(is_value, split(later[-1], None)[2:] or [""])):
        return None
    return _by_stamps(find_separator(bodies))


def _unstamped(line: str) -> tuple[str, str]:
    match = _STAMP.match(line := line.replace('"', ""))
    return (match[1] or match[2], line[match.end() :]) if match else ("", line)


def _labels(line: str) -> tuple[str, ...]:
    """The labels in a line, less the unit of the value before each."""
    found = []
    for match in _LABEL.finditer(line):
        first, _, rest = match[1].partition(" ")
        follows = line[: match.start()].rstrip(" ")[-1:].isdigit()
        found.append(rest if rest and follows and is_unit(first) else match[1])
    return tuple(found)


def _by_stamps(separator: str | None) -> Rewriting:
    def row(line: str) -> str:
        stamp, body = _unstamped(line)
        if not stamp or is_skipped(body):
            return body
        is_sample = any(map(is_value, split(body, separator)))
        return f"{stamp if is_sample else 'Stamp'}{separator or ' '}{body}"

    return Rewriting(row, separator)


def _by_labels(labels: tuple[str, ...], typical: str, stamped: bool) -> Rewriting:
    known = "|".join(map(re.escape, labels))
    pattern = re.compile(rf"(?<![^\s,;|])({known}) ?[:=]", re.IGNORECASE)
    # Case matters only where it tells labels apart, as with t and T.
    key = str.lower if len(set(map(str.lower, labels))) == len(labels) else str
    has_lead = is_value(pattern.split(typical)[0].strip(_AROUND))

    def row(line: str) -> str:
        stamp, body = _unstamped(line)
        lead, *parts = (part.strip(_AROUND) for part in pattern.split(body))
        if not parts or is_skipped(body):
            return body
        values = dict(zip(map(key, parts[::2]), parts[1::2], strict=True))
        cells = [_REMARK.sub("", values.get(key(label), "")) for label in labels]
        return "\t".join([stamp] * stamped + [lead] * has_lead + cells)

    return Rewriting(row, "\t", ("",) * (stamped + has_lead) + labels)
