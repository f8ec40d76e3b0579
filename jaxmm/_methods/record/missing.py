"""Missing outputs, by expectation-maximization (Isaksson, 1993).

The Fourier transform needs every sample, so a missing one is filled with the model's
own simulation, and the model is fitted again. At the fixed point those samples have no
error and no slope in it: the fit is that of the others alone. Anderson's acceleration
gets there in a few steps even if a long stretch is missing.
"""

import numpy as np

from ..._plants.record import with_runs
from .fitter import Fitter
from .simulation import simulate

# The fill has settled once it moves by this share of the error on the other samples.
# Less would cost steps, and change the model by much less than its noise does.
_SETTLED = 0.01
# The most steps at one order, the earlier ones that each draws on, and the most times
# that the order is chosen anew, as a better fill uncovers weaker modes.
_STEPS, _MEMORY, _ROUNDS = 30, 6, 3


def completed(fitter: Fitter) -> Fitter:
    """The fitter, with each missing sample filled by its own reference."""
    if not any(np.isnan(run.y).any() for run in fitter.record.runs):
        return fitter
    for _ in range(_ROUNDS):
        order, fitter = fitter.reference.model.order, _settled(fitter)
        if fitter.reference.model.order == order:
            break
    return fitter


def _settled(fitter: Fitter) -> Fitter:
    record, fitted, scale = fitter.record, fitter.reference, fitter.output_scale
    measured = record.y / scale
    missing, ends = np.isnan(measured), np.cumsum([len(run.u) for run in record.runs])
    fill, images, moves = (fitter.filled.y / scale)[missing], [], []
    best = np.inf, fitter

    def filled_with(values: np.ndarray) -> Fitter:
        y = record.y
        y[missing] = values * np.broadcast_to(scale, y.shape)[missing]
        pairs = zip(record.runs, np.split(y, ends[:-1]), strict=True)
        filled = with_runs(record, [run._replace(y=part) for run, part in pairs])
        return fitter.of(record, filled)

    for _ in range(_STEPS):
        simulated = np.concatenate(simulate(fitted.model, record, fitter.hold)) / scale
        error = np.sqrt(np.mean((measured - simulated)[~missing] ** 2))
        if error > 1.05 * best[0]:  # the extrapolation overshot, so go back
            fitted, images, moves = best[1].refitted(fitted), images[-1:], moves[-1:]
            fill = best[1].filled.y[missing] / np.tile(scale, (ends[-1], 1))[missing]
            best = np.inf, best[1]
            continue
        images.append(simulated[missing])
        moves.append(images[-1] - fill)
        best = error, filled_with(images[-1])
        if np.sqrt(np.mean(moves[-1] ** 2)) < _SETTLED * error + 1e-10:
            break
        changes = [np.diff(each[-_MEMORY:], axis=0).T for each in (moves, images)]
        fill = images[-1] - changes[1] @ np.linalg.lstsq(changes[0], moves[-1], 1e-6)[0]
        fitted = filled_with(fill).refitted(fitted)
    return best[1]
