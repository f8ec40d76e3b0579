"""The fits by which the delay of frequency samples is sought.

Taking a delay out of samples only turns their phase, so any delay can be tried exactly.
The grid lies around the group delay.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from ..._core.axis import unwarped
from ..._fitting.frequency_fit import FrequencyFit
from ..._fitting.orders import NEGLIGIBLE_ERROR, TIE, held_out_order
from ..._fitting.pair_descent import descend_from
from ..._fitting.regression import Problem
from ..._plants.frequency_response import FrequencyResponse
from ..delay import (
    AbstractDelayFits,
    Bracket,
    DelayedFit,
    Grid,
    best_of_orders,
    choose_feedthrough,
)

# The delays on the grid, each of which gets a fit from scratch.
_CANDIDATES = 14
# The share of the grid's spacing to which a delay is refined. Exact samples repay every
# digit.
_RESOLUTION = 1e-9
# A model without D does as well if its error is within this factor. Without such a
# margin, noise would choose between a D and a little more delay.
_AS_WELL = 1.05
# The states for each port at which a delay is first sought, if no order is given.
_FIRST_ORDER = 8
# A delay is worth a note from this many turns of phase on, in the channels and at the
# frequencies that have this share of the largest gain.
_NOTABLE_TURNS, _STRONG = 4, 0.1


def _frequencies(fitter: FrequencyFit) -> np.ndarray:
    """The frequencies of the samples, in rad/s."""
    return np.array([unwarped(x, fitter.circle.like.dt) for x in fitter.frequencies])


def _advanced(fitter: FrequencyFit, delay: float) -> FrequencyFit:
    """The fit to the samples less a delay."""
    turns = np.exp(1j * _frequencies(fitter) * delay)[:, None, None]
    return dataclasses.replace(fitter, values=fitter.values * turns)


def _group_delay(frequencies: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The group delay, and the frequency below which most of the response lies.

    The delay is a median weighted by magnitude, so a few steps of the phase that wrap a
    whole turn cannot upset it.
    """
    steps = np.einsum("bpm,bpm->b", values[1:].conj(), values[:-1])
    delays = np.angle(steps) / np.diff(frequencies)
    ranking, sizes = np.argsort(delays), np.abs(steps) ** 0.5 * np.diff(frequencies)
    middle = np.searchsorted(np.cumsum(sizes[ranking]), sizes.sum() / 2)
    reach = frequencies[1:][np.searchsorted(np.cumsum(sizes), 0.8 * sizes.sum())]
    return float(delays[ranking[middle]]), float(reach)


def on_delay(plant: FrequencyResponse, order: int) -> tuple[str, ...]:
    """A note if a delay takes many states of a model of this order, or needs more.

    A channel has a delay if its phase falls at a steady rate where it is strong.
    """
    steps, values = np.diff(plant.frequencies), plant.values
    norms, found = np.linalg.norm(values, axis=0), []
    for row, column in np.argwhere(norms >= _STRONG * norms.max()).tolist():
        channel = values[:, row, column]
        delay = _group_delay(plant.frequencies, channel[:, None, None])[0]
        turned = channel[1:].conj() * channel[:-1]
        steady = np.abs(np.angle(turned) - delay * steps) < 0.3 * delay * steps
        strong = np.abs(turned) > (_STRONG * np.abs(channel).max()) ** 2
        turns = delay * steps[strong].sum() / (2 * np.pi)
        if (
            turns >= _NOTABLE_TURNS
            and steps[strong & steady].sum() > 0.7 * steps[strong].sum()
        ):
            found.append((turns, delay, row, column))
    # Each turn of phase takes two states.
    if not found or 2 * sum(each[0] for each in found) < order / 3:
        return ()
    turns, delay, row, column = max(found)
    subject, remedy = "The data are", "delay=True or --delay keeps it apart."
    if norms.size > 1:
        subject = f"The channel from input {column + 1} to output {row + 1} is"
        remedy = (
            f"For that channel alone, --inputs {column + 1} --outputs {row + 1} with "
            "--delay, or delay=True, keeps it apart."
        )
    return (
        f"{subject} delayed by about {delay:.3g} s, or {turns:.0f} turns of phase, and "
        f"a model needs two states for each turn of each such channel. {remedy}",
    )


class _SampleFits(AbstractDelayFits):
    """Fits of frequency samples, for delays in seconds."""

    feedthrough = True
    brent_steps = 24  # enough to reach `_RESOLUTION` if the error is smooth

    def __init__(self, fitter: FrequencyFit) -> None:
        self._fitter = fitter

    def grid(self, order: int, known: float) -> Grid:
        # Each state can stand for about half a turn of phase, so the delay is sought
        # from that far below the group delay to just above it.
        fitter = self._fitter
        weighted = np.asarray(fitter.weights(fitter.values))
        group, reach = _group_delay(_frequencies(fitter), weighted)
        span = np.pi * (order / fitter.ports + 1) / 2 / reach
        shortest, longest = max(group - span, 0), max(group, 0) + 0.25 * span
        delays = np.linspace(shortest, longest, _CANDIDATES).tolist()
        return Grid({0.0, *delays}, delays[1] - delays[0], longest)

    def brackets(self, ranked: list[DelayedFit], spacing: float) -> list[Bracket]:
        # Rough fits may rank two minima wrongly, so the second best is refined too.
        return [Bracket(x, x.delay - spacing, x.delay + spacing) for x in ranked[:2]]

    def resolution(self, feedthrough: bool) -> float:
        return _RESOLUTION

    def fit(self, order: int, delay: float) -> DelayedFit:
        solution, error = _advanced(self._fitter, delay).rough.fit(order)
        return DelayedFit(delay, error**2, solution)

    def refit(self, start: DelayedFit, delay: float, feedthrough: bool) -> DelayedFit:
        fitter = _advanced(self._fitter, delay)
        if not feedthrough:  # the model is to vanish at infinite frequency
            zero = np.zeros((1, *fitter.circle.units.shape))
            fitter = dataclasses.replace(fitter, exact=(np.array([np.inf]), [zero]))
        whole = fitter.thinned(start.order).problem()[0]
        problem = Problem(whole.samples, exact=whole.exact)
        end = descend_from(problem, start.solution.pair, steps=12, tolerance=1e-5)
        if end is None:  # which is no better than having no model
            return DelayedFit(delay, 1.0, start.solution)
        return DelayedFit(delay, float(end.cost / whole.samples.energy), end)

    def is_better(self, richer: DelayedFit, plainer: DelayedFit) -> bool:
        if richer.order == plainer.order:  # a delay that was asked for costs nothing
            return richer.cost < plainer.cost
        return plainer.cost >= max(TIE**2 * richer.cost, NEGLIGIBLE_ERROR**2)

    def needs_feedthrough(self, with_d: DelayedFit, without_d: DelayedFit) -> bool:
        return without_d.cost**0.5 >= _AS_WELL * with_d.cost**0.5 + 1e-9


def best_delay(fitter: FrequencyFit, order: int | None) -> DelayedFit:
    """The delay for the least error at this order, or else for the order it needs."""
    fits = _SampleFits(fitter)

    def search(orders: Iterable[int]) -> DelayedFit:
        found = best_of_orders(fits, orders)
        if fitter.circle.like.dt is not None:  # no frequency is then infinite
            return found
        return choose_feedthrough(fits, found)[0]

    if order is not None:
        return search([order])
    # A generous order gives a first delay. Held-out samples then tell the order that
    # the rest needs, and the search goes down from there.
    first = min(_FIRST_ORDER * fitter.ports, max(fitter.most_states // 2, 1))
    needed = held_out_order(_advanced(fitter, search([first]).delay)).order
    return search(range(min(needed, 3 * first), 0, -1))
