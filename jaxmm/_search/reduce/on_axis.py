"""The best points on the imaginary axis: a sweep of starts, then descent.

The paper's experiments need such points. No optimality condition gives them, as one
does off the axis, so sets are drawn near the poles of the H2-optimal model.
"""

import jax
import numpy as np
import optax

from ..._core.arrays import AnyArray
from ..._core.errors import ReductionError
from ..._core.points import Points
from ..._core.statespace import StateSpace
from ..optimize.chart import make_chart, spread
from ..optimize.stepping import descend_points
from ..sweep.by_projection import Scorer
from ..sweep.random_sets import axis_points, natural_band
from ..sweep.sweep import best_sets, score_sets

# Sets drawn, how many of the best descend, and their steps. Most sets are unstable and
# the rest lead to many local minima, so more of each lower the error, and cost time.
_SETS, _FINALISTS, _STEPS = 2048, 6, 300


def _frequencies(
    plant: StateSpace, optimum: StateSpace, rng: np.random.Generator
) -> np.ndarray:
    """One frequency for each state of `optimum`, in many sets.

    Most lie within a few bandwidths of the poles of the H2-optimal model, since data
    from there pin those poles down; the others are spread over the whole band.
    """
    poles = np.asarray(optimum.poles())
    if plant.dt is not None:
        poles = np.log(np.where(poles == 0, 1e-8, poles)) / plant.dt
    shape = _SETS, len(poles)
    width = -np.real(poles) / np.abs(poles) * rng.uniform(0.5, 3, (_SETS, 1))
    near = np.abs(poles) * np.exp(np.minimum(width, 1.5) * rng.normal(size=shape))
    low, high = natural_band(plant, len(poles))
    anywhere = np.exp(rng.uniform(np.log(low), np.log(high), shape))
    strays = rng.random(shape) < rng.random((_SETS, 1)) ** 2
    if plant.dt is not None:
        strays |= near * plant.dt >= np.pi
    chosen = rng.permuted(np.where(strays, anywhere, near), axis=1)
    return chosen[:, len(poles) % 2 :]


def best_axis_points(
    scorer: Scorer, optimum: StateSpace, separation: float | None, seed: int
) -> tuple[Points, AnyArray]:
    """Points on the axis, `separation` apart, for a model near `optimum`, and the
    history of their descent."""
    plant = scorer.plant.system
    frequencies = _frequencies(plant, optimum, np.random.default_rng(seed))
    if separation is not None:
        apart = jax.jit(jax.vmap(spread, in_axes=(0, None)))
        frequencies = np.array(apart(frequencies, separation))
    sets = axis_points(frequencies, optimum.order % 2 == 1, plant.dt)
    errors = score_sets(scorer, sets).error
    if not (finalists := best_sets(errors, _FINALISTS)):
        raise ReductionError(
            f"None of {_SETS} sets on the imaginary axis gives a stable model of order "
            f"{optimum.order}. Try another order or a longer experiment, or leave the "
            "points free."
        )
    # Steps are relative, and must be small beside the width of a resonance.
    poles = np.asarray(optimum.poles())
    damping = 0.05 if plant.dt else np.median(np.abs(np.real(poles) / np.abs(poles)))
    rate = optax.cosine_decay_schedule(float(np.clip(damping / 4, 1e-3, 5e-2)), _STEPS)
    optimizer, least = optax.adam(rate), float(errors.min())
    charts = (make_chart(scorer, sets[i], True, separation) for i in finalists)
    ends = [descend_points(scorer, chart, least, optimizer, _STEPS) for chart in charts]
    points, _, history = min(ends, key=lambda end: float(end[1]))
    return points, history
