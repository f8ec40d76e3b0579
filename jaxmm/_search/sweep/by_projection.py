"""The stability and H2 error of one set of points: the general route of `sweep`.

The model is the Petrov–Galerkin projection, that of a method's own moments, or that of
a one-sided set. Its error comes from Gramians, or from an objective. All of it is
differentiable, and is the inner loop of `optimize`.
"""

import dataclasses
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._core.arrays import AnyArray, all_finite
from ..._core.checks import as_count
from ..._core.errors import InputError
from ..._core.factored import Factored, factor
from ..._core.families import model_at
from ..._core.h2 import Series, as_series, model_error
from ..._core.moments import Moments, is_regular
from ..._core.points import Points, has_infinity, is_one_sided, own_sides, sides
from ..._core.statespace import StateSpace, dense_matrices
from ..._core.status import Status
from ..._methods.bound import BoundMethod, MomentFunction
from ..._numerics.cayley import cayley
from ..._numerics.stein import powers_of
from ..._objectives.gain import gain_score
from ..._objectives.objective import BoundObjective, ModelScore
from ..._references.reference import comparable

# The factor on a gain's squared excess over its ceiling: 5% more doubles the error.
_STIFFNESS = 400.0
# The largest entry that the powers of a model with a free G may have. Its error then
# has over three digits. More would give more models an error, and some a false one.
_GROWTH = 100.0


class Score(NamedTuple):
    """The verdict on a set. `uncertain` asks for a more careful route.

    Over several draws of noise it is that of the median draw, and `draws` has the error
    of each.
    """

    error: Float[Array, "*sets"]
    status: Int[Array, "*sets"]
    uncertain: Bool[Array, "*sets"]
    draws: Float[Array, "*sets draws"] | None = None


class Scorer(eqx.Module):
    """Scores sets against a plant, by its exact moments or by those of `moments`.

    Attributes:
        objective: The error of a stable model, if not the H2 error.
        ceiling: A model's gain, which raises its error steeply where it passes 1.
        keys: The draws of noise for `moments`, in place of its own one.
        useless: For a descent over those, the error of a model that is of no use.
    """

    plant: Factored
    moments: MomentFunction | None = None
    objective: ModelScore | None = None
    ceiling: ModelScore | None = None
    keys: PRNGKeyArray | None = None
    useless: Float[Array, ""] | None = None

    def __call__(self, points: Points) -> Score:
        return _verdict(self, points)


def as_draws(draws: int, method: BoundMethod) -> int:
    """A number of draws, which is 1 unless the method can draw its noise again."""
    if as_count(draws, "draws") > 1 and method.key is None:
        raise InputError(
            f"draws is {draws}, but only the two experiments can draw their noise "
            "again. Give method=jaxmm.Experiment(time=..., noise=..., key=...) and a "
            "dense continuous-time plant or a Simulator, or leave draws out."
        )
    return int(draws)


def over_draws(scorer: Scorer, keys: PRNGKeyArray) -> Scorer:
    """The scorer that judges each set over the draws of these keys."""
    return dataclasses.replace(scorer, keys=keys)


def median_draw(errors: Float[AnyArray, " draws"]) -> Int[AnyArray, ""]:
    """The draw of median error; the worse of two. It is stable if most are."""
    return errors.argsort(stable=True)[len(errors) // 2]


@eqx.filter_jit
def _verdict(scorer: Scorer, points: Points) -> Score:
    if scorer.keys is None:
        return score_points(scorer, points)
    each = jax.vmap(lambda key: score_points(scorer, points, key))(scorer.keys)
    median = median_draw(each.error)
    return jax.tree.map(lambda x: x[median], each)._replace(draws=each.error)


def score_points(scorer: Scorer, points: Points, *key: Array) -> Score:
    """The score of one set, for the method's own draw of any noise or that of a key."""
    if scorer.moments is not None:
        return score_moments(scorer, scorer.moments(points, *key), points)[0]
    resolvent, system = scorer.plant.resolvent, scorer.plant.system
    if is_one_sided(points):
        return score_moments(scorer, resolvent.moments(points), points)[0]
    model, reliable = resolvent.project(points)
    if has_infinity(points):
        finite = all_finite(sides(points, system.inputs, system.outputs))
        return _score(scorer, model, finite, reliable)
    return _score(scorer, model, all_finite(points), reliable)


def score_moments(
    scorer: Scorer, moments: Moments, points: Points
) -> tuple[Score, StateSpace]:
    """The score of the model that the moments at a set give, and that model."""
    model = model_at(moments, points)
    comparable(scorer.plant.system, model)
    if is_one_sided(points):
        own = (moments.direct, moments.swapped)[own_sides(points)[0]]
        reliable = all_finite(model.A)  # poles that cannot be assigned give NaN
        if points.poles is None:
            reliable = _is_resolved(jax.lax.stop_gradient(model), scorer.plant.series)
        return _score(scorer, model, all_finite((own, points)), reliable), model
    reliable = is_regular(moments.two_sided)
    return _score(scorer, model, all_finite(moments), reliable), model


def _is_resolved(model: StateSpace, plant: Series) -> Array:
    """Whether a model is unstable, or its series is more than rounding.

    With a large G, S − GL is far from normal, and its powers grow before they decay.
    """
    A = dense_matrices(model)[0]
    step = cayley(A, A[:, :0], plant.shift)[0] if model.dt is None else A
    return jnp.all(powers_of(step).sizes < _GROWTH) | jnp.logical_not(model.is_stable())


def _score(scorer: Scorer, model: StateSpace, finite: Array, reliable: Array) -> Score:
    """For a model whose data may not be `finite`, and that may be rounding noise."""
    series = scorer.plant.series
    finite &= series.stable
    if scorer.objective is None:
        error = model_error(series, model, finite & reliable)
        stable = jnp.isfinite(error)
    else:
        fixed = jax.lax.stop_gradient(model)
        stable = as_series(fixed, series.shift, finite & reliable)[0]
        error = jax.lax.cond(stable, _in_objective, _unscored, scorer, model)
        finite &= jnp.isfinite(error) | ~stable
        error = jnp.where(finite, error, jnp.inf)
    status = jnp.where(stable, Status.OK, Status.UNSTABLE)
    status = jnp.where(reliable, status, Status.ILL_CONDITIONED)
    status = jnp.where(finite, status, Status.INVALID).astype(jnp.int8)
    return Score(error, status, jnp.zeros((), bool))


def _unscored(scorer: Scorer, model: StateSpace) -> Array:
    return jnp.full((), jnp.inf)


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
