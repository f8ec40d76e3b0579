"""`jaxmm info`."""

import argparse
import contextlib
from typing import cast

import numpy as np

import jaxmm

from .._core.errors import InputError
from .._io.load import read, select
from .._io.names import listing
from .._io.tables.records import missing_note
from .._io.tables.table import Table
from .._objectives.passive import on_stated_samples
from .._plants.notes import notes_of
from .._search.result import channel_label
from .runtime import start_jax
from .terminal import Facts, Rows, counted, describe, describe_metadata, report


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
    step = "not given, so time is counted in samples (set it with --dt)"
    if table.dt is not None:
        step = f"{table.dt:.6g} s"
        step += "" if table.is_even else " (the median of uneven steps)"
    rows = [("record", counted(table.samples, "sample")), ("time step", step)]
    for column in table.signals:
        unit = f" [{column.unit}]" if column.unit else ""
        rows.append((f"column {column.number}", (column.name or "unnamed") + unit))
    if record is not None:
        rows.append(("chosen", describe(record)))
        facts["experiments"] = len(record.runs)
        for side, names in (
            ("input", record.input_names),
            ("output", record.output_names),
        ):
            facts[f"{side}_names"] = names
            rows += [(f"{side}s", listing(names))] if names else []
    return facts, rows


def _of_response(plant: "jaxmm.FrequencyResponse") -> tuple[Facts, Rows]:
    notes, letter = plant.notes, dict(scattering="S", impedance="Z", admittance="Y")
    channels = [channel_label(plant, *k) for k in np.ndindex(plant.values.shape[1:])]
    if plant.kind is not None:
        gap = "," * (plant.inputs > 9)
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
    return facts, [("response", describe(plant)), ("channels", listing(channels, 16))]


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
    storage += "" if plant.E is None else ", with E"
    rows = [("plant", describe(plant)), ("matrices", storage), ("stable", verdict)]
    for name, names in (("inputs", plant.input_names), ("outputs", plant.output_names)):
        rows += [(name, ", ".join(names))] if names else []
    more, shown = describe_metadata(plant)
    # Here "kind" is that of the file, so the ports go by their name for samples.
    more["parameters"] = more.pop("kind")
    facts |= more | {
        "input_names": plant.input_names,
        "output_names": plant.output_names,
    }
    rows += [row for row in shown if row[0] == "ports"]  # the notes have the rest
    return facts, rows


def run(arguments: argparse.Namespace) -> None:
    """Show what is understood of a file, and check any choice of channels."""
    start_jax()
    options = dict(inputs=arguments.inputs, dt=arguments.dt)
    content = read(
        arguments.file, collocated=arguments.collocated, form=arguments.form, **options
    )
    # A table is shown even where its columns cannot be chosen by default.
    by_default = arguments.inputs is None and arguments.outputs is None
    chosen = None
    with contextlib.suppress(*[InputError] * by_default):
        chosen = select(content, arguments.file, outputs=arguments.outputs, **options)
    if isinstance(content, Table):
        facts, rows = _of_table(content, cast("jaxmm.Record | None", chosen))
    elif isinstance(chosen, jaxmm.FrequencyResponse):
        facts, rows = _of_response(chosen)
    else:
        facts, rows = _of_plant(cast("jaxmm.StateSpace", chosen))
    report(facts, rows, arguments.json)
