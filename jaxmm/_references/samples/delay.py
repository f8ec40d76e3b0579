"""The pure delay that leaves samples easiest to model."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._core.axis import unwarped
from ..._fitting.frequency_fit import FrequencyFit
from ..._fitting.levenberg_marquardt import descend_from
from ..._fitting.orders import TIE, held_out_order
from ..._fitting.regression import Problem, Solution

# The delays that each get a fit from scratch, and how many of the best are refined.
_CANDIDATES, _REFINED = 14, 2
# A model without D does as well if its error is within this factor.
_AS_WELL = 1.05
# The states for each port at which a delay is first sought, if no order is given.
_FIRST_ORDER = 8


def _frequencies(fitter: FrequencyFit) -> np.ndarray:
    """Those of the samples, in rad/s."""
    return np.array([unwarped(x, fitter.circle.like.dt) for x in fitter.frequencies])


def advanced(fitter: FrequencyFit, delay: float) -> FrequencyFit:
    """The fit to the samples less a delay."""
    turns = np.exp(1j * _frequencies(fitter) * delay)[:, None, None]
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


def _refined(fitter: FrequencyFit, start: Delayed, width: float) -> Delayed:
    """The best fit within `width` of a delay, which meets the fitter's exact values."""
    import scipy.optimize  # which is slow to import

    met = [start._replace(error=np.inf)]

    def squared(delay: float) -> float:
        pair = min(met, key=lambda x: x.error).fit.pair
        whole = advanced(fitter, delay).thinned(pair.order).problem()[0]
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


def best_delay(fitter: FrequencyFit, order: int) -> Delayed:
    """The delay for the least error at this order.

    Each state can stand for about half a turn of phase, so the delay is sought from
    that far below the group delay to just above it.
    """
    group, reach = _group_delay(
        _frequencies(fitter), np.asarray(fitter.weights(fitter.values))
    )
    span = np.pi * (order / fitter.ports + 1) / 2 / reach
    grid = np.linspace(max(group - span, 0), max(group, 0) + 0.25 * span, _CANDIDATES)
    found, width = [], grid[1] - grid[0]
    for delay in np.union1d(grid, [0.0]):
        fit, error = advanced(fitter, delay).rough(order)
        found.append(Delayed(error, float(delay), fit))
    found.sort(key=lambda x: x.error)
    found += [_refined(fitter, x, width) for x in found[:_REFINED]]
    best = min(found, key=lambda x: x.error)
    if fitter.circle.like.dt is not None:
        return best
    # To first order a D stands for a little more delay, so noise would choose between
    # them. The delay that needs no D is taken, if it does as well.
    nothing = np.array([np.inf]), [np.zeros((1, *fitter.circle.units.shape))]
    proper = _refined(dataclasses.replace(fitter, exact=nothing), best, 2 * width)
    return proper if proper.error < _AS_WELL * best.error + 1e-9 else best


def delay_for_any_order(fitter: FrequencyFit) -> Delayed:
    """The delay at the lowest order that does as well as any. More states than the rest
    needs would stand in for a part of it."""
    fitter.require(1)
    first = min(_FIRST_ORDER * fitter.ports, max(fitter.most_states // 2, 1))
    delay = best_delay(fitter, first).delay
    order = min(held_out_order(advanced(fitter, delay))[0], 3 * first)
    best, losses = best_delay(fitter, order), 0
    level = max(TIE * best.error, 1e-6)
    while order > 1 and losses < 2:
        order -= 1
        trial = best_delay(fitter, order)
        best, losses = (trial, 0) if trial.error < level else (best, losses + 1)
    return best
