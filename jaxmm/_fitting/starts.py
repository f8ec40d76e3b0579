"""Pairs (A, C) to descend from.

The error has many local minima, and a descent moves poles only a little. So starts come
from the Steiglitz–McBride iteration, which vector fitting knows as pole relocation. It
fits Y = C (z − A)⁻¹ (B U + K Y) + D U, which is linear in B, K and D, and then replaces
A by A + K C. Other starts are cut from a larger model, or grown from a smaller one.

For many channels there is also vector fitting's start, with poles that all channels
share. A few combinations of the channels fix those poles cheaply. Each then has a full
matrix for its residue, and the strongest singular vectors of those become the states.
"""

import numpy as np
import scipy.linalg

from .grams import Term
from .output_normal import OutputNormalPair, joined, output_normal
from .regression import Problem, Solution, regress, solve_gram
from .samples import Block, Samples, Weight

# The combinations of channels that the poles are fitted to. More cost their square.
_COMBINATIONS = 8


def spread(samples: Samples, order: int, emphasis: float = 1.0) -> OutputNormalPair:
    """Poles that share out the output's spectrum, raised to `emphasis`, evenly."""
    angles = np.concatenate([np.abs(np.angle(block.z)) for block in samples.blocks])
    outputs = (block.weighted(block.y) for block in samples.blocks)
    sizes = np.concatenate([np.linalg.norm(y, axis=(0, 1)) for y in outputs])
    ranks = np.argsort(angles)
    mass = np.cumsum(sizes[ranks] ** emphasis + 1e-100)
    marks = np.interp(np.linspace(0, mass[-1], order + 1), mass, angles[ranks])
    blocks = []
    for low, angle, high in zip(marks[:-2:2], marks[1::2], marks[2::2], strict=False):
        cosine, sine = np.cos(angle), np.sin(angle)
        radius = np.exp(-max(high - low, angles.min()) / 2)
        blocks.append(radius * np.array([[cosine, sine], [-sine, cosine]]))
    if order % 2:
        blocks.append(np.exp(-np.interp(mass[-1] / 2, mass, angles[ranks])))
    directions = np.random.default_rng(order).normal(size=(samples.outputs, order))
    return output_normal(np.asarray(scipy.linalg.block_diag(*blocks)), directions)


def delays(samples: Samples, order: int) -> OutputNormalPair:
    """All poles at zero, from which the first relocation is an ARX fit."""
    shift = np.roll(np.eye(order + samples.outputs, order), -samples.outputs, 0)
    return OutputNormalPair(*np.vsplit(shift, [order]))


def _relocate(problem: Problem, pair: OutputNormalPair) -> OutputNormalPair:
    """One step of Steiglitz and McBride: regress Y on the filtered U and Y."""
    grams = []
    for block in problem.samples.blocks:
        response = pair.responses(block.z)
        grams.append(problem.gram(block, response, Term(response, block.y)))
    matrix = problem.without_transients(pair.order, grams)[0]
    gains = solve_gram(matrix[:-1, :-1], matrix[:-1, -1:])[-pair.C.size :]
    return output_normal(pair.A + gains.reshape(pair.C.shape).T @ pair.C, pair.C)


def relocated(samples: Samples, pair: OutputNormalPair, steps: int = 8) -> Solution:
    """The best of some relocations, which move poles further than descent can."""
    problem = Problem(samples)
    visited = [regress(problem, pair := _relocate(problem, pair)) for _ in range(steps)]
    return min(filter(None, visited), key=lambda each: each.merit(samples))


def truncated(samples: Samples, solution: Solution, order: int) -> OutputNormalPair:
    """Balanced truncation weighted by the input: the states that move most."""
    kept = np.linalg.eigh(solution.covariance(samples))[1][:, -order:]
    return output_normal(kept.T @ solution.pair.A @ kept, solution.pair.C @ kept)


def grown(samples: Samples, solution: Solution, extra: int) -> OutputNormalPair:
    """The solution's pair, with `extra` poles fitted to what it leaves unexplained."""
    pairs = zip(samples.blocks, solution.states(samples), strict=True)
    blocks = tuple(b._replace(y=solution.residual(b, x)) for b, x in pairs)
    rest = samples._replace(blocks=blocks)
    return joined(solution.pair, relocated(rest, spread(rest, extra, 4.0), 5).pair)


def _shared_poles(
    samples: Samples, values: np.ndarray, sizes: np.ndarray, count: int
) -> np.ndarray:
    """The poles of `values`, which have a column for each channel and the weights
    `sizes`."""
    z = samples.blocks[0].z
    parts = np.vstack([np.real(values), np.imag(values)])
    mixed = values @ np.linalg.svd(parts, full_matrices=False)[2][:_COMBINATIONS].T
    u = np.eye(mixed.shape[1])[..., None] * sizes + 0j
    block = Block(z, u, mixed.T[None].copy(), Weight())
    one = Samples((block,), len(u), samples.equations)
    return np.linalg.eigvals(relocated(one, spread(one, count)).pair.A) + 0j


def from_common_poles(samples: Samples, count: int, order: int) -> OutputNormalPair:
    """A pair of up to `order` states at `count` poles. There may be no transients."""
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
            rotation = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
            A.append(rotation[:size, :size])
            C = np.column_stack([C, np.real(line), np.imag(line)][: 1 + size])
    return output_normal(np.asarray(scipy.linalg.block_diag(*A)), C)
