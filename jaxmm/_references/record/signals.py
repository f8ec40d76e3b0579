"""A record's signals on an even grid, and their discrete Fourier transform.

The transform of a finite record obeys Y = C (z − A)⁻¹ (B U + z t) + D U exactly, where
the transient term t is the first state less the last. By Parseval's theorem the misfit
there is the simulation error from the best initial state, and leaving out the zero
frequency leaves out all offsets. Unlike a simulation, its cost does not grow with the
record once neighbouring frequencies are merged.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from ..._core.discretization import Hold
from ..._fitting.samples import Block, Samples
from ..._plants.record import Record, Run, with_runs
from ..._plants.record_times import EVEN

# With a greater share of its grid missed, a record counts as unevenly sampled.
_MISSED = 0.2

# An experiment with more samples than this loses up to 2% of its end to reach a length
# that is quick to transform: an awkward length would take several times the memory.
_TRIMMED_FROM = 2_000_000
# Where the input's density is below this share of its largest, noise hides a plant.
_EXCITED = 1e-4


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
        too_sparse = places[-1] * (1 - _MISSED) > len(times)
        if not fits or np.diff(places).min() < 1 or too_sparse:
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
    """The signal with each missing sample set to the one before, or to the first."""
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


def longest_run(runs: Sequence[Run], period: int | None) -> int:
    """The number of samples in the longest experiment, or in a period."""
    return period or max(len(run.u) for run in runs)


def pole_radius(length: int) -> float:
    """The largest radius of a fitted pole. The fit is in z divided by this.

    Over `length` samples a pole at this radius fades by 0.01%, which biases no fit.
    """
    return 1 - 1e-4 / min(length, 1e6)


def transformed_length(samples: int) -> int:
    """How many samples of an experiment that is not periodic are used."""
    if samples <= _TRIMMED_FROM:
        return samples
    return scipy.fft.prev_fast_len(samples, real=True) or samples


def transform(runs: Sequence[Run], period: int | None) -> Samples:
    """The spectrum of even experiments, in which unit variance has the energy 1."""
    inputs, total = runs[0].u.shape[1], sum(period or len(run.u) for run in runs)
    radius, blocks = pole_radius(longest_run(runs, period)), []
    for run in runs:
        length = period or transformed_length(len(run.u))
        z = np.exp(2j * np.pi / length * np.arange(1, length // 2 + 1))
        u, y = (_coefficients(x, length, periodic=period is not None) for x in run[:2])
        u = u if period else np.vstack([u, z * np.sqrt(length)])
        weights = np.full(len(z), np.sqrt(2 / (length * total)))
        weights[-1] /= np.sqrt(2 - length % 2)  # the Nyquist line has no conjugate
        blocks.append(Block(z / radius, (u * weights)[:, None], (y * weights)[:, None]))
    if period:
        u, y = np.hstack([b.u for b in blocks]), np.hstack([b.y for b in blocks])
        blocks = [Block(blocks[0].z, u, y)]
    return Samples(tuple(blocks), inputs, total * runs[0].y.shape[1])


def _coefficients(signal: np.ndarray, length: int, periodic: bool) -> np.ndarray:
    if periodic:
        signal = signal.reshape(-1, length, signal.shape[1]).mean(axis=0)
    return np.asarray(scipy.fft.rfft(signal[:length].T))[:, 1:]


def excited_angle(spectrum: Samples) -> float:
    """The highest angle at which every input still has a fair share of its density."""
    angles = np.concatenate([np.abs(np.angle(block.z)) for block in spectrum.blocks])
    inputs = [block.u[: spectrum.inputs] for block in spectrum.blocks]
    powers = np.hstack([np.sum(np.abs(u) ** 2, axis=1) for u in inputs])
    # The bands are thirds of an octave, over which a periodic input's lines even out.
    bands = np.floor(3 * np.log2(np.pi / angles) + 1e-9).astype(int)
    densities = np.array([np.bincount(bands, power) for power in powers])
    densities *= 2 ** (np.arange(densities.shape[1]) / 3)
    excited = densities > _EXCITED * densities.max(axis=1, keepdims=True)
    return min(float(angles[bands >= excited.argmax(axis=1).max()].max()), np.pi)


def split_frequencies(spectrum: Samples) -> tuple[Samples, Samples]:
    """Three of every four neighbouring frequencies, and the fourth."""
    parts: tuple[list[Block], list[Block]] = [], []
    for block in spectrum.blocks:
        # They are drawn at random, since a regular comb may coincide with the zeros of
        # a step's spectrum.
        chosen = np.random.default_rng(0).integers(4, size=len(block.z) // 4 + 1)
        index = np.arange(len(block.z))
        held = index % 4 == chosen[index // 4]
        for part, kept in zip(parts, (~held, held), strict=True):
            z, u, y = (np.compress(kept, x, -1) for x in (block.z, block.u, block.y))
            part.append(Block(z, u, y))
    first, second = (
        spectrum._replace(blocks=tuple(part), equations=spectrum.equations * share // 4)
        for part, share in zip(parts, (3, 1), strict=True)
    )
    return first, second
