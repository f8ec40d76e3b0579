"""Read a plant, a record or points from a file."""

import os
from pathlib import Path
from typing import cast

from .._core.axis import require_below_nyquist
from .._core.checks import as_positive
from .._core.errors import InputError
from .._core.statespace import StateSpace
from .._plants.frequency_response import FrequencyResponse
from .._plants.record import Record
from .decoding import opening_text
from .files import PathLike, as_path, reading
from .formats import is_workbook, opening_bytes, read_variables
from .frequency.channels import choose_responses
from .frequency.columns import Form, read_form
from .frequency.complex_cells import read_complex_cells
from .frequency.tables import check_unnamed_spectrum, from_sheet, from_variables
from .frequency.touchstone import is_touchstone, read_touchstone
from .frequency.universal import is_universal, read_universal
from .matrices.modules import ModuleModel, refuse_arguments, saved_module
from .matrices.plants import build_plant, choose_channels
from .matrices.variables import Variables, find_plant
from .names import Choice, entries, matches
from .refused import refuse_other_measurements, refuse_several_tables
from .tables.arrays import sheet_of_variables
from .tables.clocks import find_clocks
from .tables.matrix_like import refuse_matrix
from .tables.modelica import is_modelica_result, sheet_of_modelica
from .tables.records import build_record, common_time
from .tables.roles import choose_across, choose_columns
from .tables.step_test import build_step_test
from .tables.table import Sheet, Table
from .tables.text import read_text
from .tables.timing import understand
from .tables.wav import is_wav, read_wav

_FORM_UNUSED = "A Touchstone file states its own unit and parts, so form is not used."


def load(
    path: PathLike,
    *,
    inputs: Choice = None,
    outputs: Choice | PathLike = None,
    dt: float | None = None,
    collocated: bool = False,
    form: str | None = None,
    step_height: float | None = None,
) -> "StateSpace | Record | FrequencyResponse | ModuleModel":
    """Read matrices as a `StateSpace`, samples against time as a `Record`, or samples
    against frequency as a `FrequencyResponse`. A parametric or a nonlinear model that
    `save` wrote comes back as that `Model`.

    Matrices come from .mat or .npz files, or a set such as A.mtx or A.csv. Samples come
    from text, .xlsx, .npy, .npz, .mat, WAV, Touchstone or UFF files. No code in a file
    is ever run. Whatever is assumed or mended is in the notes of every result.

    Args:
        path: The file, or a folder with a file for each matrix.
        inputs: Numbers from 1 or names, in a list or a comma-separated string. They
            choose a plant's inputs, or a table's columns, where numbers count every
            column of the file, time included. By default a plant keeps every channel,
            and a table of two signals is read as input, then output, unless their
            names or their samples clearly show the reverse.
        outputs: The same for the outputs; or the path of a second table, whose signals
            are the outputs.
        dt: The time step in seconds. It makes a plant discrete, or continuous if it is
            0, and replaces the step of a table.
        collocated: Take C = Bᵀ, as a plant that comes without C needs.
        form: What a table of frequency samples holds, where its header does not say:
            the unit of the first column and the two parts of each response, such as
            "Hz,re,im", "kHz,dB,deg" or "rad/s,gain,rad". A last word "coherence",
            "variance", "std" or "weight" weights the samples by that: by a third column
            of each response or, as the only word, by what the file names so.
        step_height: For a step response with no input column, how far the input
            stepped. The step is taken to come at time 0 if the file's times include
            that, and otherwise at the first sample.
    """
    content = read(
        path,
        inputs=inputs,
        dt=dt,
        collocated=collocated,
        form=form,
        has_input=step_height is None,
    )
    return select(
        content, path, inputs=inputs, outputs=outputs, dt=dt, step_height=step_height
    )


def read(
    path: PathLike,
    *,
    inputs: Choice = None,
    dt: float | None = None,
    collocated: bool = False,
    form: str | None = None,
    has_input: bool = True,
) -> "StateSpace | Table | FrequencyResponse | ModuleModel":
    """All that a file holds, before channels are chosen.

    `inputs` only settles which arrays are meant, where they differ in length.
    `has_input` is False for a step response that comes without its input.
    """
    path = as_path(path)
    with reading(path):
        variables = read_variables(path)
        if (model := saved_module(variables or {})) is not None:
            refuse_arguments(dt=dt, collocated=collocated or None, form=form)
            return model
        if variables is not None and (fields := find_plant(variables)):
            return build_plant(fields, dt, collocated)
        dt = None if dt is None else as_positive(dt, "The time step dt")
        named = [] if inputs is None else entries(inputs, "The list of inputs")
        stated = read_form(form)
        found = _read_samples(path, variables, list(map(str, named)), stated)
        clocks = find_clocks(found) if isinstance(found, Sheet) else []
        if isinstance(found, Sheet) and not found.is_timed:
            found = from_sheet(found, stated, bool(clocks), bool(named)) or found
        if stated.measure and getattr(found, "weights", None) is None:
            raise InputError(
                f"It holds no {stated.measure} of frequency samples. Leave that out of "
                "form."
            )
        if isinstance(found, FrequencyResponse):
            if dt is not None:
                require_below_nyquist(float(found.frequencies[-1]), dt)
            found.dt = dt
            return found
        if not clocks:
            refuse_matrix(found, chosen=inputs is not None)
        if has_input and inputs is None and dt is None and not found.is_timed:
            check_unnamed_spectrum(found)
        table = understand(found, clocks, dt, has_input)
        faults = [column.unreadable for column in table.signals if column.unreadable]
        if faults and len(table.signals) - len(faults) < (2 if has_input else 1):
            raise InputError(faults[0])
        return table


def _read_samples(
    path: Path, variables: Variables | None, named: list[str], form: Form
) -> Sheet | FrequencyResponse:
    if variables is not None:
        if is_modelica_result(variables):
            return sheet_of_modelica(variables)
        return from_variables(variables, form) or sheet_of_variables(variables, named)
    refuse_other_measurements(signature := opening_bytes(path))
    if is_wav(signature):
        return read_wav(path)
    if is_universal(signature):
        return read_universal(path, form)
    if not is_workbook(path):
        if is_touchstone(path, opening := opening_text(path)):
            found = read_touchstone(path)
            if form.scale or form.parts:
                found.notes += (_FORM_UNUSED,)
            return found
        try:
            return read_complex_cells(path, opening) or read_text(path)
        except InputError:
            refuse_several_tables(opening)
            raise
    from .tables.workbook import read_workbook  # with openpyxl, which is slow to import

    return read_workbook(path)


def select(
    content: "StateSpace | Table | FrequencyResponse | ModuleModel",
    path: PathLike,
    *,
    inputs: Choice = None,
    outputs: Choice | PathLike = None,
    dt: float | None = None,
    step_height: float | None = None,
) -> "StateSpace | Record | FrequencyResponse | ModuleModel":
    """The chosen channels of what `read` found in `path`."""
    if not isinstance(content, StateSpace | Table | FrequencyResponse):
        with reading(as_path(path)):
            refuse_arguments(inputs=inputs, outputs=outputs, step_height=step_height)
        return content
    if step_height is not None:
        with reading(as_path(path)):
            return _step_test(content, inputs, outputs, step_height)
    second = None
    if isinstance(content, Table) and _names_a_file(outputs, content):
        second = read(str(outputs), dt=dt)
    with reading(as_path(path)):
        if isinstance(content, Table) and isinstance(second, Table):
            roles = choose_across(content, inputs, second)
            return build_record(common_time(content, second), roles)
        if second is not None or isinstance(outputs, os.PathLike):
            raise InputError(
                f"The outputs are the file {outputs}, which needs samples in both "
                "files. Give numbers or names for a plant."
            )
        if isinstance(content, Table):
            return build_record(content, choose_columns(content, inputs, outputs))
        if isinstance(content, FrequencyResponse):
            return choose_responses(content, inputs, outputs)
        return choose_channels(content, inputs, outputs)


def _step_test(
    content: object, inputs: Choice, outputs: Choice | PathLike, height: float
) -> Record:
    if not isinstance(content, Table):
        raise InputError(
            "A step's height is for samples against time, and it holds none. Leave "
            "--step-height (step_height=) out."
        )
    if inputs is not None or _names_a_file(outputs, content):
        raise InputError(
            "A step's height stands in for the input. Leave it out, or leave out "
            "--inputs and any second file."
        )
    return build_step_test(content, cast(Choice, outputs), height)


def _names_a_file(outputs: Choice | PathLike, table: Table) -> bool:
    if not isinstance(outputs, str):
        return isinstance(outputs, os.PathLike)
    if outputs.isdecimal() or matches(outputs, [c.spellings for c in table.signals]):
        return False
    suffixes = ".npy", ".npz", ".mat", ".csv", ".txt", ".dat", ".tsv", ".xlsx", ".wav"
    return outputs.lower().endswith(suffixes) or os.path.isfile(outputs)
