"""The tables of errors to beat, as reference.toml lists them."""

import csv
import tomllib
from pathlib import Path, PurePosixPath
from typing import NamedTuple


def _cells(text: str) -> list[list[float | str]]:
    def value(cell: str) -> float | str:
        try:
            return float(cell)
        except ValueError:
            return cell

    return [list(map(value, row)) for row in csv.reader(text.splitlines())]


class Table(NamedTuple):
    """A table, and its place in the data folder."""

    name: str
    columns: list[str]
    rows: list[list[float | str]]

    def text(self) -> str:
        """As a CSV file."""
        lines = self.columns, *self.rows
        return "".join(",".join(map(str, line)) + "\n" for line in lines)

    def equals(self, text: str) -> bool:
        """Whether a CSV file has the same values, however it spells its numbers."""
        return _cells(text) == _cells(self.text())

    def files(self) -> set[str]:
        """The places of the files that its rows are for."""
        folder, column = PurePosixPath(self.name).parent, self.columns.index("file")
        return {str(folder / str(row[column])) for row in self.rows}


def read_tables() -> list[Table]:
    """Every reference table."""
    text = Path(__file__).with_name("reference.toml").read_text("utf-8")
    return [Table(name, **table) for name, table in tomllib.loads(text).items()]
