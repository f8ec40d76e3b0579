"""Sets of points drawn where the plant responds.

An H2-optimal model matches its plant at the mirror images of its own poles, along the
directions of their residues (Meier and Luenberger). Those poles are unknown, but lie
near strong modes of the plant or of its truncations. So each set draws a table of
modes, then modes from it by their share of the H2 norm, and jitters their mirror
images. The size of the jitter is random too, so a batch holds cautious sets and
adventurous ones.

A mode c bᵀ/(s − λ) has the squared norm ‖c‖² ‖b‖² / (2 |Re λ|). A plant's own modes
serve where its resonances stand apart. Where they overlap, as in diffusion, no few of
them make a good model, but those of a balanced truncation do. So there is a table of
modes for each of several truncations, up to the whole plant.

All is in continuous time: a discrete plant stands as its bilinear transform.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ..._core.arrays import Matrices
from ..._core.balancing import Balanced, balance
from ..._core.modal import diagonalize
from ..._core.schur import SchurForm
from .axis import Drawn, axis_points, spread

# Truncations between the order sought and the whole plant. More give more kinds of set,
# at one eigendecomposition each.
_TRUNCATIONS = 16
# Hankel values in a higher ratio are not parted, if the next cut parts them better.
_NEARLY_EQUAL = 0.9
# The damping ratio of the modes that fill a table up: sharp enough to be told apart.
_FILLER_DAMPING = 0.1

# A set's temperature is uniform up to this, and a mode's chance goes as its share of
# the squared norm to the power 1/temperature. Hotter sets try more weak modes.
_TEMPERATURE = 2.0
# The range of a set's jitter, in half-widths of each resonance. More finds optima that
# are further from any mode, and gives fewer stable models.
_JITTER = 0.02, 0.5
# The same on the axis, where frequencies must straddle a resonance to pin it down.
_AXIS_JITTER = 0.5, 3.0
# The jitter of a unit direction, for each half-width of its point's.
_TURN = 0.3
# The least angle of a complex point: nearer the real axis it is ill-conditioned.
_LEAST_ANGLE = 0.1
# With several channels, a pair this well damped is drawn as two real points.
_OVERDAMPED = 0.9


class ModeTable(NamedTuple):
    """Real poles and one of each pair, with Im λ ≤ 0, and their unit directions."""

    poles: Complex[np.ndarray, "*tables modes"]
    inputs: Complex[np.ndarray, "*tables modes inputs"]
    outputs: Complex[np.ndarray, "*tables modes outputs"]
    # The logarithm of the squared H2 norm for each state.
    weights: Float[np.ndarray, "*tables modes"]

    def take(self, indices: np.ndarray) -> "ModeTable":
        """The modes at `indices` along the axis of modes."""
        axis = self.poles.ndim - 1
        shaped = indices, indices[..., None], indices[..., None], indices
        return ModeTable._make(map(np.take_along_axis, self, shaped, [axis] * 4))


def _unit(rows: np.ndarray) -> np.ndarray:
    """Directions of length 1, turned in phase to be as nearly real as they can."""
    rows = np.where(rows.any(axis=-1, keepdims=True), rows, 1.0)
    phase = np.angle(np.sum(rows**2, axis=-1, keepdims=True)) / 2
    return rows * np.exp(-1j * phase) / np.linalg.norm(rows, axis=-1, keepdims=True)


def _modes(system: Matrices) -> ModeTable:
    poles, B, C, *_ = diagonalize(*system)
    sizes = np.linalg.norm(B, axis=1) * np.linalg.norm(C, axis=0)
    weights = 2 * np.log(sizes + 1e-150) - np.log(np.abs(np.real(poles)) + 1e-300)
    modes = ModeTable(poles, _unit(B), _unit(C.T), weights)
    return modes.take(np.flatnonzero(np.imag(poles) <= 0))


def _table(
    modes: ModeTable, order: int, band: Sequence[float], confined: bool
) -> ModeTable:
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
    return ModeTable._make(map(np.concatenate, columns))


def mode_tables(
    systems: Sequence[Matrices], order: int, band: Sequence[float], confined: bool
) -> ModeTable:
    """A table for each system; if `confined`, of modes within the band alone."""
    tables = [_table(_modes(system), order, band, confined) for system in systems]
    return ModeTable._make(map(np.stack, zip(*tables, strict=True)))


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


def choose(
    tables: ModeTable, order: int, picks: np.ndarray, noise: np.ndarray
) -> ModeTable:
    """A mode for each of `order` states in each set: a pair stands twice.

    Set i takes the heaviest modes of table `picks[i]`, once `noise[i]` is added to the
    weights. Gumbel noise makes that a draw without replacement. The modes come sorted
    by damping, and the real ones, which are last, by size.
    """
    modes = ModeTable._make(column[picks] for column in tables)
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


def _normal(uniform: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri  # slow to import, and `reduce` does without

    return ndtri(uniform)


def _within(sizes: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    """Sizes reflected at the ends of the band, where clipping would make them equal."""
    low, high = np.log(band)
    folded = (np.log(sizes) - low) % (2 * (high - low))
    return np.exp(high - np.abs(folded - (high - low)))


@dataclasses.dataclass(frozen=True)
class GuidedDraw:
    """Turns rows of `width` uniform random numbers into sets.

    Attributes:
        tables: The modes to draw from.
        order: The order of the models.
        band: The frequencies of interest, on the axis of `tables`.
        confined: Whether points must stay in the band.
        dt: The plant's time step.
        separation: None for free points. Otherwise they lie on the axis, this many
            rad/s apart.
    """

    tables: ModeTable
    order: int
    band: tuple[float, float]
    confined: bool
    dt: float | None
    separation: float | None

    @property
    def _widths(self) -> list[int]:
        """The numbers for a set's settings, its modes, its points and directions."""
        _, modes, inputs = self.tables.inputs.shape
        outputs = self.tables.outputs.shape[-1]
        return [4, modes, 4 * self.order, inputs * self.order, outputs * self.order]

    @property
    def width(self) -> int:
        return sum(self._widths)

    def __call__(self, uniform: np.ndarray) -> Drawn:
        parts = np.hsplit(np.maximum(uniform, 1e-16), np.cumsum(self._widths[:-1]))
        settings, ranks, moves, input_turns, output_turns = parts
        table, temperature, jitter_level, straying = np.hsplit(settings, 4)
        picks = (table[:, 0] * len(self.tables.poles)).astype(int)
        gumbel = -np.log(-np.log(ranks))
        modes = choose(
            self.tables, self.order, picks, _TEMPERATURE * temperature * gumbel
        )
        jitter = np.interp(jitter_level, (0, 1), _JITTER)

        def turned(rows: np.ndarray, turns: np.ndarray) -> np.ndarray:
            normal = (_TURN * jitter * _normal(turns)).reshape(rows.shape)
            return rows + normal / np.sqrt(rows.shape[-1])

        modes = modes._replace(
            inputs=turned(modes.inputs, input_turns),
            outputs=turned(modes.outputs, output_turns),
        )
        moves = np.stack(np.hsplit(moves, 4))
        if self.separation is None:
            return self._mirrored(modes, jitter * _normal(moves))
        jitter = np.interp(jitter_level, (0, 1), _AXIS_JITTER)
        return self._on_axis(modes, jitter, moves[0], moves[1] < straying**2, moves[2])

    def _real_entries(self) -> int:
        """How many points on a side are real, which all sets must share.

        With one channel, the model depends on the union of the sides alone. Two real
        poles are then served by a narrow pair at the one on the direct side and at the
        other on the swapped side, so pairs serve every set.
        """
        if self.tables.inputs.shape[-1] == self.tables.outputs.shape[-1] == 1:
            return self.order % 2
        poles = choose(self.tables, self.order, np.zeros(1, int), np.zeros(1)).poles
        return int(np.sum(-np.real(poles) > _OVERDAMPED * np.abs(poles)))

    def _mirrored(self, modes: ModeTable, noise: np.ndarray) -> Drawn:
        """Points near the mirror images of the modes; `noise` has two rows a side."""
        paired = self.order - self._real_entries()
        sizes = np.abs(modes.poles)
        damping = -np.real(modes.poles) / sizes
        # A pair that must be two real points parts along the real axis instead.
        parting = np.imag(modes.poles) / sizes * (-1) ** np.arange(self.order)
        sizes[:, paired:] *= np.exp(parting[:, paired:])

        def side(first: int) -> np.ndarray:
            stretch, turn = noise[2 * first : 2 * first + 2]
            moved = sizes * np.exp(damping * stretch)
            moved = _within(moved, self.band) if self.confined else moved
            cosines = np.minimum(damping * np.exp(turn), np.cos(_LEAST_ANGLE))
            pairs = (moved * np.exp(1j * np.arccos(cosines)))[:, first:paired:2]
            s = np.hstack([pairs, moved[:, paired:]])
            return s if self.dt is None else (1 + s) / (1 - s)

        def directions(rows: np.ndarray) -> np.ndarray | None:
            one, other = rows[:, :paired:2], rows[:, 1:paired:2]
            both_real = np.imag(modes.poles[:, :paired:2, None]) == 0
            pairs = np.where(both_real, np.real(one) + 1j * np.real(other), one)
            reals = np.real(rows) + np.sign(parting)[..., None] * np.imag(rows)
            return np.hstack([pairs, reals[:, paired:]]) if rows.shape[-1] > 1 else None

        return side(0), side(1), directions(modes.inputs), directions(modes.outputs)

    def _on_axis(
        self,
        modes: ModeTable,
        jitter: np.ndarray,
        moves: np.ndarray,
        strays: np.ndarray,
        places: np.ndarray,
    ) -> Drawn:
        """A frequency near each mode, but for `strays`, which lie anywhere in the band.

        The most damped mode of an odd order is served by 0 rad/s.
        """
        sizes, odd = np.abs(modes.poles), self.order % 2
        widths = np.minimum(-np.real(modes.poles) / sizes * jitter, 1.5)
        anywhere = self.band[0] * (self.band[1] / self.band[0]) ** places
        sizes = np.where(strays, anywhere, sizes * np.exp(widths * _normal(moves)))
        sizes = _within(sizes, self.band) if self.confined else sizes
        ranking = np.argsort(sizes[:, : self.order - odd], axis=1)
        sizes = np.take_along_axis(sizes, ranking, axis=1)
        frequencies = sizes if self.dt is None else 2 * np.arctan(sizes) / self.dt
        frequencies = spread(frequencies, self.separation or 0.0)

        def directions(rows: np.ndarray, first: int) -> np.ndarray | None:
            dealt = np.take_along_axis(rows, ranking[:, first::2, None], axis=1)
            at_rest = np.real(rows[:, self.order - odd :])
            return np.hstack([dealt, at_rest]) if rows.shape[-1] > 1 else None

        lines = directions(modes.inputs, 0), directions(modes.outputs, 1)
        return *axis_points(frequencies, bool(odd), self.dt), *lines
