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
        raise InputError(
            f"Points cannot be saved as {arguments.save}. End it with .npz."
        )
    if Path(arguments.file).suffix.lower() not in (".csv", ".txt"):
        raise InputError(
            f"The signal is text, unlike {arguments.file}. End it with .csv."
        )
    points = jaxmm.Points(
        1j * np.array(arguments.direct), 1j * np.array(arguments.swapped)
    )
    signal = jaxmm.bench_input(
        points, arguments.dt, arguments.settle, amplitude=arguments.amplitude
    )
    table = np.column_stack([arguments.dt * np.arange(len(signal)), signal])
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(atomic_write(arguments.file))
        np.savetxt(scratch, table, "%.15g", ",", header="time (s),input", comments="")
        if arguments.save is not None:
            with open(
                stack.enter_context(atomic_write(arguments.save)), "wb"
            ) as stream:
                np.savez(stream, direct=points.direct, swapped=points.swapped)
    duration = len(signal) * arguments.dt
    facts = {"order": points.order, "samples": len(signal), "dt": arguments.dt}
    rows = [
        (
            "signal",
            f"{counted(len(signal), 'sample')}, {duration:.6g} s, for order "
            f"{points.order}",
        ),
        *(("wrote", path) for path in (arguments.file, arguments.save) if path),
        (
            "next",
            "hold each sample for one step, and record the output beside the input",
        ),
    ]
    report(facts, rows, arguments.json)
