"""The replay: what the user gets, run on a record's own inputs at their true times.

A fit may lean on what is no part of its model: an offset that cancels a gain, or an
initial state that stands in for the response to a step. So the model is run again with
its delay and its operating point, in the time domain, which the search did not use.

A record may also bear two readings that fit it alike. Its samples cannot show the
difference between their models, so that is measured on their responses to a step.
So is the uncertainty of slow modes, which a busy input hardly excites: under noise that
wanders, their gains can be far off at no cost in the fit.
"""

from typing import NamedTuple

import numpy as np

from ..._core.discretization import Hold
from ..._core.metadata import Metadata
from ..._core.statespace import StateSpace
from ..._plants.record import Record, Run, with_runs
from ..validation import summary
from .delay import delayed
from .fitter import Fitter
from .rest import has_few_moves, is_steplike, starts_at_rest
from .signals import clock
from .simulation import from_rest, simulate
from .slow_modes import SLOW, TrendRegression

# The most samples of a step response by which two models are compared.
_STEP_SAMPLES = 10_000


class Rival(NamedTuple):
    """Another reading of a record, which fits it as well as the one that is taken."""

    fitter: Fitter
    note: str  # what each reading is, and how the user can settle it


class Replay(NamedTuple):
    """Relative errors on a whole record, from two kinds of start."""

    free: float  # from the initial states and offsets that suit each experiment best
    # From the operating point; None unless the gains rely on the plant's rest there.
    from_rest: float | None


def replay(
    model: StateSpace, record: Record, hold: Hold, delay: float, point: Metadata
) -> Replay:
    """The errors of a model that is followed by a delay, about an operating point."""
    if record.period:
        late = delayed(record, delay)
        return Replay(summary(late, simulate(model, late, hold)).error, None)
    forced = [
        from_rest(model, run._replace(u=run.u - point.u0), record.dt, hold, delay)
        for run in record.runs
    ]
    # The input before a record is unknown, and acts until the delay has passed.
    firsts = [np.sum(clock(run, record.dt or 1.0) < delay) for run in record.runs]
    left = [
        Run(0 * run.u, run.y - y, run.times).cut(slice(min(first, len(y) - 2), None))
        for run, y, first in zip(record.runs, forced, firsts, strict=True)
    ]
    outputs = []
    for run, y, free in zip(
        record.runs, forced, simulate(model, with_runs(record, left), hold), strict=True
    ):
        unknown = run.y[: len(y) - len(free)]
        outputs.append(np.vstack([unknown, y[len(unknown) :] + free]))
    error = summary(record, outputs).error
    if not (starts_at_rest(record) or has_few_moves(record.runs[0].u)):
        return Replay(error, None)
    outputs[0] = point.y0 + forced[0]
    return Replay(error, summary(record, outputs).error)


def difference(model: StateSpace, other: StateSpace, fitter: Fitter) -> float:
    """How far apart the step responses of two models are over the length of a record,
    as a share of the larger. Each channel counts as it does in the record."""
    length = min(fitter.longest, _STEP_SAMPLES)
    first, second = (fitter.step_responses(each, length) for each in (model, other))
    size = max(np.linalg.norm(first), np.linalg.norm(second))
    return float(np.linalg.norm(first - second) / size) if size else 0.0


def step_uncertainty(model: StateSpace, fitter: Fitter) -> float:
    """The standard error that slow modes give to a model's step response, measured as
    a `difference` is. It is zero if the record is itself such a response."""
    record, poles = fitter.record, fitter.rates(model)
    poles = poles[(np.abs(poles) * fitter.longest < SLOW) & (np.imag(poles) >= 0)]
    if not len(poles) or record.period or is_steplike(record):
        return 0.0
    pairs = zip(record.runs, simulate(model, record, fitter.hold), strict=True)
    errors = [Run(run.u, run.y - y, clock(run, fitter.step)) for run, y in pairs]
    errors = fitter.scaled(errors)
    variance = sum(
        TrendRegression(errors, output, steplike=False).step_variance(poles)
        for output in range(record.outputs)
    )
    steps = fitter.step_responses(model, fitter.longest)
    size = np.sum(steps**2) / fitter.longest
    return float(np.sqrt(variance / size)) if size else 0.0
