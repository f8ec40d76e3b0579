"""jaxmm, pyMOR's IRKA and balanced truncation, side by side on the reference table."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal

import jaxmm

from . import peers
from .bench.memory import peak_memory
from .pages import (
    channels_label,
    channels_of,
    load_plant,
    options,
    publish,
    read_table,
    setting,
    table,
    timed,
    timed_peer,
)

# Errors within this ratio agree to the digits that the table shows, and count as equal.
_TIE = 1.0001
# The order for the sparse plant and for the black box, and the box's time step.
_ORDER, _DT = 20, 0.01


def _reference_table(data: Path) -> str:
    rows = read_table(data / "reference.csv")
    lines, seconds, losses = [], [], 0
    for row in rows:
        plant = load_plant(data / row["file"], **channels_of(row))
        runs = peers.errors_and_times(plant, int(row["order"]))
        errors, times = zip(*runs, strict=True)
        seconds.append(times)
        if errors[0] > _TIE * min(errors):
            losses += 1
        lines.append(
            [Path(row["file"]).stem, channels_label(row), row["order"]]
            + [f"{error:.4e}" if error < np.inf else "unstable" for error in errors]
            + [f"{errors[0] / float(row['best_known']):.4f}"]
            + [f"{time:.2f}" for time in times]
        )
        print(*lines[-1], file=sys.stderr)
    header = "Plant", "Channels", "Order", "jaxmm", "IRKA", "Truncation", "÷ best known"
    totals, ratios = np.sum(seconds, axis=0), [ours / irka for ours, irka, _ in seconds]
    return (
        table([*header, "jaxmm, s", "IRKA, s", "Truncation, s"], lines)
        + f"\n\njaxmm has a higher error than a peer in {losses} of {len(rows)} rows. "
        f"In all it takes {totals[0]:.1f} s, IRKA {totals[1]:.1f} s and balanced "
        f"truncation {totals[2]:.1f} s. Row by row it takes {min(ratios):.2f} to "
        f"{max(ratios):.1f} times as long as IRKA, with a median of "
        f"{np.median(ratios):.2f}."
    )


def _sparse_table(data: Path) -> str:
    """jaxmm and IRKA on the plant of 5,177 states."""
    plant = load_plant(data / "mor/rail_5177.mat")
    result, seconds = timed(lambda: jaxmm.reduce(plant, _ORDER))
    memory = peak_memory()
    irka, irka_seconds = timed_peer(lambda: peers.irka(plant, _ORDER))
    header = "Sparse plant", "States", "Order", "jaxmm", "IRKA", "jaxmm, s", "IRKA, s"
    errors = f"{result.error:.4f}", f"{float(jaxmm.h2_error(plant, irka)):.4f}"
    times = f"{seconds:.1f}", f"{irka_seconds:.0f}"
    row = "rail_5177", f"{plant.order:,}", _ORDER, *errors, *times
    return (
        f"{table(header, [row])}\n\njaxmm needs {memory:.2f} GB, and IRKA takes "
        f"{irka_seconds / seconds:.1f} times as long. Both errors are by `h2_error`."
    )


def as_black_box(plant: jaxmm.StateSpace, dt: float) -> jaxmm.BlackBox:
    """The plant as a simulator that SciPy runs, with the input held between samples."""
    matrices = *peers.standard(plant), np.asarray(plant.D)
    sampled: Any = scipy.signal.cont2discrete(matrices, dt)
    return jaxmm.BlackBox(lambda u: scipy.signal.dlsim(sampled, u)[1], dt, plant.inputs)


def _black_box_table(data: Path) -> str:
    """jaxmm on the building, which it may only run."""
    plant = load_plant(data / "slicot/build.mat")
    box = as_black_box(plant, _DT)
    model, seconds = timed(lambda: jaxmm.reduce(box, _ORDER).model)
    header = "Black box", "Time step", "Order", "Runs", "jaxmm", "s, with the runs"
    error = peers.scipy_error(plant, model)
    row = "build", f"{_DT:g} s", _ORDER, box.runs, f"{error:.4f}", f"{seconds:.1f}"
    return table(header, [row])


def main() -> None:
    needed = "reference.csv", "mor/rail_5177.mat", "slicot/build.mat"
    arguments = options(__doc__, *needed)
    # This runs first, so that the peak memory of the process is that of jaxmm.
    sparse = _sparse_table(arguments.data)
    dense = _reference_table(arguments.data)
    text = "\n\n".join([dense, sparse, _black_box_table(arguments.data), setting()])
    publish("accuracy.md", "compare", text, arguments.write)


if __name__ == "__main__":
    main()
