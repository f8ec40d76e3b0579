"""A start for many channels, as vector fitting has it: poles that all channels share.

A few combinations of the channels fix those poles cheaply. Each then has a full matrix
for its residue, and the strongest singular vectors of those become the states.
"""

import numpy as np
import scipy.linalg

from . import starts
from .output_normal import OutputNormalPair, output_normal
from .samples import Block, Samples, Weight

# The combinations of channels that the poles are fitted to. More cost their square.
_COMBINATIONS = 8


def _shared_poles(
    samples: Samples, values: np.ndarray, sizes: np.ndarray, count: int
) -> np.ndarray:
    """Those of `values`, which are weighted by `sizes` and have a column for a
    channel."""
    z = samples.blocks[0].z
    parts = np.vstack([np.real(values), np.imag(values)])
    mixed = values @ np.linalg.svd(parts, full_matrices=False)[2][:_COMBINATIONS].T
    u = np.eye(mixed.shape[1])[..., None] * sizes + 0j
    block = Block(z, u, mixed.T[None].copy(), Weight())
    one = Samples((block,), len(u), samples.equations)
    return (
        np.linalg.eigvals(starts.relocated(one, starts.spread(one, count)).pair.A) + 0j
    )


def from_common_poles(samples: Samples, count: int, order: int) -> OutputNormalPair:
    """A pair of up to `order` states at `count` poles, for a block without
    transients."""
    [block] = samples.blocks
    u, y = (np.moveaxis(x, -1, 0) for x in (block.u, block.y))
    sizes = np.linalg.norm(u, axis=(1, 2))
    values = sizes[:, None] * (y @ np.linalg.pinv(u)).reshape(len(y), -1)
    poles = _shared_poles(samples, values, sizes, count)
    z, both = np.append(block.z, block.z.conj()), np.tile(sizes, 2)[:, None]
    basis = both * np.column_stack([1 / (z[:, None] - poles), np.ones(len(z))])
    lengths = np.linalg.norm(basis, axis=0)
    # A little damping, or poles that lie close would have huge residues that cancel.
    matrix = np.vstack([basis / lengths, 1e-4 * np.eye(len(lengths))])
    targets = np.vstack(
        [values, values.conj(), np.zeros((len(lengths), values.shape[1]))]
    )
    residues = np.linalg.lstsq(matrix, targets)[0][:-1].reshape(
        len(poles), samples.outputs, -1
    )
    modes = []
    for pole, residue in zip(poles, residues, strict=True):
        if pole.imag >= 0:
            left, strengths, _ = np.linalg.svd(
                residue if pole.imag else np.real(residue)
            )
            modes += [(x, pole, left[:, k]) for k, x in enumerate(strengths)]
    A, C = [], np.zeros((samples.outputs, 0))
    for _, pole, line in sorted(modes, key=lambda mode: -mode[0]):
        size = 2 if pole.imag else 1
        if C.shape[1] + size <= order:
            A.append(
                np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])[
                    :size, :size
                ]
            )
            C = np.column_stack([C, np.real(line), np.imag(line)][: 1 + size])
    return output_normal(np.asarray(scipy.linalg.block_diag(*A)), C)
