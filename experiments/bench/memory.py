"""The peak memory of this process or of a command, on Linux, macOS and Windows."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence

import psutil

_GIGABYTE = 2**30
# `ru_maxrss` counts bytes on macOS, and kilobytes on other kinds of Unix.
_MAXRSS_UNIT = 1 if sys.platform == "darwin" else 1024
# Seconds between two looks at a running command. More often would slow it down.
_INTERVAL = 0.05


def _resident(process: psutil.Process) -> int:
    """The bytes that a process has held at most on Windows, or holds now elsewhere."""
    info = process.memory_info()
    return getattr(info, "peak_wset", info.rss)


def peak_memory() -> float:
    """The most that this process has held so far, in GB."""
    if sys.platform == "win32":
        return _resident(psutil.Process()) / _GIGABYTE
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _MAXRSS_UNIT / _GIGABYTE


def _wait(process: subprocess.Popen[bytes]) -> int:
    """Wait for a process, and return its peak in bytes."""
    if sys.platform != "win32" and hasattr(os, "wait4"):
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        return usage.ru_maxrss * _MAXRSS_UNIT
    peak = 0
    while process.poll() is None:
        # On Windows a script is a launcher, and its child does the work.
        with contextlib.suppress(psutil.Error):
            parent = psutil.Process(process.pid)
            family = parent, *parent.children(recursive=True)
            peak = max(peak, *map(_resident, family))
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_INTERVAL)
    return peak


def command_memory(
    command: Sequence[str], environment: Mapping[str, str] | None = None
) -> float:
    """Run a command with its output discarded, and return its peak memory in GB."""
    with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as run:
        peak = _wait(run)
    if run.returncode:
        raise subprocess.CalledProcessError(run.returncode, command)
    return peak / _GIGABYTE
