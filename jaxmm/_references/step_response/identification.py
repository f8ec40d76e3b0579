"""A stable system of moderate order that reproduces a recorded response.

This is the Loewner framework with points chosen as in TF-IRKA: each round interpolates
the record at the mirrored poles of the last, and where that one was furthest off. The
samples themselves judge every candidate. On four SLICOT plants `_fitting` took 10 to 90
times as long. Under noise its errors were 1.05 to 1.5 times these, and without noise it
left the ISS 1e-3 off, where this reaches 6e-8.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Matrices
from ..._core.balancing import Balanced
from ..._core.channels import channel_sizes
from ..._core.errors import ReductionError
from ..._core.poles import mirror
from ..._core.schur import split_spectrum
from ..._core.statespace import StateSpace
from ..reference import Channels
from .loewner import balanced_interpolant, thinned
from .modes import significant_modes
from .responses import AbstractResponse, ContinuousResponse
from .step_tests import LinearStepTest, pulse_chunks

# The relative H2 misfit at which the rounds end; the samples are good to a tenth of it.
_GOAL = 1e-7
# Rounds at most. They usually end sooner, when two in a row bring no gain.
_ROUNDS = 12
# Frequencies a decade at which the error of a round is probed.
_PROBES = 40
# The most rows of a Loewner matrix, whose SVD is most of the time of a round.
_MOST_ROWS = 2400
# What a parameter must gain, in noise variances. Akaike's 2 is too little here, since a
# pole can move to wherever the noise happens to be strongest.
_PARAMETER_COST = 5.0
# The share by which a state must lower the misfit of a record that is free of noise.
STATE_COST = 1e-3
# Times that the modes of a noisy record are moved and chosen again in each round.
_POLISHING_STEPS = 3
# A pole that decays this much more slowly than the record is long counts as unstable.
_UNDAMPED = 1e-6
# The misfit at which the model of a record that is free of noise is refused.
_USELESS = 0.1


class FittedResponse(NamedTuple):
    """A stable model of a record, and about its relative H2 distance from the plant."""

    model: StateSpace
    misfit: float


class Candidate(NamedTuple):
    """A stable model, about its relative H2 error, and a score that is to be least."""

    model: Matrices  # for a record in discrete time, its `bilinear_transform`
    misfit: float
    score: float
    residual: np.ndarray  # the recorded samples less the model's


def checked_fit(
    response: AbstractResponse, variance: float, state_cost: float = STATE_COST
) -> tuple[Matrices, float]:
    """The matrices and the misfit of `fit_response`, unless they are of no use."""
    matrices, misfit, *_ = fit_response(response, variance, state_cost)
    if variance and not len(matrices[0]):
        misfit = np.inf
    if not misfit <= (1.0 if variance else _USELESS):
        raise ReductionError(
            "No stable linear model reproduces the recorded response: the best is "
            f"{min(misfit, 1):.0%} off. Leave out dt and impulse_time if they are "
            "given, lower the noise, and check that the plant is time-invariant."
        )
    return matrices, misfit


def fit_response(
    response: AbstractResponse, variance: float, state_cost: float = STATE_COST
) -> Candidate:
    """The best model of a record whose samples have noise of this variance.

    A higher `state_cost` keeps it from following errors of unknown size.
    """
    outputs, inputs = response.feedthrough.shape
    nothing = np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0))
    best = _judge(nothing, response, variance)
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
            extra = _where_missed(response, best.residual, min(known, 150))
            balanced = _interpolant(response, np.append(points, extra))
            fitted, poles = _truncated(balanced, response, state_cost)
            # Of many close resonances, most must be found before the misfit falls.
            growing = len(poles) > 1.1 * known and best.misfit > 0.1
            better = fitted.misfit < 0.7 * best.misfit and fitted.score < best.score
            improved = growing or better
        stalls = 0 if improved else stalls + 1
        best = min(best, fitted, key=lambda candidate: candidate.score)
        if best.misfit <= _GOAL or stalls >= (1 if best.misfit < 10 * _GOAL else 2):
            break
    return best


def _mirrored(response: AbstractResponse, poles: np.ndarray) -> np.ndarray:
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
    """Points as dense along the axis as a model's error is great."""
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
    points = np.maximum(np.real(points), response.band()[0] / 4) + 1j * np.imag(points)
    most = max(_MOST_ROWS // (2 * max(response.feedthrough.shape)), 8)
    points = thinned(points, most)
    return balanced_interpolant(points, *response.laplace(points))


def _truncated(
    balanced: Balanced, response: AbstractResponse, state_cost: float
) -> tuple[Candidate, np.ndarray]:
    """The best truncation for a record free of noise, and the poles of the longest."""
    tails, tried, slowest = balanced.tails(), [], _UNDAMPED * response.band()[0]
    ranks = np.sum(tails > np.logspace(-7.5, -1.5, 7)[:, None], axis=1)
    for rank in np.unique(ranks)[::-1]:
        A, B, C = balanced.A[:rank, :rank], balanced.B[:rank], balanced.C[:, :rank]
        stable = split_spectrum((A, B, C), lambda real, _: real < -slowest)[0]
        fitted = _judge(stable, response, 0.0)
        tried.append(fitted._replace(score=fitted.score + state_cost * len(stable[0])))
        # Where the span is too small, nothing was discarded and less cannot be better.
        least = min(fitted.misfit for fitted in tried)
        complete = len(stable[0]) == rank and least > 0.02
        # The dearer the states, the more misfit a shorter truncation may add.
        if complete or least <= max(_GOAL, 30 * STATE_COST / state_cost * tails[rank]):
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
        A, B, C = significant_modes(A, B, response, cost)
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
    identity = np.eye(len(A))
    inverse = np.linalg.inv(identity - A)
    pulses = pulse_chunks(inverse @ (identity + A), np.sqrt(2) * inverse @ B, C)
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
    misfit = np.sqrt((missed + variance * parameters) / max(energy - noise, variance))
    score = residual / variance + _PARAMETER_COST * parameters
    return Candidate(model, float(misfit), float(score), errors)


def channel_shares(
    model: Matrices, response: AbstractResponse, noisy: bool
) -> Channels:
    """Each channel of a record, and how far a model is from it."""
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
