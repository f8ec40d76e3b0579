"""The pure delay that leaves samples easiest to model."""

import dataclasses

import numpy as np

from ..._fitting.levenberg_marquardt import descend_from
from ..._fitting.regression import Problem, Solution
from .fitter import SampleFitter

# The delays that each get a fit from scratch, and how many of the best are refined.
_CANDIDATES, _REFINED = 14, 2


def advanced(
    fitter: SampleFitter, frequencies: np.ndarray, delay: float
) -> SampleFitter:
    """The fitter for the samples, at `frequencies` in rad/s, less a delay."""
    turns = np.exp(1j * frequencies * delay)[:, None, None]
    return dataclasses.replace(fitter, values=fitter.values * turns)


def _group_delay(frequencies: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """Its median by power, which steps that wrap a whole turn cannot upset, and the
    frequency below which most of the power lies."""
    steps = np.einsum("bpm,bpm->b", values[1:].conj(), values[:-1])
    delays = np.angle(steps) / np.diff(frequencies)
    ranking, sizes = np.argsort(delays), np.abs(steps) ** 0.5 * np.diff(frequencies)
    middle = np.searchsorted(np.cumsum(sizes[ranking]), sizes.sum() / 2)
    reach = frequencies[1:][np.searchsorted(np.cumsum(sizes), 0.8 * sizes.sum())]
    return float(delays[ranking[middle]]), float(reach)


def best_delay(
    fitter: SampleFitter, frequencies: np.ndarray, order: int
) -> tuple[float, Solution]:
    """The delay in seconds for the least error at this order, and a rough fit there.

    Each state can stand for about half a turn of phase, so the delay is sought from that
    far below the group delay to just above it.
    """
    import scipy.optimize  # which is slow to import

    group, reach = _group_delay(frequencies, np.asarray(fitter.weights(fitter.values)))
    span = np.pi * (order / min(fitter.like.D.shape) + 1) / 2 / reach
    grid = np.linspace(max(group - span, 0), max(group, 0) + 0.25 * span, _CANDIDATES)
    grid = np.union1d(grid, [0.0])
    fits = [advanced(fitter, frequencies, delay).rough(order) for delay in grid]
    best = min(
        (error, delay, k, fit)
        for k, (delay, (fit, error)) in enumerate(zip(grid, fits, strict=True))
    )
    for k in np.argsort([error for _, error in fits])[:_REFINED]:
        start = [fits[k][0]]

        def squared(delay: float, start: list[Solution] = start) -> float:
            nonlocal best
            samples = advanced(fitter, frequencies, delay).thinned(order)[0].samples
            end = descend_from(Problem(samples), start[0].pair, 12, 1e-5) or start[0]
            start[0], error = end, float(np.sqrt(end.cost / samples.energy))
            best = (error, delay, 0, end) if error < best[0] else best
            return error**2

        width = grid[-1] - grid[-2]
        bounds, options = (
            (max(grid[k] - width, 0), grid[k] + width),
            dict(xatol=1e-9 * width, maxiter=24),
        )
        scipy.optimize.minimize_scalar(squared, bounds=bounds, options=options)
    return float(best[1]), best[3]
