"""The time and memory of whole commands, with start-up and compilation."""

import os
import shutil
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np

from ..pages import table, timed
from .memory import command_memory


def run_command(*arguments: object, cache: str) -> tuple[float, float]:
    """The wall time and the peak memory in GB of one `jaxmm` command."""
    program = shutil.which("jaxmm", path=sysconfig.get_path("scripts")) or "jaxmm"
    command = [program, *map(str, arguments)]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    memory, seconds = timed(lambda: command_memory(command, environment))
    return seconds, memory


def _cold_then_warm(options: str, path: Path) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as cache:
        (first, memory), (second, _) = (
            run_command(*options.split(), path, cache=cache) for _ in range(2)
        )
    return first, second, memory


def command_table(path: Path) -> str:
    """Commands that compile, with an empty cache and then again."""
    rows = []
    for options, repeats in (
        ("reduce --order 20 --method experiment", 3),
        ("reduce --order 20 --method two-sided", 1),
        ("sweep --order 20 --sets 1000000", 1),
    ):
        runs = [_cold_then_warm(options, path) for _ in range(repeats)]
        first, second, memory = np.median(runs, axis=0)
        times = f"{first:.1f} s", f"{second:.1f} s", f"{second / first:.2f}"
        rows.append([f"`jaxmm {options}`", *times, f"{memory:.2f} GB"])
    return table(["Command", "First run", "Second run", "Ratio", "Peak memory"], rows)


def _waits(path: Path, order: int, tol: float) -> tuple[float, ...]:
    """The seconds of --order, of --tol and of IRKA, and the memory of --order."""
    runs = []
    for option in (("--order", order), ("--tol", tol)):
        with tempfile.TemporaryDirectory() as cache:
            runs.append(run_command("reduce", path, *option, cache=cache))
    script = Path(__file__).with_name("irka.py")
    irka = [sys.executable, str(script), str(path), str(order)]
    return runs[0][0], runs[1][0], timed(lambda: command_memory(irka))[1], runs[0][1]


def waiting_table(data: Path) -> str:
    """`jaxmm reduce` with an empty cache, beside a process that runs pyMOR's IRKA."""
    rows = []
    for name, order, tol in (
        ("build", 20, 0.02),
        ("CDplayer", 20, 1e-5),
        ("iss", 20, 0.05),
        ("heat-cont", 4, 0.005),
        ("pde", 4, 1e-5),
    ):
        runs = [_waits(data / f"slicot/{name}.mat", order, tol) for _ in range(5)]
        fixed, searched, irka, memory = np.median(runs, axis=0)
        rows.append(
            [name, order, f"{fixed:.1f} s", f"{memory:.2f} GB", f"{irka:.1f} s"]
            + [f"{fixed / irka:.2f}", f"{tol:g}", f"{searched / fixed:.2f}"]
        )
    header = "Plant", "Order", "`--order`", "Peak memory", "IRKA", "Ratio"
    return table([*header, "`--tol`", "Its time ÷ that of `--order`"], rows)
