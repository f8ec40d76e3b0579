"""`jaxmm info`."""

import argparse
from typing import cast

import numpy as np

import jaxmm

from .._core.errors import InputError
from .._io.load import read, select
from .._io.names import listing
from .._io.tables.table import Table
from .._objectives.passivity import on_samples, stated
from .._search.result import channel_label
from .runtime import start_jax
from .terminal import Facts, Rows, counted, describe, report


def _of_table(table: Table) -> tuple[Facts, Rows]:
    problems = [column.problem for column in table.signals if column.problem]
    facts = {
        "kind": "record",
        "samples": table.samples,
        "dt": table.dt,
        "even": table.is_even,
        "channels": table.channels,
        "units": table.units,
        "notes": [*table.notes, *problems],
    }
    step = "not given, so time is counted in samples (set it with --dt)"
    if table.dt is not None:
        step = f"{table.dt:.6g} s"
        step += "" if table.is_even else " (the median of uneven steps)"
    rows = [("record", counted(table.samples, "sample")), ("time step", step)]
    for column in table.signals:
        unit = f" [{column.unit}]" if column.unit else ""
        rows.append((f"column {column.number}", (column.name or "unnamed") + unit))
    return facts, rows


def _of_response(plant: "jaxmm.FrequencyResponse") -> tuple[Facts, Rows]:
    notes, letter = plant.notes, dict(scattering="S", impedance="Z", admittance="Y")
    channels = [channel_label(plant, *k) for k in np.ndindex(plant.values.shape[1:])]
    if plant.kind is not None:
        gap = "," * (plant.inputs > 9)
        places = np.ndindex(plant.values.shape[1:])
        channels = [f"{letter[plant.kind]}{i + 1}{gap}{j + 1}" for i, j in places]
        notes += on_samples(
            stated(plant.kind, plant.values), plant.frequencies, plant.values
        )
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
    }
    storage = "sparse" if plant.is_sparse else "dense"
    storage += "" if plant.E is None else ", with E"
    rows = [("plant", describe(plant)), ("matrices", storage), ("stable", verdict)]
    for name, names in (("inputs", plant.input_names), ("outputs", plant.output_names)):
        rows += [(name, ", ".join(names))] if names else []
    return facts, rows


def run(arguments: argparse.Namespace) -> None:
    """Show what is understood of a file, and check any choice of channels."""
    start_jax()
    options = dict(inputs=arguments.inputs, dt=arguments.dt)
    content = read(
        arguments.file, collocated=arguments.collocated, form=arguments.form, **options
    )
    chosen = content
    if arguments.inputs is not None or arguments.outputs is not None:
        chosen = select(content, arguments.file, outputs=arguments.outputs, **options)
    if isinstance(content, Table):
        facts, rows = _of_table(content)
        rows += [] if isinstance(chosen, Table) else [("chosen", describe(chosen))]
    elif isinstance(chosen, jaxmm.FrequencyResponse):
        facts, rows = _of_response(chosen)
    else:
        facts, rows = _of_plant(cast("jaxmm.StateSpace", chosen))
    report(facts, rows, arguments.json)
