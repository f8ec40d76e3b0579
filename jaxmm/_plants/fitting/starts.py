"""Pairs to descend from."""

import numpy as np
import scipy.linalg

from .pairs import Pair, joined, normal_pair
from .regression import (
    Problem,
    Solution,
    gram,
    products,
    regress,
    responses,
    solve_gram,
    without_transients,
)
from .spectrum import Spectrum


def spread(spectrum: Spectrum, order: int, emphasis: float = 1.0) -> Pair:
    """Poles that share out the output's spectrum, raised to `emphasis`, evenly."""
    angles = np.concatenate([np.abs(np.angle(block.z)) for block in spectrum.blocks])
    sizes = np.concatenate([np.linalg.norm(b.y, axis=(0, 1)) for b in spectrum.blocks])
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
    directions = np.random.default_rng(order).normal(size=(spectrum.outputs, order))
    return normal_pair(np.asarray(scipy.linalg.block_diag(*blocks)), directions)


def delays(spectrum: Spectrum, order: int) -> Pair:
    """All poles at zero, from which the first relocation is an ARX fit."""
    outputs = spectrum.outputs
    return Pair(
        *np.vsplit(np.roll(np.eye(order + outputs, order), -outputs, 0), [order])
    )


def _relocate(problem: Problem, pair: Pair) -> Pair:
    """One step of Steiglitz and McBride: regress Y on the filtered U and Y."""
    grams = []
    for block in problem.spectrum.blocks:
        response = responses(pair, block)
        feedback = products(response, block.y)
        grams.append(gram(problem, block, response, feedback, block.y[None]))
    matrix = without_transients(problem, pair.order, grams)[0]
    gains = solve_gram(matrix[:-1, :-1], matrix[:-1, -1:])[-pair.C.size :]
    return normal_pair(pair.A + gains.reshape(pair.C.shape).T @ pair.C, pair.C)


def relocated(spectrum: Spectrum, pair: Pair, steps: int = 8) -> Solution:
    """The best of some relocations, which move poles further than descent can."""
    problem = Problem(spectrum)
    visited = [regress(problem, pair := _relocate(problem, pair)) for _ in range(steps)]
    return min(filter(None, visited), key=lambda each: each.merit(spectrum))


def truncated(spectrum: Spectrum, solution: Solution, order: int) -> Pair:
    """Balanced truncation weighted by the input: the states that move most."""
    kept = np.linalg.eigh(solution.covariance(spectrum))[1][:, -order:]
    return normal_pair(kept.T @ solution.pair.A @ kept, solution.pair.C @ kept)


def grown(spectrum: Spectrum, solution: Solution, extra: int) -> Pair:
    """The solution's pair, with `extra` poles fitted to what it leaves unexplained."""
    residuals = zip(spectrum.blocks, solution.residuals(spectrum), strict=True)
    rest = spectrum._replace(blocks=tuple(b._replace(y=y) for b, y in residuals))
    return joined(solution.pair, relocated(rest, spread(rest, extra, 4.0), 5).pair)
