"""Score many sets of points."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import AnyArray, is_staging, is_traced, to_device
from ..._core.checks import as_count
from ..._core.points import Points, as_batch, as_points
from ..._core.statespace import StateSpace
from ..._core.status import Status
from ..._methods.source import AbstractMethod, AbstractSource
from ..._objectives.aims import aim_of
from ..._objectives.goal import Objective, as_objective
from ..._plants.plant import Plant
from ..result import H2_ERROR, Progress, error_name
from ..threads import searching
from .by_projection import Scorer, scorer_of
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
            kind = error_name("estimated " * self.estimated + self.objective)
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
    source: AbstractSource, scorer: Scorer, points: Points, keep: int, name: str
) -> Sweep:
    error, status = score_traced(scorer, points)
    best = jnp.argsort(error, stable=True)[:keep]
    models = ()
    if keep:
        # An unstable set is not computed, as it could spoil the others' derivatives.
        stable = jnp.isfinite(error[best])
        found = jax.vmap(source.scored_model)(points[jnp.where(stable, best, best[0])])
        models = tuple(
            jax.tree.map(lambda x, k=k: jnp.where(stable[k], x[k], jnp.nan), found)
            for k in range(len(best))
        )
    columns = error, status == Status.OK, status
    return Sweep(*columns, models, tuple(best), source.estimated, name)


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
        method: How moments are got, as in `moments`. With an `Experiment` each set is
            judged by the model that its own experiment gives.
        keep: How many of the best models to return.
        objective: An `H2`, a `Peak`, or a JAX function of (plant, model), as in
            `reduce`; the relative H2 error by default. It is evaluated for the stable
            models only, and a set for which it is not finite is `INVALID`.
        progress: Called with the number of sets done and their total.
    """
    with searching(plant, method) as source:
        points, keep = as_batch(as_points(points)), as_count(keep, "keep", least=0)
        aim = aim_of(as_objective(objective), source)
        scorer, name = (
            scorer_of(source, aim, points.order),
            aim.name if aim else H2_ERROR,
        )
        if is_traced(points, scorer) or is_staging():
            return _traced_sweep(source, scorer, points, keep, name)
        error, status, _ = score_sets(scorer, points, progress)
        best = _Indices(best_sets(error, keep))
        models = tuple(source.scored_model(points[index]) for index in best)
    columns = to_device(error), to_device(status == Status.OK), to_device(status)
    return Sweep(*columns, models, best, source.estimated, name)
