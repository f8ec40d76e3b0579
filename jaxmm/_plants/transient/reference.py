"""A stable system of moderate order that reproduces a recorded response.

The Loewner matrix at points zᵢ is the Hankel operator of the response in the basis
e^(−zᵢt). In an orthonormal basis of that span its singular vectors give the balanced
truncation, as far as the span holds the plant's modes. So the poles of each round are
the points of the next, and the samples themselves judge every candidate.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._core.algebra import from_twin, split_unstable
from ..._core.balancing import Balanced
from ..._core.statespace import StateSpace, host_matrices
from .responses import AbstractResponse, ContinuousResponse
from .rigs import LinearRig, pulse_chunks

# The real parts of the points of each round's grid, relative to their size.
_DAMPINGS = (0.5, 0.2, 0.1, 0.05, 0.03, 0.02, 0.015, 0.01)
_GOAL = 1e-7
_MOST_ROWS = 1500
# Directions in which the exponentials are more nearly dependent would amplify rounding.
_INDEPENDENT = 1e-5
_NEAREST = 0.15
# What a parameter must gain, in noise variances. Akaike's 2 is too little here, since a
# pole can move to wherever the noise happens to be strongest.
_PARAMETER_COST = 4.0


class Fitted(NamedTuple):
    """A model of the record.

    Attributes:
        model: A stable system.
        misfit: About its relative H2 distance from the plant.
        score: The criterion by which it was chosen; less is better.
    """

    model: StateSpace
    misfit: float
    score: float


def fit_response(
    response: AbstractResponse, like: StateSpace, variance: float
) -> Fitted:
    """The best model, with the feedthrough, step and names of `like`, of order 0.

    `variance` is that of the noise on each sample.
    """
    best = _judge(like, response, variance)
    if not np.any(response.samples):
        return best
    poles, stalls = np.zeros(0, complex), 0
    for damping in _DAMPINGS:
        points = _spread(response, poles, damping)
        balanced = _loewner(points, *response.laplace(points))
        fitted, rank = _best_truncation(balanced, response, like, variance)
        poles = np.linalg.eigvals(balanced.A[:rank, :rank])
        stalls = 0 if _improves(fitted, best, variance) else stalls + 1
        best = min(best, fitted, key=lambda candidate: candidate.score)
        # While much is unexplained, a finer grid may yet find it.
        if best.misfit <= _GOAL or stalls >= (1 if best.misfit < 1e-5 else 2):
            break
    return best


def _improves(new: Fitted, old: Fitted, variance: float) -> bool:
    if variance:
        return new.score < old.score - 10 * _PARAMETER_COST
    return new.misfit < 0.7 * old.misfit or new.model.order > 1.2 * old.model.order


def _spread(
    response: AbstractResponse, poles: np.ndarray, damping: float
) -> np.ndarray:
    """The mirrored poles and then a grid, less those that are close to another."""
    low, high = response.band()
    room = _MOST_ROWS // max(response.feedthrough.shape)
    poles = poles[(poles.imag >= 0) & (abs(poles) < 10 * high)]
    mirrored = np.maximum(abs(poles.real), low / 4) + 1j * poles.imag
    mirrored = np.where(poles.imag < _NEAREST * mirrored.real, mirrored.real, mirrored)
    span = np.log(high / low)
    count = min(span / (1.5 * damping), max(room - 2 * len(poles), room / 3) / 2)
    sizes = np.geomspace(low, high, int(count) + 2)
    grid = np.maximum(sizes * max(damping, span / count / 1.5), low) + 1j * sizes
    kept = np.zeros(0, complex)
    for point in np.concatenate([mirrored, grid]):
        if np.all(abs(kept - point) > _NEAREST * abs(kept + point.conjugate())):
            kept = np.append(kept, point)
    return kept[: max(room, 16)]


def _loewner(points: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Balanced:
    """The balanced system that has these values and slopes, there and at conjugates."""
    pairs = points.imag != 0
    z, values, slopes = (
        np.concatenate([x, x[pairs].conj()]) for x in (points, values, slopes)
    )
    basis = _orthonormal_basis(z, pairs)
    gaps = (z - z[:, None] + np.eye(len(z)))[..., None, None]

    def operator(f: np.ndarray, derivative: np.ndarray) -> np.ndarray:
        entries = (f[:, None] - f) / gaps
        entries[np.diag_indices(len(z))] = -derivative
        blocks = (basis.T @ entries.transpose(2, 3, 0, 1) @ basis).real
        return blocks.transpose(2, 0, 3, 1).reshape(basis.shape[1] * f.shape[1], -1)

    weights = z[:, None, None]
    left, hankel, right = scipy.linalg.svd(operator(values, slopes), False)
    rank = int(np.sum(hankel > 1e-14 * hankel[0]))
    root = np.sqrt(hankel[:rank])
    W, V = left[:, :rank] / root, right[:rank].T / root
    series = np.tensordot(basis.T, values, 1).real
    return Balanced(
        W.T @ operator(weights * values, values + weights * slopes) @ V,
        W.T @ np.vstack(list(series)),
        np.hstack(list(series)) @ V,
        hankel[:rank],
    )


def _orthonormal_basis(z: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Columns that combine the e^(−zt) into real, orthonormal functions of time."""
    first, second = np.flatnonzero(pairs), np.arange(len(pairs), len(z))
    real = np.eye(len(z), dtype=complex)
    real[second, first], real[first, second], real[second, second] = 1, 1j, -1j
    real *= np.sqrt(z.real)[:, None]
    sizes, directions = np.linalg.eigh((real.T @ (1 / (z[:, None] + z)) @ real).real)
    kept = sizes > _INDEPENDENT
    return real @ (directions[:, kept] / np.sqrt(sizes[kept]))


def _ranks(balanced: Balanced, noisy: bool) -> Iterator[int]:
    """The orders to try: from the least up with noise, else from the greatest down."""
    if noisy:
        ranks = np.geomspace(1, max(len(balanced.hankel), 1), 60).round().astype(int)
    else:
        ranks = np.sum(balanced.tails() > np.logspace(-7.5, -0.5, 8)[:, None], axis=1)
    return iter(dict.fromkeys(ranks.tolist()))


def _best_truncation(
    balanced: Balanced, response: AbstractResponse, like: StateSpace, variance: float
) -> tuple[Fitted, int]:
    """The best truncation, and the order whose poles should guide the next round."""
    tails, tried = balanced.tails(), {}
    for rank in _ranks(balanced, variance > 0):
        A, B, C = balanced.A[:rank, :rank], balanced.B[:rank], balanced.C[:, :rank]
        stable = split_unstable(StateSpace(A, B, C))[0]
        model = from_twin(*host_matrices(stable), like)
        tried[rank] = _judge(model, response, variance)
        chosen = min(tried, key=lambda order: tried[order].score)
        if variance:
            hopeless = rank > 1.5 * chosen + 12
        else:
            hopeless = 30 * tails[rank] > tried[chosen].misfit or tails[rank] > 1e-3
            hopeless |= tried[chosen].misfit <= _GOAL
        if hopeless:
            break
    return min(tried.values(), key=lambda fitted: fitted.score), max(tried)


def _judge(model: StateSpace, response: AbstractResponse, variance: float) -> Fitted:
    """Repeat the experiment on the model, and compare the samples."""
    matrices, recorded = host_matrices(model), response.samples
    if isinstance(response, ContinuousResponse):
        steps = response.steps
        chunks = zip(LinearRig(*matrices).play(steps), steps, strict=True)
        own = [np.diff(chunk.response, axis=0) / step**0.5 for chunk, step in chunks]
    else:
        own = list(itertools.islice(pulse_chunks(*matrices), len(recorded)))
    residual, energy = np.sum((recorded - np.stack(own)) ** 2), np.sum(recorded**2)
    if not variance:
        misfit = float(np.sqrt(residual / (energy or 1.0)))
        return Fitted(model, misfit, np.log(misfit + _GOAL / 10) + 1e-3 * model.order)
    # Each parameter takes up one variance of noise, which is error in the model. What
    # is left beyond the noise, and beyond its scatter, is signal that was missed.
    parameters = model.order * (model.inputs + model.outputs)
    noise = variance * recorded.size
    missed = max(residual - noise * (1 + 3 * np.sqrt(2 / recorded.size)), 0)
    misfit = np.sqrt((missed + variance * parameters) / max(energy - noise, variance))
    score = residual / variance + _PARAMETER_COST * parameters
    return Fitted(model, float(misfit), float(score))
