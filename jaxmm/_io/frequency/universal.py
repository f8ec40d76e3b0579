"""The functions in data set 58 of a Universal File, which pyuff parses."""

import contextlib
import io
import re
import warnings
from pathlib import Path

import numpy as np

from ..._core.errors import InputError
from ..._core.extras import optional_library
from ..._plants.frequency_response import FrequencyResponse
from ..files import parsing
from ..names import plain
from ..tables.arrays import check_finite
from ..tables.table import Column, Sheet

_TIME_RESPONSE, _FREQUENCY_RESPONSE = 1, 4
_DIRECTIONS = "", "X", "Y", "Z", "RX", "RY", "RZ"


def is_universal(opening: bytes) -> bool:
    """Whether a file starts with the mark of a data set, and its number."""
    return re.match(rb"\s* {4}-1 *[\r\n]+ +\d{1,4}(b| *[\r\n])", opening) is not None


def _place(function: dict, side: str) -> str:
    """A node and a direction, such as 12:+Z."""
    direction = int(function[f"{side}_dir"])
    name = _DIRECTIONS[abs(direction)] if abs(direction) < len(_DIRECTIONS) else "?"
    return (
        f"{int(function[f'{side}_node'])}:{'+-'[direction < 0] if name else ''}{name}"
    )


def read_universal(path: Path) -> FrequencyResponse | Sheet:
    """The frequency responses in the file, or else its signals against time."""
    library = optional_library("pyuff", "pyuff", "uff")
    with (
        parsing("UFF"),
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        file = library.UFF(str(path))
        indices = np.flatnonzero(np.asarray(file.get_set_types()) == 58)
        sets = [file.read_sets(int(index)) for index in indices]
    if not len(file.get_set_types()):
        raise InputError(
            "No data set of this Universal File (UFF) can be found, as when an editor "
            "has changed its spaces or line ends. Export it again."
        )
    kinds = {function["func_type"] for function in sets}
    kind = _FREQUENCY_RESPONSE if _FREQUENCY_RESPONSE in kinds else _TIME_RESPONSE
    functions = [function for function in sets if function["func_type"] == kind]
    if not functions:
        raise InputError(
            "This Universal File (UFF) holds neither a frequency response function nor "
            "a time response in data set 58. Export one of those kinds."
        )
    others = len(sets) - len(functions)
    notes = [f"{others} functions of other types are left out."] if others else []
    if kind == _TIME_RESPONSE:
        return _signals(functions, notes)
    response = _responses(functions)
    response.notes += tuple(notes)
    return response


def _common_axis(functions: list[dict], quantity: str) -> np.ndarray:
    axis = np.asarray(functions[0]["x"], float)
    for function in functions:
        if not len(function["data"]) == function["num_pts"] == len(axis):
            raise InputError(
                "Its functions differ in length, or are cut short. Export it again."
            )
        if not np.allclose(function["x"], axis, rtol=1e-6, atol=0):
            raise InputError(
                f"Its functions have different {quantity}. Export one test."
            )
    return axis


def _label(function: dict, field: str) -> str:
    text = plain(str(function.get(field, "")))
    return "" if text.upper() == "NONE" else text


def _signals(functions: list[dict], notes: list[str]) -> Sheet:
    """A column for each function, named by its title or else by its place."""
    times = _common_axis(functions, "times")
    if len(times) < 2 or any(np.iscomplexobj(x["data"]) for x in functions):
        raise InputError(
            "Its time responses are complex, or hold under two samples. Export real "
            "signals."
        )
    places = [_place(function, "rsp") for function in functions]
    titles = [_label(function, "id1") for function in functions]
    distinct = (x for x in (titles, places) if all(x) and len(set(x)) == len(x))
    names, columns = next(distinct, [""] * len(functions)), []
    for number, (function, name) in enumerate(zip(functions, names, strict=True), 1):
        column = Column(number, np.asarray(function["data"], float), name)
        column.unit = _label(function, "ordinate_axis_units_lab")
        column.aliases = (places[number - 1],)
        columns.append(check_finite(column))
    unit = _label(functions[0], "abscissa_axis_units_lab") or "s"
    clock = check_finite(Column(0, times, "abscissa", unit))
    return Sheet(columns, guesses=notes, clock=clock)


def _responses(functions: list[dict]) -> FrequencyResponse:
    """A matrix with an output for each place measured, an input for each reference."""
    found = {(_place(x, "rsp"), _place(x, "ref")): x for x in functions}
    outputs, inputs = (list(dict.fromkeys(side)) for side in zip(*found, strict=True))
    if not len(functions) == len(found) == len(outputs) * len(inputs):
        raise InputError(
            f"Its {len(functions)} functions are not one for each of {len(outputs)} "
            f"responses and {len(inputs)} references. Export a full matrix, once."
        )
    axis = _common_axis(functions, "frequencies")
    values = np.array([[found[y, u]["data"] for u in inputs] for y in outputs])
    in_radians = "rad" in str(functions[0].get("abscissa_axis_units_lab", "")).lower()
    return FrequencyResponse(
        axis * (1 if in_radians else 2 * np.pi),
        np.moveaxis(values, -1, 0),
        input_names=inputs,
        output_names=outputs,
    )
