"""Dates and times of day, as seconds."""

import contextlib
import math
import re
from datetime import datetime

import numpy as np

from ..._core.errors import InputError

DAY = 86400.0
# The unit of a column in which 01:30 is a minute and a half.
MINUTES_FIRST = "mm:ss"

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


def shows_minutes(cell: str) -> bool:
    """Whether a cell is as 59:59.9, which can only be minutes and seconds."""
    match = _STAMP.fullmatch(cell)
    return bool(match and match["fraction"] and not (match["seconds"] or match["date"]))


class Stamps:
    """Reads one column. Whether days or months come first is settled at its end.

    Attributes:
        origin: The first midnight, once `resolve` has found it.
        is_ambiguous: Whether day and month could be swapped, which changes the steps.
    """

    def __init__(self, minutes_first: bool = False) -> None:
        self.minutes_first = minutes_first
        self.origin: datetime | None = None
        self.is_ambiguous = False
        self.dates: dict[str | None, int] = {}

    def parse(self, cell: str) -> tuple[float, float]:
        """A number that stands for the date, and the seconds since its midnight."""
        match = _STAMP.fullmatch(cell.strip()) if cell.strip() else None
        if match is None:
            return 0, math.nan
        date = self.dates.setdefault(match["date"], len(self.dates))
        return date, _seconds(match, self.minutes_first) if match["hours"] else 0.0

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
        self.is_ambiguous = any(np.ptp(other - days) for other in readings)
        if not str(next(iter(self.dates))).endswith(("day", "days")):
            self.origin = datetime.fromordinal(days[0])
        return (days - days[0])[parsed[:, 0].astype(int)] * DAY + parsed[:, 1]


def _seconds(match: re.Match[str], minutes_first: bool) -> float:
    hours, minutes = int(match["hours"]), int(match["minutes"])
    fraction = float("0." + match["fraction"]) if match["fraction"] else 0.0
    if (match["fraction"] or minutes_first) and not match["seconds"]:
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
