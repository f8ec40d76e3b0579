"""From a fitted model to the nearest passive one.

First the poles move, under a penalty that stiffens. Then cutting planes on B and D meet
the conditions exactly, and the Hamiltonian test proves it.
"""

import dataclasses
from collections.abc import Sequence
from typing import cast

import numpy as np

from ..._core.errors import ReductionError
from ..._core.statespace import StateSpace, replace
from ..._fitting.circle import Circle
from ..._fitting.criterion import Ceiling, PowerNorm
from ..._fitting.levenberg_marquardt import descend
from ..._fitting.regression import Problem, Solution
from ..._objectives.measure import response
from ..._objectives.passivity import ROUNDING, Condition

# A positive real part is asked for as a disc in the right half-plane that touches the
# axis, of this many times the peak gain. A larger one would cost digits.
_DISC = 1e5
# What a frequency that fails weighs in each round, against one sample, and their steps.
_WEIGHTS, _STEPS = (1.0, 10.0, 100.0, 100.0), 15
# The planes stand this share of the error inside the conditions, so that few are
# needed.
_MARGIN, _MOST_CUTS = 0.01, 80


def _radius(condition: Condition) -> float:
    return 1.0 if condition.bounded else _DISC * condition.size


def ceilings_of(
    conditions: Sequence[Condition],
    circle: Circle,
    gain: float,
    stiffness: float = 100.0,
) -> tuple[Ceiling, ...]:
    """The conditions for a fit, with `stiffness` on each one's squared excess."""
    return tuple(
        circle.ceiling(_radius(x), gain, 0.0 if x.bounded else _radius(x))._replace(
            stiffness=stiffness * (_radius(x) / x.size) ** 2
        )
        for x in conditions
    )


def _is_passive(conditions: Sequence[Condition], model: StateSpace) -> bool:
    return all(x.summits(model, True)[1].max() <= -1e-13 for x in conditions)


def nudged(
    conditions: Sequence[Condition], model: StateSpace, most: float = ROUNDING / 2
) -> StateSpace | None:
    """The model if it is passive, once an excess of at `most` has been taken out."""
    if _is_passive(conditions, model):
        return model
    C, D = np.asarray(model.C), np.asarray(model.D)
    for condition in conditions:
        if (excess := condition.summits(model, True)[1].max()) > most:
            return None
        step = max(excess, 0) * 1.01 + 2e-12
        if condition.bounded:
            C, D = C * (1 - step), D * (1 - step)
        else:
            D = D + step * condition.size * np.eye(len(D))
    model = replace(model, C=C, D=D)
    return model if _is_passive(conditions, model) else None


def made_passive(
    conditions: Sequence[Condition],
    circle: Circle,
    problem: Problem,
    solution: Solution,
    gain: float,
) -> StateSpace:
    """The passive model near a solution of the problem."""
    if (model := nudged(conditions, circle.model(solution, gain))) is not None:
        return model
    norm, samples = cast(PowerNorm, problem.criterion), problem.samples
    plain, watched = PowerNorm(), np.zeros(0, complex)
    others = norm.ceilings[: len(norm.ceilings) - len(conditions)]
    for weight in _WEIGHTS:
        model = circle.model(solution, gain)
        failing = [
            at[excess > -1e-3]
            for at, excess in (x.summits(model, False) for x in conditions)
        ]
        watched = np.append(watched, circle.points(np.concatenate(failing)))
        share = plain.cost(samples, solution) / samples.energy
        stiffness = weight / (share * len(samples.blocks[0].z) * samples.outputs)
        ceilings = others + ceilings_of(
            conditions, circle, gain, max(stiffness, 100 * weight)
        )
        stiff = dataclasses.replace(norm, ceilings=ceilings, watched=watched)
        solution = descend(problem._replace(criterion=stiff), solution, _STEPS, 1e-3)

    error = min(float(np.sqrt(plain.cost(samples, solution) / samples.energy)), 0.1)
    # A margin may leave no room, where D is kept or the model is matched.
    for margin in (_MARGIN * error, _MARGIN**2 * error, 0.0):
        model, excess = _cut(conditions, circle, problem, solution, gain, margin)
        # Unless it spoils a match, the last of the excess is scaled or shifted away.
        most = ROUNDING / 2 if problem.exact else _MARGIN**2 * error + ROUNDING / 2
        if excess <= most and (passive := nudged(conditions, model, most)) is not None:
            return passive
    raise ReductionError(
        f"No passive model of order {solution.pair.order} was found. Try another order"
        + (
            ", or leave out match, whose values may not be passive."
            if problem.exact
            else "."
        )
    )


def _cut(
    conditions: Sequence[Condition],
    circle: Circle,
    problem: Problem,
    solution: Solution,
    gain: float,
    margin: float,
) -> tuple[StateSpace, float]:
    """The model of least excess that cutting planes reach, and that excess."""
    from ..._fitting.cuts import Cuts  # with SciPy's optimize, which is slow to import

    cuts = Cuts(problem, solution, cast(PowerNorm, problem.criterion).power > 2)
    ceilings, best = ceilings_of(conditions, circle, gain), None
    for count in range(_MOST_CUTS):
        model = circle.model(cuts.solution, gain)
        found = [x.summits(model, False) for x in conditions]
        if max(excess.max() for _, excess in found) <= ROUNDING / 2:
            found = [x.summits(model, True) for x in conditions]
        worst = max(excess.max() for _, excess in found)
        best = (model, worst) if best is None or count == 1 or worst < best[1] else best
        if count and worst <= ROUNDING / 2:
            break
        for condition, ceiling, (at, _) in zip(
            conditions, ceilings, found, strict=True
        ):
            margins = margin * _margins(condition, circle, problem, model, at)
            cuts.add(
                ceiling,
                circle.points(at),
                margins * condition.size / _radius(condition),
            )
        if not cuts.solve():
            break
    return cast(tuple[StateSpace, float], best)


def _margins(
    condition: Condition,
    circle: Circle,
    problem: Problem,
    model: StateSpace,
    at: np.ndarray,
) -> np.ndarray:
    """The share of the margin that fits at each frequency. There is none to be had at a
    matched one, nor at infinity if D is kept."""
    shares, finite = np.ones(len(at)), np.isfinite(at)
    if not (circle.free or condition.bounded):
        sizes = np.linalg.norm(response(model, at[finite], False), axis=(1, 2))
        shares[finite] = np.minimum(sizes / condition.size, 1) ** 2
    shares[~finite] = circle.free
    if problem.exact is not None:
        gaps = np.abs(circle.points(at)[:, None] - problem.exact.z).min(axis=1)
        shares *= np.minimum(gaps, 1) ** 2
    return shares
