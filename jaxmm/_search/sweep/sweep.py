"""Score many sets of points."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import AnyArray, is_staging, is_traced, namespace, to_device
from ..._core.checks import as_count
from ..._core.points import Points, as_batch
from ..._core.statespace import StateSpace, with_metadata
from ..._core.status import Status
from ..._methods.bound import BoundMethod
from ..._methods.method import AbstractMethod, stated_metadata
from ..._objectives.choice import Objective, as_objective, bind_objective
from ..._objectives.h2 import H2_ERROR
from ..._plants.plant import Plant
from ..result import Progress, error_name, percent
from ..threads import searching
from .by_projection import (
    Score,
    Scorer,
    as_draws,
    median_draw,
    one_set,
    over_draws,
    scorer_of,
)
from .cascade import score_sets as score_sets
from .cascade import score_traced


@jax.tree_util.register_static
class _Indices(tuple[int, ...]):
    """Indices that stay Python's own when a `Sweep` is passed into `jit`."""


class Sweep(eqx.Module):
    """One entry for each set of points.

    Attributes:
        error: The error in the objective; infinite unless the status is `Status.OK`.
        stable: Whether the model is known to be stable.
        status: `Status` values, as integers.
        models: The models of the sets in `best`.
        best: The indices of the `keep` best stable sets, best first. Under tracing
            there are `keep` even if fewer are stable, and the others' models are NaN.
        estimated: Whether the errors are estimates from data.
        objective: What the errors are, in words.
        unstable: With several `draws`, the share of them that gave no stable model. The
            other fields are then those of the draw of median error.
    """

    error: Float[Array, " sets"]
    stable: Bool[Array, " sets"]
    status: Int[Array, " sets"]
    models: tuple[StateSpace, ...] = ()
    best: tuple[int, ...] = ()
    estimated: bool = eqx.field(static=True, default=False)
    objective: str = eqx.field(static=True, default=H2_ERROR)
    unstable: Float[Array, " sets"] | None = None

    def __repr__(self) -> str:
        if is_traced(self):
            return "Sweep(traced)"
        error, status = np.ravel(self.error), np.ravel(self.status)
        counts = [f"{np.sum(status == s):,} {s}" for s in Status if (status == s).any()]
        text = f"Sweep of {len(error):,} set(s): {', '.join(counts)}"
        if np.isfinite(error).any():
            prefix = "estimated " if self.estimated else ""
            kind = error_name(prefix + self.objective)
            place = np.unravel_index(error.argmin(), np.shape(self.error))
            place = ", ".join(map(str, place))
            least = f"{error.min():.4g}, at set {place}"
            text += f"\n  least {kind}{':' * (len(self.objective.split()) > 2)} {least}"
            if self.unstable is not None:
                share = percent(np.ravel(self.unstable)[error.argmin()])
                text += f": the median of its draws, of which {share} are unstable"
        return text


def best_sets(errors: AnyArray, count: int) -> tuple[int, ...]:
    """The indices of up to `count` stable sets, best first."""
    ranking = np.argsort(errors, kind="stable")[:count] if count else []
    return tuple(int(index) for index in ranking if np.isfinite(errors[index]))


def _model_of(
    method: BoundMethod, scorer: Scorer, points: Points, draws: AnyArray | None
) -> StateSpace:
    """The model that one set was judged by, given the errors of any draws."""
    if scorer.keys is not None and draws is not None:
        method = method.redrawn(scorer.keys[median_draw(draws)])
    return method.model_of(points)


def _table(score: Score, models: tuple[StateSpace, ...], best: tuple) -> Sweep:
    xp = namespace(score)
    unstable = None if score.draws is None else xp.isinf(score.draws).mean(axis=1)
    fields = score.error, score.status == Status.OK, score.status, unstable
    error, stable, status, unstable = jax.tree.map(to_device, fields)
    return Sweep(error, stable, status, models, best, unstable=unstable)


def _traced_sweep(
    method: BoundMethod, scorer: Scorer, points: Points, keep: int
) -> Sweep:
    score = score_traced(scorer, points)
    best, models = jnp.argsort(score.error, stable=True)[:keep], ()
    if keep:
        # An unstable set is not computed, as it could spoil the others' derivatives.
        stable = jnp.isfinite(score.error[best])
        chosen = jnp.where(stable, best, best[0])
        sets = jax.tree.map(lambda x: x[chosen], (points, score.draws))
        found = jax.vmap(functools.partial(_model_of, method, scorer))(*sets)
        models = tuple(
            jax.tree.map(lambda x, k=k: jnp.where(stable[k], x[k], jnp.nan), found)
            for k in range(len(best))
        )
    return _table(score, models, tuple(best))


def _host_sweep(
    method: BoundMethod,
    scorer: Scorer,
    points: Points,
    keep: int,
    progress: Progress | None,
) -> Sweep:
    score = score_sets(scorer, points, progress)
    best = _Indices(best_sets(score.error, keep))
    models = tuple(
        _model_of(
            method, scorer, points[k], jax.tree.map(lambda x, k=k: x[k], score.draws)
        )
        for k in best
    )
    return _table(score, models, best)


def sweep(
    plant: Plant,
    points: Points,
    method: AbstractMethod | None = None,
    *,
    keep: int = 0,
    objective: Objective | None = None,
    progress: Progress | None = None,
    draws: int = 1,
) -> Sweep:
    """The stability and error of the model at each of many sets of points.

    The plant is factored once. The sets go through one compiled function in chunks, on
    all devices, so memory is bounded and their number never causes a compilation. A
    bad set gets a status and an infinite error, and does not affect the others.

    Args:
        plant: A stable plant of any kind. Dense matrices may be traced, at the cost of
            an LU factorization for each point; if they are unstable, all is `INVALID`.
        points: The sets, along the leading axis. They may be one-sided.
        method: How moments are got, as in `moments`. With the two experiments or a
            method of your own, each set is judged by the model that its moments give.
        keep: How many of the best models to return.
        objective: An `H2`, a `Peak`, or a JAX function of (plant, model), as in
            `reduce`; the relative H2 error by default. It is evaluated for the stable
            models only, and a set for which it is not finite is `INVALID`.
        progress: Called with the number of sets done and their total.
        draws: For the two noisy experiments, judge each set by its median error over
            this many draws of the noise, those of `jax.random.split(key, draws)`. An
            unstable draw counts as infinite. One draw is that of `key` itself.
    """
    with searching(plant, method) as bound:
        points, keep = as_batch(bound.admitted(points)), as_count(keep, "keep", least=0)
        draws, reference = as_draws(draws, bound), bound.reference
        error_of = bind_objective(as_objective(objective), reference)
        scorer = scorer_of(bound, error_of, one_set(points))
        if bound.key is not None and draws > 1:
            scorer = over_draws(scorer, jax.random.split(bound.key, draws))
        if is_traced(points, scorer) or is_staging():
            table = _traced_sweep(bound, scorer, points, keep)
        else:
            table = _host_sweep(bound, scorer, points, keep, progress)
    metadata = stated_metadata(plant)
    return dataclasses.replace(
        table,
        models=tuple(with_metadata(model, metadata) for model in table.models),
        estimated=reference.estimated,
        objective=error_of.name,
    )
