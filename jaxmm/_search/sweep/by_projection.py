"""The stability and H2 error of one set of points: the general route of `sweep`.

The model is the Petrov–Galerkin projection, or that of a method's own moments, and its
error comes from Gramians. All of it is differentiable, and is the inner loop of
`optimize`.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import all_finite
from ..._core.factored import Factored
from ..._core.gramians import model_error
from ..._core.moments import realize
from ..._core.points import Points
from ..._core.statespace import StateSpace
from ..._core.status import Status
from ..._methods.source import AbstractSource, MomentFunction
from ..._numerics.linalg import solve


class Score(NamedTuple):
    """The verdict on a set. `uncertain` asks for a more careful route."""

    error: Float[Array, "*sets"]
    status: Int[Array, "*sets"]
    uncertain: Bool[Array, "*sets"]


class Scorer(eqx.Module):
    """Scores sets against a plant, by its exact moments or by those of `moments`."""

    plant: Factored
    moments: MomentFunction | None = None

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
        return realize(moments), all_finite(moments), condition < 1e12

    def __call__(self, points: Points) -> Score:
        return _score(self, points)


@eqx.filter_jit
def _score(scorer: Scorer, points: Points) -> Score:
    model, finite, reliable = scorer._model(points)
    finite &= scorer.plant.series.stable
    error = model_error(scorer.plant.series, model, finite & reliable)
    status = jnp.where(jnp.isfinite(error), Status.OK, Status.UNSTABLE)
    status = jnp.where(reliable, status, Status.ILL_CONDITIONED)
    status = jnp.where(finite, status, Status.INVALID).astype(jnp.int8)
    return Score(error, status, jnp.zeros((), bool))


def scorer_of(source: AbstractSource) -> Scorer:
    """The scorer for a plant and its method."""
    return Scorer(source.factored(), source.moment_function())
