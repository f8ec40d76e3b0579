"""What a descent lowers: the logarithm of the error, so that one learning rate suits
large and small errors.

Over several draws of noise it is the mean of a loss that stays finite. The error grows
without bound as a pole nears the axis, and so is made to level off at that of a useless
model. A pole with a small residue crosses with no warning from the error. So a penalty
sets in once the model decays half as fast as the plant, and goes on rising with the
growth rate of an unstable one.
"""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.arrays import to_device
from ..._core.h2 import growth_rate
from ..._core.moments import Moments
from ..._core.noise import further_keys
from ..._core.points import Points, with_fields
from ..._core.status import Status
from ..._methods.two_sided import Experiments
from ..._numerics.batching import unbatched
from ..._numerics.stein import decay_rate
from ..problem import Problem
from ..sweep.by_projection import Scorer, score_moments, score_points

# How suddenly the penalty on slow decay sets in. At this, a model that decays as fast
# as the plant pays under 1%. A softer one keeps weak poles further from the axis.
_SHARPNESS = 6.0
# A draw's gradient is cut to this many times the median length. A few draws near the
# edge of stability would otherwise decide every step.
_CLIP = 1.5

# What the model of one draw depends on: its moments, and any G and H.
_Draw = tuple[Moments, dict[str, Array | None]]


def design_scorer(scorer: Scorer, problem: Problem, order: int, draws: int) -> Scorer:
    """The scorer for a descent with this many draws of the method's noise a step."""
    key, seed = cast(Array, problem.method.key), problem.request.seed
    useless = to_device(problem.objective.useless_error(order))
    keys = further_keys(key, "design", seed, draws)
    return dataclasses.replace(scorer, keys=keys, useless=useless)


def descent_loss(scorer: Scorer, points: Points) -> Float[Array, ""]:
    """The loss of one set. Over several draws its gradient is that for a stochastic
    descent, and not the exact one."""
    if scorer.keys is None:
        return jnp.log(score_points(scorer, points).error)
    experiments = cast(Experiments, scorer.moments)
    moments = jax.vmap(experiments.for_descent, (None, 0))(points, scorer.keys)
    judge, fixed = dataclasses.replace(scorer, moments=None), jax.lax.stop_gradient

    gains = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (len(moments.direct), *x.shape)),
        {"G": points.G, "H": points.H},
    )

    def one(draw: _Draw) -> tuple[Array, _Draw]:
        return unbatched(
            jax.value_and_grad(_finite_loss), draw, *fixed((points, judge))
        )

    losses, gradients = jax.vmap(one)(fixed((moments, gains)))
    gradients, entries = _rows(gradients), _rows((moments, gains))
    lengths = jnp.nan_to_num(jnp.linalg.norm(gradients, axis=1), nan=jnp.inf)
    limit = _CLIP * jnp.sort(lengths)[len(lengths) // 2]
    weights = jnp.where(lengths > limit, limit / lengths, 1.0)[:, None]
    gradients = jnp.where(weights > 0, weights * gradients, 0.0)
    return jnp.mean(losses + jnp.sum(gradients * (entries - fixed(entries)), axis=1))


def _rows(draws: _Draw) -> Float[Array, "draws entries"]:
    return jnp.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(draws)])


def _finite_loss(draw: _Draw, points: Points, scorer: Scorer) -> Float[Array, ""]:
    useless, series = cast(Array, scorer.useless), scorer.plant.series
    score, model = score_moments(scorer, draw[0], with_fields(points, **draw[1]))
    stable = score.status == Status.OK
    share = jnp.where(stable, score.error / useless, 1.0)
    levelled = jnp.where(stable, jnp.log(share) - jnp.log1p(share**2) / 2, 0.0)
    excess = growth_rate(model, series.shift) / decay_rate(series.step) + 0.5
    penalty = jnp.log1p(jax.nn.softplus(_SHARPNESS * excess) / _SHARPNESS)
    return jnp.log(useless) + levelled + penalty
