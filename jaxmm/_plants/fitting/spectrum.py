"""A record as Fourier coefficients, merged into a bounded number of bands.

The transform of a finite record obeys Y = C (z − A)⁻¹ (B U + z t) + D U exactly, where
t is the first state less the last. So the misfit here is the simulation error from the
best initial state, and leaving out the zero frequency leaves out all offsets.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Complex

from ..record import Run

# A longer experiment loses up to 2% of its end to reach a length that is quick to
# transform: an awkward length would take several times the memory.
_TRIMMED_FROM = 2_000_000


class Block(NamedTuple):
    """One experiment. Unless it is periodic, the last channel of `u` drives t."""

    z: Complex[np.ndarray, " bands"]
    u: Complex[np.ndarray, "drives rows bands"]
    y: Complex[np.ndarray, "outputs rows bands"]


class Spectrum(NamedTuple):
    """What a fit sees of a record.

    Attributes:
        blocks: The experiments.
        inputs: The number of inputs.
        equations: The number of real equations before merging.
        length: The number of samples in the longest experiment, or in a period.
        floor: The part of the squared error that merging has taken out of sight.
    """

    blocks: tuple[Block, ...]
    inputs: int
    equations: int
    length: int
    floor: float = 0.0

    @property
    def outputs(self) -> int:
        return len(self.blocks[0].y)

    @property
    def radius(self) -> float:
        """The factor on A and B that keeps poles strictly inside the unit circle."""
        return 1 - 1e-4 / min(self.length, 1e6)

    @property
    def energy(self) -> float:
        return self.floor + sum(energy(block.y) for block in self.blocks)


def energy(array: np.ndarray) -> float:
    """The sum of squared magnitudes."""
    return float(np.vdot(array, array).real)


def transformed_length(samples: int) -> int:
    """How many samples of an experiment that is not periodic are used."""
    if samples <= _TRIMMED_FROM:
        return samples
    return scipy.fft.prev_fast_len(samples, real=True) or samples


def transform(runs: Sequence[Run], period: int | None) -> Spectrum:
    """The spectrum of evenly sampled experiments; unit variance has energy 1."""
    inputs, total = runs[0].u.shape[1], sum(period or len(run.u) for run in runs)
    longest = max(period or len(run.u) for run in runs)
    empty = Spectrum((), inputs, total * runs[0].y.shape[1], longest)
    blocks = []
    for run in runs:
        length = period or transformed_length(len(run.u))
        z = np.exp(2j * np.pi / length * np.arange(1, length // 2 + 1))
        u, y = (_coefficients(x, length, period is not None) for x in run[:2])
        u = u if period else np.vstack([u, z * np.sqrt(length)])
        weights = np.full(len(z), np.sqrt(2 / (length * total)))
        weights[-1] /= np.sqrt(2 - length % 2)  # Nyquist's has no conjugate
        blocks.append(
            Block(z / empty.radius, (u * weights)[:, None], (y * weights)[:, None])
        )
    if period:
        u, y = (np.hstack([block[side] for block in blocks]) for side in (1, 2))
        blocks = [Block(blocks[0].z, u, y)]
    return empty._replace(blocks=tuple(blocks))


def _coefficients(signal: np.ndarray, length: int, periodic: bool) -> np.ndarray:
    if periodic:
        signal = signal.reshape(-1, length, signal.shape[1]).mean(axis=0)
    return np.asarray(scipy.fft.rfft(signal[:length].T))[:, 1:]


def split_frequencies(spectrum: Spectrum) -> tuple[Spectrum, Spectrum]:
    """Three of every four neighbouring frequencies, and the fourth."""
    parts: tuple[list[Block], list[Block]] = [], []
    for block in spectrum.blocks:
        # Drawn, since a regular comb may coincide with the zeros of a step's spectrum.
        chosen = np.random.default_rng(0).integers(4, size=len(block.z) // 4 + 1)
        index = np.arange(len(block.z))
        held = index % 4 == chosen[index // 4]
        for part, kept in zip(parts, (~held, held), strict=True):
            part.append(Block(*(np.compress(kept, x, axis=-1) for x in block)))
    first, second = (
        spectrum._replace(blocks=tuple(part), equations=spectrum.equations * share // 4)
        for part, share in zip(parts, (3, 1), strict=True)
    )
    return first, second


def merged(spectrum: Spectrum, bands: int) -> Spectrum:
    """The spectrum in about `bands` bands, with W taken as constant in each."""
    bands = max(bands // len(spectrum.blocks), 240)
    blocks = tuple(_merged(block, bands, spectrum.inputs) for block in spectrum.blocks)
    lost = sum(
        energy(old.y) - energy(new.y)
        for old, new in zip(spectrum.blocks, blocks, strict=True)
    )
    return spectrum._replace(blocks=blocks, floor=spectrum.floor + max(lost, 0.0))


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
    drives, rows, count = block.u.shape
    starts = _band_starts(block, bands)
    if len(starts) * drives >= count * rows:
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
