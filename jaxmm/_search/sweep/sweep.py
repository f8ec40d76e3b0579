"""Score many sets of points."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import AnyArray, is_staging, is_traced, to_device
from ..._core.checks import as_count
from ..._core.points import Points, as_batch, as_points
from ..._core.statespace import StateSpace, with_metadata
from ..._core.status import Status
from ..._methods.method import AbstractMethod, stated_metadata
from ..._objectives.choice import Objective, as_objective, bind_objective
from ..._objectives.h2 import H2_ERROR
from ..._plants.plant import Plant
from ..result import Progress, error_name
from ..threads import searching
from .by_projection import Scorer, one_set, scorer_of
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
    """

    error: Float[Array, " sets"]
    stable: Bool[Array, " sets"]
    status: Int[Array, " sets"]
    models: tuple[StateSpace, ...] = ()
    best: tuple[int, ...] = ()
    estimated: bool = eqx.field(static=True, default=False)
    objective: str = eqx.field(static=True, default=H2_ERROR)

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
        return text


def best_sets(errors: AnyArray, count: int) -> tuple[int, ...]:
    """The indices of up to `count` stable sets, best first."""
    ranking = np.argsort(errors, kind="stable")[:count] if count else []
    return tuple(int(index) for index in ranking if np.isfinite(errors[index]))


def _traced_sweep(
    model_at: Callable[[Points], StateSpace], scorer: Scorer, points: Points, keep: int
) -> Sweep:
    error, status = score_traced(scorer, points)
    best = jnp.argsort(error, stable=True)[:keep]
    models = ()
    if keep:
        # An unstable set is not computed, as it could spoil the others' derivatives.
        stable = jnp.isfinite(error[best])
        found = jax.vmap(model_at)(points[jnp.where(stable, best, best[0])])
        models = tuple(
            jax.tree.map(lambda x, k=k: jnp.where(stable[k], x[k], jnp.nan), found)
            for k in range(len(best))
        )
    return Sweep(error, status == Status.OK, status, models, tuple(best))


def sweep(
    plant: Plant,
    points: Points,
    method: AbstractMethod | None = None,
    *,
    keep: int = 0,
    objective: Objective | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """The stability and error of the model at each of many sets of points.

    The plant is factored once. The sets go through one compiled function in chunks, on
    all devices, so memory is bounded and their number never causes a compilation. A
    bad set gets a status and an infinite error, and does not affect the others.

    Args:
        plant: A stable plant of any kind. Dense matrices may be traced, at the cost of
            an LU factorization for each point; if they are unstable, all is `INVALID`.
        points: The sets, along the leading axis.
        method: How moments are got, as in `moments`. With the two experiments or a
            method of your own, each set is judged by the model that its moments give.
        keep: How many of the best models to return.
        objective: An `H2`, a `Peak`, or a JAX function of (plant, model), as in
            `reduce`; the relative H2 error by default. It is evaluated for the stable
            models only, and a set for which it is not finite is `INVALID`.
        progress: Called with the number of sets done and their total.
    """
    with searching(plant, method) as bound:
        points, keep = as_batch(as_points(points)), as_count(keep, "keep", least=0)
        reference = bound.reference
        error_of = bind_objective(as_objective(objective), reference)
        scorer = scorer_of(bound, error_of, one_set(points))
        if is_traced(points, scorer) or is_staging():
            table = _traced_sweep(bound.scored_model, scorer, points, keep)
        else:
            error, status, _ = score_sets(scorer, points, progress)
            best = _Indices(best_sets(error, keep))
            table = Sweep(
                error=to_device(error),
                stable=to_device(status == Status.OK),
                status=to_device(status),
                models=tuple(bound.scored_model(points[index]) for index in best),
                best=best,
            )
    metadata = stated_metadata(plant)
    return dataclasses.replace(
        table,
        models=tuple(with_metadata(model, metadata) for model in table.models),
        estimated=reference.estimated,
        objective=error_of.name,
    )
