"""Pairs (A, C) to descend from.

The error has many local minima, and a descent moves poles only a little. So starts come
from the Steiglitz–McBride iteration, which vector fitting knows as pole relocation. It
fits Y = C (z − A)⁻¹ (B U + K Y) + D U, which is linear in B, K and D, and then replaces
A by A + K C. Other starts are cut from a larger model, or grown from a smaller one.
"""

import numpy as np

from .grams import Term
from .least_squares import solve_gram, triangular
from .output_normal import (
    OutputNormalPair,
    diagonal_blocks,
    joined,
    modal_pair,
    output_normal,
    spread_poles,
)
from .regression import Problem, Solution, regress
from .samples import Samples, Weight

# The most widths by which a blunted pole is away from its nearest sample.
_SHARPEST = 3.0


def spread(samples: Samples, order: int, emphasis: float = 1.0) -> OutputNormalPair:
    """Poles that share out the output's spectrum, raised to `emphasis`, evenly."""
    angles = np.concatenate([np.abs(np.angle(block.z)) for block in samples.blocks])
    outputs = (block.weighted(block.y) for block in samples.blocks)
    sizes = np.concatenate([np.linalg.norm(y, axis=(0, 1)) for y in outputs])
    poles = spread_poles(angles, sizes**emphasis, order)
    columns = np.random.default_rng(order).normal(size=(samples.outputs, order))
    directions = np.pad(columns, ((0, 0), (0, order % 2))).view(complex).T
    return modal_pair(poles, directions)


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
    block, (A, C) = samples.blocks[0], solution.pair
    if block.spacing is None or not block.weight or block.weight.left is None:
        kept = np.linalg.eigh(solution.covariance(samples))[1][:, -order:]
        return output_normal(kept.T @ A @ kept, C @ kept)
    # Under a weight on the outputs, it matters too how much each state is seen.
    responses = Weight(block.weight.left)(solution.pair.responses(block.z)[:, :, None])
    seen, driven = (
        triangular((x * np.sqrt(block.spacing)).reshape(len(A), -1).view(float))
        for x in (responses, next(solution.states(samples)))
    )
    left, sizes, right = np.linalg.svd(seen @ driven.T)
    roots = np.sqrt(sizes[:order] + 1e-16 * sizes[0] + 1e-150)
    into, kept = seen.T @ left[:, :order] / roots, driven.T @ right[:order].T / roots
    return output_normal(into.T @ A @ kept, C @ kept)


def blunted(samples: Samples, pair: OutputNormalPair) -> OutputNormalPair | None:
    """The pair with every pole so wide that its peak is at most a few times what the
    nearest sample sees of it; None if they all are.

    A fit with no ceiling on its gain may be too far above one for a descent to return.
    """
    z, A = np.concatenate([block.z for block in samples.blocks]), pair.A.copy()
    for block, _ in diagonal_blocks(A):
        pole = max(np.linalg.eigvals(block) + 0j, key=lambda x: (x.imag, abs(x)))
        if (width := np.abs(z - pole).min() / _SHARPEST) > 1 - abs(pole):
            block *= (1 - width) / abs(pole)
    return None if np.array_equal(A, pair.A) else output_normal(A, pair.C)


def grown(samples: Samples, solution: Solution, extra: int) -> OutputNormalPair:
    """The solution's pair, with `extra` poles fitted to what it leaves unexplained."""
    pairs = zip(samples.blocks, solution.states(samples), strict=True)
    blocks = tuple(b._replace(y=solution.residual(b, x)) for b, x in pairs)
    rest = samples._replace(blocks=blocks)
    return joined(solution.pair, relocated(rest, spread(rest, extra, 4.0), 5).pair)
