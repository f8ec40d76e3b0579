"""The H2-optimal model of a stable dense system, by multistart descent.

The error has a local minimum for each choice of the resonances to keep. So this is an
iterated local search: each round exchanges a few poles of the best models so far, and
descends again. It runs on a balanced truncation, and only finalists see every state.
"""

from collections.abc import Callable

import jax
import numpy as np

from ..._core.algebra import from_bilinear, schur_form
from ..._core.arrays import to_device
from ..._core.balancing import Balanced, balance
from ..._core.cache import kept
from ..._core.statespace import StateSpace
from .. import devices
from ..result import Progress
from .descent import InputNormal, Stopping, descend_batch
from .starts import HostPair, Parent, Pool, make_pool, truncation
from .target import (
    Modes,
    Target,
    bucket,
    make_target,
    modes_of,
    normalize,
    padded,
    resolves,
)

# Starts in a round, the minima that they derive from, and rounds at most. More of each
# make the global optimum likelier, and the time grows with the first and the last.
_STARTS, _PARENTS, _MAX_ROUNDS = 16, 3, 24
# Rounds without a gain after which the best model is taken to be the global optimum:
# usually, and where other local minima come close to it.
_PATIENCE, _MULTIMODAL_PATIENCE = 2, 6
# What later rounds may still gain after the first, and how that fades with each that
# gains nothing. In 112 searches on eight plants they gained at most 7%, and after two
# such rounds over 1% only once.
_FIRST_GAIN, _FADING = 0.25, 4
# An error under this share of the tolerance on a truncation meets it on the plant.
_ENOUGH = 0.95
# A guess, for the progress shown while a black box runs.
_RUNS_TO_COME = 4
# A truncation with a greater share of the states saves less than factoring it costs.
_WORTH_TRUNCATING = 0.8
# States that add less than this to the relative H2 norm are rounding noise.
_EXACT = 1e-11

# (A, B, C, residual) of a descent's end, and its squared error.
_Found = tuple[tuple[np.ndarray, ...], float]
_Stage = tuple[Balanced, Target, Modes]


def _descend(target: Target, pairs: list[HostPair], *limits: float) -> list[_Found]:
    """The local minima that `pairs` lead to, best first; `limits` make a `Stopping`."""
    order, inputs = pairs[0][1].shape
    on_host = isinstance(target.B, np.ndarray)
    size = order if on_host else bucket(order)
    A = np.tile(-np.eye(size), (len(pairs), 1, 1))
    B = np.zeros((len(pairs), size, inputs))
    A[:, :order, :order], B[:, :order] = zip(*pairs, strict=True)
    starts = InputNormal._make((A, B))
    if on_host:
        ends = descend_batch((target, Stopping._make(limits)), starts)
    else:
        shared = target, Stopping(*map(to_device, limits))
        ends = devices.run(descend_batch, shared, starts, len(pairs))
    found = [
        ((A[:order, :order], B[:order], C[:, :order], residual), float(cost))
        for A, B, C, residual, cost in zip(*ends.pair, *ends[1:], strict=True)
    ]
    return sorted(found, key=lambda end: end[1])


def _first_starts(
    system: Balanced, pool: Pool, order: int, rng: np.random.Generator
) -> list[HostPair]:
    """Balanced truncation itself, and truncations to other orders, trimmed or grown."""
    starts = [truncation(system, order)[:2]]
    for extra in (-1, 2, 4, 8, max(order, 12)):
        size = min(max(order + extra, 1), len(system.A))
        parent = Parent(pool, *truncation(system, size))
        starts += [parent.child(order, 0, noise, rng) for noise in (0.0, 0.5, 2.0)]
    return starts


def _distinct(found: list[_Found]) -> list[_Found]:
    """The best few, one for each local minimum."""
    kept: list[_Found] = []
    for end in sorted(found, key=lambda end: end[1]):
        if not kept or end[1] > 1.001 * kept[-1][1]:
            kept.append(end)
    return kept[:_PARENTS]


def _explore(
    system: Balanced,
    target: Target,
    pool: Pool,
    order: int,
    rng: np.random.Generator,
    report: Callable[[float], None],
    wanted: tuple[float, float],
    hopeless: bool,
) -> list[_Found]:
    """Descend from truncations, then from the best so far with poles exchanged, for as
    long as the error is above the first of `wanted` and may still reach the second. An
    order that is `hopeless` serves only the curve of errors, and gets a few starts."""
    starts = _first_starts(system, pool, order, rng)[:: 4 if hopeless else 1]
    best = _distinct(_descend(target, starts, 40, 1e-2 if hopeless else 1e-5, np.inf))
    stalled = 0
    for _ in range(_MAX_ROUNDS):
        record = best[0][1]
        report(record)
        reachable = np.sqrt(record) / (1 + _FIRST_GAIN / _FADING**stalled)
        if hopeless or np.sqrt(record) < wanted[0] or reachable > wanted[1]:
            break
        parents = [
            Parent(pool, *model[:3], model[3][: len(system.A)]) for model, _ in best
        ]
        starts = [best[0][0][:2]] + [
            parents[0 if k % 2 else k // 2 % len(parents)].child(
                order, int(rng.choice([1, 2, 2, 3, 4])), rng.choice([0.3, 1, 2]), rng
            )
            for k in range(_STARTS - 1)
        ]
        best = _distinct(best + _descend(target, starts, 40, 1e-5, record))
        stalled = stalled + 1 if best[0][1] > 0.999 * record else 0
        multimodal = len(best) == _PARENTS and best[-1][1] < 1.2 * best[0][1]
        if stalled >= (_MULTIMODAL_PATIENCE if multimodal else _PATIENCE):
            break
    return best


def _within(system: Balanced, order: int, share: float) -> int:
    """The size of a truncation whose error is `share` of that of the models sought."""
    tails = system.tails()
    states = int(np.argmax(tails <= share * tails[order]))
    return (
        states if order < states < _WORTH_TRUNCATING * len(system.A) else len(system.A)
    )


def _work(modes: Modes, states: int, order: int) -> float:
    """About the cost of scoring a model: the squarings times the size of each."""
    radius = np.abs((1 + modes.poles) / (1 - modes.poles)).max()
    return float(np.log2(35 / max(1 - radius, 1e-16))) * (states + order)


def _polish(
    system: Balanced, target: Target, order: int, best: list[_Found], hopeless: bool
) -> _Found:
    """Descend on the whole plant from the finalists, and from the winner to the end."""
    finalists = [model[:2] for model, cost in best if cost < 1.1 * best[0][1]]
    finalists.append(truncation(system, order)[:2])
    found = _descend(target, finalists, 30, 1e-7, best[0][1])[0]
    if hopeless:
        return found
    winner = _descend(target, [found[0][:2]], 400, 1e-15, np.inf)[0][0]
    # A few more steps make the model smooth in the plant, for finite differences.
    return _descend(target, [winner[:2]], 30, 1e-24, np.inf)[0]


class OptimalSearch:
    """Finds the stable model of least H2 error, or a smaller one that is exact.

    Balanced truncation is one of the starts, so the result is never worse. On one CPU
    the descents run in NumPy. So they do everywhere unless `compiled`, which is safe
    inside a JAX callback.

    Attributes:
        history: The least error after each round of the latest search.
        tolerance: A search is cut short once it has no hope of meeting this error.
        probing: Whether a search may also end as soon as it meets that error.
        cut_short: Whether the latest one did.
    """

    def __init__(
        self, seed: int, progress: Progress | None = None, compiled: bool = True
    ) -> None:
        self.compiled, self.tolerance = compiled, np.inf
        self.probing = self.cut_short = False
        self.history: list[float] = []
        self._seed, self._progress, self._rounds = seed, progress, 0
        self._failed = 0  # the highest order that has missed the tolerance
        self._latest: tuple[StateSpace, Balanced] | None = None

    def balanced(self, plant: StateSpace) -> Balanced:
        """The plant's minimal balanced realization, in continuous time."""
        if self._latest is None or self._latest[0] is not plant:
            system = balance(schur_form(plant, continuous=True))
            order = int(np.argmax(system.tails() <= _EXACT))
            self._latest = plant, system.truncate(order)
            self._failed = 0
        return self._latest[1]

    def _stage(
        self, system: Balanced, modes: Modes, order: int, share: float
    ) -> _Stage:
        """The truncation to search on."""
        smaller = system.truncate(_within(system, order, share))
        if order < len(smaller.A) < len(system.A):
            # A truncation may have a slow pole that the plant has not, and cost more.
            own = modes_of(smaller)
            if _work(own, len(smaller.A), order) < _work(modes, len(system.A), order):
                system, modes = smaller, own
        exact = modes if resolves(modes, system.tails()[order]) else None
        # Only several devices, or an accelerator, repay the time to compile.
        if self.compiled and (devices.count() > 1 or not devices.on_cpu()):
            target = jax.tree.map(to_device, padded(make_target(system)))
        else:
            target = make_target(system, exact)
        return system, target, modes

    def _report(self, cost: float) -> None:
        self.record(float(np.sqrt(cost)))

    def record(self, error: float) -> None:
        """Note the end of a round, of this search or of one that goes on from it."""
        self.history.append(error)
        self._advance(_PATIENCE)

    def count_run(self) -> None:
        """Note the end of a run of a black box, which comes before the search."""
        self._advance(_PATIENCE + _RUNS_TO_COME)

    def _advance(self, to_come: int) -> None:
        self._rounds += 1
        if self._progress is not None:
            self._progress(self._rounds, self._rounds + to_come)

    def __call__(self, plant: StateSpace, order: int) -> StateSpace:
        system, self.history = self.balanced(plant), []
        self.cut_short = False
        if order == 0 or order >= len(system.A):
            return from_bilinear(*system.truncate(min(order, len(system.A)))[:3], plant)
        modes = kept(plant, "modes", lambda: modes_of(system))
        system, rate, gain = normalize(system, modes.poles)
        modes = modes._replace(poles=modes.poles / rate)
        rng = np.random.default_rng(self._seed)
        rough, target, own = self._stage(system, modes, order, 0.03)
        pool, hopeless = make_pool(rough, own), order < self._failed
        # An order that meets the tolerance is the answer only if the one below fails.
        enough = self.tolerance if self.probing and order > self._failed + 1 else 0.0
        limits = (_ENOUGH * enough, self.tolerance), hopeless
        best = _explore(rough, target, pool, order, rng, self._report, *limits)
        fine, target, _ = self._stage(system, modes, order, 1e-7)
        (A, B, C, _), cost = _polish(fine, target, order, best, hopeless)
        self._report(cost)
        self.cut_short = bool(np.sqrt(best[0][1]) < _ENOUGH * enough)
        if np.sqrt(cost) > self.tolerance:
            self._failed = max(self._failed, order)
        root = np.sqrt(rate)
        return from_bilinear(rate * A, root * B, gain * root * C, plant)
