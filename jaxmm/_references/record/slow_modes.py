"""What a record shows of the slow modes of a model, under noise that wanders.

Modes and trends are fitted by separable least squares, to the means of blocks of
samples. Gains, initial states and trends enter linearly, and a trust-region method
moves the poles.

The same regression gives the standard error of a step response. The noise of the blocks
is taken to be autoregressive, and its pole is found by restricted maximum likelihood
(Patterson and Thompson, 1971). The residual alone would not show it: slow modes take up
the very part of the noise that makes them uncertain.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._fitting.significance import independent_samples
from ..._plants.record import Run, centred
from .simulation import filtered

# A mode may be a drift if the record lasts under this many of its time constants. Those
# up to the second bound count as slow, as a drift or wandering noise biases them too.
SUSPECT, SLOW = 15.0, 40.0
# The number of blocks in the record. More would let coloured noise pass for a trend.
_BLOCKS = 128
# Errors under this share of the output's spread count as equal.
_RESOLUTION = 1e-4
# The rates, per record, of lags that stand for the fast modes at low frequencies.
_LAGS = 50.0, 150.0
# Regressors that differ by less than this share count as the same.
_RANK = 1e-10
_NO_POLES = np.zeros(0, complex)
# The stretches that are held out in turn.
_FOLDS = 8
# The correlations between neighbouring blocks of noise that are tried.
_MEMORIES = 1 - np.geomspace(1, 0.01, 15)


class TrendFit(NamedTuple):
    """A fit of slow modes and a trend to one output."""

    cost: float
    parameters: int
    equations: float  # how many of them are independent
    drifts: list[np.ndarray]  # the trend in each run
    regressors: np.ndarray
    residual: np.ndarray

    def held_out_cost(self) -> float:
        """The median cost on stretches of blocks, each predicted from the others.

        A mean would be that of the one stretch that holds a step or a start.
        """
        regressors, residual, costs = self.regressors, self.residual, []
        rows = np.arange(len(residual))
        for held in np.array_split(rows, min(_FOLDS, len(rows))):
            others = np.delete(regressors, held, axis=0), np.delete(residual, held)
            change = np.linalg.lstsq(*others, rcond=_RANK)[0]
            costs.append(np.mean((residual[held] - regressors[held] @ change) ** 2))
        return float(np.median(costs)) + _RESOLUTION**2


def real_columns(signals: np.ndarray, poles: np.ndarray) -> np.ndarray:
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
        self._lags = lags = -np.array(_LAGS) / length + 0j
        self._length, self.suspect_rate = length, SUSPECT / length
        paths = [filtered(lags, run._replace(u=centred(run.u)), "zero") for run in runs]
        self._fast = [real_columns(each[:, :-1], lags) for each in paths]
        # So may their initial states, but not before a step, where a trend must show.
        self._fast_starts = [real_columns(each[:, -1], lags) for each in paths]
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
        regressors = _at_unit_length(regressors)[0]
        cost = float(np.mean(residual**2)) + _RESOLUTION**2
        count = independent_samples(residual, cost)
        parameters = regressors.shape[1] + len(every)
        return TrendFit(cost, parameters, count, drifts, regressors, residual)

    def step_variance(self, poles: np.ndarray) -> float:
        """The variance of the response to a unit step, for modes with these poles.

        It is the mean over the length of the record, and the sum over the inputs.
        """
        residual, regressors, _ = self._solved(poles, _NO_POLES, 0, None)
        regressors, sizes = _at_unit_length(regressors)
        left, gains, right = np.linalg.svd(regressors, full_matrices=False)
        seen = gains > _RANK * gains[0]
        left, inverse = left[:, seen], (right[seen] / sizes).T / gains[seen]
        if len(residual) < 2 * left.shape[1]:
            return 0.0  # nothing is left to show the noise
        times, steps = np.linspace(0, self._length, _BLOCKS), []
        for level in np.eye(self._runs[0].u.shape[1]):
            u = np.tile(level, (len(times), 1))
            paths = (
                real_columns(filtered(x, Run(u, u, times), "zero")[:, :-1], x)
                for x in (self._lags, poles)
            )
            steps.append(np.hstack([u, *paths]))
        # The driven columns come last. Each row tells how the blocks move a response.
        weights = np.vstack(steps) @ inverse[-steps[0].shape[1] :] @ left.T
        memory, variance = _wandering(left, residual)
        for k in range(len(residual) - 2, -1, -1):
            weights[:, k] += memory * weights[:, k + 1]
        weights[:, 0] /= np.sqrt(1 - memory**2)
        return variance * float(np.sum(weights**2)) / len(times)

    def _solved(
        self,
        poles: np.ndarray,
        undriven: np.ndarray,
        degree: int,
        levels: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The residual, the regressors, and each run's trend."""
        shared, own, trends = [], [], []
        for index, run in enumerate(self._runs):
            u = centred(run.u) if levels is None else run.u - levels[index]
            times = np.asarray(run.times)
            paths = filtered(poles, run._replace(u=u), "zero")
            powers = np.vander(times / times[-1], degree + 1)[:, :-1]
            decays = real_columns(np.expm1(np.outer(undriven, times)), undriven)
            trends.append(np.hstack([powers, decays]))
            starts = []
            if levels is None:
                starts.append(real_columns(paths[:, -1], poles))
            if not self._steplike:
                starts.append(self._fast_starts[index])
            columns = np.column_stack([trends[-1], *starts, np.ones(len(u))])
            own.append(self._means(index, columns))
            driven = np.hstack(
                [u, self._fast[index], real_columns(paths[:, :-1], poles)]
            )
            shared.append(self._means(index, driven))
        matrix = np.hstack(
            [np.asarray(scipy.linalg.block_diag(*own)), np.vstack(shared)]
        )
        scaled, sizes = _at_unit_length(matrix)
        weights = np.linalg.lstsq(scaled, self._target, rcond=_RANK)[0] / sizes
        each = weights[: len(own) * own[0].shape[1]].reshape(len(own), -1)
        drifts = [x @ w[: x.shape[1]] for x, w in zip(trends, each, strict=True)]
        return self._target - matrix @ weights, matrix, drifts


def _at_unit_length(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns scaled to unit length, and the lengths that they had."""
    sizes = np.linalg.norm(columns, axis=0) + 1e-300
    return columns / sizes, sizes


def _wandering(regressors: np.ndarray, residual: np.ndarray) -> tuple[float, float]:
    """The pole and the innovation's variance of the likeliest noise behind a fit."""
    rows, found = np.column_stack([regressors, residual]), []
    spare = len(residual) - regressors.shape[1]
    for memory in _MEMORIES:
        first = np.sqrt(1 - memory**2)
        white = np.vstack([first * rows[0], rows[1:] - memory * rows[:-1]])
        *sizes, misfit = np.abs(np.diag(np.linalg.qr(white, mode="r"))) + 1e-150
        unlikely = spare * np.log(misfit) + np.sum(np.log(sizes)) - np.log(first)
        found.append((unlikely, memory, misfit**2 / spare))
    return min(found)[1:]
