"""From a good model to the nearest that is best in a user's own loss.

A loss is one number, with no residuals for `_fitting` to work on, so SciPy's BFGS
descends on it. Where A + Aᵀ + CᵀC = 0, so it is for C + X and A − CᵀX − XᵀX/2: every
model of this chart is stable. X and the change in B are scaled to be orthonormal in the
H2 norm, which is near enough to most losses for BFGS to learn the rest.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array

from ..._core.algebra import from_bilinear, schur_form
from ..._core.arrays import AnyArray
from ..._core.balancing import balance
from ..._core.errors import InputError
from ..._core.h2 import host_error
from ..._core.statespace import StateSpace
from ..._objectives.loss import OwnLoss
from ..._objectives.match import Match
from ..._objectives.objective import ModelScore
from ..problem import Candidate, Problem

# Steps from one centre of the chart, and the centres, at most.
_STEPS, _CENTRES = 100, 6


class _Chart(NamedTuple):
    """An output-normal model in continuous time, transposed if it has more outputs."""

    like: StateSpace
    A: AnyArray
    B: AnyArray
    C: AnyArray
    hankel: AnyArray
    unit: AnyArray  # the H2 norm of a step of length 1


def _chart(model: StateSpace, unit: float) -> _Chart | None:
    A, B, C, hankel = balance(schur_form(model, continuous=True))
    if len(A) < model.order:
        return None
    A, B, C = (A.T, C.T, B.T) if model.outputs > model.inputs else (A, B, C)
    root = np.sqrt(hankel)
    matrices = root[:, None] * A / root, root[:, None] * B, C / root
    return _Chart(model, *matrices, hankel, np.asarray(unit))


def _model(chart: _Chart, step: Array, match: Match | None) -> StateSpace:
    like, A, B, C, hankel, unit = chart
    X, change = jnp.split(unit * step, [C.size])
    X, B = X.reshape(C.shape) / hankel, B + change.reshape(B.shape)
    A, C = A - C.T @ X - X.T @ X / 2, C + X
    matrices = (A.T, C.T, B.T) if like.outputs > like.inputs else (A, B, C)
    model = from_bilinear(*matrices, like)
    return model if match is None else match.nearest(model)


def descend_on_loss(problem: Problem, start: Candidate) -> Candidate:
    """The model of least loss near `start`. It keeps D, and goes on meeting `match`."""
    loss, model = cast(OwnLoss, problem.objective), start.model
    history = [loss.error(model)]

    def report(least: float) -> None:
        history.append(least)
        problem.count_round()

    # Steps are scaled to about the H2 norm of the start's own error.
    if problem.reference.samples is None:
        plant, distance = (
            problem.reference.stable,
            host_error(problem.reference.stable, model),
        )
    else:
        plant, distance = model, start.error
    distance = max(distance, 1e-10) * schur_form(plant, continuous=True).norm()
    match = problem.match if problem.match and problem.match.taylor else None
    model = _descend(loss.score(model.order), model, distance, match, report)
    return Candidate(model, loss.error(model), history)


def _descend(
    loss: ModelScore,
    start: StateSpace,
    distance: float,
    match: Match | None,
    report: Callable[[float], None],
) -> StateSpace:
    """BFGS from one centre of the chart after another."""

    @eqx.filter_jit
    def evaluate(loss: ModelScore, chart: _Chart, step: AnyArray) -> tuple:
        def value(step: Array) -> tuple[Array, StateSpace]:
            return loss(model := _model(chart, step, match)), model

        return jax.value_and_grad(value, has_aux=True)(step)

    best, least = start, np.inf
    for centre in range(_CENTRES):
        if start.order == 0 or (chart := _chart(best, 0.1 * distance)) is None:
            break
        origin = np.zeros(chart.B.size + chart.C.size)
        (before, _), slope = jax.device_get(evaluate(loss, chart, origin))
        if not (np.isfinite(before) and np.isfinite(slope).all()):
            if centre or before == 0:
                break
            raise InputError(
                f"The loss is {before:g} at the model of least H2 error, and has no "
                "finite gradient there. Make it finite and differentiable: look for a "
                "division by zero, or a root or a norm of zero."
            )
        least, scale = min(least, float(before)), abs(float(before)) or 1.0

        def scaled(
            step: np.ndarray, chart: _Chart = chart, scale: float = scale
        ) -> tuple:
            nonlocal best, least
            (value, model), slope = evaluate(loss, chart, step)
            if not np.isfinite(np.append(value, slope)).all():
                return np.inf, np.zeros_like(step)
            if value < least and model.is_stable():
                best, least = model, float(value)
            return float(value) / scale, np.asarray(slope) / scale

        options = dict(maxiter=_STEPS, gtol=1e-7)
        scipy.optimize.minimize(
            scaled, origin, jac=True, method="BFGS", options=options
        )
        report(least)
        if before - least <= 1e-4 * scale:
            break
    return best
