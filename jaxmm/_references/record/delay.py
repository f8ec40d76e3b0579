"""Dead time: the delay of the inputs that leaves a record easiest to model.

The error of a fit has many minima in the delay, so fits at whole samples, on a grid
that the cross-correlation of input and output suggests, come first. Brent's method then
finds the fraction. The models have no D, which could pass for part of the delay.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..._fitting import starts
from ..._fitting.levenberg_marquardt import descend_from
from ..._fitting.output_normal import OutputNormalPair
from ..._fitting.regression import Problem, Solution
from ..._fitting.samples import merged
from ..._fitting.significance import effective_equations, is_better
from ..._plants.record import Record, Run, centred, with_runs
from .excitation import most_states
from .fitter import Fitter
from .resampling import clock, shifted
from .simulation import from_rest
from .steps import has_few_moves, rest_levels

# The orders at which a delay is sought. More states than the plant needs would stand in
# for part of it, so the lowest that does as well as any is taken.
_ORDERS = 1, 2, 3, 4, 6, 8, 12, 20
# The bands and the samples of a run that a trial fit sees; more cost time.
_BANDS, _MOST_SAMPLES = 600, 50_000
# A D is allowed beside a delay if it lowers the squared error to this share. More would
# let it make up for a state that the order lacks.
_WITH_D = 0.5
# A delay that was not asked for is noted if it lowers the squared error to this share.
# More would note one that a zero of the model merely cancels.
_NOTABLE = 0.75


class Delay(NamedTuple):
    """A delay, and whether the model after it may have a D."""

    seconds: float = 0.0
    feedthrough: bool = True
    order: int = 1  # at which it was found


def delayed(record: Record, seconds: float) -> Record:
    """The record with its inputs delayed.

    Without u0 the input before the record is unknown, and the outputs that depend on it
    are dropped. Half of the rest before a step or a blow stays: with none, the initial
    state could pass for the response, and any long delay would fit.
    """
    runs, step = [], record.dt or 1.0
    for run in record.runs if seconds else ():
        times, first = clock(run, step), 0
        if record.period:
            whole, part = divmod(seconds / step, 1)
            late, later = (np.roll(run.u, int(whole) + k, axis=0) for k in (0, 1))
            runs.append(run._replace(u=late + part * (later - late)))
            continue
        if record.u0 is None:
            first = min(np.searchsorted(times, seconds - 1e-6 * step), len(times) - 2)
        if first and has_few_moves(run.u):
            moved = np.abs(run.u - run.u[0]) > 0.2 * np.ptp(run.u, axis=0)
            first = min(first, np.argmax(moved.any(axis=1)) // 2)
        u = shifted(run.u, times, seconds, rest_levels(run, record.u0)[0])
        runs.append(run._replace(u=u).cut(slice(first, None)))
    return with_runs(record, runs) if runs else record


class _Trials:
    """Rough fits of a record for delays in steps."""

    def __init__(self, fitter: Fitter) -> None:
        self._fitter, period = fitter, fitter.record.period
        kept = slice(None if period else _MOST_SAMPLES)
        runs = [run.cut(kept) for run in fitter.even_runs]
        self.record = with_runs(fitter.record, runs)
        self.record.dt = 1.0
        self.longest = (period or min(len(run.u) for run in runs)) // 2
        self.has_d = fitter.continuous and fitter.hold == "linear"
        self.problem = functools.cache(self._problem)
        self.fit = functools.cache(self._fit)

    def _problem(self, delay: float) -> Problem:
        spectrum = self._fitter.spectrum(list(delayed(self.record, delay).runs))
        return Problem(merged(spectrum, _BANDS), self.has_d)

    def _fit(self, order: int, delay: float) -> Solution:
        data = self.problem(delay).samples
        start = starts.relocated(data, starts.spread(data, order))
        return self.refit(start.pair, delay, 4)

    def refit(
        self, pair: OutputNormalPair, delay: float, steps: int, with_d: bool = False
    ) -> Solution:
        problem = self.problem(delay)._replace(feedthrough=self.has_d or with_d)
        return descend_from(problem, pair, steps, 1e-5) or self.fit(pair.order, delay)

    def wins(self, trial: Solution, other: Solution, parameters: float) -> bool:
        count = effective_equations(self.problem(0).samples, other)
        return is_better(trial.cost + 1e-10, other.cost + 1e-10, parameters, count)

    @functools.cached_property
    def landmarks(self) -> list[int]:
        """Where the cross-correlations of the signals, and of their changes, set in
        and where they peak."""
        found, fitter = [], self._fitter
        for changes in (0, 1):
            size = scipy.fft.next_fast_len(2 * max(len(r.u) for r in self.record.runs))
            cross = np.zeros(())
            for run in self.record.runs:
                u, y = (
                    np.fft.rfft(centred(np.diff(x, changes, axis=0)), size, axis=0)
                    for x in (run.u / fitter.input_scale, run.y / fitter.output_scale)
                )
                cross = cross + u.conj()[:, None] * y[:, :, None]
            lags = np.fft.irfft(cross, size, axis=0)[: self.longest + 1]
            sizes = np.linalg.norm(lags, axis=(1, 2))
            found += [int(np.argmax(sizes >= x * sizes.max())) for x in (0.4, 1.0)]
        return found

    def grid(self) -> set[int]:
        """Delays that cover the range, and crowd just before each landmark."""
        found = {0, *np.geomspace(1, self.longest, 10).astype(int).tolist()}
        found |= {mark - back for mark in self.landmarks for back in (0, 1, 2, 4, 8)}
        found |= set(np.linspace(0, max(self.landmarks), 8).astype(int).tolist())
        return {delay for delay in found if delay >= 0}

    def best(self, order: int, grid: set[int], whole: bool) -> tuple[float, Solution]:
        """The best delay near the grid, by bisection and then Brent's method."""
        from scipy.optimize import minimize_scalar  # slow to import, and seldom needed

        fits: dict[float, Solution] = {d: self.fit(order, d) for d in sorted(grid)}

        def leader() -> float:
            return min(fits, key=lambda delay: fits[delay].cost)

        def cost(delay: float) -> float:
            fits[delay] = self.refit(fits[leader()].pair, delay, 10)
            return fits[delay].cost

        while True:
            cost(centre := leader())
            below = max(
                (d for d in fits if d < centre), default=max(centre // 2 - 1, 0)
            )
            above = min((d for d in fits if d > centre), default=2 * centre + 2)
            middles = (
                (below + centre) // 2,
                min((centre + above + 1) // 2, self.longest),
            )
            if not (fresh := set(middles) - set(fits)):
                break
            for delay in fresh:
                cost(delay)
        for low in () if whole else {max(centre - 1, 0), centre}:
            options = {"xatol": 1e-4, "maxiter": 10}
            minimize_scalar(cost, bounds=(low, low + 1), options=options)
        if 0 in fits and not self.wins(fits[leader()], fits[0], 1):
            return 0.0, fits[0]
        return leader(), fits[leader()]


def best_delay(fitter: Fitter, order: int | None, tol: float | None) -> Delay:
    """The delay for a model of this order or less, or else for this relative error."""
    trials, record = _Trials(fitter), fitter.record
    most = max(min(order or _ORDERS[-1], most_states(record), _ORDERS[-1]), 1)
    whole, losses, grid = fitter.discrete, 0, trials.grid()
    delay, fit = trials.best(1, grid, whole)
    for size in sorted({min(each, most) for each in _ORDERS} - {1}):
        if fit.cost < (0.9 * (tol or 0)) ** 2 * record.outputs + 1e-10:
            break
        if losses >= 2 and fit.cost < record.outputs / 2:
            break
        found = trials.best(size, grid | {int(delay)}, whole)
        added = (size - fit.pair.order) * (record.inputs + record.outputs + 1)
        losses = 0 if trials.wins(found[1], fit, added) else losses + 1
        delay, fit = (delay, fit) if losses else found
    for each in range(int(delay), min(int(delay) + 3, trials.longest)):
        direct = trials.refit(fit.pair, each, 10, with_d=True)
        if direct.cost + 1e-10 < _WITH_D * fit.cost:
            return Delay(each * fitter.step, True, fit.pair.order)
    return Delay(float(delay * fitter.step), delay == 0, fit.pair.order)


def evident_delay(fitter: Fitter) -> float:
    """A delay with which fewer states do as well as the reference; otherwise 0."""
    reference, record, trials = fitter.reference, fitter.record, _Trials(fitter)
    order, grid = reference.model.order, set()
    errors = np.concatenate(fitter.simulated) - record.y
    if np.nanmean((errors / fitter.output_scale) ** 2) > 0.3:  # it may hide a long one
        grid, order = {max(mark - 1, 0) for mark in trials.landmarks}, max(order, 3)
    steps, length = [], min(trials.longest, 4096)
    for row in np.diag(fitter.input_scale):
        run = Run(np.tile(row, (length, 1)), np.zeros((length, record.outputs)))
        steps.append(from_rest(reference.model, run, fitter.step, fitter.hold))
    rise = np.linalg.norm(np.array(steps) / fitter.output_scale, axis=(0, 2))
    early, half = (np.argmax(rise >= share * rise.max()) for share in (0.15, 0.5))
    # A lag reaches those shares at 0.16 and 0.69 of its time constant.
    grid = {d for d in grid | {int(early - 0.3 * (half - early))} if d >= 2}
    if order == 1 or not grid:
        return 0.0
    plain, fewer = trials.refit(reference.pair, 0, 2, True), min(order - 1, 4)
    if min(trials.fit(fewer, each).cost for each in grid) > 30 * plain.cost + 0.02:
        return 0.0
    saved = (plain.pair.order - fewer) * (record.inputs + record.outputs + 1) - 1
    for size in sorted({1, min(2, fewer), fewer}):
        delay, fit = trials.best(size, grid, False)
        # One state less is no evidence, unless the fit gains by it.
        lost = trials.wins(plain, fit, saved if order - size > 1 and saved > 0 else 0)
        lost = lost or not trials.wins(fit, trials.fit(size + 1, 0), 1)
        lost = lost or fit.cost > _NOTABLE * trials.refit(fit.pair, 0, 10).cost
        if delay >= 1.5 and not lost and fit.cost < record.outputs / 2:
            return delay * fitter.step
    return 0.0
