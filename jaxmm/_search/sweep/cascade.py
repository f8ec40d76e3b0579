"""Score a batch of sets, each by the fastest route that is sure of its answer.

One compiled program runs the routes in turn, each on the sets that are still uncertain,
packed into chunks. So padding and settled sets cost nothing.
"""

import copy
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.cache import kept
from ..._core.points import Points, has_repeats, sides
from ..._core.status import Status
from ..._numerics.batching import chunk_size, each, overwrite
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
_CPU_MODAL, _CPU_SCHUR = _Sizes(1024, 64, 1), _Sizes(1024, 64, 8)
_CPU_BY_METHOD = _Sizes(32, 32, 32)
# Beyond this many sets in a call, an accelerator is full and progress is reported late.
_LARGEST_CALL = 32768
# How many arrays as large as a route's largest are taken to be alive at once.
_COPIES = 16


class _Routes(NamedTuple):
    general: Scorer
    fast: PolynomialScorer | None


def _routes(scorer: Scorer, points: Points) -> _Routes:
    exact = scorer.moments is None
    return _Routes(scorer, polynomial_scorer(scorer.plant, points) if exact else None)


def _array_sizes(program: Any) -> Iterator[int]:
    """The number of entries of each array in a jaxpr, or in what holds some."""
    if isinstance(program, tuple):
        for part in program:
            yield from _array_sizes(part)
    for equation in getattr(getattr(program, "jaxpr", program), "eqns", ()):
        yield from (math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars)
        yield from _array_sizes(tuple(equation.params.values()))


def _accelerator_sizes(scorer: Scorer, points: Points) -> _Sizes:
    """From the largest array that each route holds for one set."""
    system, resolvent = scorer.plant.system, scorer.plant.resolvent
    order, states = points.order, system.order
    fast = order * (states + order + system.D.size)
    general = 2 * order * (states + order)
    if scorer.moments is not None or scorer.objective is not None:
        part = scorer if scorer.objective is not None else scorer.moments
        program = eqx.filter_make_jaxpr(lambda p: part(p))(one_set(points))[0]  # pyright: ignore[reportOptionalCall]
        general = max(general, *_array_sizes(program))
    elif resolvent.modes is None and not resolvent.frames:
        general += order * states**2 // 2  # the LU factors, of which few copies live
    fast, general = (
        min(chunk_size(8 * _COPIES * size), _LARGEST_CALL) for size in (fast, general)
    )
    return _Sizes(general if scorer.moments else max(fast, general), fast, general)


def _cpu_sizes(scorer: Scorer) -> _Sizes:
    if scorer.moments is not None:
        return _CPU_BY_METHOD
    shared = scorer.plant.resolvent.frames and scorer.objective is None
    return _CPU_SCHUR if shared else _CPU_MODAL


def _cascade(
    shared: tuple[_Routes, _Sizes], batch: tuple[Points, Bool[Array, " sets"]]
) -> Score:
    """The scores of the sets that the batch's flags ask for."""
    (routes, sizes), (points, wanted) = shared, batch
    status = jnp.full(len(wanted), Status.ILL_CONDITIONED, jnp.int8)
    score = Score(jnp.full(len(wanted), jnp.inf, float), status, wanted)
    scorer = routes.general
    if scorer.moments is None and points.order > scorer.plant.system.order:
        return score
    if (fast := routes.fast) is not None:
        score = overwrite(score, wanted, lambda k: fast(points[k]), sizes.fast)
        if scorer.objective is not None:  # the fast route knows the H2 error alone
            stable = score.status == Status.OK
            score = score._replace(uncertain=score.uncertain | stable)
    general = each(lambda k: scorer(points[k]))
    return overwrite(score, score.uncertain, general, sizes.general)


def _check_shapes(scorer: Scorer, points: Points) -> None:
    sides(points[0], scorer.plant.system.inputs, scorer.plant.system.outputs)


def score_sets(
    scorer: Scorer,
    points: Points,
    progress: Progress | None = None,
    local: bool = False,
) -> Score:
    """Score sets that have values, on all devices, or this process's if `local`."""
    _check_shapes(scorer, points)
    on_cpu = devices.on_cpu()
    sizes = _cpu_sizes(scorer) if on_cpu else _accelerator_sizes(scorer, points)
    routes = kept(
        scorer,
        (points.order, has_repeats(points), local),
        lambda: devices.upload(_routes(copy.copy(scorer), points), local),
    )
    count, size = len(points.direct), sizes.call * devices.count(local)
    points = jax.tree.map(np.asarray, points)
    # Every core gets as much, but no less than a chunk.
    cores = devices.threads(local)
    calls = min(-(-count // (size * cores)) * cores, -(-count // sizes.fast))
    calls = max(calls, -(-count // size))

    def work(indices: np.ndarray) -> Score:
        batch = jax.tree.map(lambda x: x[indices], points), np.ones(len(indices), bool)
        return devices.run(_cascade, (routes, sizes), batch, size, local)

    parts, done, jobs = [], 0, np.array_split(np.arange(count), calls)
    for part in devices.overlapped(work, jobs, local):
        parts.append(part)
        done += len(part.error)
        if progress is not None:
            progress(done, count)
    return Score._make(map(np.concatenate, zip(*parts, strict=True)))


def score_traced(
    scorer: Scorer, points: Points
) -> tuple[Float[Array, " sets"], Int[Array, " sets"]]:
    """The error and status of each set under `jit`, `vmap` and `grad`.

    The derivatives are those of the general route, and zero for a set with no error.
    """
    _check_shapes(scorer, points)
    arrays, rest = eqx.partition((_routes(scorer, points), points), eqx.is_array)
    return _differentiable(_Static(rest), arrays)


class _Static:
    """What is left of routes and points without their arrays."""

    def __init__(self, rest: Any) -> None:
        self.join = lambda arrays: eqx.combine(arrays, rest)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(static: _Static, arrays: Any) -> tuple[Array, Array]:
    return _on_any_device(*static.join(arrays))


@eqx.filter_jit
def _on_any_device(routes: _Routes, points: Points) -> tuple[Array, Array]:
    batch = points, jnp.ones(len(points.direct), bool)
    large = _accelerator_sizes(routes.general, points)
    return jax.lax.platform_dependent(
        cpu=lambda: _cascade((routes, _cpu_sizes(routes.general)), batch),
        default=lambda: _cascade((routes, large), batch),
    )[:2]


def _derivative(static: _Static, primals: Any, tangents: Any) -> tuple[Any, Any]:
    error, status = _differentiable(static, *primals)
    good = status == Status.OK
    # A bad set gives way to the best: its NaN would reach the plant's derivative.
    stand_ins = jnp.where(good, jnp.arange(len(good)), jnp.argmin(error))

    def errors(arrays: Any) -> Array:
        routes, points = static.join(arrays)
        size = _accelerator_sizes(routes.general, points).general
        one = jax.checkpoint(routes.general) if len(good) > size else routes.general
        found = jax.lax.map(lambda p: one(p).error, points[stand_ins], batch_size=size)
        return jnp.where(good, found, 0.0)

    slope = jax.jvp(errors, primals, tangents)[1]
    return (error, status), (slope, np.zeros(status.shape, jax.dtypes.float0))


_differentiable.defjvp(_derivative)
