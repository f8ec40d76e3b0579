"""A table of samples: as a reader finds it, and once its time is understood."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np


@dataclass(eq=False)
class Column:
    """One column of a file.

    Attributes:
        number: Its place in the file, counting every column from 1.
        values: Its samples along the first axis, in seconds for a date or a clock.
        name: As written in the file, or empty.
        aliases: Other names by which it may be chosen.
        variable: The name of the array that it is part of, in a file of arrays.
        problem: The message for its first missing value.
    """

    number: int
    values: np.ndarray
    name: str = ""
    unit: str = ""
    aliases: tuple[str, ...] = ()
    kind: Literal["number", "date", "clock", "text"] = "number"
    variable: str = ""
    problem: str | None = None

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
    """What a reader found in a file.

    Attributes:
        rows: The row of the file that holds each sample, if not 1, 2, 3 and so on.
        settings: Labelled values around the samples, which may state the time step.
    """

    columns: list[Column]
    rows: np.ndarray | None = None
    settings: list[tuple[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def row(self, sample: int | np.integer) -> int:
        """The row of the file that holds a sample."""
        return int(sample + 1 if self.rows is None else self.rows[sample])


@dataclass
class Table:
    """Signals against time, before any is chosen as an input or an output.

    Attributes:
        signals: The columns that can be chosen.
        others: The columns that hold time, a count or text.
        dt: The time step in seconds, the median one if uneven, or None if unknown.
        times: The time of each sample in seconds, if the steps are uneven.
        notes: Sentences on how the file was read.
    """

    signals: list[Column]
    others: list[Column]
    dt: float | None
    times: np.ndarray | None
    notes: list[str]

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
