"""Noisy experiments at points that were chosen for them: the run that gives the model,
its error bars, and what repeats of it would give."""

from typing import cast

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from .._core.families import model_at
from .._core.moments import Moments
from .._core.noise import further_keys
from .._core.points import Points, is_one_sided
from .._methods.two_sided import error_bars, rehearsed
from .problem import Candidate, NoPointsError, Problem
from .result import percent

# The repeats whose errors are reported. Each is computed on the host.
_REPEATS = 200
# The runs on the plant after which an unstable model is taken for the points' fault.
_RUNS = 8
# A larger share of unstable repeats is worth a note.
_NOTABLE = 0.02


def measured_candidate(
    problem: Problem, points: Points, history: ArrayLike
) -> Candidate:
    """The model of the method's own draw of the noise or, if that is unstable, of the
    first repeat that is not.

    Raises:
        NoPointsError: If none of a few is.
    """
    method, key = problem.method, cast(Array, problem.method.key)
    for run in range(_RUNS):  # noqa: B007
        if (model := model_at(moments := method.moments(points), points)).is_stable():
            break
        method = problem.method.redrawn(further_keys(key, "runs", run))
    else:
        raise NoPointsError(
            f"At the best points found for order {points.order}, the noise made the "
            f"model unstable in each of {_RUNS} runs of the experiments. Try a lower "
            "order, a longer window or less noise."
        )
    draws = rehearsed(problem.method, points)
    repeats = np.array([_error(problem, points, draws, k) for k in range(_REPEATS)])
    return Candidate(
        model=model,
        error=problem.objective.error(model),
        history=history,
        points=points,
        notes=_notes(run, np.isinf(repeats).mean(), points.order),
        repeats=repeats,
        error_bars=None if is_one_sided(points) else error_bars(moments, draws),
    )


def _notes(failed_runs: int, unstable: float, order: int) -> tuple[str, ...]:
    notes = ()
    if failed_runs:
        notes += (
            "The noise of the given key made the model unstable, so the experiments "
            f"were repeated. This model is from run {failed_runs + 1}.",
        )
    if unstable > _NOTABLE:
        even = "an even order, " if order % 2 else ""
        notes += (
            f"{percent(unstable)} of repeats would give an unstable model, since the "
            f"noise hides one of its poles. Try {even}a lower order or a longer "
            "window.",
        )
    return notes


def _error(problem: Problem, points: Points, draws: Moments, index: int) -> float:
    model = model_at(jax.tree.map(lambda x: x[index], draws), points)
    return problem.objective.error(model) if model.is_stable() else np.inf
