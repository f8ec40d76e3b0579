"""The stability and H2 error of one set of points: the general route of `sweep`.

The model is the Petrov–Galerkin projection, or that of a method's own moments, and its
error comes from Gramians, or from an objective. All of it is differentiable, and is the
inner loop of `optimize`.
"""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import all_finite
from ..._core.factored import Factored, factor
from ..._core.h2 import model_error
from ..._core.moments import realize
from ..._core.points import Points
from ..._core.statespace import StateSpace
from ..._core.status import Status
from ..._methods.bound import BoundMethod, MomentFunction
from ..._numerics.linalg import solve
from ..._objectives.gain import gain_score
from ..._objectives.objective import BoundObjective, ModelScore
from ..._references.reference import comparable

# The factor on a gain's squared excess over its ceiling: 5% more doubles the error.
_STIFFNESS = 400.0


class Score(NamedTuple):
    """The verdict on a set. `uncertain` asks for a more careful route."""

    error: Float[Array, "*sets"]
    status: Int[Array, "*sets"]
    uncertain: Bool[Array, "*sets"]


class Scorer(eqx.Module):
    """Scores sets against a plant, by its exact moments or by those of `moments`.

    Attributes:
        objective: The error of a stable model, if not the H2 error.
        ceiling: A model's gain, which raises its error steeply where it passes 1.
    """

    plant: Factored
    moments: MomentFunction | None = None
    objective: ModelScore | None = None
    ceiling: ModelScore | None = None

    def _model(self, points: Points) -> tuple[StateSpace, Array, Array]:
        """The model, whether its data are finite, and whether it is more than noise."""
        if self.moments is None:
            model, reliable = self.plant.resolvent.project(points)
            return model, all_finite(points), reliable
        moments = self.moments(points)
        matrix = jax.lax.stop_gradient(moments.two_sided)
        matrix /= jnp.linalg.norm(matrix, axis=0, keepdims=True)
        matrix /= jnp.linalg.norm(matrix, axis=1, keepdims=True)
        # One step of inverse iteration gives the condition number's magnitude.
        probe = np.random.default_rng(0).normal(size=len(matrix))
        condition = jnp.linalg.norm(solve(matrix, probe))
        model = realize(moments)
        comparable(self.plant.system, model)
        return model, all_finite(moments), condition < 1e12

    def __call__(self, points: Points) -> Score:
        return _score(self, points)


@eqx.filter_jit
def _score(scorer: Scorer, points: Points) -> Score:
    model, finite, reliable = scorer._model(points)
    finite &= scorer.plant.series.stable
    error = model_error(scorer.plant.series, model, finite & reliable)
    status = jnp.where(jnp.isfinite(error), Status.OK, Status.UNSTABLE)
    if scorer.objective is not None:
        stable, unscored = jnp.isfinite(error), lambda *_: jnp.full((), jnp.inf)
        error = jax.lax.cond(stable, _in_objective, unscored, scorer, model)
        finite &= jnp.isfinite(error) | ~stable
        error = jnp.where(finite, error, jnp.inf)
    status = jnp.where(reliable, status, Status.ILL_CONDITIONED)
    status = jnp.where(finite, status, Status.INVALID).astype(jnp.int8)
    return Score(error, status, jnp.zeros((), bool))


def _in_objective(scorer: Scorer, model: StateSpace) -> Array:
    error = cast(ModelScore, scorer.objective)(model)
    if scorer.ceiling is None:
        return error
    return error * (1 + _STIFFNESS * jnp.maximum(scorer.ceiling(model) - 1, 0) ** 2)


def scorer_of(
    method: BoundMethod, objective: BoundObjective, like: Points, guarded: bool = False
) -> Scorer:
    """The scorer for sets that are shaped `like` this one.

    If `guarded`, it steers a descent away from models whose gain is too high.
    """
    plant = objective.reference.factored(factor)
    return scorer_for(
        plant, method.moment_function(like), objective, like.order, guarded
    )


def scorer_for(
    plant: Factored,
    moments: MomentFunction | None,
    objective: BoundObjective,
    order: int,
    guarded: bool,
) -> Scorer:
    """`scorer_of`, for a factored reference and a function that gives the moments."""
    ceiling = None
    if guarded and objective.ignores_gain:
        ceiling = gain_score(objective.reference)
    return Scorer(plant, moments, objective.score(order), ceiling)


def one_set(sets: Points) -> Points:
    """The shapes of one set of a batch, with no values."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), sets)
