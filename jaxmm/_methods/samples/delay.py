"""The pure delay that leaves samples easiest to model."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._fitting.levenberg_marquardt import descend_from
from ..._fitting.regression import Problem, Solution
from .fitter import SampleFitter
from .orders import held_out_order

# The delays that each get a fit from scratch, and how many of the best are refined.
_CANDIDATES, _REFINED = 14, 2
# Errors within this factor are equal.
_TIE = 1.05
# The states for each port at which a delay is first sought, if no order is given.
_FIRST_ORDER = 8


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


class Delayed(NamedTuple):
    """A rough fit of samples less a delay in seconds, and its relative error."""

    error: float
    delay: float
    fit: Solution


def _refined(
    fitter: SampleFitter, frequencies: np.ndarray, start: Delayed, width: float
) -> Delayed:
    """The best fit within `width` of a delay, which meets the fitter's exact values."""
    import scipy.optimize  # which is slow to import

    met = [start._replace(error=np.inf)]

    def squared(delay: float) -> float:
        pair = min(met, key=lambda x: x.error).fit.pair
        whole = advanced(fitter, frequencies, delay).thinned(pair.order)[0]
        end = descend_from(Problem(whole.samples, exact=whole.exact), pair, 12, 1e-5)
        if end is None:
            return 1.0
        met.append(
            Delayed(float(np.sqrt(end.cost / whole.samples.energy)), float(delay), end)
        )
        return met[-1].error ** 2

    bounds = max(start.delay - width, 0), start.delay + width
    options = dict(xatol=1e-9 * width, maxiter=24)
    scipy.optimize.minimize_scalar(squared, bounds=bounds, options=options)
    return min(met, key=lambda x: x.error)


def best_delay(fitter: SampleFitter, frequencies: np.ndarray, order: int) -> Delayed:
    """The delay for the least error at this order.

    Each state can stand for about half a turn of phase, so the delay is sought from
    that far below the group delay to just above it.
    """
    group, reach = _group_delay(frequencies, np.asarray(fitter.weights(fitter.values)))
    span = np.pi * (order / min(fitter.like.D.shape) + 1) / 2 / reach
    grid = np.linspace(max(group - span, 0), max(group, 0) + 0.25 * span, _CANDIDATES)
    found, width = [], grid[1] - grid[0]
    for delay in np.union1d(grid, [0.0]):
        fit, error = advanced(fitter, frequencies, delay).rough(order)
        found.append(Delayed(error, float(delay), fit))
    found.sort(key=lambda x: x.error)
    found += [_refined(fitter, frequencies, x, width) for x in found[:_REFINED]]
    best = min(found, key=lambda x: x.error)
    if fitter.like.dt is not None:
        return best
    # To first order a D stands for a little more delay, so noise would choose between
    # them. The delay that needs no D is taken, if it does as well.
    nothing = np.array([np.inf]), np.zeros((1, *fitter.like.D.shape))
    proper = _refined(
        dataclasses.replace(fitter, exact=nothing), frequencies, best, 2 * width
    )
    return proper if proper.error < _TIE * best.error + 1e-9 else best


def delay_for_any_order(fitter: SampleFitter, frequencies: np.ndarray) -> Delayed:
    """The delay at the lowest order that does as well as any. More states than the rest
    needs would stand in for a part of it."""
    fitter.require(1)
    first = min(
        _FIRST_ORDER * min(fitter.like.D.shape), max(fitter.most_states // 2, 1)
    )
    delay = best_delay(fitter, frequencies, first).delay
    order = min(held_out_order(advanced(fitter, frequencies, delay))[0], 3 * first)
    best, losses = best_delay(fitter, frequencies, order), 0
    level = max(_TIE * best.error, 1e-6)
    while order > 1 and losses < 2:
        order -= 1
        trial = best_delay(fitter, frequencies, order)
        best, losses = (trial, 0) if trial.error < level else (best, losses + 1)
    return best
