"""The functions in data set 58 of a Universal File, which pyuff parses."""

import contextlib
import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._core.errors import InputError
from ..._core.extras import optional_library
from ..._plants.frequency_response import FrequencyResponse
from ..files import parsing
from ..names import plain
from ..tables.arrays import check_finite
from ..tables.table import Column, Sheet
from .columns import Form, unit_scale
from .uncertainty import offer, weights_from

# The format's codes for the type of a function, and for that of its abscissa.
_TIME_RESPONSE, _FREQUENCY_RESPONSE, _COHERENCE, _MULTIPLE_COHERENCE = 1, 4, 6, 26
_FREQUENCY, _RPM, _ORDER = 18, 19, 20
_DIRECTIONS = "", "X", "Y", "Z", "RX", "RY", "RZ"


def is_universal(opening: bytes) -> bool:
    """Whether a file starts with the mark of a data set, and its number."""
    return re.match(rb"\s* {4}-1 *[\r\n]+ +\d{1,4}(b| *[\r\n])", opening) is not None


def _place(function: dict, side: str, component: bool = False) -> str:
    """A node and a direction, such as 12:+Z, or with its `component`, motor 12:+Z."""
    direction = int(function[f"{side}_dir"])
    name = _DIRECTIONS[abs(direction)] if abs(direction) < len(_DIRECTIONS) else "?"
    sign = "+-"[direction < 0] if name else ""
    entity = _label(function, f"{side}_ent_name") if component else ""
    return f"{entity} {int(function[f'{side}_node'])}:{sign}{name}".lstrip()


def _places(functions: list[dict], side: str) -> list[str]:
    """The place of each function, with its component if two components share one."""
    short = [_place(function, side) for function in functions]
    full = [_place(function, side, component=True) for function in functions]
    return full if len(set(full)) > len(set(short)) else short


def read_universal(path: Path, form: Form) -> FrequencyResponse | Sheet:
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
    coherences = [
        x for x in sets if x["func_type"] in (_COHERENCE, _MULTIPLE_COHERENCE)
    ]
    others = len(sets) - len(functions) - (len(coherences) if form.measure else 0)
    notes = [f"{others} functions of other types are left out."] if others else []
    if kind == _TIME_RESPONSE:
        return _signals(functions, notes)
    response = _responses(functions, coherences, form)
    response.notes = (*notes, *response.notes)
    return response


def _common_axis(
    functions: list[dict], axes: Sequence[np.ndarray], quantity: str
) -> np.ndarray:
    axis = np.asarray(axes[0], float)
    for function, own in zip(functions, axes, strict=True):
        if not len(function["data"]) == function["num_pts"] == len(axis):
            raise InputError(
                "Its functions differ in length, or are cut short. Export it again."
            )
        if not np.allclose(own, axis, rtol=1e-6, atol=0):
            raise InputError(
                f"Its functions have different {quantity}. Export one test."
            )
    return axis


def _label(function: dict, field: str) -> str:
    text = plain(str(function.get(field, "")))
    return "" if text.upper() == "NONE" else text


def _signals(functions: list[dict], notes: list[str]) -> Sheet:
    """A column for each function, named by its title or else by its place."""
    times = _common_axis(functions, [x["x"] for x in functions], "times")
    if len(times) < 2 or any(np.iscomplexobj(x["data"]) for x in functions):
        raise InputError(
            "Its time responses are complex, or hold under two samples. Export real "
            "signals."
        )
    places = _places(functions, "rsp")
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


def _frequencies(function: dict, form: Form) -> tuple[np.ndarray, tuple[str, ...]]:
    """A function's abscissa in rad/s, and a note if its unit is a guess."""
    name, unit = (_label(function, f"abscissa_axis_{x}") for x in ("lab", "units_lab"))
    axis, kind = np.asarray(function["x"], float), function["abscissa_spec_data_type"]
    if scale := form.scale or unit_scale(Column(0, axis, "", unit)):
        return scale * axis, ()
    if kind == _ORDER or "order" in f"{name} {unit}".lower():
        raise InputError(
            "Its responses are against orders of a shaft's speed, which fix no "
            "frequency. Export them against frequency."
        )
    if scale := unit_scale(Column(0, axis, name)):
        return scale * axis, ()
    scale, usual = (np.pi / 30, "rpm") if kind == _RPM else (2 * np.pi, "Hz")
    if "rad" in unit.lower():
        scale, usual = 1.0, "rad/s"
    if kind in (_FREQUENCY, _RPM) and not unit:
        return scale * axis, ()
    return scale * axis, (
        f"The abscissa has {f'the unit {unit!r}' if unit else 'no unit'}, and is read "
        f"in {usual}. form= or --form gives another.",
    )


def _responses(
    functions: list[dict], coherences: list[dict], form: Form
) -> FrequencyResponse:
    """A matrix with an output for each place measured, an input for each reference."""
    places = zip(_places(functions, "rsp"), _places(functions, "ref"), strict=True)
    found = dict(zip(places, functions, strict=True))
    outputs, inputs = (list(dict.fromkeys(side)) for side in zip(*found, strict=True))
    if not len(functions) == len(found) == len(outputs) * len(inputs):
        raise InputError(
            f"Its {len(functions)} functions are not one for each of {len(outputs)} "
            f"responses and {len(inputs)} references. Export a full matrix, once."
        )
    ordered = [found[y, u] for y in outputs for u in inputs]
    weighted = form.measure == "coherence" and bool(coherences)
    ordered += [_coherence_of(x, coherences) for x in ordered] if weighted else []
    axes, guesses = zip(*(_frequencies(x, form) for x in ordered), strict=True)
    axis, notes = _common_axis(ordered, axes, "frequencies"), guesses[0]
    data = np.transpose([function["data"] for function in ordered])
    data = data.reshape(len(axis), -1, len(outputs), len(inputs))
    weights = None
    if weighted:
        weights, note = weights_from("coherence", np.real(data[:, 1]), data[:, 0])
        notes += (note,)
    elif coherences:
        notes += (offer("coherence", "the coherence"),)
    response = FrequencyResponse(
        axis, data[:, 0], input_names=inputs, output_names=outputs, weights=weights
    )
    response.notes += notes
    return response


def _coherence_of(function: dict, coherences: list[dict]) -> dict:
    """The coherence of a response's two places, or else the one of its output."""
    rsp, ref = (_place(function, side, component=True) for side in ("rsp", "ref"))
    at_output = [x for x in coherences if _place(x, "rsp", component=True) == rsp]
    # A multiple coherence belongs to all the references, and names none or the first.
    multiple = [
        x
        for x in at_output
        if x["func_type"] == _MULTIPLE_COHERENCE or not x["ref_node"]
    ]
    own = [x for x in at_output if _place(x, "ref", component=True) == ref]
    if not multiple + own:
        raise InputError(
            f"It holds no coherence from {ref} to {rsp}. Export one for each response, "
            "or leave coherence out of form."
        )
    return (multiple + own)[0]
