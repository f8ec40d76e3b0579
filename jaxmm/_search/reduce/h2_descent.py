"""The H2-optimal model of a stable dense system, by multistart descent.

The error has a local minimum for each choice of the resonances to keep. So this is an
iterated local search: each round exchanges a few poles of the best models so far, and
descends again. It runs on a balanced truncation, and only finalists see every state.
Balanced truncation is one of the starts, so the result is never worse than that.

A model is an input-normal pair (A, B), as in `descent`. It stays one when poles are
taken out by projection, or put in by a series connection. A new pole λ is worth the
part of the squared error that it alone would remove, −2 Re λ ‖C (−λ − A)⁻¹ Z‖².
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..._core.algebra import from_bilinear
from ..._core.arrays import to_device
from ..._core.balancing import Balanced
from ..._core.cache import kept
from ..._core.modal import ModalStates, diagonalize
from ..._core.statespace import StateSpace
from .. import devices
from ..problem import Candidate, Problem
from .descent import (
    InputNormal,
    Stopping,
    Target,
    bucket,
    descend_batch,
    make_target,
    normalize,
    padded,
    resolves,
    truncation,
)
from .orders import AbstractReducer, Tolerance, minimal

HostPair = tuple[np.ndarray, ...]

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
# A truncation with a greater share of the states saves less than factoring it costs.
_WORTH_TRUNCATING = 0.8
# The rounds see a truncation whose error is the first share of the error that is
# sought, and the finalists one with the second.
_ROUGH_SHARE, _FINE_SHARE = 0.03, 1e-7
# Two squared errors within this factor are taken for the same local minimum.
_SAME_MINIMUM = 1.001
# Other minima come close to the best if their squared errors are within the first
# factor of it. Those within the second are finalists.
_CLOSE, _FINALIST = 1.2, 1.1
# The pool only ranks poles, so it may use eigenvectors that lose this many digits.
_POOL_CONDITION = 1e8

# The evaluations that a descent may take, and the share of the cost that a step must
# promise. A round only ranks minima, and an order far from the answer needs less still.
_ROUND, _SKETCH = (40, 1e-5), (40, 1e-2)
# Those of the finalists, and of the winner. Its last steps make the model smooth in the
# plant, for finite differences.
_FINALISTS, _WINNER = (30, 1e-7), ((400, 1e-15), (30, 1e-24))

# (A, B, C, residual) of a descent's end, and its squared error.
_Found = tuple[tuple[np.ndarray, ...], float]


def _append(pair: HostPair, pole: complex, direction: np.ndarray) -> HostPair:
    """Connect a real pole or a conjugate pair in series behind the model."""
    A, B = pair
    if pole.imag == 0:
        line = np.real(direction) if np.real(direction).any() else np.imag(direction)
        gain = line[None] * np.sqrt(-2 * pole.real) / np.linalg.norm(line)
        turn = np.zeros((1, 1))
    else:
        gain = np.array([np.real(direction), np.imag(direction)])
        gain *= np.sqrt(-4 * pole.real) / np.linalg.norm(gain)
        speed = np.sqrt(max(abs(pole) ** 2 - np.linalg.det(gain @ gain.T) / 4, 0))
        turn = np.array([[0, -speed], [speed, 0]])
    size = len(A)
    grown = np.zeros((size + len(gain),) * 2)
    grown[:size, :size] = A
    grown[size:, :size] = -gain @ B.T
    grown[size:, size:] = turn - gain @ gain.T / 2
    return grown, np.vstack([B, gain])


class Pool(NamedTuple):
    """Poles that may be added, and C (σI − A)⁻¹ of the plant at their mirror images."""

    poles: np.ndarray
    resolvents: np.ndarray


def make_pool(system: Balanced, modes: ModalStates) -> Pool:
    """The plant's own poles, and real and well-damped ones over their whole range."""
    sizes = np.geomspace(
        np.abs(modes.poles).min() / 2, np.abs(modes.poles).max() * 2, 16
    )
    poles = np.append(modes.poles, np.outer(sizes, [-1, -0.5 + 0.87j]))
    if modes.condition > _POOL_CONDITION:
        identity = np.eye(len(system.A))
        rows = [
            np.linalg.solve(-p * identity - system.A.T, system.C.T).T for p in poles
        ]
        return Pool(poles, np.array(rows))
    C = (system.C @ modes.basis).view(complex)
    plus = C / (-poles[:, None, None] - modes.poles)
    minus = C.conj() / (-poles[:, None, None] - modes.poles.conj())
    rows = np.stack([(plus + minus) / 2, (plus - minus) / 2j], axis=-1)
    rows = rows.reshape(-1, len(modes.inverse))
    rows = rows.real @ modes.inverse + 1j * (rows.imag @ modes.inverse)
    return Pool(poles, rows.reshape(len(poles), len(C), -1))


class Parent:
    """A model, with what each of its poles is worth and what each new one would be."""

    def __init__(self, pool: Pool, *model: np.ndarray) -> None:
        """`model` is A, B, C and the residual Z, as from `truncation`."""
        A, B, C, residual = model
        self.pair, self.pool = (A, B), pool
        poles, vectors = np.linalg.eig(A)
        self.modes = [
            np.column_stack([np.real(v), np.imag(v)] if pole.imag else [np.real(v)])
            for pole, v in zip(poles, vectors.T, strict=True)
            if pole.imag >= 0
        ]
        bases = [np.linalg.qr(mode)[0] for mode in self.modes]
        self.losses = np.array([np.sum((C @ Q) ** 2) / Q.shape[1] for Q in bases])
        _, strengths, directions = np.linalg.svd(pool.resolvents @ residual)
        self.gains = -2 * np.real(pool.poles) * strengths[:, 0] ** 2
        self.directions = directions[:, 0].conj()

    def child(
        self, order: int, dropped: int, temperature: float, rng: np.random.Generator
    ) -> HostPair:
        """A pair of `order` states, of which at least `dropped` are new.

        Weak poles go and promising ones come, in rankings with noise of `temperature`.
        """
        A, B = self.pair
        gone: list[np.ndarray] = []
        excess = len(A) - max(order - dropped, 0)
        for index in _ranking(self.losses, temperature, rng)[::-1]:
            if excess <= 0:
                break
            gone.append(self.modes[index])
            excess -= gone[-1].shape[1]
        if gone:
            span = np.hstack(gone)
            kept = np.linalg.qr(span, mode="complete")[0][:, span.shape[1] :]
            A, B = kept.T @ A @ kept, kept.T @ B
        ranking = _ranking(self.gains, temperature, rng)
        while len(A) < order:
            fits = (np.imag(self.pool.poles[ranking]) == 0) | (order - len(A) > 1)
            index = ranking[np.argmax(fits)]
            ranking = np.append(ranking[ranking != index], index)
            pole = complex(self.pool.poles[index])
            A, B = _append((A, B), pole, self.directions[index])
        return A, B


def _ranking(
    values: np.ndarray, temperature: float, rng: np.random.Generator
) -> np.ndarray:
    """Indices from the largest value down, with noise on a logarithmic scale."""
    noisy = np.log(values + 1e-300) + temperature * rng.gumbel(size=len(values))
    return np.argsort(-noisy)


class _Effort(NamedTuple):
    """When the rounds may end early, as they may while an order is being chosen."""

    enough: float = 0.0  # once the error is below this
    needed: float = np.inf  # once it cannot get below this
    sketch: bool = False  # whether the error is wanted only for the curve


class H2Descent(AbstractReducer):
    """The reducer for the plain H2 error."""

    def __call__(self, order: int, tolerance: Tolerance | None = None) -> Candidate:
        problem, effort = self.problem, _Effort()
        if tolerance is not None:
            # An order that meets it is the answer only if the one below is known to
            # fail.
            may_be_answer = order <= tolerance.failing + 1
            effort = _Effort(
                enough=0.0 if may_be_answer else _ENOUGH * tolerance.error,
                needed=tolerance.error,
                sketch=order < tolerance.failing,
            )
        states = problem.reference.stable_order(order)
        model, history, finished = _search(
            problem, problem.reference.stable, states, effort
        )
        return Candidate(model, problem.norm.error(model), history, finished=finished)


def least_h2_model(problem: Problem, plant: StateSpace, order: int) -> StateSpace:
    """The best model of any stable plant, with the seed and progress of a problem."""
    return _search(problem, plant, order, _Effort())[0]


def _search(
    problem: Problem, plant: StateSpace, order: int, effort: _Effort
) -> tuple[StateSpace, list[float], bool]:
    """The stable model of least H2 error, or a smaller one that is exact; the least
    error after each round; and whether the rounds went on to their end."""
    system, history = minimal(plant), []
    if order == 0 or order >= len(system.A):
        exact = system.truncate(min(order, len(system.A)))
        return from_bilinear(*exact[:3], plant), history, True

    def report(cost: float) -> None:
        history.append(float(np.sqrt(cost)))
        problem.count_round()

    modes = kept(plant, "modes", lambda: _modal_states(system))
    system, rate, gain = normalize(system, modes.poles)
    modes = modes._replace(poles=modes.poles / rate)
    rng = np.random.default_rng(problem.request.seed)
    # Only several devices, or an accelerator, repay the time to compile.
    compiled = problem.compiled and (devices.count() > 1 or not devices.on_cpu())

    rough, target, own = _stage(system, modes, order, _ROUGH_SHARE, compiled)
    best = _explore(rough, target, make_pool(rough, own), order, rng, report, effort)
    fine, target, _ = _stage(system, modes, order, _FINE_SHARE, compiled)
    (A, B, C, _), cost = _polish(fine, target, order, best, effort)
    report(cost)
    root = np.sqrt(rate)
    model = from_bilinear(rate * A, root * B, gain * root * C, plant)
    return model, history, bool(np.sqrt(best[0][1]) >= effort.enough)


def _modal_states(system: Balanced) -> ModalStates:
    return diagonalize(system.A, system.B, system.C).in_real_pairs()


def _stage(
    system: Balanced, modes: ModalStates, order: int, share: float, compiled: bool
) -> tuple[Balanced, Target, ModalStates]:
    """The truncation to search on, whose error is `share` of that which is sought."""
    smaller = system.truncate(_within(system, order, share))
    if order < len(smaller.A) < len(system.A):
        # A truncation may have a slow pole that the plant has not, and cost more.
        own = _modal_states(smaller)
        if _work(own, len(smaller.A), order) < _work(modes, len(system.A), order):
            system, modes = smaller, own
    if compiled:
        return system, jax.tree.map(to_device, padded(make_target(system))), modes
    exact = modes if resolves(modes, system.tails()[order]) else None
    return system, make_target(system, exact), modes


def _descend(
    target: Target,
    pairs: list[HostPair],
    limits: tuple[int, float],
    incumbent: float = np.inf,
) -> list[_Found]:
    """The local minima that `pairs` lead to, best first. `limits` and `incumbent` are
    the fields of `Stopping`."""
    order, inputs = pairs[0][1].shape
    on_host = isinstance(target.B, np.ndarray)
    size = order if on_host else bucket(order)
    A = np.tile(-np.eye(size), (len(pairs), 1, 1))
    B = np.zeros((len(pairs), size, inputs))
    A[:, :order, :order], B[:, :order] = zip(*pairs, strict=True)
    starts, stopping = InputNormal._make((A, B)), Stopping._make((*limits, incumbent))
    if on_host:
        ends = descend_batch((target, stopping), starts)
    else:
        shared = target, Stopping._make(map(to_device, stopping))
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
        if not kept or end[1] > _SAME_MINIMUM * kept[-1][1]:
            kept.append(end)
    return kept[:_PARENTS]


def _explore(
    system: Balanced,
    target: Target,
    pool: Pool,
    order: int,
    rng: np.random.Generator,
    report: Callable[[float], None],
    effort: _Effort,
) -> list[_Found]:
    """Descend from truncations, then from the best so far with poles exchanged."""
    starts = _first_starts(system, pool, order, rng)
    if effort.sketch:
        best = _distinct(_descend(target, starts[::4], _SKETCH))
    else:
        best = _distinct(_descend(target, starts, _ROUND))
    stalled = 0
    for _ in range(_MAX_ROUNDS):
        record = best[0][1]
        report(record)
        reachable = np.sqrt(record) / (1 + _FIRST_GAIN / _FADING**stalled)
        if (
            effort.sketch
            or np.sqrt(record) < effort.enough
            or reachable > effort.needed
        ):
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
        best = _distinct(best + _descend(target, starts, _ROUND, record))
        stalled = stalled + 1 if best[0][1] > record / _SAME_MINIMUM else 0
        multimodal = len(best) == _PARENTS and best[-1][1] < _CLOSE * best[0][1]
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


def _work(modes: ModalStates, states: int, order: int) -> float:
    """About the cost of scoring a model: the squarings times the size of each."""
    radius = np.abs((1 + modes.poles) / (1 - modes.poles)).max()
    return float(np.log2(35 / max(1 - radius, 1e-16))) * (states + order)


def _polish(
    system: Balanced, target: Target, order: int, best: list[_Found], effort: _Effort
) -> _Found:
    """Descend on the whole plant from the finalists, and from the winner to the end."""
    finalists = [model[:2] for model, cost in best if cost < _FINALIST * best[0][1]]
    finalists.append(truncation(system, order)[:2])
    found = _descend(target, finalists, _FINALISTS, best[0][1])[0]
    for limits in () if effort.sketch else _WINNER:
        found = _descend(target, [found[0][:2]], limits)[0]
    return found
