"""A record as samples of a transfer function: its discrete Fourier transform.

The transform of a finite record obeys Y = C (z − A)⁻¹ (B U + z t) + D U exactly, where
the transient term t is the first state less the last. By Parseval's theorem the misfit
here is the simulation error from the best initial state, and leaving out the zero
frequency leaves out all offsets. Unlike a simulation, its cost does not grow with the
record once neighbouring frequencies are merged.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from ..._fitting.samples import Block, Samples
from ..._plants.record import Run

# A longer experiment loses up to 2% of its end to reach a length that is quick to
# transform: an awkward length would take several times the memory.
_TRIMMED_FROM = 2_000_000
# Where the input's density is below this share of its largest, noise hides a plant.
_EXCITED = 1e-4


def longest_run(runs: Sequence[Run], period: int | None) -> int:
    """The number of samples in the longest experiment, or in a period."""
    return period or max(len(run.u) for run in runs)


def pole_radius(length: int) -> float:
    """The fit is in z / radius, so that its poles stay strictly inside the unit circle.

    Over `length` samples a pole at this radius fades by 0.01%, which biases no fit.
    """
    return 1 - 1e-4 / min(length, 1e6)


def transformed_length(samples: int) -> int:
    """How many samples of an experiment that is not periodic are used."""
    if samples <= _TRIMMED_FROM:
        return samples
    return scipy.fft.prev_fast_len(samples, real=True) or samples


def transform(runs: Sequence[Run], period: int | None) -> Samples:
    """The spectrum of evenly sampled experiments; unit variance has energy 1."""
    inputs, total = runs[0].u.shape[1], sum(period or len(run.u) for run in runs)
    radius, blocks = pole_radius(longest_run(runs, period)), []
    for run in runs:
        length = period or transformed_length(len(run.u))
        z = np.exp(2j * np.pi / length * np.arange(1, length // 2 + 1))
        u, y = (_coefficients(x, length, period is not None) for x in run[:2])
        u = u if period else np.vstack([u, z * np.sqrt(length)])
        weights = np.full(len(z), np.sqrt(2 / (length * total)))
        weights[-1] /= np.sqrt(2 - length % 2)  # Nyquist's has no conjugate
        blocks.append(Block(z / radius, (u * weights)[:, None], (y * weights)[:, None]))
    if period:
        u, y = np.hstack([b.u for b in blocks]), np.hstack([b.y for b in blocks])
        blocks = [Block(blocks[0].z, u, y)]
    return Samples(tuple(blocks), inputs, total * runs[0].y.shape[1])


def _coefficients(signal: np.ndarray, length: int, periodic: bool) -> np.ndarray:
    if periodic:
        signal = signal.reshape(-1, length, signal.shape[1]).mean(axis=0)
    return np.asarray(scipy.fft.rfft(signal[:length].T))[:, 1:]


def excited_angle(spectrum: Samples) -> float:
    """The highest angle at which every input still has a fair share of its density."""
    angles = np.concatenate([np.abs(np.angle(block.z)) for block in spectrum.blocks])
    inputs = [block.u[: spectrum.inputs] for block in spectrum.blocks]
    powers = np.hstack([np.sum(np.abs(u) ** 2, axis=1) for u in inputs])
    # Thirds of an octave, over which the lines of a periodic input even out.
    bands = np.floor(3 * np.log2(np.pi / angles) + 1e-9).astype(int)
    densities = np.array([np.bincount(bands, power) for power in powers])
    densities *= 2 ** (np.arange(densities.shape[1]) / 3)
    excited = densities > _EXCITED * densities.max(axis=1, keepdims=True)
    return min(float(angles[bands >= excited.argmax(axis=1).max()].max()), np.pi)


def split_frequencies(spectrum: Samples) -> tuple[Samples, Samples]:
    """Three of every four neighbouring frequencies, and the fourth."""
    parts: tuple[list[Block], list[Block]] = [], []
    for block in spectrum.blocks:
        # Drawn, since a regular comb may coincide with the zeros of a step's spectrum.
        chosen = np.random.default_rng(0).integers(4, size=len(block.z) // 4 + 1)
        index = np.arange(len(block.z))
        held = index % 4 == chosen[index // 4]
        for part, kept in zip(parts, (~held, held), strict=True):
            z, u, y = (np.compress(kept, x, -1) for x in (block.z, block.u, block.y))
            part.append(Block(z, u, y))
    first, second = (
        spectrum._replace(blocks=tuple(part), equations=spectrum.equations * share // 4)
        for part, share in zip(parts, (3, 1), strict=True)
    )
    return first, second
