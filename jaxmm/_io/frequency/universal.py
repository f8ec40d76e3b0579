"""Frequency responses in data set 58 of a Universal File, which pyuff parses."""

import contextlib
import io
import re
import warnings
from pathlib import Path

import numpy as np

from ..._core.errors import InputError
from ..._plants.frequency_response import FrequencyResponse
from ..files import parsing
from .extras import reader_library

_FREQUENCY_RESPONSE = 4
_DIRECTIONS = "", "X", "Y", "Z", "RX", "RY", "RZ"


def is_universal(opening: bytes) -> bool:
    """Whether a file starts with the mark of a data set, and its number."""
    return re.match(rb"\s* {4}-1 *\r?\n +\d{1,4}(b| *\r?\n)", opening) is not None


def _place(function: dict, side: str) -> str:
    """A node and a direction, such as 12:+Z."""
    direction = int(function[f"{side}_dir"])
    name = _DIRECTIONS[abs(direction)] if abs(direction) < len(_DIRECTIONS) else "?"
    return (
        f"{int(function[f'{side}_node'])}:{'+-'[direction < 0] if name else ''}{name}"
    )


def read_universal(path: Path) -> FrequencyResponse:
    """The matrix of responses, with an output for each place measured and an input for
    each reference."""
    library = reader_library("pyuff", "pyuff", "uff")
    with (
        parsing("UFF"),
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        file = library.UFF(str(path))
        indices = np.flatnonzero(np.asarray(file.get_set_types()) == 58)
        sets = [file.read_sets(int(index)) for index in indices]
    functions = [x for x in sets if x["func_type"] == _FREQUENCY_RESPONSE]
    if not functions:
        raise InputError(
            "This Universal File (UFF) holds no frequency response function in data "
            "set 58. Export those; or export signals against time as CSV."
        )
    found = {(_place(x, "rsp"), _place(x, "ref")): x for x in functions}
    outputs, inputs = (list(dict.fromkeys(side)) for side in zip(*found, strict=True))
    if not len(functions) == len(found) == len(outputs) * len(inputs):
        raise InputError(
            f"Its {len(functions)} functions are not one for each of {len(outputs)} "
            f"responses and {len(inputs)} references. Export a full matrix, once."
        )
    axis = np.asarray(functions[0]["x"], float)
    for function in functions:
        if not len(function["data"]) == function["num_pts"] == len(axis):
            raise InputError(
                "Its functions differ in length, or are cut short. Export it again."
            )
        if not np.allclose(function["x"], axis, rtol=1e-6, atol=0):
            raise InputError(
                "Its functions have different frequencies. Export one test."
            )
    values = np.array([[found[y, u]["data"] for u in inputs] for y in outputs])
    in_radians = "rad" in str(functions[0].get("abscissa_axis_units_lab", "")).lower()
    response = FrequencyResponse(
        axis * (1 if in_radians else 2 * np.pi),
        np.moveaxis(values, -1, 0),
        input_names=inputs,
        output_names=outputs,
    )
    if others := len(sets) - len(functions):
        response.notes += (f"{others} functions of other types are left out.",)
    return response
