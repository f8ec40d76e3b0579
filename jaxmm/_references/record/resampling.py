"""Signals on other grids: even ones for the Fourier transform, and delayed ones."""

from collections.abc import Sequence

import numpy as np

from ..._core.discretization import Hold
from ..._plants.record import Record, Run, with_runs
from ..._plants.record_times import EVEN

# With a greater share of its grid missed, a record counts as unevenly sampled.
_MISSED = 0.2


def clock(run: Run, dt: float) -> np.ndarray:
    """The time of each sample since the first."""
    return dt * np.arange(len(run.u)) if run.times is None else run.times - run.times[0]


def on_grid(record: Record, hold: Hold) -> Record:
    """The record with even steps and missing outputs, if it only missed samples."""
    if record.is_even:
        return record
    clocks = [clock(run, 1.0) for run in record.runs]
    rows = [np.append(0, np.cumsum(np.rint(np.diff(t) / record.dt))) for t in clocks]
    dt = float(sum(t[-1] for t in clocks) / max(sum(k[-1] for k in rows), 1))
    runs = []
    for run, times, places in zip(record.runs, clocks, rows, strict=True):
        fits = np.abs(times - dt * places).max() <= 2 * EVEN * dt
        if (
            not fits
            or np.diff(places).min() < 1
            or places[-1] * (1 - _MISSED) > len(times)
        ):
            return record
        u, y = (np.full((int(places[-1]) + 1, x.shape[1]), np.nan) for x in run[:2])
        u[places.astype(int)], y[places.astype(int)] = run.u, run.y
        runs.append(Run(held(u) if hold == "zero" else bridged(u), y))
    record = with_runs(record, runs)
    record.dt = dt
    return record


def even_step(runs: Sequence[Run]) -> float:
    """A step that resolves most of the uneven ones, at up to 8 times the samples."""
    steps = np.concatenate(
        [np.diff(run.times) for run in runs if run.times is not None]
    )
    return float(np.clip(np.median(steps), steps.mean() / 8, steps.mean()))


def resampled(run: Run, dt: float, hold: Hold) -> Run:
    """An experiment on an even grid. A held input keeps its integral over each step."""
    if run.times is None:
        return run
    import scipy.interpolate  # slow to import, and seldom needed

    times = run.times - run.times[0]
    edges = dt * np.arange(max(int(times[-1] / dt), 8) + 1)
    grid = np.minimum(edges[:-1], times[-1])
    y = scipy.interpolate.PchipInterpolator(times, run.y)(grid)
    if hold == "linear":
        return Run(np.column_stack([np.interp(grid, times, u) for u in run.u.T]), y)
    areas = np.cumsum(run.u[:-1] * np.diff(times)[:, None], axis=0)
    u = [np.diff(np.interp(edges, times, np.append(0, area))) / dt for area in areas.T]
    return Run(np.column_stack(u), y)


def bridged(signal: np.ndarray) -> np.ndarray:
    """The signal with straight lines across its missing samples."""
    if not (missing := np.isnan(signal)).any():
        return signal
    signal, rows = signal.copy(), np.arange(len(signal))
    for x, holes in zip(signal.T, missing.T, strict=True):
        x[holes] = 0 if holes.all() else np.interp(rows[holes], rows[~holes], x[~holes])
    return signal


def held(signal: np.ndarray) -> np.ndarray:
    """The signal with the value before each missing sample, or else the first."""
    if not (missing := np.isnan(signal)).any():
        return signal
    rows = np.where(
        missing, np.argmin(missing, axis=0), np.arange(len(signal))[:, None]
    )
    return np.take_along_axis(signal, np.maximum.accumulate(rows), axis=0)


def shifted(
    u: np.ndarray, times: np.ndarray, delay: float, before: np.ndarray
) -> np.ndarray:
    """The mean over each step of a held input that is delayed, and was at `before`.

    For a fraction of a step that is right to second order in the step.
    """
    edges = np.append(times, 2 * times[-1] - times[-2])
    steps = np.diff(edges)[:, None]
    areas = np.vstack([0 * before, np.cumsum((u - before) * steps, axis=0)])
    late = np.column_stack([np.interp(edges - delay, edges, area) for area in areas.T])
    return np.where(np.any(u != before, 0), before + np.diff(late, axis=0) / steps, u)
