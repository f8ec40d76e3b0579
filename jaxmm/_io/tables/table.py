"""A table of samples: as a reader finds it, and once its time is understood."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np


@dataclass(eq=False)
class Column:
    """One column of a file."""

    number: int  # its place in the file, counting every column from 1
    # Its samples along the first axis, in seconds for a date or a clock.
    values: np.ndarray
    name: str = ""  # as written in the file, or empty
    unit: str = ""
    aliases: tuple[str, ...] = ()  # other names by which it may be chosen
    kind: Literal["number", "date", "clock", "text"] = "number"
    variable: str = ""  # the name of the array that it is part of, in a file of arrays
    problem: str | None = None  # the message for its first missing value

    @property
    def label(self) -> str:
        """The name, or the number where there is none."""
        return self.name or f"column {self.number}"

    @property
    def title(self) -> str:
        """The number and the name, for messages."""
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
    notes: list[str] = field(default_factory=list)

    def row(self, sample: int | np.integer) -> int:
        """The row of the file that holds a sample."""
        return int(sample + 1 if self.rows is None else self.rows[sample])


@dataclass
class Table:
    """Signals against time, before any is chosen as an input or an output."""

    signals: list[Column]  # the columns that can be chosen
    others: list[Column]  # the columns that hold time, a count or text
    # The time step in seconds, the median one if uneven, or None if unknown.
    dt: float | None
    # The time of each sample in seconds, if the steps are uneven.
    times: np.ndarray | None
    notes: list[str]  # sentences on how the file was read

    @property
    def samples(self) -> int:
        """The number of samples of each signal, over all experiments."""
        return self.signals[0].values.size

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
        return self.times is None
