"""Whole commands on the building, with start-up and compilation."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ..pages import table, timed


def run_command(*arguments: object, cache: str) -> tuple[float, float]:
    """The wall time and the peak memory in GB of one `jaxmm` command."""
    command = [str(Path(sys.executable).with_name("jaxmm")), *map(str, arguments)]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}

    def work() -> int:
        process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise RuntimeError(f"{' '.join(command)} failed")
        return usage.ru_maxrss

    kilobytes, seconds = timed(work)
    return seconds, kilobytes / 2**20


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
