"""Slow modes and trends in one output, by separable least squares.

The regression is on the means of blocks of samples, in which the noise is nearly white.
Gains, initial states and trends are linear; a trust-region method moves the poles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._plants.record import Run, centred
from .uneven import filtered

# The blocks in the record. More would let coloured noise pass for a trend.
_BLOCKS = 128
# Errors under this share of the output's spread count as equal.
_RESOLUTION = 1e-4
# The rates, per record, of lags that stand for the fast modes at low frequencies.
_LAGS = 50.0, 150.0
_NO_POLES = np.zeros(0, complex)


class Trial(NamedTuple):
    """A fit, and its trend in each run."""

    cost: float
    parameters: int
    equations: float  # the independent ones
    drifts: list[np.ndarray]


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
        lags = -np.array(_LAGS) / max(np.asarray(run.times)[-1] for run in runs) + 0j
        paths = [filtered(lags, run._replace(u=centred(run.u)), "zero") for run in runs]
        self._fast = [real_columns(each[:, :-1], lags) for each in paths]
        # So may their initial states, but not before a step, where a trend must show.
        self._fast_starts = [real_columns(each[:, -1], lags) for each in paths]
        self._steplike = steplike
        targets = (self._means(k, run.y[:, [output]]) for k, run in enumerate(runs))
        self._target = np.vstack(list(targets))[:, 0]
        self.spread = float(np.std(self._target))

    def _means(self, index: int, columns: np.ndarray) -> np.ndarray:
        rows = self._known[index]
        rows = rows[: len(rows) // self._width * self._width]
        return columns[rows].reshape(-1, self._width, columns.shape[1]).mean(axis=1)

    def fit(
        self,
        poles: np.ndarray,
        degree: int = 0,
        undriven: np.ndarray = _NO_POLES,
        levels: np.ndarray | None = None,
    ) -> Trial:
        """With a trend of a degree or of undriven modes; from rest, given `levels`."""
        from scipy.optimize import least_squares  # slow to import, and seldom needed

        every = np.append(poles, undriven)

        def solved(changes: np.ndarray) -> tuple[np.ndarray, int, list[np.ndarray]]:
            moved, cut = every * np.exp(np.clip(changes, -5, 5)), len(poles)
            return self._solved(moved[:cut], moved[cut:], degree, levels)

        changes = np.zeros(len(every))
        if len(every):
            size = np.linalg.norm(solved(changes)[0]) + 1e-300
            changes = least_squares(
                lambda x: solved(x)[0] / size, changes, max_nfev=8, ftol=1e-3
            ).x
        residual, parameters, drifts = solved(changes)
        cost = float(np.mean(residual**2)) + _RESOLUTION**2
        # Neighbouring blocks that err alike are not independent evidence.
        alike = np.clip(np.mean(residual[1:] * residual[:-1]) / cost, 0, 0.9)
        count = float(len(residual) * (1 - alike) / (1 + alike))
        return Trial(cost, parameters + len(every), max(count, 8.0), drifts)

    def _solved(
        self,
        poles: np.ndarray,
        undriven: np.ndarray,
        degree: int,
        levels: np.ndarray | None,
    ) -> tuple[np.ndarray, int, list[np.ndarray]]:
        """The residual, the number of regressors, and each run's trend."""
        shared, own, trends = [], [], []
        for index, run in enumerate(self._runs):
            u = centred(run.u) if levels is None else run.u - levels[index]
            times = np.asarray(run.times)
            paths = filtered(poles, run._replace(u=u), "zero")
            powers = np.vander(times / times[-1], degree + 1)[:, :-1]
            decays = real_columns(np.expm1(np.outer(undriven, times)), undriven)
            trends.append(np.hstack([powers, decays]))
            starts = [real_columns(paths[:, -1], poles)] * (levels is None)
            starts += [] if self._steplike else [self._fast_starts[index]]
            columns = np.column_stack([trends[-1], *starts, np.ones(len(u))])
            own.append(self._means(index, columns))
            driven = np.hstack(
                [u, self._fast[index], real_columns(paths[:, :-1], poles)]
            )
            shared.append(self._means(index, driven))
        matrix = np.hstack(
            [np.asarray(scipy.linalg.block_diag(*own)), np.vstack(shared)]
        )
        sizes = np.linalg.norm(matrix, axis=0) + 1e-300
        weights = np.linalg.lstsq(matrix / sizes, self._target, 1e-10)[0] / sizes
        each = weights[: len(own) * own[0].shape[1]].reshape(len(own), -1)
        drifts = [x @ w[: x.shape[1]] for x, w in zip(trends, each, strict=True)]
        return self._target - matrix @ weights, len(weights), drifts
