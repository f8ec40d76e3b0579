"""`jaxmm info`: show what is understood of a file."""

import argparse
from typing import cast

import numpy as np

import jaxmm

from .._core.errors import InputError, ReductionError
from .._core.limits import DENSE_UP_TO
from .._core.modes import as_text
from .._core.statespace import metadata_of
from .._io.load import read, select
from .._io.matrices.modules import ModuleModel, is_module_model, model_type
from .._io.names import listing
from .._io.tables.records import missing_note
from .._io.tables.table import Table
from .._objectives.passive import on_stated_samples
from .._plants.notes import notes_of
from .._search.result import channel_label
from .options import refuse_module_model
from .runtime import start_jax
from .terminal import (
    Facts,
    Rows,
    counted,
    describe,
    describe_metadata,
    describe_names,
    describe_nonlinear,
    describe_step,
    ranges,
    report,
)


def _of_table(table: Table, record: "jaxmm.Record | None") -> tuple[Facts, Rows]:
    notes = [*table.notes, *notes_of(record)]
    taken = (
        (*(record.input_names or ()), *(record.output_names or ())) if record else ()
    )
    for column in table.signals:
        if column.problem and column.label not in taken:
            notes.append(column.unreadable or missing_note(column, table, "left out"))
    facts = {
        "kind": "record",
        "samples": table.samples,
        "dt": table.dt,
        "even": table.is_even,
        "channels": table.channels,
        "units": table.units,
        "notes": list(dict.fromkeys(notes)),
    }
    if table.dt is None:
        step = f"{describe_step(None)} (set it with --dt)"
    else:
        step = describe_step(table.dt, table.is_even)
    rows = [("record", counted(table.samples, "sample")), ("time step", step)]
    for column in table.signals:
        unit = f" [{column.unit}]" if column.unit else ""
        rows.append((f"column {column.number}", (column.name or "unnamed") + unit))
    if record is not None:
        names, name_rows = describe_names(record)
        facts |= {"experiments": len(record.runs)} | names
        rows += [("chosen", describe(record)), *name_rows]
    return facts, rows


def _of_response(plant: "jaxmm.FrequencyResponse") -> tuple[Facts, Rows]:
    notes, letter = plant.notes, dict(scattering="S", impedance="Z", admittance="Y")
    channels = [channel_label(plant, *k) for k in np.ndindex(plant.values.shape[1:])]
    if plant.kind is not None:
        gap = "," if plant.inputs > 9 else ""
        places = np.ndindex(plant.values.shape[1:])
        channels = [f"{letter[plant.kind]}{i + 1}{gap}{j + 1}" for i, j in places]
        notes += on_stated_samples(plant)
    elif plant.inputs == 1 and plant.output_names and not plant.input_names:
        channels = list(plant.output_names)
    facts = {
        "kind": "frequency response",
        "samples": plant.samples,
        "channels": channels,
        "inputs": plant.inputs,
        "outputs": plant.outputs,
        "band": plant.frequencies[[0, -1]].tolist(),
        "parameters": plant.kind,
        "impedance": plant.impedance,
        "notes": notes,
    }
    rows = [("response", describe(plant)), ("channels", listing(channels, most=16))]
    return facts | describe_names(plant)[0], rows


def _of_plant(plant: "jaxmm.StateSpace") -> tuple[Facts, Rows]:
    stable, verdict = None, "not checked, as the plant is large and sparse"
    if not plant.is_sparse:
        try:
            stable = plant.is_stable()
            verdict = "yes" if stable else "no"
        except InputError as error:
            verdict = str(error)
    facts = {
        "kind": "plant",
        "order": plant.order,
        "inputs": plant.inputs,
        "outputs": plant.outputs,
        "dt": plant.dt or 0.0,
        "sparse": plant.is_sparse,
        "mass_matrix": plant.E is not None,
        "stable": stable,
        "notes": notes_of(plant),
    }
    storage = "sparse" if plant.is_sparse else "dense"
    if plant.E is not None:
        storage += ", with E"
    rows = [("plant", describe(plant)), ("matrices", storage), ("stable", verdict)]
    for name, names in (("inputs", plant.input_names), ("outputs", plant.output_names)):
        if names:
            rows.append((name, ", ".join(names)))
    metadata, shown = describe_metadata(metadata_of(plant))
    # "kind" is taken for what the file holds, so the ports' kind is "parameters".
    metadata["parameters"] = metadata.pop("kind")
    # The notes already give the delay and the operating point.
    rows += [row for row in shown if row[0] == "ports"]
    return facts | metadata | describe_names(plant)[0], rows


def _of_model(model: ModuleModel) -> tuple[Facts, Rows]:
    """A saved parametric or nonlinear model."""
    if isinstance(model, jaxmm.nonlinear.Model):
        facts, rows = describe_nonlinear(model)
    else:
        low, high = (np.asarray(end).tolist() for end in (model.low, model.high))
        facts = {"order": model.order, "dt": model.dt or 0.0, "low": low, "high": high}
        about = f"{describe(model)}, {counted(len(low), 'parameter')}"
        rows = [("model", about), ("parameters", ranges(low, high))]
    names, name_rows = describe_names(model)
    sizes = {"inputs": model.inputs, "outputs": model.outputs}
    kind = {"kind": f"{model_type(model)} model"}
    return kind | facts | sizes | names, rows + name_rows


def describe_modes(
    plant: "jaxmm.StateSpace", every: bool = True
) -> tuple[list[Facts], str]:
    """The facts of each mode, and their table, which may leave out lesser ones."""
    modes = plant.modes()
    columns = {
        name: np.asarray(getattr(modes, name))
        for name in ("frequency", "damping", "time_constant", "share")
    }
    for name, values in (("pole", modes.pole), ("residue", modes.residue)):
        columns[name] = np.stack([np.real(values), np.imag(values)], axis=-1)
    facts = [
        {name: x[k].tolist() for name, x in columns.items()} for k in range(len(modes))
    ]
    return facts, as_text(modes, every)


def _modes_of(plant: object, asked: bool) -> tuple[Facts, str]:
    """All modes if they are `asked` for, and else the main ones if that is quick."""
    if asked:
        refuse_module_model(plant, "--modes")
    if not isinstance(plant, jaxmm.StateSpace):
        if asked:
            raise InputError(
                "--modes needs a plant's matrices or a model, and this file holds "
                "data. Fit a model to it with jaxmm reduce --modes."
            )
        return {}, ""
    if not asked and not 0 < plant.order <= DENSE_UP_TO:
        return {}, ""
    try:
        facts, table = describe_modes(plant, every=asked)
    except (InputError, ReductionError):
        if asked:
            raise
        return {}, ""  # The rest of the report holds for an improper plant too.
    return {"modes": facts}, table


def run(arguments: argparse.Namespace) -> None:
    """Show what is understood of a file, and check any choice of channels."""
    start_jax()
    options = dict(inputs=arguments.inputs, dt=arguments.dt)
    content = read(
        arguments.file,
        collocated=arguments.collocated,
        form=arguments.form,
        has_input=arguments.step_height is None,
        **options,
    )
    try:
        chosen = select(
            content,
            arguments.file,
            outputs=arguments.outputs,
            step_height=arguments.step_height,
            **options,
        )
    except InputError:
        choices = arguments.inputs, arguments.outputs, arguments.step_height
        if any(choice is not None for choice in choices):
            raise
        # A table is shown even where its columns cannot be chosen by default.
        chosen = None
    if isinstance(content, Table):
        facts, rows = _of_table(content, cast("jaxmm.Record | None", chosen))
    elif is_module_model(chosen):
        facts, rows = _of_model(chosen)
    elif isinstance(chosen, jaxmm.FrequencyResponse):
        facts, rows = _of_response(chosen)
    else:
        facts, rows = _of_plant(cast("jaxmm.StateSpace", chosen))
    modes, table = _modes_of(chosen, arguments.modes)
    report(facts | modes, rows, arguments.json)
    if table and not arguments.json:
        print("\n" + table)
