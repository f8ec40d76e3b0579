"""The modes from which guided sets are drawn, each with its share of the H2 norm.

A mode c bᵀ/(s − λ) has the squared norm ‖c‖² ‖b‖² / (2 |Re λ|). A plant's own modes
serve where its resonances stand apart. Where they overlap, as in diffusion, no few of
them make a good model, but those of a balanced truncation do. So there is a table of
modes for each of several truncations, up to the whole plant.

All is in continuous time: a discrete plant stands as its bilinear transform.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ..._core.arrays import Matrices
from ..._core.balancing import Balanced, balance
from ..._core.poles import diagonalize
from ..._core.schur import SchurForm

# Truncations between the order sought and the whole plant. More give more kinds of set,
# at one eigendecomposition each.
_TRUNCATIONS = 16
# Hankel values in a higher ratio are not parted, if the next cut parts them better.
_NEARLY_EQUAL = 0.9
# The damping ratio of the modes that fill a table up: sharp enough to be told apart.
_FILLER_DAMPING = 0.1


class Modes(NamedTuple):
    """Real poles and one of each pair, with Im λ ≤ 0, and their unit directions."""

    poles: Complex[np.ndarray, "*tables modes"]
    inputs: Complex[np.ndarray, "*tables modes inputs"]
    outputs: Complex[np.ndarray, "*tables modes outputs"]
    # The logarithm of the squared H2 norm for each state.
    weights: Float[np.ndarray, "*tables modes"]

    def take(self, indices: np.ndarray) -> "Modes":
        """The modes at `indices` along the axis of modes."""
        axis = self.poles.ndim - 1
        shaped = indices, indices[..., None], indices[..., None], indices
        return Modes._make(map(np.take_along_axis, self, shaped, [axis] * 4))


def _unit(rows: np.ndarray) -> np.ndarray:
    """Directions of length 1, turned in phase to be as nearly real as they can."""
    rows = np.where(rows.any(axis=-1, keepdims=True), rows, 1.0)
    phase = np.angle(np.sum(rows**2, axis=-1, keepdims=True)) / 2
    return rows * np.exp(-1j * phase) / np.linalg.norm(rows, axis=-1, keepdims=True)


def _modes(system: Matrices) -> Modes:
    poles, B, C, *_ = diagonalize(*system)
    sizes = np.linalg.norm(B, axis=1) * np.linalg.norm(C, axis=0)
    weights = 2 * np.log(sizes + 1e-150) - np.log(np.abs(np.real(poles)) + 1e-300)
    modes = Modes(poles, _unit(B), _unit(C.T), weights)
    return modes.take(np.flatnonzero(np.imag(poles) <= 0))


def _table(modes: Modes, order: int, band: Sequence[float], confined: bool) -> Modes:
    """The strongest modes, then weak ones over the band, so that `order` is met."""
    width, (low, high) = order + order // 2 + 4, band
    sizes = np.abs(modes.poles)
    allowed = (low <= sizes) & (sizes <= high) | (not confined)
    ranking = np.argsort(-modes.weights, kind="stable")
    ranking = ranking[allowed[ranking]][:width]
    sizes = np.geomspace(low, high, 2 * (width - len(ranking)) + 1)[1::2]
    nearest = np.abs(np.log(sizes[:, None] / np.abs(modes.poles))).argmin(axis=1)
    poles = sizes * np.exp(1j * (np.arccos(_FILLER_DAMPING) - np.pi))
    weights = np.full(len(poles), modes.weights.min() - 50)
    fillers = modes.take(nearest)._replace(poles=poles, weights=weights)
    columns = zip(modes.take(ranking), fillers, strict=True)
    return Modes._make(map(np.concatenate, columns))


def mode_tables(
    systems: Sequence[Matrices], order: int, band: Sequence[float], confined: bool
) -> Modes:
    """A table for each system; if `confined`, of modes within the band alone."""
    tables = [_table(_modes(system), order, band, confined) for system in systems]
    return Modes._make(map(np.stack, zip(*tables, strict=True)))


def _truncations(system: Balanced, order: int) -> list[Matrices]:
    """Balanced truncations from `order` up, most of them near it."""
    states = len(system.A)
    extra = np.geomspace(1, max(states - order, 0) + 1, _TRUNCATIONS).round() - 1
    sizes = np.minimum(order + extra.astype(int), states)
    # A resonance has two nearly equal Hankel values. Half of it is a false real pole.
    drops = np.append(system.hankel[1:] / system.hankel[:-1], [0, 0])
    sizes = np.unique(
        sizes + (drops[sizes - 1] > np.maximum(drops[sizes], _NEARLY_EQUAL))
    )
    cuts = [system.truncate(size)[:3] for size in sizes]
    return [cut for cut in cuts if len(cut[0])]  # one may have no stable state


def truncations(system: Balanced, order: int) -> list[Matrices]:
    """Truncations of the plant from `order` up: balanced, and frequency-weighted.

    A mode's share of the H2 norm is its Hankel value times √|λ|, at a given damping. So
    plain balancing drops fast modes too early, and that of (A, √(−A) B, C) does not.
    """

    def root(A: np.ndarray) -> np.ndarray:
        # This only guides a draw, so a warning of lost digits would add nothing.
        with warnings.catch_warnings(action="ignore"):
            return np.real(scipy.linalg.sqrtm(-A))

    weighted = balance(SchurForm(system.A, root(system.A) @ system.B, system.C))
    cuts = _truncations(weighted, order)
    unweighted = [(A, np.linalg.solve(root(A), B), C) for A, B, C in cuts]
    return _truncations(system, order) + unweighted


def choose(tables: Modes, order: int, picks: np.ndarray, noise: np.ndarray) -> Modes:
    """A mode for each of `order` states in each set: a pair stands twice.

    Set i takes the heaviest modes of table `picks[i]`, once `noise[i]` is added to the
    weights. Gumbel noise makes that a draw without replacement. The modes come sorted
    by damping, and the real ones, which are last, by size.
    """
    modes = Modes._make(column[picks] for column in tables)
    ranking = np.argsort(-(modes.weights + noise), axis=1)
    states = np.take_along_axis(1 + (np.imag(modes.poles) != 0), ranking, axis=1)
    left = np.full(len(picks), order)
    for column in states.T:
        column *= column <= left
        left -= column
    # If one state is left and no real pole, the next pair stands in as a real one.
    states[np.arange(len(picks)), np.argmax(states == 0, axis=1)] += left
    slots = np.repeat(np.arange(states.size), states.ravel()).reshape(-1, order)
    chosen = modes.take(ranking.ravel()[slots])
    sizes = np.abs(chosen.poles)
    poles = np.where(states.ravel()[slots] == 1, -sizes, chosen.poles)
    ranking = np.lexsort((sizes, -np.real(poles) / sizes), axis=1)
    return chosen._replace(poles=poles).take(ranking)
