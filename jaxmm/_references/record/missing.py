"""Missing outputs, by expectation-maximization (Isaksson, 1993).

The Fourier transform needs every sample, so a missing one is filled with the model's
own simulation, and the model is fitted again. At the fixed point those samples have no
error and no slope in it: the fit is that of the others alone. Anderson's acceleration
gets there in a few steps even if a long stretch is missing.
"""

import contextlib

import numpy as np

from ..._core.errors import ReductionError
from ..._plants.record import with_runs
from .excitation import most_states
from .fitter import Fitter, RecordModel
from .simulation import simulate

# The fill has settled once it moves by this share of the error on the other samples.
# Less would cost steps, and change the model by much less than its noise does.
_SETTLED = 0.01
# The most steps at one order, the earlier ones that each draws on, and the most times
# that the order is chosen anew, as a better fill uncovers weaker modes.
_STEPS, _MEMORY, _ROUNDS = 30, 6, 3
# The orders that give a first fill, and the most steps at each.
_FIRST_ORDERS, _ROUGH_STEPS = (1, 2, 4), 8
# A higher order must lower the squared error to this share, or its fill is not taken: a
# needless mode would add a transient that no sample sees, and later fits would keep it.
_BETTER = 0.9


def completed(fitter: Fitter) -> Fitter:
    """The fitter, with each missing sample filled by its own reference."""
    if not any(np.isnan(run.y).any() for run in fitter.record.runs):
        return fitter
    # A high order would follow the straight lines of the first fill, and keep to them.
    missing = np.isnan(fitter.record.y)
    least = np.inf
    for order in _FIRST_ORDERS if np.any(missing[1:] & missing[:-1]) else ():
        if order <= most_states(fitter.record) // 2:
            with contextlib.suppress(ReductionError):
                start = fitter.model(order, quick=True)
                trial, error = _settled(fitter, start, _ROUGH_STEPS)
                if error**2 + 1e-12 < _BETTER * least:
                    fitter, least = trial, error**2 + 1e-12
    for _ in range(_ROUNDS):
        order = fitter.reference.model.order
        fitter = _settled(fitter, fitter.reference, _STEPS)[0]
        if fitter.reference.model.order == order:
            break
    return fitter


def _settled(fitter: Fitter, fitted: RecordModel, steps: int) -> tuple[Fitter, float]:
    """The fitter with the fill that models like `fitted` converge to; their error."""
    record, measured = fitter.record, fitter.record.y
    missing, ends = np.isnan(measured), np.cumsum([len(run.u) for run in record.runs])
    scale = np.broadcast_to(fitter.output_scale, measured.shape)

    def filled_with(values: np.ndarray) -> Fitter:
        y = measured.copy()
        y[missing] = values * scale[missing]
        pairs = zip(record.runs, np.split(y, ends[:-1]), strict=True)
        filled = with_runs(record, [run._replace(y=part) for run, part in pairs])
        return fitter.of(record, filled)

    fill, images, moves = (fitter.filled.y / scale)[missing], [], []
    least, best = np.inf, (fill, fitted)
    for _ in range(steps):
        simulated = np.concatenate(simulate(fitted.model, record, fitter.hold)) / scale
        error = np.sqrt(np.mean((measured / scale - simulated)[~missing] ** 2))
        if error > 1.05 * least and len(images) > 1:  # the extrapolation overshot
            (fill, fitted), images, moves = best, [], []
        else:
            images.append(simulated[missing])
            moves.append(images[-1] - fill)
            if error < 1.05 * least:
                least, best = min(error, least), (images[-1], fitted)
            if np.sqrt(np.mean(moves[-1] ** 2)) < _SETTLED * error + 1e-10:
                break
            slopes, bases = (np.diff(x[-_MEMORY:], axis=0).T for x in (moves, images))
            fill = images[-1] - bases @ np.linalg.lstsq(slopes, moves[-1], 1e-6)[0]
        fitted = filled_with(fill).refitted(fitted)
    return filled_with(best[0]), float(least)
