"""What the benchmarks share: their options, data, clock, and tables in the docs."""

import argparse
import csv
import importlib.metadata
import os
import platform
import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
from threadpoolctl import threadpool_limits

import jaxmm

from .data import data_folder

DOCS = Path(__file__).resolve().parents[1] / "docs"


def options(
    description: str | None, *needed: str, more: Sequence[argparse.ArgumentParser] = ()
) -> argparse.Namespace:
    """Parse --data, --write and the options of any `more` parsers, and check that the
    `needed` files are in the folder."""
    parser = argparse.ArgumentParser(description=description, parents=more)
    parser.add_argument(
        "--data", type=Path, default=data_folder(), help="the folder of benchmarks"
    )
    parser.add_argument(
        "--write", action="store_true", help="put the tables in the docs"
    )
    arguments = parser.parse_args()
    for name in needed:
        if not (arguments.data / name).exists():
            parser.error(f"{name} is not in {arguments.data}. Run `make data`.")
    jax.config.update("jax_enable_x64", True)
    return arguments


def load_plant(path: Path, **channels: Any) -> jaxmm.StateSpace:
    """The plant in a file that must hold matrices."""
    plant = jaxmm.load(path, **channels)
    if not isinstance(plant, jaxmm.StateSpace):
        raise jaxmm.InputError(f"{path} holds samples. Give the benchmark's matrices.")
    return plant


def read_table(path: Path) -> list[dict[str, str]]:
    """The rows of a table of errors to beat."""
    with open(path) as stream:
        return list(csv.DictReader(stream))


def channels_of(row: dict[str, str]) -> dict[str, Any]:
    """The `inputs` and `outputs` with which to load the file of such a row."""
    return {f"{side}s": row[side] for side in ("input", "output") if row[side] != "all"}


def channels_label(row: dict[str, str]) -> str:
    """The channels of such a row, as the tables in the docs show them."""
    return " → ".join(channels_of(row).values()) or "all"


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result of `work`, and the least wall time of several calls."""
    result, best = None, float("inf")
    for _ in range(repeats):
        started = time.perf_counter()
        result = jax.block_until_ready(work())
        best = min(best, time.perf_counter() - started)
    return result, best


def timed_compiled(work: Callable[[], Any], repeats: int) -> tuple[Any, float, float]:
    """The result, the time once compiled, and what the first call took beyond that."""
    _, first = timed(work)
    result, seconds = timed(work, repeats)
    return result, seconds, first - seconds


def timed_peer(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """`timed` with one BLAS thread, which is the quickest on matrices this small."""
    with threadpool_limits(1, "blas"):
        return timed(work, repeats)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def setting() -> str:
    """A sentence that gives the hardware and the versions of the libraries."""
    info = Path("/proc/cpuinfo")
    names = re.findall(
        r"model name\s*: (.*)", info.read_text() if info.exists() else ""
    )
    versions = ", ".join(
        f"{name} {importlib.metadata.version(name)}"
        for name in ("jax", "numpy", "scipy", "pymor")
    )
    processor = names[0] if names else platform.processor() or platform.machine()
    allowed = getattr(os, "sched_getaffinity", None)
    cores = len(allowed(0)) if allowed else os.cpu_count()
    return (
        f"Measured on {cores} cores of {processor}, "
        f"with JAX on {jax.device_count()} {jax.devices()[0].device_kind} device(s); "
        f"Python {platform.python_version()}, {versions}."
    )


def publish(page: str, name: str, text: str, write: bool) -> None:
    """Print `text` and, if `write`, put it between a page's two `name` markers."""
    print(f"\n{text}\n", flush=True)
    if write:
        marker = f"<!-- {name} -->"
        before, _, after = (DOCS / page).read_text("utf-8").split(marker)
        (DOCS / page).write_text(
            f"{before}{marker}\n\n{text}\n\n{marker}{after}", "utf-8"
        )
