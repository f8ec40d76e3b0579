"""The best points on the imaginary axis: a sweep of starts, then descent.

The paper's experiments need such points. No optimality condition gives them, as one
does off the axis, so sets are drawn near the poles of the H2-optimal model: data from
within a few bandwidths of a pole pin it down.
"""

import numpy as np
import optax

from ..._core.algebra import bilinear_transform
from ..._core.arrays import AnyArray
from ..._core.errors import ReductionError
from ..._core.points import Points
from ..._core.statespace import StateSpace
from ..optimize.chart import make_charts, origin_shapes
from ..optimize.rules import as_rule
from ..optimize.stepping import descend
from ..sweep.by_projection import Scorer
from ..sweep.random_sets import guided_sampler
from ..sweep.sweep import best_sets, score_sets

# Sets drawn, how many of the best descend, and their steps. Most sets are unstable and
# the rest lead to many local minima, so more of each lower the error, and cost time.
_SETS, _FINALISTS, _STEPS = 2048, 6, 300


def best_axis_points(
    scorer: Scorer, optimum: StateSpace, separation: float | None, seed: int
) -> tuple[Points, AnyArray]:
    """Points on the axis, `separation` apart, for a model near `optimum`, and the
    history of their descent."""
    plant, guides = scorer.plant.system, [bilinear_transform(optimum)]
    sample = guided_sampler(plant, optimum.order, None, separation or 0.0, guides)
    sets = Points(*sample(seed, range(_SETS)))  # pyright: ignore[reportArgumentType]
    errors, end = score_sets(scorer, sets).error, None
    if finalists := best_sets(errors, _FINALISTS):
        # Steps are relative, and must be small beside the width of a resonance.
        poles = np.asarray(optimum.poles())
        damping = 0.05 if plant.dt else np.median(-np.real(poles) / np.abs(poles))
        rate = float(np.clip(damping / 4, 1e-3, 5e-2))
        optimizer = optax.adam(optax.cosine_decay_schedule(rate, _STEPS))
        charts = make_charts(scorer, sets[np.array(finalists)], True, separation)
        rule = as_rule(optimizer, origin_shapes(charts))
        end, _ = descend(scorer, charts, rule, _STEPS)
    if end is None:
        raise ReductionError(
            f"None of {_SETS} sets on the imaginary axis gives a stable model of order "
            f"{optimum.order}. Try another order or a longer experiment, or leave the "
            "points free."
        )
    return end.points, end.history
