"""Dates and times of day, as seconds."""

import contextlib
import math
import re
from datetime import datetime

import numpy as np

from ..._core.errors import InputError

DAY = 86400.0

_STAMP = re.compile(
    r"(?P<date>\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[- ][a-z]{3,9}[- ]\d{2,4}"
    r"|[a-z]{3,9} \d\d?,? \d{4}|\d{1,5} days?(?= \d))?"
    r"(?:(?(date)(?:T|_|,? +))(?P<hours>\d{1,4}):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-6]\d))?(?:[.,:](?P<fraction>\d+))? ?(?P<half>[AP]M)?"
    r" ?(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<east>\d\d):?(?P<extra>\d\d)?)?)?",
    re.IGNORECASE | re.ASCII,
)
_DATE_FORMATS = [
    order.replace("Y", year)
    for year in "Yy"
    for order in ("%Y %m %d", "%d %m %Y", "%m %d %Y")
    + ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
]


def is_stamp(cell: str) -> bool:
    """Whether a cell is a date, a time of day, or both."""
    return bool(cell and _STAMP.fullmatch(cell))


class Stamps:
    """Reads one column. Whether days or months come first is settled at its end."""

    def __init__(self) -> None:
        self.dates: dict[str | None, int] = {}

    def parse(self, cell: str) -> tuple[float, float]:
        """A number that stands for the date, and the seconds since its midnight."""
        match = _STAMP.fullmatch(cell.strip()) if cell.strip() else None
        if match is None:
            return 0, math.nan
        date = self.dates.setdefault(match["date"], len(self.dates))
        return date, _seconds(match) if match["hours"] else 0.0

    def resolve(self, parsed: np.ndarray) -> np.ndarray:
        """Seconds since the first midnight, from the rows that `parse` gave."""
        if set(self.dates) <= {None}:
            return parsed[:, 1]
        readings = [_days(list(self.dates), form) for form in _DATE_FORMATS]
        readings = [days for days in readings if days is not None]
        if not readings:
            raise InputError(
                f"The dates from {next(iter(self.dates))} on fit no one calendar "
                "format. Write them as 2024-01-31."
            )
        # With day and month swapped, neighbouring days lie a month apart.
        days = min(readings, key=lambda days: np.abs(np.diff(days)).sum())
        return (days - days[0])[parsed[:, 0].astype(int)] * DAY + parsed[:, 1]


def _seconds(match: re.Match[str]) -> float:
    hours, minutes = int(match["hours"]), int(match["minutes"])
    fraction = float("0." + match["fraction"]) if match["fraction"] else 0.0
    if match["fraction"] and not match["seconds"]:  # spreadsheets show 59:59.9
        return 60 * hours + minutes + fraction
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].upper() == "PM")
    if match["sign"]:
        east = 60 * int(match["east"]) + int(match["extra"] or 0)
        minutes -= east if match["sign"] == "+" else -east
    return 3600 * hours + 60 * minutes + int(match["seconds"] or 0) + fraction


def _days(dates: list[str | None], form: str) -> np.ndarray | None:
    with contextlib.suppress(ValueError):
        if all(date and date.endswith(("day", "days")) for date in dates):
            return np.array([int(str(date).split()[0]) for date in dates])
        spaced = (re.sub(r"[-/., ]+", " ", date or "") for date in dates)
        return np.array([datetime.strptime(date, form).toordinal() for date in spaced])
    return None
