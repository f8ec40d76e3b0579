"""A stable system of moderate order that reproduces a recorded response.

This is the Loewner framework with points chosen as in TF-IRKA: each round interpolates
the record at the mirrored poles of the last, and where that one was furthest off. The
interpolant of a clean record is truncated. Of a noisy one, only the modes that explain
more than noise would are kept. The samples themselves judge every candidate.

On four SLICOT plants `_fitting` took 10 to 90 times as long. Under noise its errors
were 1.05 to 1.5 times these, and without noise it left the ISS 1e-3 off, where this
reaches 6e-8.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._core.arrays import Matrices
from ..._core.balancing import Balanced
from ..._core.blocks import without_states
from ..._core.channels import channel_sizes
from ..._core.errors import ReductionError
from ..._core.modal import diagonalize
from ..._core.poles import mirror
from ..._core.schur import split_spectrum
from ..._core.statespace import StateSpace
from ..._numerics.cayley import cayley
from ..reference import Channels
from .responses import AbstractResponse, ContinuousResponse
from .step_tests import LinearStepTest, pulse_chunks

# The relative H2 misfit at which the rounds end; the samples are good to a tenth of it.
_GOAL = 1e-7
# The most rounds. They usually end sooner, when two in a row bring no gain.
_ROUNDS = 12
# The error of a round is probed at this many frequencies in each decade, and gives the
# next round at most this many more points.
_PROBES, _MOST_EXTRA_POINTS = 40, 150
# The most rows of a Loewner matrix, whose SVD is most of the time of a round.
_MOST_ROWS = 2400
# What a parameter must gain, in noise variances. Akaike's 2 is too little here, since a
# pole can move to wherever the noise happens to be strongest.
_PARAMETER_COST = 5.0
# The share by which a state must lower the misfit of a record that is free of noise.
_STATE_COST = 1e-3
# The number of times that the modes of a noisy record are moved and chosen again in
# each round.
_POLISHING_STEPS = 3
# A pole that decays this much more slowly than the record is long counts as unstable.
_UNDAMPED = 1e-6
# The misfit at which the model of a record that is free of noise is refused.
_MOST_MISFIT = 0.1
# A round on such a record is a gain if it lowers the misfit to this share.
_PROGRESS = 0.7

# Directions in which the exponentials are more nearly dependent would amplify rounding.
_INDEPENDENT = 1e-5
# The least distance between two points, relative to that from one to the other's mirror
# image. Closer points would enlarge the matrix, and add little to the span.
_NEAREST = 0.15

# A mode with less than this share of its energy outside the chosen ones adds nothing.
_NEW_ENERGY = 1e-9


class FittedResponse(NamedTuple):
    """A stable model of a record, and its estimated relative H2 error."""

    model: StateSpace
    misfit: float


class Candidate(NamedTuple):
    """A stable model, its estimated relative H2 error, and a score to minimize."""

    model: Matrices  # for a record in discrete time, its `bilinear_transform`
    misfit: float
    score: float
    residual: np.ndarray  # the recorded samples less the model's


def checked_fit(
    response: AbstractResponse,
    variance: float,
    state_cost: float = _STATE_COST,
    most_misfit: float = _MOST_MISFIT,
) -> tuple[Matrices, float]:
    """The matrices and the misfit of `_fit_response`. A poor fit is refused."""
    matrices, misfit, *_ = _fit_response(response, variance, state_cost)
    if variance and not len(matrices[0]):
        misfit = np.inf
    if not misfit <= (1.0 if variance else most_misfit):
        raise ReductionError(
            "No stable linear model reproduces the recorded response: the best is "
            f"{min(misfit, 1):.0%} off. Leave out dt and impulse_time if they are "
            "given, lower the noise or raise the amplitude, and check that the plant "
            "is time-invariant."
        )
    return matrices, misfit


def _fit_response(
    response: AbstractResponse, variance: float, state_cost: float = _STATE_COST
) -> Candidate:
    """The best model of a record whose samples have noise of this variance.

    A higher `state_cost` keeps it from following errors of unknown size.
    """
    best = _judge(without_states(response.feedthrough)[:3], response, variance)
    if not np.any(response.samples):
        return best
    poles, stalls = np.zeros(0, complex), 0
    for done in range(_ROUNDS):
        damping = 0.5 / (1 + min(done, 1) + stalls)
        points = np.append(_mirrored(response, poles), _grid(response, damping))
        if variance:
            balanced = _interpolant(response, np.append(points, _between(poles)))
            fitted, poles = _denoised(balanced, len(poles), response, variance)
            improved = fitted.score < best.score - 4 * _PARAMETER_COST
        else:
            known = len(poles)
            count = min(known, _MOST_EXTRA_POINTS)
            extra = _where_missed(response, best.residual, count)
            balanced = _interpolant(response, np.append(points, extra))
            fitted, poles = _truncated(balanced, response, state_cost)
            # Of many close resonances, most must be found before the misfit falls.
            growing = len(poles) > 1.1 * known and best.misfit > _MOST_MISFIT
            closer = fitted.misfit < _PROGRESS * best.misfit
            improved = growing or (closer and fitted.score < best.score)
        stalls = 0 if improved else stalls + 1
        best = min(best, fitted, key=lambda candidate: candidate.score)
        if best.misfit <= _GOAL or stalls >= (1 if best.misfit < 10 * _GOAL else 2):
            break
    return best


def _mirrored(response: AbstractResponse, poles: np.ndarray) -> np.ndarray:
    """The mirror images of the poles in or near the band, one of each pair."""
    in_band = abs(poles) < 10 * response.band()[1]
    return mirror(poles[in_band & (np.imag(poles) >= 0)], discrete=False)


def _grid(response: AbstractResponse, damping: float) -> np.ndarray:
    """Points across the whole band, with real parts `damping` times their size."""
    low, high = response.band()
    sizes = np.geomspace(low, high, int(np.log(high / low) / (1.5 * damping)) + 2)
    return np.maximum(sizes * damping, low) + 1j * sizes


def _between(poles: np.ndarray) -> np.ndarray:
    """Three points in each gap between resonances, where more of them may hide."""
    frequencies = np.unique(np.imag(poles)[np.imag(poles) > abs(np.real(poles))])
    gaps = np.diff(frequencies)
    points = 1j * frequencies[:-1] + gaps * (0.125 + 1j * np.c_[[0.5, 0.25, 0.75]])
    return points.ravel()


def _where_missed(
    response: AbstractResponse, residual: np.ndarray, count: int
) -> np.ndarray:
    """Points along the axis, which lie densest where a model's error is greatest."""
    if count < 2:
        return np.zeros(0)
    low, high = response.band()
    frequencies = np.geomspace(low, high, int(_PROBES * np.log10(high / low)))
    missed = dataclasses.replace(response, samples=residual)
    errors = missed.laplace(low + 1j * frequencies)[0]
    weights = np.linalg.norm(errors, axis=(1, 2)) * np.sqrt(frequencies)
    # A probe may fall on a peak or between two, so neighbours share their findings.
    shares = np.cumsum(np.convolve(weights, np.ones(7), "same"))
    chosen = np.interp(np.linspace(0, shares[-1], count + 2)[1:-1], shares, frequencies)
    return np.gradient(chosen) / 2 + 1j * chosen


def _interpolant(response: AbstractResponse, points: np.ndarray) -> Balanced:
    """The balanced interpolant of the record at as many of the points as will fit."""
    points = np.maximum(np.real(points), response.band()[0] / 4) + 1j * np.imag(points)
    most = max(_MOST_ROWS // (2 * max(response.feedthrough.shape)), 8)
    points = _thinned(points, most)
    return _balanced_interpolant(points, *response.laplace(points))


def _truncated(
    balanced: Balanced, response: AbstractResponse, state_cost: float
) -> tuple[Candidate, np.ndarray]:
    """The best truncation for a record free of noise, and the poles of the longest."""
    tails, tried, slowest = balanced.tails(), [], _UNDAMPED * response.band()[0]
    ranks = np.sum(tails > np.logspace(-7.5, -1.5, 7)[:, None], axis=1)
    for rank in np.unique(ranks)[::-1]:
        A, B, C = balanced.A[:rank, :rank], balanced.B[:rank], balanced.C[:, :rank]
        stable = split_spectrum((A, B, C), lambda real, _: real < -slowest)[0]
        fitted = _judge(stable, response, variance=0.0)
        tried.append(fitted._replace(score=fitted.score + state_cost * len(stable[0])))
        # Where the span is too small, nothing was discarded and less cannot be better.
        least = min(fitted.misfit for fitted in tried)
        complete = len(stable[0]) == rank and least > 0.02
        # The more a state costs, the more misfit a shorter truncation may add.
        if complete or least <= max(_GOAL, 30 * _STATE_COST / state_cost * tails[rank]):
            break
    poles = np.linalg.eigvals(balanced.A[: ranks[0], : ranks[0]])
    return min(tried, key=lambda fitted: fitted.score), poles


def _denoised(
    balanced: Balanced, order: int, response: AbstractResponse, variance: float
) -> tuple[Candidate, np.ndarray]:
    """The best choice of modes for a noisy record, and their poles.

    Interpolating again at the mirrored poles moves them towards the least squares.
    """
    cost = _PARAMETER_COST * variance * sum(response.feedthrough.shape)
    rank, tried = 2 * order + 120, []
    while True:
        A, B = balanced.A[:rank, :rank], balanced.B[:rank]
        A, B, C = _significant_modes(A, B, response, cost)
        poles, rank = np.linalg.eigvals(A), len(A)
        tried.append((_judge((A, B, C), response, variance), poles))
        if not rank or len(tried) > _POLISHING_STEPS:
            return min(tried, key=lambda pair: pair[0].score)
        balanced = _interpolant(response, _mirrored(response, poles))


def _samples(model: Matrices, like: AbstractResponse) -> np.ndarray:
    """What the experiment that recorded `like` records of a model."""
    A, B, C = model
    if isinstance(like, ContinuousResponse):
        outputs = LinearStepTest(A, B, C).play(like.steps).response
        return np.diff(outputs, axis=1) / np.sqrt(like.steps)[:, None, None, None]
    pulses = pulse_chunks(*cayley(A, B), C)
    return np.stack(list(itertools.islice(pulses, len(like.steps))))


def _judge(model: Matrices, response: AbstractResponse, variance: float) -> Candidate:
    """Repeat the experiment on the model, and compare the samples."""
    recorded, order = np.asarray(response.samples), len(model[0])
    errors = recorded - _samples(model, response)
    residual, energy = np.sum(errors**2), np.sum(recorded**2)
    if not variance:
        misfit = float(np.sqrt(residual / (energy or 1.0)))
        return Candidate(model, misfit, np.log(misfit + _GOAL / 10), errors)
    # Each parameter takes up one variance of noise, which is error in the model. What
    # is left beyond the noise, and beyond its scatter, is signal that was missed. The
    # estimate of the variance has as much scatter again.
    parameters = order * sum(response.feedthrough.shape)
    noise = variance * recorded.size
    missed = max(residual - noise * (1 + 3 * np.sqrt(4 / recorded.size)), 0)
    # A variance that only bounds the noise, as of rounding, must not eat up the signal.
    signal = max(energy - min(noise, 2 * residual), variance)
    misfit = np.sqrt((missed + variance * parameters) / signal)
    score = residual / variance + _PARAMETER_COST * parameters
    return Candidate(model, float(misfit), float(score), errors)


def channel_shares(
    model: Matrices, response: AbstractResponse, noisy: bool
) -> Channels:
    """The norm of each channel of a record, and how far a model is from it."""
    recorded = np.asarray(response.samples)
    both = np.array([recorded, recorded - _samples(model, response)])
    both = both.reshape(2, -1, *recorded.shape[2:])
    energies = np.sum(both**2, axis=1)
    floor = (1e-7 * channel_sizes(np.sqrt(energies[0]))) ** 2
    if noisy:  # white noise drops out of the products of neighbouring samples
        floor = 4 * energies[0] / np.sqrt(both.shape[1])
        energies = np.abs(np.sum(both[:, 1:] * both[:, :-1], axis=1))
    energies[0] *= energies[0] > floor
    return Channels(*np.sqrt(energies / (energies[0].sum() or 1.0)))


def _thinned(points: np.ndarray, most: int) -> np.ndarray:
    """The first points that are not close to an earlier one, nor to their conjugate."""
    nearly_real = np.imag(points) < _NEAREST * np.real(points)
    points = np.where(nearly_real, np.real(points), points)
    close = abs(points[:, None] - points) <= _NEAREST * abs(
        points[:, None] + points.conj()
    )
    kept = np.ones(len(points), bool)
    for index in np.flatnonzero(close.sum(axis=1) > 1):
        if kept[index]:
            kept[index + 1 :] &= ~close[index, index + 1 :]
    return points[kept][:most]


def _with_conjugates(values: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """`values`, and then the conjugates of the entries that stand for pairs."""
    return np.concatenate([values, values[pairs].conj()])


def _real_parts(values: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Rows as in `_with_conjugates`, as their real and then imaginary parts."""
    plain, conjugate = values[: len(pairs)].copy(), values[len(pairs) :]
    imaginary = (plain[pairs] - conjugate) / 2j
    plain[pairs] = (plain[pairs] + conjugate) / 2
    return np.concatenate([plain, imaginary])


def _real_form(matrix: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """A bilinear form on complex functions, in their real and imaginary parts."""
    rows = _real_parts(matrix, pairs).swapaxes(0, 1)
    return np.real(_real_parts(rows, pairs)).swapaxes(0, 1)


def _balanced_interpolant(
    points: np.ndarray, values: np.ndarray, slopes: np.ndarray
) -> Balanced:
    """The balanced system with these values and slopes, there and at the conjugates.

    The Loewner matrix at points zᵢ is the Hankel operator of the impulse response in
    the basis e^(−zᵢt). In an orthonormal basis of that span its singular vectors give
    the balanced realization, as far as the span holds the plant's modes.
    """
    pairs = np.imag(points) != 0
    z, values, slopes = (_with_conjugates(x, pairs) for x in (points, values, slopes))
    basis = _orthonormal_basis(z, pairs)
    gaps = (z - z[:, None] + np.eye(len(z)))[..., None, None]

    def operator(f: np.ndarray, derivative: np.ndarray) -> np.ndarray:
        entries = (f[:, None] - f) / gaps
        entries[np.diag_indices(len(z))] = -derivative
        entries = _real_form(entries, pairs).transpose(2, 3, 0, 1)
        blocks = basis.T @ np.ascontiguousarray(entries) @ basis
        return blocks.transpose(2, 0, 3, 1).reshape(basis.shape[1] * f.shape[1], -1)

    weights = z[:, None, None]
    left, hankel, right = scipy.linalg.svd(
        operator(values, slopes), full_matrices=False
    )
    rank = int(np.sum(hankel > 1e-14 * hankel[0]))
    root = np.sqrt(hankel[:rank])
    W, V = left[:, :rank] / root, right[:rank].T / root
    series = np.tensordot(basis.T, np.real(_real_parts(values, pairs)), 1)
    A = W.T @ operator(weights * values, values + weights * slopes) @ V
    B, C = W.T @ np.vstack(list(series)), np.hstack(list(series)) @ V
    return Balanced(A, B, C, hankel[:rank])


def _orthonormal_basis(z: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Columns that make the real and imaginary parts of the e^(−zt) orthonormal."""
    gram = _real_form(1 / (z[:, None] + z), pairs)
    scale = 1 / np.sqrt(np.diag(gram))
    sizes, directions = np.linalg.eigh(scale[:, None] * gram * scale)
    kept = sizes > _INDEPENDENT
    return scale[:, None] * directions[:, kept] / np.sqrt(sizes[kept])


def _significant_modes(
    A: np.ndarray, B: np.ndarray, response: AbstractResponse, cost: float
) -> Matrices:
    """A stable system of modes of (A, B), with the C that is best in the H2 norm.

    A mode is taken if it explains an energy of more than `cost` for each of its states.
    This is forward selection by orthogonal least squares, in the H2 inner product,
    which for a mode is a value of the transfer function: ⟨h, e^(λt)⟩ = W(−λ).
    """
    poles, gains, *_ = diagonalize(A, B, B.T)
    low, high = response.band()
    kept = (np.imag(poles) >= 0) & (abs(poles) < high) & gains.any(axis=1)
    poles = -np.maximum(abs(np.real(poles)[kept]), low / 4) + 1j * np.imag(poles)[kept]
    pairs = np.imag(poles) != 0
    gains = np.where(pairs[:, None], gains[kept], np.real(gains[kept]))
    gains *= (np.sqrt(-np.real(poles)) / np.linalg.norm(gains, axis=1))[:, None]
    if not len(poles):
        return without_states(response.feedthrough)[:3]

    # A state is the real or the imaginary part of e^(λt) b.
    overlaps = np.einsum("kpm,km->kp", response.laplace(-poles)[0], gains)
    z, b, overlaps = (_with_conjugates(x, pairs) for x in (poles, gains, overlaps))
    gram = _real_form(b @ b.T / -(z[:, None] + z), pairs)
    b, overlaps = (np.real(_real_parts(x, pairs)) for x in (b, overlaps))
    owners = _with_conjugates(np.arange(len(poles)), pairs)
    states = _forward_selection(gram, overlaps, owners, cost)

    dynamics = np.diag(np.real(z))
    first, second = np.flatnonzero(pairs), np.arange(len(pairs), len(z))
    dynamics[first, second] = np.imag(z)[second]
    dynamics[second, first] = np.imag(z)[first]
    chosen = np.ix_(states, states)
    C = np.linalg.solve(gram[chosen], overlaps[states]).T
    return dynamics[chosen], b[states], C


def _forward_selection(
    gram: np.ndarray, overlaps: np.ndarray, owners: np.ndarray, cost: float
) -> np.ndarray:
    """Add the states of one mode at a time, the most useful first."""
    # A real mode gets a second state that is independent of all, and explains nothing.
    size, modes = len(gram), owners.max() + 1
    first, second = np.arange(modes), np.full(modes, size)
    second[owners[modes:]] = np.arange(modes, size)
    gram, overlaps = np.pad(gram, (0, 1)), np.pad(overlaps, ((0, 1), (0, 0)))
    gram[size, size] = 1.0
    costs, chosen = cost * np.bincount(owners), np.zeros(modes, bool)
    while True:
        # Each mode's Gram matrix is [[a, b], [b, c]], and its overlaps are [u, v].
        a, b, c = gram[first, first], gram[first, second], gram[second, second]
        u, v = overlaps[first], overlaps[second]
        least = (a + c) / 2 - np.hypot((a - c) / 2, b)
        free = (least >= _NEW_ENERGY) & ~chosen
        explained = c * (u * u).sum(1) - 2 * b * (u * v).sum(1) + a * (v * v).sum(1)
        gains = np.where(free, explained / np.where(free, a * c - b**2, 1) - costs, 0)
        if gains.max() <= 0:
            return np.flatnonzero(chosen[owners])
        best = np.argmax(gains)
        chosen[best], group = True, np.flatnonzero(owners == best)
        shares = np.linalg.solve(gram[group][:, group], gram[group]).T
        gram, overlaps = (x - shares @ x[group] for x in (gram, overlaps))
