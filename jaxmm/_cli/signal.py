"""`jaxmm signal`."""

import argparse
import contextlib
from pathlib import Path

import numpy as np

import jaxmm

from .._core.errors import InputError
from .._io.files import atomic_write
from .runtime import start_jax
from .terminal import counted, report


def run(arguments: argparse.Namespace) -> None:
    """Write the input to play for a set of points, and the points themselves."""
    start_jax()
    if arguments.save is not None and Path(arguments.save).suffix.lower() != ".npz":
        raise InputError(f"{arguments.save} cannot hold points. End it with .npz.")
    if Path(arguments.file).suffix.lower() not in (".csv", ".txt"):
        raise InputError(f"{arguments.file} is no text file. End it with .csv.")
    sides = 1j * np.array(arguments.direct), 1j * np.array(arguments.swapped)
    points, dt, peak = jaxmm.Points(*sides), arguments.dt, arguments.amplitude
    signal = jaxmm.bench_input(points, dt, arguments.settle, amplitude=peak)
    table = np.column_stack([dt * np.arange(len(signal)), signal])
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(atomic_write(arguments.file))
        np.savetxt(scratch, table, "%.15g", ",", header="time (s),input", comments="")
        if arguments.save is not None:
            scratch = stack.enter_context(atomic_write(arguments.save))
            with open(scratch, "wb") as stream:
                np.savez(stream, direct=points.direct, swapped=points.swapped)
    length = f"{counted(len(signal), 'sample')}, {len(signal) * dt:.6g} s"
    facts = {"order": points.order, "samples": len(signal), "dt": dt}
    rows = [
        ("signal", f"{length}, for order {points.order}"),
        *(("wrote", path) for path in (arguments.file, arguments.save) if path),
        ("next", "hold each sample for a step, and record the output beside the input"),
    ]
    report(facts, rows, arguments.json)
