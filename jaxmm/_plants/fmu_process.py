"""Run an FMU in a process of its own.

Some FMUs can be instantiated only once in a process. In its own, an FMU can also be
stopped, and neither its crashes nor what it prints reach the user's program.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from . import fmu_child
from .fmu_child import Job, kill_group

# A message quotes this many of the last lines that were printed, and bytes at most.
_QUOTED_LINES, _QUOTED_BYTES = 4, 2000


class Readings(NamedTuple):
    """The outputs at as many of a job's times as were reached, and why at no more."""

    y: Float[np.ndarray, "reached outputs"]
    reason: str


def run_job(job: Job, timeout: float | None) -> Readings:
    """Run a job in a new process. After `timeout` seconds, raise `TimeoutError`."""
    with tempfile.TemporaryDirectory(
        prefix="jaxmm-", ignore_cleanup_errors=True
    ) as folder:
        order, outputs, log = (Path(folder, x) for x in ("job", "outputs", "log"))
        order.write_bytes(pickle.dumps(job))
        outputs.touch()
        status = _run_child([str(order), str(outputs)], log, timeout)
        values, width = np.fromfile(outputs), len(job.outputs)
        y = values[: len(values) // width * width].reshape(-1, width)
        reasons = _last_lines(log)
    if status:
        how = f"by signal {-status}" if status < 0 else f"with status {status}"
        reasons.append(f"Its process ended {how}.")
    return Readings(y, " ".join(reasons))


def _run_child(arguments: list[str], log: Path, timeout: float | None) -> int:
    """The exit status of the child, which does not outlive this call."""
    program = f"from {fmu_child.__name__} import main; main()"
    with (
        open(log, "wb") as stream,
        subprocess.Popen(
            [sys.executable, "-P", "-u", "-c", program, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=stream,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,
        ) as child,
    ):
        try:
            if child.stdout is not None:
                child.stdout.read()  # Python's start does not count as the run's time.
            return child.wait(timeout)
        except subprocess.TimeoutExpired:
            raise TimeoutError(f"The FMU did not end within {timeout:g} s.") from None
        finally:
            if child.returncode is None:
                kill_group(child.pid)


def _last_lines(log: Path) -> list[str]:
    with open(log, "rb") as stream:
        stream.seek(max(0, log.stat().st_size - _QUOTED_BYTES))
        lines = stream.read().decode(errors="replace").splitlines()
    distinct = dict.fromkeys(line.strip() for line in lines if line.strip())
    return list(distinct)[-_QUOTED_LINES:]
