"""Dead time in a record: the fits by which it is sought, and the signs of one.

The grid is of whole samples, which the cross-correlation of input and output suggests.
A fraction of a sample is applied by interpolating the input.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..._fitting import starts
from ..._fitting.output_normal import OutputNormalPair
from ..._fitting.pair_descent import descend_from
from ..._fitting.regression import Problem
from ..._fitting.samples import merged
from ..._fitting.significance import effective_equations, is_better
from ..._plants.record import Record, Run, centred, with_runs
from ..delay import (
    POOR_FIT,
    AbstractDelayFits,
    Bracket,
    DelayedFit,
    Grid,
    best_at_order,
    best_of_orders,
    choose_feedthrough,
)
from .excitation import most_states
from .fitter import Fitter
from .rest import MOVE, has_few_moves, rest_levels, starts_at_rest
from .signals import clock, shifted

# The orders at which a delay is sought.
_ORDERS = 1, 2, 3, 4, 6, 8, 12, 20
# The frequency bands and the samples of a run that a rough fit sees. More cost time.
_BANDS, _MOST_SAMPLES = 600, 50_000
# The share of a sample to which a delay is refined.
_RESOLUTION = 1e-4
# Squared errors under this count as equal, since rough fits stop short of rounding.
_EXACT = 1e-10
# A D is allowed beside a delay if it lowers the squared error to this share. More would
# let it make up for a state that the order lacks.
_WITH_D = 0.5
# A delay that was not asked for is noted if it lowers the squared error to this share.
# More would note one that a zero of the model merely cancels.
_NOTABLE = 0.75
# A reference with a larger squared error than this may have missed a long delay.
_MAY_HIDE_DELAY = 0.3
# The samples of the reference's step response in which a late rise is sought.
_STEP_SAMPLES = 4096


class Delay(NamedTuple):
    """A delay, and whether the model after it may have a D."""

    seconds: float = 0.0
    feedthrough: bool = True
    order: int = 1  # the order at which it was found


def delayed(
    record: Record, seconds: float, levels: Sequence[np.ndarray] | None = None
) -> Record:
    """The record with its inputs delayed.

    Without u0 the input before the record is unknown, and the outputs that depend on it
    are dropped. Half of the rest before a step or a blow stays: with none, the initial
    state could pass for the response, and any long delay would fit. `levels` holds the
    input before each experiment; by default, the likelier of its `rest_levels`.
    """
    if not seconds:
        return record
    runs, step = [], record.dt or 1.0
    levels = levels or [rest_levels(run, record.u0)[0] for run in record.runs]
    for run, level in zip(record.runs, levels, strict=True):
        times, first = clock(run, step), 0
        if record.period:
            whole, part = divmod(seconds / step, 1)
            late, later = (np.roll(run.u, int(whole) + k, axis=0) for k in (0, 1))
            runs.append(run._replace(u=late + part * (later - late)))
            continue
        if record.u0 is None:
            first = min(np.searchsorted(times, seconds - 1e-6 * step), len(times) - 2)
        if first and has_few_moves(run.u):
            moved = np.abs(run.u - run.u[0]) > MOVE * np.ptp(run.u, axis=0)
            first = min(first, np.argmax(moved.any(axis=1)) // 2)
        u = shifted(run.u, times, seconds, level)
        runs.append(run._replace(u=u).cut(slice(first, None)))
    return with_runs(record, runs)


class _RecordFits(AbstractDelayFits):
    """Rough fits of a record, for delays in samples, which are `whole` ones or any."""

    feedthrough = False  # a D could pass for a part of the delay
    brent_steps = 10  # few, as each transforms the record anew

    def __init__(self, fitter: Fitter, whole: bool) -> None:
        self._fitter, self._whole, period = fitter, whole, fitter.record.period
        kept = slice(None if period else _MOST_SAMPLES)
        runs = [run.cut(kept) for run in fitter.even_runs]
        self._record = with_runs(fitter.record, runs)
        self._record.dt = 1.0
        self.longest = (period or min(len(run.u) for run in runs)) // 2
        # Under a linear hold the sampled system has a D even if the plant has none.
        self._has_d = fitter.continuous and fitter.hold == "linear"
        self._problem = functools.cache(self._problem_at)
        self._runs = functools.lru_cache(maxsize=4)(self._runs_at)  # these are large
        self._fits: dict[tuple[int, float], DelayedFit] = {}

    def grid(self, order: int, known: float) -> Grid:
        # The delays cover the whole range, and crowd just before each likely lag.
        lags = self.likely_lags
        delays = {
            0,
            int(known),
            *np.geomspace(1, self.longest, 10).astype(int).tolist(),
        }
        delays |= {max(lag - back, 0) for lag in lags for back in (0, 1, 2, 4, 8)}
        delays |= set(np.linspace(0, max(lags), 8).astype(int).tolist())
        return Grid(delays, spacing=1, longest=self.longest)

    def brackets(self, ranked: list[DelayedFit], spacing: float) -> list[Bracket]:
        best = ranked[0]
        beside = (fit for fit in ranked[1:] if abs(fit.delay - best.delay) <= spacing)
        # A record that cannot tell a whole sample more or less shows no fraction.
        if self._whole or not any(self.is_worth(best, fit, 1) for fit in beside):
            return []
        # The error has a kink at each whole sample, and may have a minimum on each
        # side.
        lows = sorted({max(best.delay - spacing, 0), best.delay})
        return [Bracket(best, low, low + spacing) for low in lows]

    def resolution(self, feedthrough: bool) -> float:
        # Samples cannot tell a D from a fraction of a sample less delay.
        return 1.0 if feedthrough else _RESOLUTION

    def fit(self, order: int, delay: float) -> DelayedFit:
        if (order, delay) not in self._fits:
            data = self._problem(delay).samples
            start = starts.relocated(data, starts.spread(data, order))
            self._fits[order, delay] = self.descended(start.pair, delay, steps=4)
        return self._fits[order, delay]

    def refit(self, start: DelayedFit, delay: float, feedthrough: bool) -> DelayedFit:
        pair = start.solution.pair
        return self.descended(pair, delay, steps=10, feedthrough=feedthrough)

    def is_better(self, richer: DelayedFit, plainer: DelayedFit) -> bool:
        # At one order, the delay is the one parameter that the richer fit adds.
        parameters = self.parameters(richer.order - plainer.order) or 1
        return self.is_worth(richer, plainer, parameters)

    def needs_feedthrough(self, with_d: DelayedFit, without_d: DelayedFit) -> bool:
        return with_d.cost + _EXACT < _WITH_D * without_d.cost

    def descended(
        self,
        pair: OutputNormalPair,
        delay: float,
        steps: int,
        feedthrough: bool = False,
    ) -> DelayedFit:
        """The fit after a few steps of descent from the poles of `pair`."""
        problem = self._problem(delay)._replace(feedthrough=self._has_d or feedthrough)
        end = descend_from(problem, pair, steps, tolerance=1e-5)
        if end is None:
            return self.fit(pair.order, delay)
        cost = end.cost
        if starts_at_rest(self._fitter.record):
            # A free initial state could pass for the response, behind any long delay.
            rest = self._fitter.from_rest(
                problem.samples, self._runs(delay), end, problem.feedthrough
            )
            cost = rest.solution.cost if rest else cost
        return DelayedFit(delay, cost / self._record.outputs, end)

    def parameters(self, states: int) -> int:
        """The parameters that this many states take, with their initial values."""
        return states * (self._record.inputs + self._record.outputs + 1)

    def is_worth(self, fit: DelayedFit, other: DelayedFit, parameters: int) -> bool:
        """Whether the BIC prefers `fit`, which takes `parameters` more than `other`."""
        count = effective_equations(self._problem(0).samples, other.solution)
        return is_better(fit.cost + _EXACT, other.cost + _EXACT, parameters, count)

    @functools.cached_property
    def likely_lags(self) -> list[int]:
        """The lags at which the cross-correlation of u and y sets in, and peaks.

        They are taken for the signals themselves, and for their changes.
        """
        found, fitter, runs = [], self._fitter, self._record.runs
        size = scipy.fft.next_fast_len(2 * max(len(run.u) for run in runs))
        for changes in (0, 1):
            cross = np.zeros(())
            for run in runs:
                u, y = (
                    np.fft.rfft(centred(np.diff(x, changes, axis=0)), size, axis=0)
                    for x in (run.u / fitter.input_scale, run.y / fitter.output_scale)
                )
                cross = cross + u.conj()[:, None] * y[:, :, None]
            lags = np.fft.irfft(cross, size, axis=0)[: self.longest + 1]
            sizes = np.linalg.norm(lags, axis=(1, 2))
            found += [int(np.argmax(sizes >= x * sizes.max())) for x in (0.4, 1.0)]
        return found

    def _runs_at(self, delay: float) -> list[Run]:
        # The samples as logged show the level of rest more clearly than resampled ones.
        levels = [likelier for likelier, *_ in self._fitter.levels]
        return list(delayed(self._record, delay, levels).runs)

    def _problem_at(self, delay: float) -> Problem:
        spectrum = self._fitter.spectrum(self._runs(delay))
        return Problem(merged(spectrum, _BANDS), self._has_d)


def best_delay(fitter: Fitter, order: int | None, tol: float | None) -> Delay:
    """The delay for a model of this order or less, or else for this relative error."""
    fits = _RecordFits(fitter, whole=fitter.discrete)
    most = max(min(order or _ORDERS[-1], most_states(fitter.record), _ORDERS[-1]), 1)
    orders = sorted({min(each, most) for each in _ORDERS})
    # The goal leaves some room, as the error on held-out samples will be higher.
    found = best_of_orders(fits, orders, goal=(0.9 * (tol or 0)) ** 2 + _EXACT)
    found, feedthrough = choose_feedthrough(fits, found)
    seconds = float(found.delay * fitter.step)
    return Delay(seconds, feedthrough or seconds == 0, found.order)


def evident_delay(fitter: Fitter) -> float:
    """A delay with which fewer states do as well as the reference, or else 0."""
    reference, record = fitter.reference, fitter.record
    fits, order = _RecordFits(fitter, whole=False), reference.model.order
    delays = {_delay_of_rise(fitter, min(fits.longest, _STEP_SAMPLES))}
    errors = np.concatenate(fitter.simulated) - record.y
    if np.nanmean((errors / fitter.output_scale) ** 2) > _MAY_HIDE_DELAY:
        delays, order = delays | {lag - 1 for lag in fits.likely_lags}, max(order, 3)
    delays = {delay for delay in delays if delay >= 2}
    if order == 1 or not delays:
        return 0.0
    plain = fits.descended(reference.pair, 0, steps=2, feedthrough=True)
    fewer = min(order - 1, 4)
    # No search is made if even the best of these delays is far behind the reference.
    least = min(fits.fit(fewer, delay).cost for delay in delays)
    if least > 30 * plain.cost + 0.02 / record.outputs:
        return 0.0
    saved = max(fits.parameters(plain.order - fewer) - 1, 0)
    grid = Grid(delays, spacing=1, longest=fits.longest)
    best = functools.cache(lambda size: best_at_order(fits, size, grid))
    if fits.is_worth(plain, best(fewer), saved):  # then no fewer states do as well
        return 0.0
    for size in sorted({1, min(2, fewer), fewer}):
        fit = best(size)
        if (
            fit.delay >= 1.5
            and fit.cost < POOR_FIT
            # One state less is no evidence, unless the fit gains by it.
            and not fits.is_worth(plain, fit, saved if order - size > 1 else 0)
            and fits.is_worth(fit, fits.fit(size + 1, 0), parameters=1)
            and fit.cost <= _NOTABLE * fits.refit(fit, 0, feedthrough=False).cost
        ):
            return fit.delay * fitter.step
    return 0.0


def _delay_of_rise(fitter: Fitter, length: int) -> int:
    """The delay, in samples, of a first-order lag that rises as the reference does."""
    steps = fitter.step_responses(fitter.reference.model, length)
    rise = np.linalg.norm(steps, axis=(0, 2))
    early, half = (np.argmax(rise >= share * rise.max()) for share in (0.15, 0.5))
    # A lag reaches those shares at 0.16 and 0.69 of its time constant.
    return int(early - 0.3 * (half - early))
