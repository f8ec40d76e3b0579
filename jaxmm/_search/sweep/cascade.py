"""Score a batch of sets, each by the fastest route that is sure of its answer.

The routes run in turn, each on the sets that are still uncertain, packed into chunks.
So padding and settled sets cost nothing. Each route is a program of its own, which is
compiled when a set first needs it. Under tracing, one program holds them all.
"""

import copy
import functools
import math
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._core.cache import kept
from ..._core.points import Points, is_plain, sides
from ..._core.status import Status
from ..._numerics.batching import chunk_size, each, in_chunks, overwrite
from ..._numerics.compilation import Effort
from .. import devices
from ..result import Progress
from .by_polynomials import PolynomialScorer, polynomial_scorer
from .by_projection import Score, Scorer, one_set


class _Sizes(NamedTuple):
    """How many sets a device gets in one call, and each route takes at a time."""

    call: int
    fast: int
    general: int


# On a CPU, chunks stay in the cache, and calls are small enough to share among cores.
# Sets are projected one by one, unless a chunk of them shares work: the products with a
# Schur form, or the plant's motion in an experiment.
_CPU_MODAL, _CPU_SCHUR = _Sizes(2048, 64, 1), _Sizes(1024, 64, 8)
_CPU_EXPERIMENTS = 32
# Beyond this many sets in a call, an accelerator is full and progress is reported late.
_LARGEST_CALL = 32768
# How many arrays as large as a route's largest are taken to be alive at once.
_COPIES = 16


class _Routes(NamedTuple):
    general: Scorer
    fast: PolynomialScorer | None


class _Stage(NamedTuple):
    """A route, and how many sets it takes at a time."""

    route: PolynomialScorer | Scorer
    size: int

    @property
    def effort(self) -> Effort:
        return Effort.USUAL if isinstance(self.route, Scorer) else Effort.MOST

    def __call__(self, sets: Points) -> Score:
        batched = each(self.route) if isinstance(self.route, Scorer) else self.route
        return batched(sets)


def _routes(scorer: Scorer, points: Points) -> _Routes:
    if scorer.moments is not None:
        return _Routes(scorer, None)
    in_h2 = scorer.objective is None
    return _Routes(scorer, polynomial_scorer(scorer.plant, points, in_h2))


def _array_sizes(program: Any) -> Iterator[int]:
    """The number of entries of each array in a jaxpr, or in what holds some."""
    if isinstance(program, tuple):
        for part in program:
            yield from _array_sizes(part)
    for equation in getattr(getattr(program, "jaxpr", program), "eqns", ()):
        yield from (math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars)
        yield from _array_sizes(tuple(equation.params.values()))


def _accelerator_sizes(scorer: Scorer, like: Points) -> _Sizes:
    """From the largest array that each route holds for one set `like` this."""
    system, resolvent = scorer.plant.system, scorer.plant.resolvent
    order, states = like.order, system.order
    fast = order * (states + order + system.D.size)
    general = 2 * order * (states + order)
    if scorer.moments is not None or scorer.objective is not None:
        part = scorer.moments if scorer.objective is scorer.keys is None else scorer
        program = eqx.filter_make_jaxpr(lambda p: part(p))(like)[0]  # pyright: ignore[reportOptionalCall]
        general = max(general, *_array_sizes(program))
    elif resolvent.modes is None and not resolvent.frames:
        general += order * states**2 // 2  # the LU factors, of which few copies live
    fast, general = (
        min(chunk_size(8 * _COPIES * size), _LARGEST_CALL) for size in (fast, general)
    )
    return _Sizes(general if scorer.moments else max(fast, general), fast, general)


def gradient_chunk(scorer: Scorer, like: Points) -> int:
    """How many sets `like` this one an accelerator differentiates at a time."""
    return _accelerator_sizes(scorer, like).general


def _cpu_sizes(scorer: Scorer) -> _Sizes:
    if scorer.moments is not None:
        sets = max(_CPU_EXPERIMENTS // max(_draws(scorer), 1), 1)
        return _Sizes(sets, sets, sets)
    shared = scorer.plant.resolvent.frames and scorer.objective is None
    return _CPU_SCHUR if shared else _CPU_MODAL


def _draws(route: PolynomialScorer | Scorer) -> int:
    """Over how many draws of noise each set is judged, or 0 for a method's own one."""
    keys = getattr(route, "keys", None)
    return 0 if keys is None else len(keys)


def _unscored(route: PolynomialScorer | Scorer, count: int, xp: ModuleType) -> Score:
    """The score of sets that no model of their order has, and that of untried ones."""
    return Score(
        error=xp.full(count, xp.inf, float),
        status=xp.full(count, Status.ILL_CONDITIONED, xp.int8),
        uncertain=xp.ones(count, bool),
        draws=xp.full((count, _draws(route)), xp.inf, float) if _draws(route) else None,
    )


def _has_models(scorer: Scorer, points: Points) -> bool:
    """Whether these sets can have any: the plant may have fewer states that count."""
    system = scorer.plant.system
    sides(points[0], system.inputs, system.outputs)  # which checks their directions
    return scorer.moments is not None or points.order <= system.order


def _stages(routes: _Routes, sizes: _Sizes) -> list[_Stage]:
    """The routes in the order in which they are tried."""
    stages = _Stage(routes.fast, sizes.fast), _Stage(routes.general, sizes.general)  # pyright: ignore[reportArgumentType]
    return [stage for stage in stages if stage.route is not None]


def _packed(stage: _Stage, batch: tuple[Points, Bool[Array, " sets"]]) -> Score:
    """One route's scores of the sets that are flagged, which come first."""
    points, wanted = batch
    empty = _unscored(stage.route, len(wanted), jnp)
    return in_chunks(stage, points, wanted.sum(), stage.size, empty)


def _cascade(routes: _Routes, sizes: _Sizes, points: Points) -> Score:
    """The scores of all sets, in one traced program."""
    score = _unscored(routes.general, len(points.direct), jnp)
    for stage in _stages(routes, sizes):
        compute = functools.partial(lambda stage, k: stage(points[k]), stage)
        score = overwrite(score, score.uncertain, compute, stage.size)
    return score


def score_sets(
    scorer: Scorer,
    points: Points,
    progress: Progress | None = None,
    local: bool = False,
) -> Score:
    """Score sets that have values, on all devices, or this process's if `local`."""
    if not _has_models(scorer, points):
        return _unscored(scorer, len(points.direct), np)
    like = one_set(points)
    sizes = _cpu_sizes(scorer) if devices.on_cpu() else _accelerator_sizes(scorer, like)
    routes = kept(
        scorer,
        (points.order, is_plain(points), local),
        lambda: devices.upload(_routes(copy.copy(scorer), points), local),
    )
    count, size = len(points.direct), sizes.call * devices.count(local)
    points = jax.tree.map(np.asarray, points)
    # Every core gets as much, but no less than a chunk.
    cores = devices.threads(local)
    calls = min(-(-count // (size * cores)) * cores, -(-count // sizes.fast))
    calls = max(calls, -(-count // size))

    def work(indices: np.ndarray) -> Score:
        score = _unscored(scorer, len(indices), np)
        for stage in _stages(routes, sizes):
            if (left := score.uncertain.copy()).any():
                batch = jax.tree.map(lambda x: x[indices[left]], points), left[left]  # noqa: B023
                found = devices.run(_packed, stage, batch, size, local, stage.effort)
                fields = jax.tree.leaves(score), jax.tree.leaves(found)
                for known, fresh in zip(*fields, strict=True):
                    known[left] = fresh
        return score

    parts, done, jobs = [], 0, np.array_split(np.arange(count), calls)
    for part in devices.overlapped(work, jobs, local):
        parts.append(part)
        done += len(part.error)
        if progress is not None:
            progress(done, count)
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)


def score_traced(scorer: Scorer, points: Points) -> Score:
    """The scores of sets under `jit`, `vmap` and `grad`.

    The error has the derivatives of the general route, and zero if it is infinite.
    """
    if not _has_models(scorer, points):
        return _unscored(scorer, len(points.direct), jnp)
    arrays, rest = eqx.partition((_routes(scorer, points), points), eqx.is_array)
    return _differentiable(_Static(rest), arrays)


class _Static:
    """What is left of routes and points without their arrays."""

    def __init__(self, rest: Any) -> None:
        self.join = lambda arrays: eqx.combine(arrays, rest)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(static: _Static, arrays: Any) -> Score:
    return _on_any_device(*static.join(arrays))


@eqx.filter_jit
def _on_any_device(routes: _Routes, points: Points) -> Score:
    large = _accelerator_sizes(routes.general, one_set(points))
    return jax.lax.platform_dependent(
        cpu=lambda: _cascade(routes, _cpu_sizes(routes.general), points),
        default=lambda: _cascade(routes, large, points),
    )


def _derivative(static: _Static, primals: Any, tangents: Any) -> tuple[Any, Any]:
    score = _differentiable(static, *primals)
    error, good = score.error, score.status == Status.OK
    # A bad set gives way to the best: its NaN would reach the plant's derivative.
    stand_ins = jnp.where(good, jnp.arange(len(good)), jnp.argmin(error))

    def errors(arrays: Any) -> Array:
        routes, points = static.join(arrays)
        size = gradient_chunk(routes.general, one_set(points))
        one = jax.checkpoint(routes.general) if len(good) > size else routes.general
        found = jax.lax.map(lambda p: one(p).error, points[stand_ins], batch_size=size)
        return jnp.where(good, found, 0.0)

    slope = jax.jvp(errors, primals, tangents)[1]
    still: Any = np.zeros(error.shape, jax.dtypes.float0)
    return score, Score(slope, still, still, jax.tree.map(jnp.zeros_like, score.draws))


_differentiable.defjvp(_derivative)
