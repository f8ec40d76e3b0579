"""Whether nonlinearity is what keeps a linear model from fitting a record better.

To first order, a weak nonlinearity adds powers of the input or of the output, either at
the plant's input or at its output: these are the Hammerstein, Lur'e and Wiener forms.
The residual is regressed on such terms in some parts of the record, and predicted in
the others, which fails for noise.
"""

import numpy as np

from ..._core.discretization import convolved
from ..._core.errors import NONLINEAR_REMEDY
from ..._plants.record import Run, centred
from ..validation import summary
from .fitter import Fitter
from .signals import resampled

# A residual under this share of the output is not worth a nonlinear model.
_NEGLIGIBLE = 0.01
# The share of the residual's variance that the terms must predict. With less, a
# nonlinear model would gain little, and chance would pass on short records.
_LEAST_PREDICTED = 0.25
# The samples that are tested. More would add time, and fewer leave too much to chance.
_LEAST_SAMPLES, _MOST_SAMPLES = 200, 2**13
# The record is cut into stretches, which the folds take in turn. Longer ones would make
# the polynomials extrapolate, and shorter ones would let them follow slow noise.
_STRETCHES, _FOLDS = 16, 4
# Combinations of terms that are this much weaker than the strongest are left out, as a
# few samples of a transient would decide their weights.
_WEAK = 1e-2


def nonlinearity_notes(fitter: Fitter) -> list[str]:
    """A note if nonlinear terms predict much of the best linear model's residual.

    The output with the worst fit is tested, with the input that moves it most.
    """
    errors = np.nan_to_num(1 - summary(fitter.record, fitter.simulated).fit / 100)
    output = int(np.argmax(errors))
    if errors[output] < _NEGLIGIBLE or fitter.record.samples < _LEAST_SAMPLES:
        return []
    runs = _tested_runs(fitter, output)
    longest = max(len(run.u) for run in runs)
    steps = fitter.step_responses(fitter.reference.model, longest)[:, :, output]
    pulses = np.diff(steps, axis=1, prepend=0.0)
    source = int(np.argmax(np.linalg.norm(pulses, axis=1)))
    terms = np.concatenate(
        [_terms(run.u[:, source], run.y[:, 0], pulses[source]) for run in runs]
    )
    residual = np.concatenate([run.y[:, 1] for run in runs])
    linear = min(_unpredicted(terms[:, 0], residual), np.sum(residual**2))
    left = _unpredicted(terms.reshape(len(terms), -1), residual)
    if not left < (1 - _LEAST_PREDICTED) * linear:
        return []
    return [
        f"The plant seems nonlinear: the best linear model is {errors[output]:.0%} "
        f"off, and squares and cubes of the signals predict {1 - left / linear:.0%} of "
        f"that error's variance. {NONLINEAR_REMEDY}"
    ]


def _tested_runs(fitter: Fitter, output: int) -> list[Run]:
    """Even, scaled runs whose two outputs are a simulated one and its residual."""
    runs, room = [], _MOST_SAMPLES
    for (u, y, times), simulated in zip(
        fitter.record.runs, fitter.simulated, strict=True
    ):
        both = np.stack([simulated, np.nan_to_num(y - simulated)], axis=-1)[:, output]
        run = Run(u / fitter.input_scale, both / fitter.output_scale[output], times)
        runs.append(resampled(run, fitter.step, fitter.hold).cut(slice(room)))
        if not (room := room - len(runs[-1].u)):
            break
    return runs


def _terms(u: np.ndarray, y: np.ndarray, pulse: np.ndarray) -> np.ndarray:
    """For each sample and each power from 1 to 3, the terms of that power."""
    signals = centred(np.column_stack([u, y]))
    powers = centred(signals[:, None] ** np.array([[1], [2], [3]]))
    # As the outputs of a system whose input is the pulse response, all share one FFT.
    through = convolved(powers.reshape(len(u), -1, 1), pulse[: len(u), None])
    return np.concatenate([powers, centred(through).reshape(powers.shape)], axis=2)


def _unpredicted(terms: np.ndarray, residual: np.ndarray) -> float:
    """The sum of squares that cross-validated least squares leaves of the residual."""
    terms, left = np.column_stack([terms, np.ones(len(terms))]), 0.0
    folds = np.arange(len(terms)) * _STRETCHES // len(terms) % _FOLDS
    for rows in folds == np.arange(_FOLDS)[:, None]:
        weights = np.linalg.lstsq(terms[~rows], residual[~rows], rcond=_WEAK)[0]
        left += np.sum((residual[rows] - terms[rows] @ weights) ** 2)
    return float(left)
