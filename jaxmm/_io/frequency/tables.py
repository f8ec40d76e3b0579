"""A `FrequencyResponse` from the columns of a table, or from named arrays."""

import re

import numpy as np

from ..._core.errors import InputError
from ..._plants.frequency_response import FrequencyResponse
from ..matrices.variables import Variables
from ..names import listing
from ..tables.table import Column, Sheet
from . import columns as meaning
from .columns import FORM, Form, Part
from .uncertainty import offer, weights_from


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
    """Rows at 0 do not count, since a potentiostat logs its rests with those."""
    steps = np.diff(values[np.isfinite(values) & (values != 0)])
    return len(steps) > 1 and bool(max(np.mean(steps > 0), np.mean(steps < 0)) > 0.9)


def _is_logarithmic(values: np.ndarray) -> bool:
    """Whether values rise or fall by equal factors, over more than a decade or so."""
    if len(values) < 8 or not values.max() > 30 * values.min() > 0:
        return False
    steps = np.diff(np.log(values))
    return bool(np.mean(np.abs(steps / (np.median(steps) or np.inf) - 1) < 0.3) > 0.8)


def _frequency_column(
    numbers: list[Column], timed: bool, chosen: bool
) -> Column | None:
    """The column of frequencies, if the table is a spectrum by its names."""
    if not numbers:
        return None
    # A record has frequencies too, such as the speed of a drive in Hz.
    roles = {part.role for part in meaning.named_parts(numbers)}
    cartesian = {"re", "im"} <= roles
    polar = roles & {"gain", "db"} and roles & {"deg", "rad", "phase"}
    paired = cartesian or bool(polar)
    if meaning.is_frequency(first := numbers[0]):
        swept = _is_monotone(first.values)
        doubtful = timed or first.name.lower() == "f"
        return first if (swept and paired if doubtful else swept or paired) else None
    named = (x for x in numbers if meaning.is_frequency(x) and _is_monotone(x.values))
    axis = next(named, None) if paired else None
    if axis is None or not timed:
        return axis
    # An impedance analyser logs the time of each frequency.
    return axis if not chosen and (cartesian or _is_logarithmic(axis.values)) else None


def check_unnamed_spectrum(sheet: Sheet) -> None:
    """Refuse a table with no names that is plainly a spectrum, and note one that may
    be."""
    numbers = _numbers(sheet)
    if len(numbers) < 3 or not len(numbers) % 2 or numbers[0].name not in ("", "f"):
        return
    axis, first, second = (column.values for column in numbers[:3])
    if not numbers[0].name and _is_logarithmic(axis):
        raise InputError(
            "The first column runs like a sweep of frequency, and has no name. "
            f"{FORM} For signals against time, choose the inputs and the outputs."
        )
    if _is_monotone(axis) and axis.min() >= 0 and not _drives(first, second):
        sheet.guesses.append(
            "The columns are read as signals against time, but may be a frequency and "
            "the two parts of a response. If so, give form= or --form, such as "
            "Hz,re,im or Hz,dB,deg."
        )


def _drives(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether a column is clearly an input: it moves in steps, or it is noise that the
    second column smooths. The two parts of a response are equally rough."""
    if np.mean(np.diff(first) == 0) > 0.5 and len(np.unique(first)) < len(first) / 10:
        return True
    rough, other = (np.std(np.diff(x)) / (np.std(x) or 1.0) for x in (first, second))
    return bool(rough > max(0.5, 2 * other))


def _arranged(pairs: list[tuple[Part, Part]]) -> tuple[np.ndarray, dict]:
    """The index of the pair for each output and input, and what the names say.

    It is a matrix if they are as S11, S21 and so on, and else an output for each.
    """
    names = [meaning.response_name(first) for first, _ in pairs]
    found = [re.search(r"(?i)\b([szy])\W{0,2}(\d)\W?(\d)\b", name) for name in names]
    places = [(int(x[2]) - 1, int(x[3]) - 1) for x in found if x]
    ports = round(np.sqrt(len(pairs)))
    if len(places) == len(pairs) and sorted(places) == list(np.ndindex(ports, ports)):
        letter = next(x[1].lower() for x in found if x)
        kind = dict(s="scattering", z="impedance", y="admittance")[letter]
        ranking = [places.index(place) for place in np.ndindex(ports, ports)]
        return np.reshape(ranking, (ports, ports)), dict(kind=kind)
    distinct = (
        all(names)
        and len(set(names)) == len(names)
        and not any(x.isdecimal() for x in names)
    )
    return np.arange(len(pairs))[:, None], dict(
        output_names=names if distinct else None
    )


def _spreads(
    measure: str, columns: list[Column], pairs: list[tuple[Part, Part]]
) -> np.ndarray:
    """A column of the measure for each response, or one for all."""
    labels = listing(column.label for column in columns) or "none"
    parts = [meaning.named_part(column) for column in columns]
    roles = [part.role if part else None for part in parts]
    if measure in ("std", "variance"):
        relative = any("%" in column.name + column.unit for column in columns)
        if relative or {pairs[0][0].role, *roles} & {"db", "deg", "rad", "phase"}:
            raise InputError(
                f"The {measure} ({labels}) must be that of the complex value, in its "
                "own unit, and not of dB, an angle or a percentage. Convert it, and "
                "give it to jaxmm.FrequencyResponse as weights=1 / variance."
            )
        if roles == ["re", "im"] * len(pairs):  # whose variances add
            both = np.column_stack([column.values for column in columns])
            join = np.hypot if measure == "std" else np.add
            return join(both[:, ::2], both[:, 1::2])
    if len(columns) not in (1, len(pairs)):
        raise InputError(
            f"It needs a column of {measure} for each response, or one for all, and "
            f"has {labels}. Name them so, or give a whole form: Hz,re,im,{measure}."
        )
    return np.column_stack([column.values for column in columns])


def _sign_notes(
    pairs: list[tuple[Part, Part]], values: np.ndarray, unused: list[Column]
) -> list[str]:
    """Notes on a sign that the header or a column of phase contradicts."""
    notes = [
        f"{part.column.label} is named as negated, and form takes it as it stands. A "
        "minus sign in form, as in Hz,re,-im, negates it."
        for _, part in pairs
        if (named := meaning.named_part(part.column)) and named.sign < part.sign
    ]
    phase = next((x for x in meaning.named_parts(unused) if x.role == "deg"), None)
    if phase is not None and pairs[0][0].role == "re":
        turn = np.exp(1j * phase.sign * np.radians(phase.column.values))
        same, mirrored = (np.abs(np.angle(values[:, 0] * x)) for x in (1 / turn, turn))
        if np.mean(10 * mirrored < same) > 0.5:
            notes.append(
                f"{pairs[0][1].column.label} and {phase.column.label} disagree in "
                "sign, and the first is followed. If it is the wrong one, give form= "
                "or --form with the other parts, such as Hz,re,-im or Hz,gain,deg."
            )
    return notes


def from_sheet(
    sheet: Sheet, form: Form, timed: bool, chosen: bool
) -> FrequencyResponse | None:
    """The samples, or None if `form` is empty and the table is not a spectrum.

    A table that is `timed`, by a column of time, needs clearer names to be one, and
    the more so if the user has `chosen` inputs among its columns.
    """
    numbers = _numbers(sheet)
    axis = _frequency_column(numbers, timed, chosen and not any(form)) or (
        numbers[0] if any(form) and numbers else None
    )
    if axis is None:
        return None
    rest = [
        x
        for x in numbers
        if x is not axis and not np.array_equal(x.values, axis.values)
    ]
    lacking = len(rest if form.parts else meaning.named_parts(rest)) < 2
    for column in sheet.columns:
        if column.kind == "text" and meaning.named_part(column) and lacking:
            raise InputError(
                f"In this spectrum {column.title} holds no plain numbers. Fill it in, "
                "with a minus sign before each negative one."
            )
    parts, spreads = meaning.by_form(form, rest)
    if form.scale is None and not meaning.is_frequency(axis):
        raise InputError(f"The unit of the frequency is not given. {FORM}")
    frequencies, notes = _frequencies(axis, form)
    pairs = meaning.paired(parts)
    used = [axis, *(part.column for pair in pairs for part in pair), *spreads]
    if problems := [column.problem for column in used if column.problem]:
        raise InputError(problems[0].replace("cut the record there", "remove the row"))
    responses = [meaning.complex_values(*pair) for pair in pairs]
    values = np.column_stack([x for x, _ in responses])
    unused = [column for column in rest if column not in used]
    notes += _unused_notes(unused, offers=not form.measure)
    notes += [note for _, more in responses for note in more]
    notes += _sign_notes(pairs, values, unused)
    places, options = _arranged(pairs)
    resting = (frequencies == 0) & ~values.any(axis=1)
    kept = ~resting if resting.sum() > 1 else slice(None)
    if resting.sum() > 1:
        notes.append(f"{resting.sum()} rows of zeros at 0 Hz are left out.")
    if form.measure:
        given = np.broadcast_to(_spreads(form.measure, spreads, pairs), values.shape)
        weights, note = weights_from(form.measure, given[kept], values[kept])
        options["weights"] = weights[:, places]
        notes.append(note)
    found = FrequencyResponse(frequencies[kept], values[kept][:, places], **options)
    if found.kind == "scattering":
        notes.append("The table states no reference impedance, so 50 ohms is assumed.")
    found.notes += (*sheet.guesses, *notes)
    return found


def _frequencies(axis: Column, form: Form) -> tuple[np.ndarray, list[str]]:
    """The axis in rad/s, and a note if its unit is a guess."""
    scale, notes = (form.scale, ()) if form.scale else meaning.frequency_scale(axis)
    return scale * meaning.linear_values(axis), list(notes)


def _unused_notes(unused: list[Column], offers: bool) -> list[str]:
    """What is left out and, if `offers`, how to take weights from it."""
    if not unused:
        return []
    notes = [f"These columns are left out: {listing((x.label for x in unused), 6)}."]
    for column in unused if offers else ():
        # Whole numbers under the name "Err" are codes.
        if (measure := meaning.named_measure(column)) and np.any(column.values % 1):
            return [*notes, offer(measure, column.label)]
    return notes


def from_variables(variables: Variables, form: Form) -> FrequencyResponse | None:
    """The samples in one complex array and a vector of frequencies, or None."""
    arrays = {
        name: x
        for name, x in variables.items()
        if isinstance(x, np.ndarray) and x.size > 1
    }
    responses = [name for name, x in arrays.items() if x.dtype.kind == "c"]
    reals = [
        Column(0, x, name.rpartition(".")[2])
        for name, x in arrays.items()
        if x.dtype.kind in "iuf"
    ]
    measures = {measure: x for x in reals if (measure := meaning.named_measure(x))}
    # Beside signals against time, a spectrum is only what was computed from them.
    signals = [x for x in reals if x.values.size > 16 and x not in measures.values()]
    if not responses or (len(signals) > 1 and not any(form)):
        return None
    vectors = (
        Column(0, x.values.ravel().astype(float), x.name)
        for x in reals
        if x.values.size == max(x.values.shape)
    )
    if (axis := next(filter(meaning.is_frequency, vectors), None)) is None:
        return None
    if len(responses) > 1:
        raise InputError(
            f"It holds several complex arrays: {listing(responses)}. Save one."
        )
    frequencies, notes = _frequencies(axis, form)
    values, weights = _samples_first(arrays[responses[0]], len(frequencies)), None
    if form.measure in measures:
        given = _samples_first(measures[form.measure].values, len(frequencies))
        if len(given) != len(values) or given.size not in (len(values), values.size):
            raise InputError(
                f"Its {form.measure} has shape {given.shape}. Save one for each "
                f"frequency, or for each value, as {values.shape}."
            )
        shape = (len(values),) + (1,) * (values.ndim - 1)
        given = given.reshape(values.shape if given.size == values.size else shape)
        given = np.broadcast_to(given.astype(float), values.shape)
        weights, note = weights_from(form.measure, given, values)
        notes.append(note)
    else:
        notes += [offer(measure, x.name) for measure, x in measures.items()]
    found = FrequencyResponse(frequencies, values, weights=weights)
    found.notes += tuple(notes)
    return found


def _samples_first(array: np.ndarray, count: int) -> np.ndarray:
    """The array with its axis of frequencies first. MATLAB has it last."""
    if count in array.shape and len(array) != count:
        return np.moveaxis(array, array.shape.index(count), 0)
    return array
