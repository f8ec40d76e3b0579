"""Sensor drift: a slow change in an output that the input does not cause.

A fit follows a drift by a slow pole and its initial state, and chance then gives that
pole a large steady gain. So the slow modes of a fit are put to the test: the BIC
chooses between them and a trend that no input drives.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..._core.statespace import host_matrices
from ..._fitting.significance import bic
from ..._plants.record import Run, centred, deviations
from .fitter import Fitter
from .rest import has_few_moves, is_blow, rest_levels
from .signals import clock
from .simulation import filtered, from_rest, modes
from .slow_modes import SLOW, SUSPECT, TrendFit, TrendRegression, real_columns

# The lead in the BIC that a drift needs over no drift, or over a slow response from
# rest. Less would take the tail of a step response for one.
_BIC_LEAD = 10.0
# A drift under this share of the output's spread does no harm.
_LEAST_DRIFT = 0.01
# A fit with no trend clearly fails if its squared error is this many times as large,
# on held-out stretches too. Less would call the wandering of real records a drift.
_CLEARLY = 1.5
# With fewer samples, a trend and a slow mode cannot be told apart.
_LEAST_SAMPLES = 64


class Drifts(NamedTuple):
    """For outputs that drift, the drift in each run, from zero at its start.

    A `clear` one fits better than slow modes do, and a `likely` one only as well.
    """

    clear: dict[int, list[np.ndarray]]
    likely: dict[int, list[np.ndarray]]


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
    if record.period or speeds.min() > SUSPECT or record.samples < _LEAST_SAMPLES:
        return Drifts({}, {})
    if all(is_blow(run.u) for run in record.runs):  # its slow tail is a response
        return Drifts({}, {})
    slow = np.flatnonzero((speeds < SLOW) & (np.imag(poles) >= 0))
    slow, runs = slow[np.argsort(speeds[slow])], []
    fast = np.flatnonzero((speeds >= SLOW) & (np.imag(poles) >= 0))
    outputs = form.C[:, slow] * np.where(np.imag(poles[slow]) > 0, 2, 1)
    for run, times, fit in zip(record.runs, clocks, fitter.simulated, strict=True):
        # The slow modes' part of the simulation is added back to the residual.
        paths = filtered(poles[slow], Run(centred(run.u), run.y, times), "zero")
        driven = outputs @ np.einsum("kj,kjt->kt", gains[slow], paths[:, :-1])
        forced = from_rest(
            model, run._replace(u=centred(run.u)), record.dt, fitter.hold
        )
        free, decays = (fit - forced) / scale, real_columns(paths[:, -1], poles[slow])
        quick = real_columns(np.exp(np.outer(poles[fast], times)), poles[fast])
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
    suspects, found = int(np.sum(speeds[slow] <= SUSPECT)), Drifts({}, {})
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
    gains = without.cost / best.cost, without.held_out_cost() / best.held_out_cost()
    return best.drifts, bool(leads and min(gains) > _CLEARLY)


def _is_trend(u: np.ndarray) -> bool:
    """Whether an input is itself much like a drift, as a ramp or a staircase is."""
    basis, u = np.vander(np.linspace(-1, 1, len(u)), 4), centred(u)
    trend = basis @ np.linalg.lstsq(basis, u)[0]
    return bool(np.any(np.sum(trend**2, axis=0) > 0.5 * np.sum(u**2, axis=0)))
