"""Sensor drift: a slow change in an output that the input does not cause.

A fit follows a drift by a slow pole and its initial state, and chance then gives that
pole a large steady gain. So the slow modes of a fit are put to the test: the BIC
chooses between them and a trend that no input drives.

Each candidate is fitted by separable least squares, to the means of blocks of samples,
in which the noise is nearly white. Gains, initial states and trends enter linearly, and
a trust-region method moves the poles.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._core.statespace import host_matrices
from ..._fitting.significance import bic, independent_samples
from ..._plants.record import Run, centred, deviations
from .fitter import Fitter
from .rest import has_few_moves, is_blow, rest_levels
from .signals import clock
from .simulation import filtered, from_rest, modes

# The number of blocks in the record. More would let coloured noise pass for a trend.
_BLOCKS = 128
# Errors under this share of the output's spread count as equal.
_RESOLUTION = 1e-4
# The rates, per record, of lags that stand for the fast modes at low frequencies.
_LAGS = 50.0, 150.0
_NO_POLES = np.zeros(0, complex)

# A mode may be a drift if the record lasts under this many of its time constants. Those
# up to the second bound are fitted again, since a drift biases them too.
_SUSPECT, _SLOW = 15.0, 40.0
# The lead in the BIC that a drift needs over no drift, or over a slow response from
# rest. Less would take the tail of a step response for one.
_BIC_LEAD = 10.0
# A drift under this share of the output's spread does no harm.
_LEAST_DRIFT = 0.01
# A fit with no trend clearly fails if its squared error is this many times as large,
# on held-out stretches too. Less would call the wandering of real records a drift.
_CLEARLY = 1.5
# The stretches that are held out in turn.
_FOLDS = 8
# With fewer samples, a trend and a slow mode cannot be told apart.
_LEAST_SAMPLES = 64


class TrendFit(NamedTuple):
    """A fit of slow modes and a trend to one output."""

    cost: float
    parameters: int
    equations: float  # how many of them are independent
    drifts: list[np.ndarray]  # the trend in each run
    held_out: float  # the cost where each stretch of blocks is predicted from the rest


class Drifts(NamedTuple):
    """For outputs that drift, the drift in each run, from zero at its start."""

    clear: dict[int, list[np.ndarray]]
    likely: dict[
        int, list[np.ndarray]
    ]  # these fit as well as slow modes, and no better


def _real_columns(signals: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Real columns that span the signals of some poles and of their conjugates."""
    parts = np.concatenate([np.real(signals), np.imag(signals[np.imag(poles) > 0])])
    return parts.reshape(-1, signals.shape[-1]).T


class TrendRegression:
    """Fits of slow modes and trends to one output, less its fast modes."""

    def __init__(self, runs: Sequence[Run], output: int, steplike: bool) -> None:
        self._runs, total = runs, sum(len(run.u) for run in runs)
        self._known = [np.flatnonzero(~np.isnan(run.y[:, output])) for run in runs]
        self._width = max(min(total // _BLOCKS, min(map(len, self._known)) // 8), 1)
        # The fast modes were fitted beside the slow ones, and may need a correction.
        length = max(np.asarray(run.times)[-1] for run in runs)
        lags, self.suspect_rate = -np.array(_LAGS) / length + 0j, _SUSPECT / length
        paths = [filtered(lags, run._replace(u=centred(run.u)), "zero") for run in runs]
        self._fast = [_real_columns(each[:, :-1], lags) for each in paths]
        # So may their initial states, but not before a step, where a trend must show.
        self._fast_starts = [_real_columns(each[:, -1], lags) for each in paths]
        self._steplike = steplike
        targets = (self._means(k, run.y[:, [output]]) for k, run in enumerate(runs))
        self._target = np.vstack(list(targets))[:, 0]
        self.spread = float(np.std(self._target))

    def _means(self, index: int, columns: np.ndarray) -> np.ndarray:
        """The mean of each column over each block of a run's known samples."""
        rows = self._known[index]
        rows = rows[: len(rows) // self._width * self._width]
        return columns[rows].reshape(-1, self._width, columns.shape[1]).mean(axis=1)

    def fit(
        self,
        poles: np.ndarray,
        degree: int = 0,
        undriven: np.ndarray = _NO_POLES,
        levels: np.ndarray | None = None,
    ) -> TrendFit:
        """Fit slow modes, starting from `poles`, and a trend that no input drives.

        The trend is a polynomial of some `degree`, or the free response of the poles
        `undriven`. If `levels` are given, the plant starts from rest with its inputs at
        those. A pole that is too fast to pass for a drift stays so.
        """
        from scipy.optimize import least_squares  # slow to import, and seldom needed

        every = np.append(poles, undriven)
        slowing = np.log(self.suspect_rate / (np.abs(every) + 1e-300))
        least = np.where(slowing < 0, slowing, -5)

        def solved(
            changes: np.ndarray,
        ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
            moved, cut = every * np.exp(np.clip(changes, least, 5)), len(poles)
            return self._solved(moved[:cut], moved[cut:], degree, levels)

        changes = np.zeros(len(every))
        if len(every):
            size = np.linalg.norm(solved(changes)[0]) + 1e-300
            changes = least_squares(
                lambda x: solved(x)[0] / size, changes, max_nfev=8, ftol=1e-3
            ).x
        residual, regressors, drifts = solved(changes)
        cost = float(np.mean(residual**2)) + _RESOLUTION**2
        count = independent_samples(residual, cost)
        parameters = regressors.shape[1] + len(every)
        held_out = _cross_validated(regressors, residual) + _RESOLUTION**2
        return TrendFit(cost, parameters, count, drifts, held_out)

    def _solved(
        self,
        poles: np.ndarray,
        undriven: np.ndarray,
        degree: int,
        levels: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The residual, the regressors at unit length, and each run's trend."""
        shared, own, trends = [], [], []
        for index, run in enumerate(self._runs):
            u = centred(run.u) if levels is None else run.u - levels[index]
            times = np.asarray(run.times)
            paths = filtered(poles, run._replace(u=u), "zero")
            powers = np.vander(times / times[-1], degree + 1)[:, :-1]
            decays = _real_columns(np.expm1(np.outer(undriven, times)), undriven)
            trends.append(np.hstack([powers, decays]))
            starts = []
            if levels is None:
                starts.append(_real_columns(paths[:, -1], poles))
            if not self._steplike:
                starts.append(self._fast_starts[index])
            columns = np.column_stack([trends[-1], *starts, np.ones(len(u))])
            own.append(self._means(index, columns))
            driven = np.hstack(
                [u, self._fast[index], _real_columns(paths[:, :-1], poles)]
            )
            shared.append(self._means(index, driven))
        matrix = np.hstack(
            [np.asarray(scipy.linalg.block_diag(*own)), np.vstack(shared)]
        )
        sizes = np.linalg.norm(matrix, axis=0) + 1e-300
        weights = np.linalg.lstsq(matrix / sizes, self._target, rcond=1e-10)[0] / sizes
        each = weights[: len(own) * own[0].shape[1]].reshape(len(own), -1)
        drifts = [x @ w[: x.shape[1]] for x, w in zip(trends, each, strict=True)]
        return self._target - matrix @ weights, matrix / sizes, drifts


def _cross_validated(regressors: np.ndarray, residual: np.ndarray) -> float:
    """The median squared error on stretches of a fit's rows, each predicted from the
    others. A mean would be that of the one stretch that holds a step or a start."""
    rows, costs = np.arange(len(residual)), []
    for held in np.array_split(rows, min(_FOLDS, len(rows))):
        others = np.delete(regressors, held, axis=0), np.delete(residual, held)
        change = np.linalg.lstsq(*others, rcond=1e-10)[0]
        costs.append(np.mean((residual[held] - regressors[held] @ change) ** 2))
    return float(np.median(costs))


def drifts_of(fitter: Fitter) -> Drifts:
    """The drifts of a record's outputs."""
    record, model, scale = fitter.record, fitter.reference.model, fitter.output_scale
    A, B, C = host_matrices(model)
    clocks = [clock(run, fitter.step) / fitter.step for run in record.runs]
    form = modes(A, C / scale[:, None])
    poles, gains = form.poles + 0j, form.B @ B
    if model.dt is None:
        poles, gains = poles * fitter.step, gains * fitter.step
    else:
        poles = np.log(poles + 1e-300)
    speeds = np.abs(poles) * max(times[-1] for times in clocks)
    if record.period or speeds.min() > _SUSPECT or record.samples < _LEAST_SAMPLES:
        return Drifts({}, {})
    if all(is_blow(run.u) for run in record.runs):  # its slow tail is a response
        return Drifts({}, {})
    slow = np.flatnonzero((speeds < _SLOW) & (np.imag(poles) >= 0))
    slow, runs = slow[np.argsort(speeds[slow])], []
    fast = np.flatnonzero((speeds >= _SLOW) & (np.imag(poles) >= 0))
    outputs = form.C[:, slow] * np.where(np.imag(poles[slow]) > 0, 2, 1)
    for run, times, fit in zip(record.runs, clocks, fitter.simulated, strict=True):
        # The slow modes' part of the simulation is added back to the residual.
        paths = filtered(poles[slow], Run(centred(run.u), run.y, times), "zero")
        driven = outputs @ np.einsum("kj,kjt->kt", gains[slow], paths[:, :-1])
        forced = from_rest(
            model, run._replace(u=centred(run.u)), record.dt, fitter.hold
        )
        free, decays = (fit - forced) / scale, _real_columns(paths[:, -1], poles[slow])
        quick = _real_columns(np.exp(np.outer(poles[fast], times)), poles[fast])
        basis = np.column_stack([decays, quick, np.ones(len(times))])
        part = decays @ np.linalg.lstsq(basis, free)[0][: decays.shape[1]]
        u = run.u[:, fitter.varied] / fitter.input_scale[fitter.varied]
        runs.append(Run(u, (run.y - fit) / scale + np.real(driven).T + part, times))
    # The response to such an input is much like a drift, so a start from rest is
    # favoured.
    steplike = all(has_few_moves(run.u) or _is_trend(run.u) for run in runs)
    levels = [
        rest_levels(run, record.u0) if steplike else [(run.u.min(0) + run.u.max(0)) / 2]
        for run in record.runs
    ]
    rests = np.swapaxes(levels / fitter.input_scale, 0, 1)[..., fitter.varied]
    suspects, found = int(np.sum(speeds[slow] <= _SUSPECT)), Drifts({}, {})
    for output in range(record.outputs):
        regression = TrendRegression(runs, output, steplike)
        drifts, is_clear = _drift(regression, poles[slow], suspects, rests, steplike)
        if not drifts or max(map(np.ptp, drifts)) < _LEAST_DRIFT:
            continue
        drifts = [scale[output] * drift for drift in drifts]
        rest = [
            run.y[:, output] - x for run, x in zip(record.runs, drifts, strict=True)
        ]
        # A drift that is really there adds to the output's spread, or by chance takes
        # a little from it.
        if steplike or deviations(rest) < 1.5 * scale[output]:
            (found.clear if is_clear else found.likely)[output] = drifts
    return found


def _drift(
    regression: TrendRegression,
    poles: np.ndarray,
    suspects: int,
    rests: np.ndarray,
    steplike: bool,
) -> tuple[list[np.ndarray] | None, bool]:
    """The trend that does as well as the first `suspects` poles, if any does, and
    whether it clearly does better.

    Each of `rests` holds a level for each run, at which the plant may have rested.
    """
    # The slowest poles are left out in turn. At last they are kept, but made faster.
    cuts, rates = range(min(suspects, 3) + 1), np.abs(poles) + 1e-300
    faster = poles * np.maximum(2 * regression.suspect_rate / rates, 1)
    kept = [*(poles[cut:] for cut in cuts), faster]
    plain = [regression.fit(each) for each in kept]
    pairs = itertools.product(enumerate(kept), (1, 2, 3))
    trends = [(cut, regression.fit(each, degree)) for (cut, each), degree in pairs]
    trends += [(k, regression.fit(poles[k:], undriven=poles[:k])) for k in cuts[1:]]
    count = plain[0].equations

    def score(trial: TrendFit) -> float:
        return bic(trial.cost, trial.parameters, count)

    def size(trial: TrendFit) -> float:
        return float(np.std(np.concatenate(trial.drifts)))

    # A trend far larger than the signal only cancels the transients of other modes.
    trends = [each for each in trends if size(each[1]) < 2 * regression.spread]
    if not trends:
        return None, False

    def ranking(trend: tuple[int, TrendFit]) -> float:
        """A trend that takes the place of no pole needs a clear lead."""
        cut, fit = trend
        return score(fit) if cut else score(fit) + 2 * _BIC_LEAD

    cut, best = min(trends, key=ranking)
    # A slow response from rest may explain the trend. After a step that is favoured.
    likeliest, *others = (regression.fit(poles, levels=levels) for levels in rests)
    lead = score(likeliest) - score(best)
    if steplike and (lead < _BIC_LEAD or any(score(x) < score(best) for x in others)):
        return None, False
    if score(best) > score(plain[0]) + _BIC_LEAD:
        return None, False
    # The slow modes must be clearly driven, as the fast ones were fitted to suit them.
    leads = lead > -_BIC_LEAD and all(
        score(other) >= score(best) + (_BIC_LEAD if index >= cut else -_BIC_LEAD)
        for index, other in enumerate(plain)
    )
    without = likeliest if steplike else plain[cut]
    earned = min(without.cost / best.cost, without.held_out / best.held_out) > _CLEARLY
    return best.drifts, bool(leads and earned)


def _is_trend(u: np.ndarray) -> bool:
    """Whether an input is itself much like a drift, as a ramp or a staircase is."""
    basis, u = np.vander(np.linspace(-1, 1, len(u)), 4), centred(u)
    trend = basis @ np.linalg.lstsq(basis, u)[0]
    return bool(np.any(np.sum(trend**2, axis=0) > 0.5 * np.sum(u**2, axis=0)))
