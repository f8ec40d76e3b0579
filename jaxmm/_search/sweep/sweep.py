"""Score many sets of points."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import AnyArray, is_staging, is_traced, to_device
from ..._core.checks import as_count
from ..._core.points import Points, as_batch, as_points, sides
from ..._core.statespace import StateSpace
from ..._core.status import Status
from ..._methods.source import AbstractMethod
from ..._plants.plant import Plant
from .. import devices
from ..result import Progress
from ..threads import searching
from .by_polynomials import PolynomialScorer, polynomial_scorer
from .by_projection import Score, Scorer, scorer_of

# Sets a device gets in one call, by polynomials and by projection. Larger chunks spread
# the cost of a call, and waste more on padding when sets are few.
_CPU_CHUNKS = 1024, 32
_ACCELERATOR_CHUNKS = 65536, 1024
# Sets that the fast route takes at a time on a CPU, so as to stay in its cache.
_CPU_LANES = 64


class Sweep(eqx.Module):
    """One entry for each set of points.

    Attributes:
        error: The relative H2 error; infinite unless the status is `Status.OK`.
        stable: Whether the model is known to be stable.
        status: `Status` values, as integers.
        models: The models of the sets in `best`.
        best: The indices of the `keep` best stable sets, best first.
        estimated: Whether the errors are estimates from data.
    """

    error: Float[Array, " sets"]
    stable: Bool[Array, " sets"]
    status: Int[Array, " sets"]
    models: tuple[StateSpace, ...] = ()
    best: tuple[int, ...] = eqx.field(static=True, default=())
    estimated: bool = eqx.field(static=True, default=False)

    def __repr__(self) -> str:
        if is_traced(self):
            return "Sweep(traced)"
        error, status = np.ravel(self.error), np.ravel(self.status)
        counts = [f"{np.sum(status == s):,} {s}" for s in Status if (status == s).any()]
        text = f"Sweep of {len(error):,} set(s): {', '.join(counts)}"
        if np.isfinite(error).any():
            kind = "estimated H2 error" if self.estimated else "H2 error"
            least = f"{error.min():.4g}, at set {error.argmin()}"
            text += f"\n  least relative {kind} {least}"
        return text


def _score_chunk(scorer: Scorer | PolynomialScorer, points: Points) -> Score:
    on_cpu = jax.default_backend() == "cpu"
    if isinstance(scorer, Scorer):
        # In turn on a CPU, where an unstable set can then stop early.
        size = None if on_cpu else _ACCELERATOR_CHUNKS[1]
        return jax.lax.map(scorer, points, batch_size=size)
    if not on_cpu:
        return scorer(points)
    blocks = jax.tree.map(lambda x: x.reshape(-1, _CPU_LANES, *x.shape[1:]), points)
    return jax.tree.map(lambda x: x.ravel(), jax.lax.map(scorer, blocks))


def _rescore(
    scorer: Scorer | PolynomialScorer,
    points: Points,
    score: Score,
    settled: Callable[[int], None],
) -> None:
    """Overwrite the uncertain entries of `score`, a chunk at a time."""
    chunks = _CPU_CHUNKS if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNKS
    size = chunks[isinstance(scorer, Scorer)] * jax.device_count()
    todo = np.flatnonzero(score.uncertain)
    groups = [todo[start : start + size] for start in range(0, len(todo), size)]

    def work(indices: np.ndarray) -> Score:
        chunk = jax.tree.map(lambda x: x[indices], points)
        return devices.run(_score_chunk, scorer, chunk, size)

    for indices, part in zip(groups, devices.overlapped(work, groups), strict=True):
        for column, values in zip(score, part, strict=True):
            column[indices] = values
        settled(int(np.sum(~part.uncertain)))


def score_sets(
    scorer: Scorer, points: Points, progress: Progress | None = None
) -> Score:
    """Score concrete sets, each by the fastest route that is sure of its answer."""
    count, done = len(points.direct), 0
    blank = np.inf, np.int8(Status.ILL_CONDITIONED), True
    score = Score._make(np.full(count, value) for value in blank)
    sides(points[0], scorer.plant.system.inputs, scorer.plant.system.outputs)
    if scorer.moments is None and points.order > scorer.plant.system.order:
        return score

    def settled(more: int) -> None:
        nonlocal done
        done += more
        if progress is not None:
            progress(done, count)

    fast = polynomial_scorer(scorer.plant, points) if scorer.moments is None else None
    points = jax.tree.map(np.asarray, points)
    for route in (fast, scorer, dataclasses.replace(scorer, precise=True)):
        if route is not None:
            _rescore(route, points, score, settled)
    return score


def best_sets(errors: AnyArray, count: int) -> tuple[int, ...]:
    """The indices of up to `count` stable sets, best first."""
    ranking = np.argsort(errors, kind="stable")[:count] if count else []
    return tuple(int(index) for index in ranking if np.isfinite(errors[index]))


def sweep(
    plant: Plant,
    points: Points,
    method: AbstractMethod | None = None,
    *,
    keep: int = 0,
    progress: Progress | None = None,
) -> Sweep:
    """The stability and relative H2 error of the model at each of many sets of points.

    The plant is factored once. The sets go through one compiled function in chunks, on
    all devices, so memory is bounded and their number never causes a compilation. A
    bad set gets a status and an infinite error, and does not affect the others.

    Args:
        plant: A stable plant of any kind. It must not be traced; the points may be.
        points: The sets, along the leading axis.
        method: How moments are got, as in `moments`. With an `Experiment` each set is
            judged by the model that its own experiment gives.
        keep: How many of the best models to return.
        progress: Called with the number of sets done and their total.
    """
    with searching(plant, method) as source:
        points, keep = as_batch(as_points(points)), as_count(keep, "keep", least=0)
        scorer = scorer_of(source)
        if is_traced(points, scorer) or is_staging():
            scorer = dataclasses.replace(scorer, precise=True)
            error, status, _ = _score_chunk(scorer, points)
            return Sweep(error, status == Status.OK, status, estimated=source.estimated)
        error, status, _ = score_sets(scorer, points, progress)
        best = best_sets(error, keep)
        models = tuple(source.interpolate(points[index]) for index in best)
    columns = to_device(error), to_device(status == Status.OK), to_device(status)
    return Sweep(*columns, models, best, source.estimated)
