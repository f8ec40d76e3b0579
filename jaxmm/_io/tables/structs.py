"""What dSPACE and Simulink store beside the samples in their structs.

ControlDesk has the time of each raster in `X(i).Data`, and each signal in `Y(i).Data`
with a `Name`, a `Path` and a `Unit`. A scope has `signals(i).values` with a `label`.
"""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..._core.errors import InputError
from ..matrices.variables import Variables
from ..names import plain
from .table import Sheet

_RASTER = re.compile(r"(.*\.)?X(\(\d+\))?\.Data")
# dSPACE calls most signals by the port of their block.
_PORT = re.compile(r"(In|Out)\d*|Value")


class Title(NamedTuple):
    """What a struct calls the array in it. The name is empty if others share it."""

    name: str
    aliases: tuple[str, ...]
    unit: str


def find_titles(variables: Variables) -> dict[str, Title]:
    """The title of each array that has one, by the name of the array."""

    def text(struct: str, *fields: str) -> str:
        values = (variables.get(f"{struct}.{field}") for field in fields)
        texts = (x for x in values if isinstance(x, np.ndarray) and x.dtype.kind == "U")
        return next(filter(None, (plain("".join(x.flat)) for x in texts)), "")

    titles = {}
    for array in variables:
        struct, _, field = array.rpartition(".")
        if field in ("Data", "values"):
            name = text(struct, "Name", "label", "title").replace('"', "")
            path = text(struct, "Path")
            aliases = (name, f"{path}/{name}", name.split("/")[-1]) if name else ()
            if path and _PORT.fullmatch(name):
                name = f"{path.split('/')[-1]}/{name}"
            titles[plain(array)] = Title(name, aliases, text(struct, "Unit"))
    uses = Counter(title.name for title in titles.values())
    return {
        array: title._replace(name="") if uses[title.name] > 1 else title
        for array, title in titles.items()
    }


def apply_titles(sheet: Sheet, titles: dict[str, Title]) -> None:
    """Find the time, and name the columns. They still answer to their old names."""
    for column in sheet.columns:
        if (title := titles.get(column.variable)) is None:
            continue
        column.unit = title.unit
        is_raster = _RASTER.fullmatch(column.name) and column.values.ndim == 1
        if is_raster and (np.diff(column.values) >= 0).all():
            if sheet.clock is None:
                sheet.clock, column.unit = column, title.unit or "s"
            elif np.allclose(column.values, sheet.clock.values, rtol=1e-9, atol=0):
                column.kind = "clock"
            else:
                raise InputError(
                    f"{sheet.clock.name} and {column.name} hold different times. "
                    "Export the signals of one raster."
                )
            continue
        column.aliases += column.name, *title.aliases
        if title.name:
            column.name = title.name + column.name.removeprefix(column.variable)
