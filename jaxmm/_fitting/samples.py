"""The data of a fit: weighted samples, and their merging into bands.

Where W is taken as constant over a band, Σ ‖Y − W U‖² depends on the samples there only
through Σ U Uᴴ and Σ Y Uᴴ. A square root of the first then stands for all of U. So the
cost of a search is bounded, however many samples there are.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

# The fewest bands that a block is merged into, however many blocks share the budget.
# Fewer would be quicker, but each resonance needs several across its width.
_LEAST_BANDS = 240
# An error below this share of the output's energy is rounding, and ends a descent.
EXACT = 1e-22
# The span of weights at which normal equations leave errors of about 1e-5.
_GRADED = 1e4


class Weight(NamedTuple):
    """The map from a misfit R to entry ⊙ M + mirror ⊙ conj(M), for M = left · R.

    None stands for no factor, or no such term. The last term weighs the two parts of a
    complex number apart; if `crossed`, its M is transposed as far as it is square.
    """

    left: Inexact[np.ndarray, "weighted outputs bands"] | None = None
    entry: Inexact[np.ndarray, "weighted excitations bands"] | None = None
    mirror: Inexact[np.ndarray, "weighted excitations bands"] | None = None
    crossed: bool = False

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        if self.left is not None and self.left.shape[1] == 1:
            signals = self.left * signals
        elif self.left is not None:
            signals = np.einsum("qpb,...pkb->...qkb", self.left, signals, order="C")
        weighted = signals if self.entry is None else self.entry * signals
        if self.mirror is not None and self.crossed:
            size = min(signals.shape[-3:-1])
            square = np.s_[..., :size, :size, :]
            weighted[square] += (
                self.mirror[square] * signals[square].swapaxes(-3, -2).conj()
            )
        elif self.mirror is not None:
            weighted += self.mirror * signals.conj()
        return weighted

    def at(self, bands: slice | np.ndarray) -> "Weight":
        """The weight of some bands."""
        parts = (x if x is None else x[..., bands] for x in self[:3])
        return Weight(*parts, crossed=self.crossed)


class Block(NamedTuple):
    """Samples Y = W(z) U, with a column of U and of Y for each excitation at each z."""

    z: Complex[np.ndarray, " bands"]
    # The inputs. Any further signal drives the state through a vector t that is this
    # block's own, as the initial state of an experiment does.
    u: Complex[np.ndarray, "drives excitations bands"]
    y: Complex[np.ndarray, "outputs excitations bands"]
    weight: Weight | None = None
    # A factor on each band in the state's covariance. It is for samples whose weights
    # take no account of how densely they lie on the circle.
    spacing: Float[np.ndarray, " bands"] | None = None

    def weighted(self, signals: np.ndarray) -> np.ndarray:
        """The weight on signals whose last three axes are those of `y`."""
        return signals if self.weight is None else self.weight(signals)


class Samples(NamedTuple):
    """What a fit sees. Each input and each output should have an energy near 1."""

    # Samples that share the model: the experiments of a record.
    blocks: tuple[Block, ...]
    inputs: int
    equations: int  # the number of real equations before merging
    # The part of the squared error that merging has taken out of sight.
    floor: float = 0.0
    # Whether the weights span so many decades that normal equations would lose them.
    graded: bool = False

    @property
    def outputs(self) -> int:
        return len(self.blocks[0].y)

    @property
    def energy(self) -> float:
        """The squared error of the model W = 0."""
        return self.floor + sum(energy(b.weighted(b.y)) for b in self.blocks)


def energy(array: np.ndarray) -> float:
    """The sum of squared magnitudes."""
    return float(np.vdot(array, array).real)


def combined(
    matrix: Float[np.ndarray, "rows signals"], signals: np.ndarray
) -> np.ndarray:
    """Real combinations of complex signals, by a real product at half the work."""
    parts = np.ascontiguousarray(signals, complex).reshape(len(signals), -1).view(float)
    return (matrix @ parts).view(complex).reshape(len(matrix), *signals.shape[1:])


def transfer_samples(
    z: Complex[np.ndarray, " bands"],
    values: Complex[np.ndarray, "bands outputs inputs"],
    right: Inexact[np.ndarray, "bands inputs excitations"],
    left: Inexact[np.ndarray, "bands weighted outputs"] | None = None,
    entry: Inexact[np.ndarray, "bands weighted excitations"] | None = None,
) -> tuple[Samples, float]:
    """Samples for the error Σ ‖entry ⊙ (left (values − W(z)) right)‖², scaled to unit
    energy, and the gain by which a model of them is to be multiplied.

    The z lie on the upper half of the unit circle, by rising angle.
    """
    u, y = (np.moveaxis(x + 0j, 0, -1).copy() for x in (right, values @ right))
    factors = [
        x if x is None else np.moveaxis(x, 0, -1) * np.sqrt(len(z) * count / energy(x))
        for x, count in ((left, len(y)), (entry, y[..., 0].size))
    ]
    block = Block(z, u, y, None if left is entry is None else Weight(*factors))  # pyright: ignore[reportArgumentType]
    sizes = np.sqrt([energy(u) / len(u), energy(block.weighted(y)) / len(y) or 1.0])
    block = block._replace(u=u / sizes[0], y=y / sizes[1])
    return Samples((block,), len(u), 2 * y.size), sizes[1] / sizes[0]


def as_measured(samples: Samples, shares: np.ndarray) -> Samples:
    """Samples of a transfer function, marked for frequencies and weights that a user
    chose. Each of them stands for its share of those that were given."""
    [block] = samples.blocks
    spacing = np.abs(np.gradient(block.z)) / shares if len(shares) > 1 else np.ones(1)
    left, entry = (
        1.0 if x is None else np.mean(np.abs(x) ** 2, axis=(0, 1))
        for x in (block.weight or Weight())[:2]
    )
    # The states hold the weights that are in U, and not those on the entries.
    spacing, sizes = spacing * entry, np.linalg.norm(block.u, axis=(0, 1))
    sizes = sizes * np.sqrt(left * entry)
    graded = bool(sizes.max() > _GRADED * sizes.min())
    return samples._replace(blocks=(block._replace(spacing=spacing),), graded=graded)


def merged(samples: Samples, bands: int) -> Samples:
    """The samples in about `bands` bands, with W taken as constant in each."""
    bands = max(bands // len(samples.blocks), _LEAST_BANDS)
    blocks = tuple(_merged(block, bands, samples.inputs) for block in samples.blocks)
    pairs = zip(samples.blocks, blocks, strict=True)
    lost = sum(energy(old.y) - energy(new.y) for old, new in pairs)
    return samples._replace(blocks=blocks, floor=samples.floor + max(lost, 0.0))


def _band_starts(block: Block, bands: int) -> np.ndarray:
    """Bands are narrow at low frequencies, and wherever the output is large."""
    count = len(block.z)
    if count <= 1.5 * bands:
        return np.arange(count)
    power = np.sum(np.abs(block.y) ** 2, axis=(0, 1))
    density = 1 / count + 1 / (np.arange(1, count + 1) * np.log(count))
    for measure in (power, np.sqrt(power)):
        density += measure / (measure.sum() or 1.0)
    share = np.cumsum(np.minimum(density * bands / 4, 1.0)).astype(int)
    return np.flatnonzero(np.diff(share, prepend=-1))


def _merged(block: Block, bands: int, inputs: int) -> Block:
    drives, excitations, count = block.u.shape
    starts = _band_starts(block, bands)
    # A weight on the outputs that changes within a band has no such square root.
    if len(starts) * drives >= count * excitations or block.weight is not None:
        return block

    def products(right: np.ndarray) -> np.ndarray:
        sums = [
            [np.add.reduceat((a.conj() * b).sum(axis=0), starts) for b in right]
            for a in block.u
        ]
        return np.transpose(sums, (2, 0, 1))

    values, vectors = np.linalg.eigh(products(block.u))
    excited = values > 1e-13 * values[:, -1:]
    root = np.sqrt(np.where(excited, values, np.inf))[..., None]
    rotation = vectors.conj().transpose(0, 2, 1)
    u = np.where(excited[..., None], root, 0.0) * rotation
    y = rotation @ products(block.y) / root
    # At the centroid of the input's power, the slope of W across a band cancels.
    power = np.sum(np.abs(block.u[:inputs]) ** 2, axis=(0, 1)) + 1e-200
    centre = np.add.reduceat(power * block.z, starts) / np.add.reduceat(power, starts)
    z = centre * (abs(block.z[0]) / np.abs(centre))
    return Block(z, np.ascontiguousarray(u.T), np.ascontiguousarray(y.T))
