"""Whether the input depends on past noise, by Granger's test of causality.

The input is regressed on its own past, and then on the model's residual as well. In an
open loop the residual adds nothing, whatever its colour; under feedback it does. The
output would not serve in its place, as it remembers more of the input than the lags do.
"""

from collections.abc import Sequence

import numpy as np
import scipy.special
from numpy.lib.stride_tricks import sliding_window_view

from ..._plants.record import Run, centred, deviations

NOTE = (
    "The input depends on past noise in the output, as under feedback. A model from "
    "closed-loop data can be far off, in its gain above all, however well it fits. "
    "Record in open loop, or with large changes of the set point."
)
# The lags of the input and of the residual: enough for a PID controller and a filter.
_OWN, _NOISE = 16, 6
# The chance of a false alarm on ideal data, and the least share of the input's surprise
# that the residual must explain. Less would take a slight nonlinearity for feedback.
_CHANCE, _SHARE = 1e-6, 0.05
# A residual under this share of the output cannot bias a model much.
_NEGLIGIBLE = 1e-3
# The rows that are tested. More would add time, and show only weaker feedback.
_MOST_ROWS = 5000


def has_feedback(runs: Sequence[Run]) -> bool:
    """For even runs of a varying input, whose `y` is the residual, as a share of the
    output's spread."""
    runs = [run for run in runs if len(run.u) > 2 * _OWN]
    if not runs or deviations([run.y for run in runs]).max() < _NEGLIGIBLE:
        return False
    scale, rows = deviations([run.u for run in runs]), []
    for run in runs:
        signals = np.hstack([centred(run.u) / (scale + 1e-300), centred(run.y)])
        windows = sliding_window_view(signals, _OWN + 1, axis=0)
        rows.append(windows[:: 1 + len(windows) * len(runs) // _MOST_ROWS])
    u, errors = np.split(np.concatenate(rows), [len(scale)], axis=1)
    own = np.column_stack([u[..., :-1].reshape(len(u), -1), np.ones(len(u))])
    noise = errors[..., -_NOISE:].reshape(len(u), -1)
    for now, before in zip(u[..., -1].T, u[..., -2].T, strict=True):
        # Changes of the set point would hide the controller's answer to the noise.
        moves = np.abs(now - before)
        for kept in (moves >= 0, moves <= 5 * np.median(moves)):
            if _explains(own[kept], noise[kept], now[kept]):
                return True
    return False


def _explains(own: np.ndarray, noise: np.ndarray, target: np.ndarray) -> bool:
    """The F-test for `noise` as regressors beside `own`."""
    both, added = np.hstack([own, noise]), noise.shape[1]
    if (spare := len(target) - both.shape[1]) < 2 * added:
        return False
    before, after = (
        np.mean((target - x @ np.linalg.lstsq(x, target)[0]) ** 2) + 1e-10
        for x in (own, both)
    )
    chance = scipy.special.fdtrc(added, spare, (before / after - 1) * spare / added)
    return bool(after < (1 - _SHARE) * before and chance < _CHANCE)
