"""Speed on the building at order 20."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmm

from .. import peers
from ..pages import table, timed, timed_peer

ORDER, BAND = 20, (3.0, 90.0)
PAPER = dict(impulse_time=25.0, time=40.0, dt=0.1, window=60)
# The slow baselines cost the same for every set, so they get a sample of the sets.
_SAMPLE = 1024


def _compiled(work: Any, repeats: int = 15) -> tuple[Any, float, float]:
    """The result, the time once compiled, and what the first call took beyond that."""
    _, first = timed(work)
    result, seconds = timed(work, repeats)
    return result, seconds, first - seconds


def _row(
    work: str, baseline: str, ours: float, theirs: float, compiling: float
) -> list[str]:
    times = [f"{seconds * 1e6:,.1f} µs" for seconds in (ours, theirs)]
    return [
        work,
        times[0],
        baseline,
        times[1],
        f"{theirs / ours:.1f}×",
        f"{compiling:.1f} s",
    ]


def _agreement(ours: Any, theirs: np.ndarray) -> float:
    return float(
        np.mean(np.isclose(np.asarray(ours)[: len(theirs)], theirs, rtol=1e-3))
    )


def _product_rate() -> float:
    matrix = jnp.ones((1536, 1536))
    _, seconds, _ = _compiled(lambda: matrix @ matrix)
    return 2 * len(matrix) ** 3 / seconds


def _operations(states: int, order: int) -> float:
    """Floating-point operations for a set: moments, Loewner matrix, solve, two
    scores."""
    score = 8 * states * order + 21 * order**2
    return (
        10 * states * order
        + 12 * order**2
        + 2 * order**3 / 3
        + 8 * order**2
        + 2 * score
    )


def _exact(plant: jaxmm.StateSpace) -> tuple[list[list[str]], str]:
    count = 16384
    points = jaxmm.random_points(plant, ORDER, count, band=BAND)
    direct, swapped = np.asarray(points.direct), np.asarray(points.swapped)
    errors, seconds, compiling = _compiled(lambda: jaxmm.sweep(plant, points).error)
    by_numpy, numpy_seconds = timed_peer(
        lambda: peers.numpy_sweep(plant, direct, swapped), 3
    )
    by_pymor, pymor_seconds = timed_peer(
        lambda: peers.pymor_sweep(plant, direct[:_SAMPLE], swapped[:_SAMPLE])
    )
    work, each, rate = f"`sweep`, exact, {count} sets", seconds / count, _product_rate()
    achieved = _operations(plant.order, ORDER) / each
    rows = [
        _row(
            work, "pyMOR's `LoewnerReductor`", each, pymor_seconds / _SAMPLE, compiling
        ),
        _row(work, "batched NumPy", each, numpy_seconds / count, compiling),
    ]
    return rows, (
        f"The exact sweep does about {achieved / 1e9:.1f} GFLOP/s, "
        f"{achieved / rate:.0%} of the {rate / 1e9:.0f} GFLOP/s of a large float64 "
        f"matrix product. Its errors agree to 0.1% with NumPy's in "
        f"{_agreement(errors, by_numpy):.1%} of the sets and with pyMOR's in "
        f"{_agreement(errors, by_pymor):.1%}."
    )


def _by_experiments(plant: jaxmm.StateSpace) -> list[str]:
    count, method = 1024, jaxmm.Experiment(**PAPER)  # pyright: ignore[reportArgumentType]
    points = jaxmm.random_points(plant, ORDER, count, band=BAND)
    _, seconds, compiling = _compiled(lambda: jaxmm.sweep(plant, points, method).error)
    matrices = jax.tree.leaves(jax.jit(jax.vmap(lambda p: p.generators()))(points))
    generators = list(zip(*map(np.asarray, matrices), strict=True))
    _, lsim_seconds = timed_peer(
        lambda: peers.lsim_experiments(plant, generators, method)
    )
    work = f"`sweep`, the two experiments, {count} sets"
    return _row(
        work, "`scipy.signal.lsim`", seconds / count, lsim_seconds / count, compiling
    )


def _gradient(plant: jaxmm.StateSpace) -> str:
    def error(frequencies: jax.Array) -> jax.Array:
        points = jaxmm.Points(1j * frequencies[0], 1j * frequencies[1])
        return jaxmm.h2_error(plant, jaxmm.interpolate(plant, points))

    sets = jaxmm.random_points(plant, ORDER, 256, band=BAND)
    best = sets[int(np.argmin(jaxmm.sweep(plant, sets).error))]
    start = jnp.array([best.direct.imag, best.swapped.imag])
    value, both = (
        _compiled(lambda f=f: f(start), 50)[1]
        for f in (jax.jit(error), jax.jit(jax.value_and_grad(error)))
    )
    return (
        f"The H2 error of `interpolate` with its gradient in all 20 frequencies takes "
        f"{both * 1e3:.1f} ms, {both / value:.1f} times the value alone."
    )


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
        ("sweep --order 20 --sets 1000000", 1),
    ):
        runs = [_cold_then_warm(options, path) for _ in range(repeats)]
        first, second, memory = np.median(runs, axis=0)
        times = f"{first:.1f} s", f"{second:.1f} s", f"{second / first:.2f}"
        rows.append([f"`jaxmm {options}`", *times, f"{memory:.2f} GB"])
    return table(["Command", "First run", "Second run", "Ratio", "Peak memory"], rows)


def speed_table(plant: jaxmm.StateSpace) -> str:
    """Sweeps against their baselines, and the cost of a gradient."""
    rows, remarks = _exact(plant)
    header = (
        "Work",
        "jaxmm, a set",
        "Baseline",
        "Baseline, a set",
        "Ratio",
        "Compilation",
    )
    return "\n\n".join(
        [table(header, [*rows, _by_experiments(plant)]), remarks, _gradient(plant)]
    )
