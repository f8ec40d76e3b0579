"""Whole commands on the building, with start-up and compilation."""

import os
import shutil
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
    """Whole commands, with an empty compilation cache and then again."""
    rows = []
    for options, repeats in (
        ("reduce --order 20", 3),
        ("reduce --order 20 --method experiment", 3),
        ("reduce --order 20 --method two-sided", 1),
        ("sweep --order 20 --sets 1000000", 1),
    ):
        runs = [_cold_then_warm(options, path) for _ in range(repeats)]
        first, second, memory = np.median(runs, axis=0)
        times = f"{first:.1f} s", f"{second:.1f} s", f"{second / first:.2f}"
        rows.append([f"`jaxmm {options}`", *times, f"{memory:.2f} GB"])
    return table(["Command", "First run", "Second run", "Ratio", "Peak memory"], rows)
