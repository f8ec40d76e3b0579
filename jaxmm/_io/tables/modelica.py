"""The result of a simulation by Dymola or OpenModelica, from its MATLAB variables.

`data_1` holds the parameters and `data_2` the trajectories, each with time first. For
every name, `dataInfo` gives the matrix and the column. Aliases share a column, whose
number is negative where the sign is reversed.
"""

import contextlib
import functools
import re

import numpy as np

from ..._core.errors import InputError
from ..files import parsing
from ..matrices.variables import Variables
from ..names import plain
from .arrays import check_finite
from .table import Column, Sheet


def is_modelica_result(variables: Variables) -> bool:
    """Whether the variables say that they hold trajectories."""
    kind = variables.get("Aclass")
    if not isinstance(kind, np.ndarray) or kind.dtype.kind != "U" or kind.size > 999:
        return False
    return "Atrajectory" in _lines(kind)[:1] + _lines(kind, transposed=True)[:1]


def sheet_of_modelica(variables: Variables) -> Sheet:
    """A column for the time, and one for each variable and parameter."""
    with parsing("Modelica result"):
        kind = variables["Aclass"]
        transposed = "binTrans" in _lines(kind) + _lines(kind, transposed=True)
        columns = _columns(variables, transposed)
    if len(columns[0].values) < 2:
        raise InputError(
            "This Modelica result holds fewer than two times. Simulate for longer."
        )
    sheet = Sheet(columns, clock=columns[0])
    if count := sum(column.kind == "parameter" for column in columns):
        sheet.notes.append(f"Its parameters, {count} in all, can be chosen by name.")
    return sheet


def _columns(variables: Variables, transposed: bool) -> list[Column]:
    def matrix(name: str) -> np.ndarray:
        return variables[name].T if transposed else variables[name]

    if "dataInfo" in variables:
        names, places = _lines(variables["name"], transposed), matrix("dataInfo")[:, :2]
        trajectories = matrix("data_2")
    else:  # version 1.0, which has neither aliases nor parameters
        names, trajectories = _lines(variables["names"], transposed), matrix("data")
        places = [(2, number) for number in range(1, len(names) + 1)]
    remarks = _lines(variables.get("description", np.array([""])), transposed)

    @functools.cache
    def values(block: int, number: int) -> np.ndarray:
        if number == 0 or block not in (0, 1, 2):
            raise ValueError(f"it refers to column {number} of data_{block}")
        if block == 1:
            level = np.sign(number) * float(matrix("data_1")[0, abs(number) - 1])
            return np.broadcast_to(level, len(trajectories))
        return np.sign(number) * trajectories[:, abs(number) - 1].astype(float)

    columns = [check_finite(Column(1, values(2, 1), "Time", "s"))]
    for index, (name, place) in enumerate(zip(names, places, strict=True)):
        block, number = map(int, place)
        if number == 1 and name.lower() == "time":
            continue
        column = Column(len(columns) + 1, values(block, number), name)
        column.kind = "parameter" if block == 1 else "number"
        remark = remarks[index] if index < len(remarks) else ""
        if unit := re.search(r"\[([^\[\]|:]*)[^\[\]]*\]$", remark):
            column.unit = unit[1]
        columns.append(check_finite(column))
    return columns


def _lines(text: np.ndarray, transposed: bool = False) -> list[str]:
    """The rows of a matrix of characters, or its columns."""
    rows = ["".join(np.atleast_1d(row)) for row in np.atleast_1d(text)]
    if transposed:
        width = max(map(len, rows), default=0)
        rows = list(map("".join, zip(*(x.ljust(width) for x in rows), strict=True)))
    return [plain(_decoded(row.partition("\0")[0])) for row in rows]


def _decoded(line: str) -> str:
    """The file holds UTF-8, and each of its bytes was read as a character."""
    with contextlib.suppress(UnicodeError):
        return line.encode("latin-1").decode()
    return line
