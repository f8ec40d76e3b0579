"""Put a record with uneven time steps on an even grid, for the Fourier transform."""

from collections.abc import Sequence

import numpy as np

from ..._core.discretization import Hold
from ..._plants.record import Run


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
