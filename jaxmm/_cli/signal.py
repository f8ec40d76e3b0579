"""`jaxmm signal`: write the input of the two-sided experiment for a test bench."""

import argparse
import contextlib
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jaxmm

from .._core.errors import InputError
from .._io.files import atomic_write, check_writable
from .._io.save import POINT_FIELDS, stored_points
from .runtime import start_jax
from .terminal import counted, report

_HEADER = "time (s),input"


def _is_signal(path: Path) -> bool:
    with open(path, errors="replace") as stream:
        header = stream.readline(len(_HEADER) + 2).strip()
        return header == _HEADER and all(line.count(",") <= 1 for line in stream)


def _is_points(path: Path) -> bool:
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        names = {name.removesuffix(".npy") for name in archive.namelist()}
        return {"direct", "swapped"} <= names <= set(POINT_FIELDS)
    return False


def _require_own(name: str | None, is_own: Callable[[Path], bool], role: str) -> None:
    """Refuse to overwrite a file that this command did not write."""
    path = None if name is None else check_writable(name)
    if path and path.exists() and path.stat().st_size and not is_own(path):
        raise InputError(
            f"{name} exists and holds more than `jaxmm signal` writes, so it may be a "
            f"measurement, and is not overwritten. Give another name as {role}."
        )


def _points(arguments: argparse.Namespace) -> "jaxmm.Points":
    sides = arguments.direct, arguments.swapped
    if arguments.points is None and None not in sides:
        return jaxmm.Points(*(1j * np.array(side) for side in sides))
    if arguments.points is None or sides != (None, None):
        raise InputError("Give either --points, or both --direct and --swapped.")
    points = jaxmm.load_points(arguments.points)
    directions = points.direct_directions
    if directions is not None and directions.shape[-1] > 1:
        raise InputError(
            f"The points in {arguments.points} are for {directions.shape[-1]} inputs, "
            "and this command writes one. Use jaxmm.bench_input(..., inputs=)."
        )
    return points


def run(arguments: argparse.Namespace) -> None:
    """Write the input to play for a set of points, and the points themselves."""
    start_jax()
    if arguments.save is not None and Path(arguments.save).suffix.lower() != ".npz":
        raise InputError(f"{arguments.save} cannot hold points. End it with .npz.")
    if Path(arguments.file).suffix.lower() not in (".csv", ".txt"):
        raise InputError(f"{arguments.file} is no text file. End it with .csv.")
    _require_own(arguments.file, _is_signal, "FILE")
    _require_own(arguments.save, _is_points, "--save")
    points, dt, peak = _points(arguments), arguments.dt, arguments.amplitude
    signal = jaxmm.bench_input(points, dt, arguments.settle, amplitude=peak)
    table = np.column_stack([dt * np.arange(len(signal)), signal])
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(atomic_write(arguments.file))
        np.savetxt(
            scratch, table, fmt="%.15g", delimiter=",", header=_HEADER, comments=""
        )
        if arguments.save is not None:
            scratch = stack.enter_context(atomic_write(arguments.save))
            with open(scratch, "wb") as stream:
                np.savez(stream, **stored_points(points))
    length = f"{counted(len(signal), 'sample')}, {len(signal) * dt:.6g} s"
    facts = {"order": points.order, "samples": len(signal), "dt": dt}
    rows = [
        ("signal", f"{length}, for order {points.order}"),
        *(("wrote", path) for path in (arguments.file, arguments.save) if path),
        ("next", "hold each sample for a step, and record the output beside the input"),
    ]
    report(facts, rows, arguments.json)
