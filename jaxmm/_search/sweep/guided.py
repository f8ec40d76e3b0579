"""Sets of points drawn where the plant responds.

An H2-optimal model matches its plant at the mirror images of its own poles, along the
directions of their residues (Meier and Luenberger). Those poles are unknown, but lie
near strong modes of the plant or of its truncations. So each set draws a table of
`modes`, then modes from it by their share of the H2 norm, and jitters their mirror
images. How boldly it does both is random too, so a batch holds safe sets and wild ones.
"""

import dataclasses

import numpy as np

from .axis import Drawn, axis_points, spread
from .modes import Modes, choose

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

    tables: Modes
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
        table, heat, boldness, straying = np.hsplit(settings, 4)
        picks = (table[:, 0] * len(self.tables.poles)).astype(int)
        gumbel = -np.log(-np.log(ranks))
        modes = choose(self.tables, self.order, picks, _TEMPERATURE * heat * gumbel)
        jitter = np.interp(boldness, (0, 1), _JITTER)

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
        jitter = np.interp(boldness, (0, 1), _AXIS_JITTER)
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

    def _mirrored(self, modes: Modes, noise: np.ndarray) -> Drawn:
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
        modes: Modes,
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
