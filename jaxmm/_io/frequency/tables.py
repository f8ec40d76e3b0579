"""A `FrequencyResponse` from the columns of a table, or from named arrays."""

import re

import numpy as np

from ..._core.errors import InputError
from ..._plants.frequency_response import FrequencyResponse
from ..matrices.variables import Variables
from ..names import listing
from ..tables.table import Column, Sheet
from . import columns as meaning
from .columns import FORM, Part


def _numbers(sheet: Sheet) -> list[Column]:
    """The columns of numbers, without a first one that only counts the rows."""
    found = [x for x in sheet.columns if x.kind == "number" and x.values.ndim == 1]
    counts = (
        len(found) > 1
        and found[0].values[0] in (0, 1)
        and np.all(np.diff(found[0].values) == 1)
    )
    return (
        found[1:]
        if counts
        and not meaning.is_frequency(found[0])
        and meaning.is_frequency(found[1])
        else found
    )


def _is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return len(steps) > 1 and bool(max(np.mean(steps > 0), np.mean(steps < 0)) > 0.9)


def _frequency_column(numbers: list[Column], timed: bool) -> Column | None:
    """The column of frequencies, if the table is a spectrum by its names."""
    if not numbers:
        return None
    # A record has frequencies too, such as the speed of a drive in Hz.
    roles = {part.role for part in map(meaning.named_part, numbers) if part}
    polar = roles & {"gain", "db"} and roles & {"deg", "rad", "phase"}
    paired = bool({"re", "im"} <= roles or polar)
    if meaning.is_frequency(first := numbers[0]):
        swept = _is_monotone(first.values)
        doubtful = timed or first.name.lower() == "f"
        return first if (swept and paired if doubtful else swept or paired) else None
    named = (x for x in numbers if meaning.is_frequency(x) and _is_monotone(x.values))
    return next(named, None) if paired and not timed else None


def refuse_unnamed_spectrum(sheet: Sheet) -> None:
    """Refuse a first column with no name that rises by equal factors."""
    numbers = _numbers(sheet)
    if (
        len(numbers) < 3
        or not len(numbers) % 2
        or numbers[0].name
        or len(numbers[0].values) < 8
    ):
        return
    values = numbers[0].values
    if values.min() > 0 and values.max() > 30 * values.min():
        steps = np.diff(np.log(values))
        if np.mean(np.abs(steps / (np.median(steps) or np.inf) - 1) < 0.3) > 0.8:
            raise InputError(
                "The first column runs like a sweep of frequency, and has no name. "
                f"{FORM} For signals against time, choose the inputs and the outputs."
            )


def _arranged(
    pairs: list[tuple[Part, Part]], values: np.ndarray
) -> tuple[np.ndarray, dict]:
    """A matrix if the names are as S11, S21 and so on, and else an output for each."""
    names = [meaning.response_name(first) for first, _ in pairs]
    found = [re.search(r"(?i)\b([szy])\W{0,2}(\d)\W?(\d)\b", name) for name in names]
    places = [(int(x[2]) - 1, int(x[3]) - 1) for x in found if x]
    ports = round(np.sqrt(len(pairs)))
    if len(places) == len(pairs) and sorted(places) == list(np.ndindex(ports, ports)):
        letter = next(x[1].lower() for x in found if x)
        kind = dict(s="scattering", z="impedance", y="admittance")[letter]
        ranking = [places.index(place) for place in np.ndindex(ports, ports)]
        return values[:, ranking].reshape(-1, ports, ports), dict(kind=kind)
    distinct = (
        all(names)
        and len(set(names)) == len(names)
        and not any(x.isdecimal() for x in names)
    )
    return values[..., None], dict(output_names=names if distinct else None)


def from_sheet(sheet: Sheet, form: str | None, timed: bool) -> FrequencyResponse | None:
    """The samples, or None if there is no `form` and the table is not a spectrum.

    A table that is `timed`, by a column of time, needs clearer names to be one.
    """
    numbers = _numbers(sheet)
    axis = _frequency_column(numbers, timed) or (
        numbers[0] if form is not None and numbers else None
    )
    if axis is None:
        return None
    rest = [
        x
        for x in numbers
        if x is not axis and not np.array_equal(x.values, axis.values)
    ]
    for column in sheet.columns:
        if column.kind == "text" and meaning.named_part(column) and len(rest) < 2:
            raise InputError(
                f"In this spectrum {column.title} holds no plain numbers. Fill it in, "
                "with a minus sign before each negative one."
            )
    scale, pairs = (None, []) if form is None else meaning.by_form(form, rest)
    if scale is None and not meaning.is_frequency(axis):
        raise InputError(f"The unit of the frequency is not given. {FORM}")
    scale, notes = meaning.frequency_scale(axis) if scale is None else (scale, ())
    pairs = pairs or meaning.paired(list(filter(None, map(meaning.named_part, rest))))
    used = [axis, *(part.column for pair in pairs for part in pair)]
    if problems := [column.problem for column in used if column.problem]:
        raise InputError(problems[0].replace("cut the record there", "remove the row"))
    if unused := [column.label for column in rest if column not in used]:
        notes += (f"These columns are left out: {listing(unused, 6)}.",)
    responses = [meaning.complex_values(*pair) for pair in pairs]
    notes += tuple(note for _, more in responses for note in more)
    values, options = _arranged(pairs, np.column_stack([x for x, _ in responses]))
    found = FrequencyResponse(scale * axis.values, values, **options)
    if found.kind == "scattering":
        notes += ("The table states no reference impedance, so 50 ohms is assumed.",)
    found.notes += (*sheet.guesses, *notes)
    return found


def from_variables(variables: Variables, form: str | None) -> FrequencyResponse | None:
    """The samples in one complex array and a vector of frequencies, or None."""
    arrays = {
        name: x
        for name, x in variables.items()
        if isinstance(x, np.ndarray) and x.size > 1
    }
    responses = [name for name, x in arrays.items() if x.dtype.kind == "c"]
    # Beside signals against time, a spectrum is only what was computed from them.
    signals = [x for x in arrays.values() if x.dtype.kind in "iuf" and x.size > 16]
    if not responses or (len(signals) > 1 and form is None):
        return None
    vectors = (
        Column(0, x.ravel().astype(float), name.rpartition(".")[2])
        for name, x in arrays.items()
        if x.dtype.kind in "iuf" and x.size == max(x.shape)
    )
    if (axis := next(filter(meaning.is_frequency, vectors), None)) is None:
        return None
    if len(responses) > 1:
        raise InputError(
            f"It holds several complex arrays: {listing(responses)}. Save one."
        )
    values, count = arrays[responses[0]], len(axis.values)
    if count in values.shape and len(values) != count:  # as MATLAB has it
        values = np.moveaxis(values, values.shape.index(count), 0)
    scale = None if form is None else meaning.by_form(form, [])[0]
    scale, notes = meaning.frequency_scale(axis) if scale is None else (scale, ())
    found = FrequencyResponse(scale * axis.values, values)
    found.notes += notes
    return found
