"""The operating point: levels for which y0 + model(u − u0) follows the record.

Any point on the model's steady-state line gives the same response in the end. The one
at which the plant rested before the record gives it from the start.
"""

import numpy as np

from ..._core.discretization import Hold
from ..._core.statespace import StateSpace
from ..._plants.record import Record, Run, centred, deviations
from ..source import OperatingPoint
from .simulation import from_rest
from .steps import has_few_moves, rest_levels

# A less likely level must lower the squared error by this factor. Less would trade the
# level that the user set for one that fits the noise.
_CLEARLY = 1.1
# The samples that are simulated. More would add time, and next to no accuracy.
_MOST_SAMPLES = 100_000


def operating_point(model: StateSpace, record: Record, hold: Hold) -> OperatingPoint:
    """The levels in the record's first experiment."""
    if record.period:
        return OperatingPoint(record.u.mean(axis=0), np.nanmean(record.y, axis=0))
    u, y, times = (x if x is None else x[:_MOST_SAMPLES] for x in record.runs[0])
    run, mean = Run(u, y, times), u.mean(axis=0)
    scale = deviations([each.y for each in record.runs])

    def response(inputs: np.ndarray) -> np.ndarray:
        return from_rest(model, run._replace(u=inputs), record.dt, hold)

    base = y - response(u - mean)
    steps = np.stack([response(0 * u + row) for row in np.eye(len(mean))], axis=2)

    def offsets(level: np.ndarray) -> np.ndarray:
        return base + steps @ (level - mean)

    def cost(level: np.ndarray) -> float:
        return float(np.nansum((centred(offsets(level)) / scale) ** 2)) + 1e-20 * len(u)

    levels = rest_levels(run, record.u0)
    if record.u0 is None and not has_few_moves(u):
        low, high, known = u.min(axis=0), u.max(axis=0), ~np.isnan(y)
        usual = [(low + high) / 2, mean, u[0], 0 * mean]
        slopes = centred(np.where(known[..., None], steps, np.nan)) / scale[:, None]
        shift = np.linalg.lstsq(slopes[known], (centred(base) / scale)[known])[0]
        fitted = np.clip(mean - shift, 2 * low - high, 2 * high - low)
        levels = [min(usual, key=cost), fitted]
    u0 = levels[-1] if _CLEARLY * cost(levels[-1]) < cost(levels[0]) else levels[0]
    errors = offsets(u0)
    # A record that does not start at rest shows its offset once the transient is over.
    transient = deviations([errors]) > 1.5 * deviations([errors[len(u) // 2 :]])
    errors[: len(u) // 2, transient] = np.nan
    return OperatingPoint(np.array(u0), np.nanmean(errors, axis=0))
