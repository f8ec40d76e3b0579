"""What the user should know of a record, and of a model of it."""

import numpy as np

from ..._core.statespace import StateSpace
from ..._plants.record import Run
from .delay import evident_delay
from .feedback import feedback_notes
from .fitter import Fitter
from .preparation import Prepared
from .resampling import resampled

# Past this relative error a note says that under half of the variance is explained.
_POOR = 0.7


def record_notes(prepared: Prepared, sought_delay: bool) -> list[str]:
    """What was mended, what is assumed, and what the record shows of the plant."""
    fitter, notes = prepared.fitter, list(prepared.notes)
    record, unit = fitter.record, "samples" if fitter.record.dt is None else "s"
    if record.dt is None:
        notes.append(
            "The record has no time step, so time is counted in samples. Give dt "
            "(--dt) for a model in seconds."
        )
    if not record.is_even:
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
    return notes + feedback_notes(fitter.reference.model, _residuals(prepared))


def _residuals(prepared: Prepared) -> list[Run]:
    """Even runs of the inputs as logged, and of the reference's relative error."""
    fitter, runs = prepared.fitter, []
    signals = fitter.record.runs, fitter.simulated, prepared.inputs
    for run, y, u in zip(*signals, strict=True):
        error = np.nan_to_num((run.y - y) / fitter.output_scale)
        run = Run(u[-len(y) :, fitter.varied], error, run.times)
        runs.append(resampled(run, fitter.step, fitter.hold))
    return runs


def model_notes(fitter: Fitter, model: StateSpace, error: float) -> list[str]:
    """Where a model with this held-out error is not to be relied on."""
    notes, poles = [], np.linalg.eigvals(np.asarray(model.A)) + 0j
    if error > _POOR:
        notes.append(
            "The model explains little of the held-out output. The order may be "
            "too low, the output mostly noise, or the plant unstable or nonlinear."
        )
    rates = np.log(poles + 1e-300) if model.dt else poles * fitter.step
    slow = np.abs(rates) * max(len(run.u) for run in fitter.even_runs) < 1
    if slow.any():
        notes.append(
            "The model's longest time constant exceeds the record, so its steady "
            "gain is an extrapolation. Record for longer if that gain matters."
            + " That pole may also be a drift of the sensor."
            * (not slow.all())
        )
    return notes
