"""A table of samples: as a reader finds it, and once its time is understood."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple

import numpy as np


@dataclass(eq=False)
class Column:
    """One column of a file."""

    number: int  # its place in the file, counting from 1; or 0 if it has none
    # Its samples along the first axis, in seconds for a date or a clock.
    values: np.ndarray
    name: str = ""  # as written in the file, or empty
    unit: str = ""
    aliases: tuple[str, ...] = ()  # other names by which it may be chosen
    # A switch is written as True and False, or the like. A parameter is a constant of a
    # simulation, and serves as a signal only if it is chosen.
    kind: Literal["number", "switch", "parameter", "date", "clock", "text"] = "number"
    variable: str = ""  # the name of the array that it is part of, in a file of arrays
    problem: str | None = None  # the message for its first cell without a number
    # The message for its first cell that is neither a number nor marked as missing.
    unreadable: str | None = None
    origin: datetime | None = None  # the date at which a column of dates is zero

    @property
    def label(self) -> str:
        """The name, or the number where there is none."""
        return self.name or f"column {self.number}"

    @property
    def title(self) -> str:
        """The number and the name, for messages."""
        if not self.number:
            return f"the {self.name}"
        return f"column {self.number}" + (f" ({self.name})" if self.name else "")

    @property
    def spellings(self) -> tuple[str, ...]:
        """Every name that it answers to."""
        return self.label, *self.aliases


@dataclass
class Sheet:
    """What a reader found in a file."""

    columns: list[Column]
    # The row of the file that holds each sample, if not 1, 2, 3 and so on.
    rows: np.ndarray | None = None
    # Labelled values around the samples, which may state the time step.
    settings: list[tuple[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what the file is like, for `info`
    # What was assumed, mended or left out, which every result repeats.
    guesses: list[str] = field(default_factory=list)
    headers: list[int] = field(default_factory=list)  # rows that repeat the header
    # Where the format itself says so, the column of time or the step in seconds.
    clock: Column | None = None
    step: float | None = None

    @property
    def is_timed(self) -> bool:
        """Whether the format fixes the time, so that none is to be looked for."""
        return self.clock is not None or self.step is not None

    def row(self, sample: int | np.integer) -> int:
        """The row of the file that holds a sample."""
        return int(sample + 1 if self.rows is None else self.rows[sample])


class Sampling(NamedTuple):
    """When the samples of a record were taken, and where they are in the columns."""

    step: float | None = None  # the median one if uneven, or None if unknown
    times: np.ndarray | None = None  # the time of each sample, if the steps are uneven
    # The index of each sample in the columns, or -1 for one that was missed. None
    # stands for every index in order.
    source: np.ndarray | None = None
    starts: tuple[int, ...] = ()  # the samples at which a further experiment begins


@dataclass
class Table:
    """Signals against time, before any is chosen as an input or an output."""

    signals: list[Column]  # the columns that can be chosen
    others: list[Column]  # the columns that hold time, a count, a parameter or text
    sampling: Sampling  # in seconds
    sheet: Sheet
    clock: Column | None = None  # the column that the times were read from

    @property
    def notes(self) -> list[str]:
        """Every sentence on how the file was read."""
        return self.sheet.notes + self.sheet.guesses

    @property
    def dt(self) -> float | None:
        """The time step in seconds, the median one if uneven, or None if unknown."""
        return self.sampling.step

    @property
    def samples(self) -> int:
        """The number of samples of each signal, over all experiments."""
        source = self.sampling.source
        if source is None:
            return self.signals[0].values.size
        return len(source) if self.dt is None else int(np.sum(source >= 0))

    @property
    def channels(self) -> list[str]:
        """The name of each signal."""
        return [column.label for column in self.signals]

    @property
    def units(self) -> list[str]:
        """The unit of each signal, or an empty string."""
        return [column.unit for column in self.signals]

    @property
    def is_even(self) -> bool:
        """Whether all time steps are equal."""
        return self.sampling.times is None
