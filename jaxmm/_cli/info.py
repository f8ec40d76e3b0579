"""`jaxmm info`."""

import argparse
from typing import cast

import jaxmm

from .._core.errors import InputError
from .._io.load import read, select
from .._io.tables.table import Table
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
    content = read(arguments.file, collocated=arguments.collocated, **options)
    chosen = content
    if arguments.inputs is not None or arguments.outputs is not None:
        chosen = select(content, arguments.file, outputs=arguments.outputs, **options)
    if isinstance(content, Table):
        facts, rows = _of_table(content)
        rows += [] if isinstance(chosen, Table) else [("chosen", describe(chosen))]
    else:
        facts, rows = _of_plant(cast("jaxmm.StateSpace", chosen))
    report(facts, rows, arguments.json)
