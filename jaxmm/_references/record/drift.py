"""Sensor drift: a slow change in an output that the input does not cause.

A fit follows a drift by a slow pole and its initial state, and chance then gives that
pole a large steady gain. So the slow modes of a fit are put to the test: the BIC
chooses between them and a trend that no input drives, each fitted by `trends`.
"""

import itertools

import numpy as np

from ..._core.statespace import host_matrices
from ..._fitting.significance import bic
from ..._plants.record import Run, centred, deviations
from .fitter import Fitter
from .resampling import clock
from .simulation import from_rest
from .steps import has_few_moves, is_blow, rest_levels
from .trends import TrendRegression, Trial, real_columns
from .uneven import filtered, modes

# A mode may be a drift if the record lasts under this many of its time constants. Those
# up to the second bound are fitted again, since a drift bends them too.
_SUSPECT, _SLOW = 8.0, 40.0
# The lead in the BIC that a drift needs over no drift, or over a slow response from
# rest. Less would take the tail of a step response for one.
_LEAD = 10.0
# A trend under this many times the noise of a block is part of that noise. Less would
# call the wandering of most real records a drift.
_ABOVE_NOISE = 2.0
# A drift under this share of the output's spread does no harm.
_HARMLESS = 0.01

# With fewer samples, a trend and a slow mode cannot be told apart.
_LEAST_SAMPLES = 64


def drifts_of(fitter: Fitter) -> dict[int, list[np.ndarray]]:
    """For each output that drifts, the drift in each run, from zero at its start."""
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
        return {}
    if all(is_blow(run.u) for run in record.runs):  # whose slow tail is a response
        return {}
    slow = np.flatnonzero((speeds < _SLOW) & (np.imag(poles) >= 0))
    slow, runs = slow[np.argsort(speeds[slow])], []
    fast = np.flatnonzero((speeds >= _SLOW) & (np.imag(poles) >= 0))
    outputs = form.C[:, slow] * (1 + (np.imag(poles[slow]) > 0))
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
    # The response to such an input is much like a drift, so rest is given the benefit.
    steplike = all(has_few_moves(run.u) or _is_trend(run.u) for run in runs)
    levels = [
        rest_levels(run, record.u0) if steplike else [(run.u.min(0) + run.u.max(0)) / 2]
        for run in record.runs
    ]
    rests = np.swapaxes(levels / fitter.input_scale, 0, 1)[..., fitter.varied]
    suspects, found = int(np.sum(speeds[slow] <= _SUSPECT)), {}
    for output in range(record.outputs):
        test = TrendRegression(runs, output, steplike)
        drifts = _drift(test, poles[slow], suspects, rests, steplike)
        if not drifts or max(map(np.ptp, drifts)) < _HARMLESS:
            continue
        drifts = [scale[output] * drift for drift in drifts]
        rest = [
            run.y[:, output] - x for run, x in zip(record.runs, drifts, strict=True)
        ]
        # A drift that is really there adds to the output's spread, or by chance takes
        # a little from it.
        if steplike or deviations(rest) < 1.5 * scale[output]:
            found[output] = drifts
    return found


def _drift(
    test: TrendRegression,
    poles: np.ndarray,
    suspects: int,
    rests: np.ndarray,
    steplike: bool,
) -> list[np.ndarray] | None:
    """The trend that does better than the first `suspects` poles, if any does.

    Each of `rests` holds a level for each run, at which the plant may have rested.
    """
    cuts = range(min(suspects, 3) + 1)
    plain = [test.fit(poles[cut:]) for cut in cuts]
    pairs = itertools.product(cuts, (1, 2, 3))
    trends = [(cut, test.fit(poles[cut:], degree)) for cut, degree in pairs]
    trends += [(k, test.fit(poles[k:], undriven=poles[:k])) for k in cuts[1:]]
    count = plain[0].equations

    def score(trial: Trial) -> float:
        return bic(trial.cost, trial.parameters, count)

    def size(trial: Trial) -> float:
        return float(np.std(np.concatenate(trial.drifts)))

    # A trend far larger than the signal only cancels the transients of other modes.
    if not (trends := [each for each in trends if size(each[1]) < 2 * test.spread]):
        return None
    cut, best = min(trends, key=lambda each: score(each[1]) + 2 * _LEAD * (not each[0]))
    if size(best) < _ABOVE_NOISE * np.sqrt(best.cost):
        return None
    # The slow modes must be clearly driven, as the fast ones were fitted to suit them.
    for index, other in enumerate(plain):
        if score(other) < score(best) + (_LEAD if index >= cut else -_LEAD):
            return None
    likeliest, *others = (test.fit(poles, levels=levels) for levels in rests)
    if count * np.log(likeliest.cost / best.cost) < _LEAD * steplike:
        return None
    if any(score(rest) < score(best) for rest in others):
        return None
    return best.drifts


def _is_trend(u: np.ndarray) -> bool:
    """Whether an input is itself much like a drift, as a ramp or a staircase is."""
    basis, u = np.vander(np.linspace(-1, 1, len(u)), 4), centred(u)
    trend = basis @ np.linalg.lstsq(basis, u)[0]
    return bool(np.any(np.sum(trend**2, axis=0) > 0.5 * np.sum(u**2, axis=0)))
