"""What the user should know of a record, and of a model of it.

Feedback is found by Granger's test of causality. The input is regressed on its own
past, and then on the model's residual as well. In an open loop the residual adds
nothing, whatever its colour; under feedback it does. The output would not serve in its
place, as it remembers more of the input than the lags do.
"""

from collections.abc import Sequence

import numpy as np
import scipy.special
from numpy.lib.stride_tricks import sliding_window_view

from ..._core.errors import NONLINEAR_REMEDY
from ..._core.statespace import StateSpace, host_matrices
from ..._plants.record import Run, centred, deviations
from .delay import evident_delay
from .fitter import Fitter
from .nonlinearity import nonlinearity_notes
from .preparation import Prepared
from .rest import is_blow
from .signals import resampled

# Past this relative error a note says that under half of the variance is explained.
_POOR = 0.7

_FEEDBACK_NOTE = (
    "The input depends on past noise in the output, as under feedback. A model from "
    "closed-loop data can be far off, in its gain above all, however well it fits. "
    "Record in open loop, or with large changes of the set point."
)
_INVERSE_NOTE = (
    "The output follows the input at once, as a P or PI controller's input follows its "
    "output. If the data are from a closed loop, the model is the inverse of that "
    "feedback, not the plant: record with changes of the set point, or in open loop."
)
# The lags of the input and of the residual: enough for a PID controller and a filter.
_INPUT_LAGS, _RESIDUAL_LAGS = 16, 6
# The chance of a false alarm on ideal data, and the least share of the input's
# innovation that the residual must explain. Less would take a slight nonlinearity for
# feedback.
_FALSE_ALARM, _LEAST_EXPLAINED = 1e-6, 0.05
# A residual under this share of the output cannot bias a model much.
_NEGLIGIBLE = 1e-3
# A model with a residual under this share may be the inverse of a controller.
_NEARLY_EXACT = 0.05
# With fewer moves of the input, the noise before them could agree by chance.
_LEAST_MOVES = 30
# The rows that are tested. More would add time, and show only weaker feedback.
_MOST_ROWS = 5000


def record_notes(prepared: Prepared, sought_delay: bool) -> list[str]:
    """What was mended, what is assumed, and what the record shows of the plant."""
    fitter, notes = prepared.fitter, list(prepared.notes)
    record, unit = fitter.record, "samples" if fitter.record.dt is None else "s"
    if record.dt is None:
        notes.append(
            "The record has no time step, so time is counted in samples. Give dt "
            "(--dt) for a model in seconds."
        )
    if not (record.is_even or fitter.is_timed(fitter.reference.model.order)):
        notes += ["The time steps are uneven, so the search ran on resampled data."]
    if fitter.continuous:
        shape = "constant" if fitter.hold == "zero" else "linear"
        notes.append(f"The input is taken as {shape} between samples.")
    if delay := prepared.delay.seconds:
        notes.append(
            f"The plant is the model followed by a delay of {delay:.6g} {unit}, and "
            "the error includes that."
        )
    elif not sought_delay and (delay := evident_delay(fitter)):
        notes.append(
            f"The record shows a dead time of about {delay:.3g} {unit}. With "
            "delay=True (--delay) in reduce, it takes no states."
        )
    notes += _feedback_notes(fitter.reference.model, _residuals(prepared))
    return notes + nonlinearity_notes(fitter)


def _residuals(prepared: Prepared) -> list[Run]:
    """Even runs of the inputs as logged, and of the reference's relative error."""
    fitter, runs = prepared.fitter, []
    signals = fitter.record.runs, fitter.simulated, prepared.record.runs
    for run, y, (u, *_) in zip(*signals, strict=True):
        error = np.nan_to_num((run.y - y) / fitter.output_scale)
        run = Run(u[-len(y) :, fitter.varied], error, run.times)
        runs.append(resampled(run, fitter.step, fitter.hold))
    return runs


def model_notes(fitter: Fitter, model: StateSpace, error: float) -> list[str]:
    """Notes on where a model with this held-out error is not to be relied on."""
    notes = []
    if error > _POOR:
        notes.append(
            "The model explains little of the held-out output. The order may be "
            "too low, the output mostly noise, or the plant unstable or nonlinear. "
            + NONLINEAR_REMEDY
        )
    slow = np.abs(fitter.rates(model)) * fitter.longest < 1
    if slow.any():
        note = (
            "The model's longest time constant exceeds the record, so its steady gain "
            "is an extrapolation. Record for longer if that gain matters."
        )
        if not slow.all():
            note += " That pole may also be a drift of the sensor."
        notes.append(note)
    return notes


def _feedback_notes(reference: StateSpace, runs: Sequence[Run]) -> list[str]:
    """A note if the record seems to be from a closed loop.

    `runs` are those of `_residuals`: the inputs that vary, and the reference's residual
    as a share of the output's spread.
    """
    if _depends_on_noise(runs):
        return [_FEEDBACK_NOTE]
    exact = deviations([run.y for run in runs]).max() < _NEARLY_EXACT
    return [_INVERSE_NOTE] if exact and _is_inverse_controller(reference) else []


def _is_inverse_controller(model: StateSpace) -> bool:
    """Whether it is a plain gain, or a gain with a first-order washout.

    A loop that only its noise drives shows nothing else, and leaves no residual.
    """
    if model.D.size > 1 or model.order > 1 or not np.any(model.D):
        return False
    a, b, c, d = (x.item() for x in (*host_matrices(model), np.asarray(model.D)))
    steady = 1 + c * b / ((model.dt is not None) - a) / d
    return min(abs(steady), abs(steady - 1)) < 0.02


def _depends_on_noise(runs: Sequence[Run]) -> bool:
    """Whether Granger's test shows any input to depend on the past residual."""
    # After a blow the force sensor picks up the ringing, which is no feedback.
    runs = [run for run in runs if len(run.u) > 2 * _INPUT_LAGS and not is_blow(run.u)]
    if not runs or deviations([run.y for run in runs]).max() < _NEGLIGIBLE:
        return False
    scale, rows = deviations([run.u for run in runs]), []
    for run in runs:
        signals = np.hstack([centred(run.u) / (scale + 1e-300), centred(run.y)])
        windows = sliding_window_view(signals, _INPUT_LAGS + 1, axis=0)
        rows.append(windows[:: 1 + len(windows) * len(runs) // _MOST_ROWS])
    u, errors = np.split(np.concatenate(rows), [len(scale)], axis=1)
    own = np.column_stack([u[..., :-1].reshape(len(u), -1), np.ones(len(u))])
    noise = errors[..., -_RESIDUAL_LAGS:].reshape(len(u), -1)
    for now, before in zip(u[..., -1].T, u[..., -2].T, strict=True):
        # Changes of the set point would hide the controller's answer to the noise.
        moves = np.abs(now - before)
        for kept in (moves >= 0, moves <= 5 * np.median(moves)):
            if np.count_nonzero(moves[kept]) >= _LEAST_MOVES and _explains(
                own[kept], noise[kept], now[kept]
            ):
                return True
    return False


def _explains(own: np.ndarray, noise: np.ndarray, target: np.ndarray) -> bool:
    """Whether, by the F-test, `noise` explains more of the target than `own` does."""
    both, added = np.hstack([own, noise]), noise.shape[1]
    if (spare := len(target) - both.shape[1]) < 2 * added:
        return False
    before, after = (
        np.mean((target - x @ np.linalg.lstsq(x, target)[0]) ** 2) + 1e-10
        for x in (own, both)
    )
    chance = scipy.special.fdtrc(added, spare, (before / after - 1) * spare / added)
    return bool(after < (1 - _LEAST_EXPLAINED) * before and chance < _FALSE_ALARM)
