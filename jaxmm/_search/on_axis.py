"""The best points on the imaginary axis: a sweep of starts, then descent."""

from typing import Any

import jax
import numpy as np

from .._core.errors import ReductionError
from .._core.points import Points
from .._core.statespace import StateSpace
from .chart import spread
from .optimize import descend_points, make_chart
from .scoring import Scorer
from .sets import axis_points, natural_band
from .sweep import score_sets

_SETS = 2048
_FINALISTS = 6
_STEPS = 300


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
) -> tuple[Points, Any]:
    """Points on the axis, `separation` apart, for a model to rival `optimum`, and the
    history of their descent."""
    import optax

    plant = scorer.plant.system
    frequencies = _frequencies(plant, optimum, np.random.default_rng(seed))
    if separation is not None:
        apart = jax.jit(jax.vmap(spread, in_axes=(0, None)))
        frequencies = np.array(apart(frequencies, separation))
    sets = axis_points(frequencies, optimum.order % 2 == 1, plant.dt)
    errors = score_sets(scorer, sets).error
    finalists = [i for i in np.argsort(errors)[:_FINALISTS] if np.isfinite(errors[i])]
    if not finalists:
        raise ReductionError(
            f"None of {_SETS} sets on the imaginary axis gives a stable model of order "
            f"{optimum.order}. Try another order or a longer experiment, or leave the "
            "points free."
        )
    # Steps are relative, and must be small beside the width of a resonance.
    poles = np.asarray(optimum.poles())
    damping = (
        np.median(np.abs(np.real(poles) / np.abs(poles))) if plant.dt is None else 0.05
    )
    rate = optax.cosine_decay_schedule(float(np.clip(damping / 4, 1e-3, 5e-2)), _STEPS)
    optimizer, least = optax.adam(rate), float(errors.min())
    charts = (make_chart(scorer, sets[i], True, separation) for i in finalists)
    ends = [descend_points(scorer, chart, least, optimizer, _STEPS) for chart in charts]
    points, _, history = min(ends, key=lambda end: end[1])
    return points, history
