"""The operating point: levels for which y0 + model(u − u0) follows the record.

Any point on the model's steady-state line gives the same response in the end. The one
at which the plant rested before the record gives it from the start.
"""

import numpy as np

from ..._core.discretization import Hold
from ..._core.metadata import Metadata
from ..._core.statespace import StateSpace
from ..._plants.record import Record, centred, deviations
from .simulation import from_rest
from .steps import has_few_moves, rest_levels

# A less likely level must lower the squared error by this factor. Less would trade the
# level that the user set for one that fits the noise.
_CLEARLY = 1.1
# The same before a step, where another level could also make up for a missing state.
_AGAINST_REST = 3.0
# The samples that are simulated. More would add time, and next to no accuracy.
_MOST_SAMPLES = 100_000


def operating_point(model: StateSpace, record: Record, hold: Hold) -> Metadata:
    """The levels in the record's first experiment."""
    if record.period:
        return Metadata(u0=record.u.mean(axis=0), y0=np.nanmean(record.y, axis=0))
    run = record.runs[0].cut(slice(_MOST_SAMPLES))
    u, y, mean = run.u, run.y, run.u.mean(axis=0)
    scale = deviations([each.y for each in record.runs])

    def response(inputs: np.ndarray) -> np.ndarray:
        return from_rest(model, run._replace(u=inputs), record.dt, hold)

    base = y - response(u - mean)
    steps = np.stack([response(0 * u + row) for row in np.eye(len(mean))], axis=2)

    def offsets(level: np.ndarray) -> np.ndarray:
        return base + steps @ (level - mean)

    def cost(level: np.ndarray) -> float:
        return float(np.nansum((centred(offsets(level)) / scale) ** 2)) + 1e-20 * len(u)

    u0, *others = rest_levels(run, record.u0)
    if others:
        low, high, known = u.min(axis=0), u.max(axis=0), ~np.isnan(y)
        slopes = centred(np.where(known[..., None], steps, np.nan)) / scale[:, None]
        shift = np.linalg.lstsq(slopes[known], (centred(base) / scale)[known])[0]
        fitted = np.clip(mean - shift, 2 * low - high, 2 * high - low)
        usual = min([(low + high) / 2, mean, 0 * mean, u0, *others], key=cost)
        is_step = has_few_moves(u)
        factor = _AGAINST_REST if is_step else _CLEARLY
        if not is_step or factor * cost(usual) < cost(u0):
            u0 = usual
        if factor * cost(fitted) < cost(u0):
            u0 = fitted
    errors = offsets(u0)
    # A record that does not start at rest shows its offset once the transient is over.
    transient = deviations([errors]) > 1.5 * deviations([errors[len(u) // 2 :]])
    errors[: len(u) // 2, transient] = np.nan
    return Metadata(u0=u0 + 0.0, y0=np.nanmean(errors, axis=0))
