"""Check models of a black box on a run that no fit has seen.

Each input in turn plays a burst of sinusoids with random phases, at each of the two
levels, with a pause after each. A model is run on those samples by plain matrix
exponentials. Its residuals, over the burst's spectrum, are its error at each frequency.
The two levels repeat that error but not the noise, the rounding or the error of the
box's solver, so these drop out of the product of the two. That product is summed over
each octave, and only what is beyond its scatter counts.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ..._core.discretization import Hold, convolved
from ..._core.statespace import StateSpace, host_matrices
from ..amplitude import LEVELS
from ..step_response import CHUNK, pulse_chunks
from .settling import Signal

# Each level takes this many times as long as its burst, so that the response can end.
_PERIODS = 4
# The burst has equal power at each frequency, and as much again spread evenly over this
# many octaves, in which a slow plant stands out of the noise.
_OCTAVES = 8
# The burst's peak, as a share of the amplitude. It stays within the range of the steps.
_HEIGHT = min(map(abs, LEVELS))
# A sinusoid of this share of the burst's peak, with so many cycles in its length, goes
# on throughout. In silence, an adaptive solver would step over the next burst.
_HUM, _HUM_CYCLES = 0.1, 4
# The frequencies in the lowest band. Fewer would not show their own scatter.
_NARROWEST = 8
# The standard deviations that are taken off each band's squared error.
_MARGIN = 3.0

Spectrum = Complex[np.ndarray, "levels frequencies outputs inputs"]


def broadband_moves(
    amplitudes: list[float], samples: int
) -> Float[np.ndarray, "samples inputs"]:
    """The inputs of a replay of about so many samples."""
    count = max(samples // (len(LEVELS) * len(amplitudes) * _PERIODS * CHUNK), 1)
    harmonics = np.arange(CHUNK * count // 2 + 1)
    powers = 1 + harmonics[-1] / (_OCTAVES * np.maximum(harmonics, 1))
    turns = np.random.default_rng(0).random(len(harmonics))
    turns[[0, -1]] = 0  # these two have no phase
    burst = np.fft.irfft(np.sqrt(powers) * np.exp(2j * np.pi * turns))
    cycles = _HUM_CYCLES * np.arange(_PERIODS * len(burst)) / len(burst)
    signal = _HUM * np.sin(2 * np.pi * cycles)
    signal[: len(burst)] += burst / np.abs(burst).max()
    played = np.kron(LEVELS, signal * _HEIGHT / np.abs(signal).max())
    return np.kron(np.diag(amplitudes), played[:, None])


def pulse_response(
    model: StateSpace, dt: float, hold: Hold, delay: float, samples: int
) -> Float[np.ndarray, "samples outputs inputs"]:
    """The samples of a delayed model's response to an input that is 1 at sample 0."""
    (A, B, C), D = host_matrices(model), np.asarray(model.D)
    # The first sample that the pulse reaches, and how far into the pulse it is.
    first = math.ceil(delay / dt - 1e-9)
    phase = max(first - delay / dt, 0.0)
    if model.dt is not None:
        early, state = [D], B
    else:
        # A held pulse is a difference of two steps, and an interpolated one a second
        # difference of three ramps, of which the first starts a sample early.
        order, (states, inputs) = 1 if hold == "zero" else 2, B.shape
        joint = np.eye(states + order * inputs, k=inputs)
        joint[:states] = dt * np.hstack([A, B, 0 * B])[:, : len(joint)]
        moved = [scipy.linalg.expm(joint * (phase + k)) for k in range(order + 1)]
        moved = np.pad(moved, ((order, 0), (0, 0), (0, 0)))
        pulses = np.diff(moved[:, : states + inputs, -inputs:], order, axis=0)
        early, state = list(np.hstack([C, D]) @ pulses[:-1]), pulses[-1, :states]
        A, first = scipy.linalg.expm(joint[:states, :states]), first + 1 - order
    chunks = itertools.islice(pulse_chunks(A, state, C), samples // CHUNK + 1)
    response = np.concatenate([np.zeros((first + 1, *D.shape)), early, *chunks])
    return response[1 : samples + 1]


class BoxReplay(NamedTuple):
    """The inputs of the run less u0, and what they added to the outputs."""

    moves: Float[np.ndarray, "samples inputs"]
    outputs: Signal
    dt: float
    # That of the difference between the step test's two levels, per unit of input.
    noise: Float[np.ndarray, "outputs inputs"]

    def simulated(self, model: StateSpace, hold: Hold, delay: float) -> Signal:
        """A model's outputs in this run."""
        pulses = pulse_response(model, self.dt, hold, delay, len(self.moves))
        return convolved(pulses, self.moves)

    @property
    def edges(self) -> Float[np.ndarray, " bands"]:
        """The upper end of each band, in rad/s."""
        ends = self._ends()
        return ends / ends[-1] * math.pi / self.dt

    def missed(
        self, residual: Signal, foreseen: Signal | None = None
    ) -> Float[np.ndarray, "bands outputs inputs"]:
        """The mean squared gain of a model's error, as far as its residual proves it.

        The part `foreseen` of the residual is known to be error, and is left out.
        """
        first, second = self._gains(residual)
        known = 0.0 if foreseen is None else np.abs(self._gains(foreseen)[0]) ** 2
        # Each level has about half of this noise. The product's variance follows.
        noise = np.abs(first - second) ** 2
        variance = noise**2 / 16 + noise * np.maximum(np.real(first * second.conj()), 0)
        ends = self._ends()
        starts = np.append(0, ends[:-1])
        squares, variances = (
            np.add.reduceat(x, starts)
            for x in (np.real(first * second.conj()) - known, variance)
        )
        proved = np.maximum(squares - _MARGIN * np.sqrt(variances), 0)
        return proved / (ends - starts)[:, None, None]

    def unrepeated(self, residual: Signal) -> float:
        """How far the two levels differ beyond noise, as a share of the outputs."""
        inputs, levels = self.moves.shape[1], np.array(LEVELS)[:, None, None]
        both, outputs = (
            x.reshape(inputs, len(LEVELS), -1, x.shape[1]) / levels
            for x in (residual, self.outputs)
        )
        heights = np.abs(self.moves).max(axis=0) / _HEIGHT
        squares = np.mean((both[:, 0] - both[:, 1]) ** 2, axis=1).T
        excess = np.maximum(squares - (_MARGIN * self.noise * heights) ** 2, 0)
        size = np.mean(outputs**2, axis=(1, 2)).T
        return math.sqrt(np.sum(excess / heights**2) / (np.sum(size / heights**2) or 1))

    def norm(self, squares: Float[np.ndarray, "bands outputs inputs"]) -> float:
        """The H2 norm of squared gains in each band, but for a constant factor."""
        return math.sqrt(np.diff(self.edges, prepend=0) @ squares.sum(axis=(1, 2)))

    def _ends(self) -> np.ndarray:
        """The number of frequencies up to the end of each band."""
        count = len(self.moves) // (len(LEVELS) * self.moves.shape[1] * _PERIODS) // 2
        octaves = np.arange(int(math.log2(count / _NARROWEST)), -1, -1)
        return (count + 1) // 2**octaves

    def _gains(self, outputs: Signal) -> Spectrum:
        """The frequency response that outputs of this run imply, at each level."""
        inputs = self.moves.shape[1]

        def spectra(signal: np.ndarray) -> np.ndarray:
            periods = signal.reshape(inputs, len(LEVELS), _PERIODS, -1, signal.shape[1])
            return np.fft.rfft(periods.sum(axis=2), axis=2).transpose(1, 2, 3, 0)

        return spectra(outputs) / spectra(self.moves.sum(axis=1, keepdims=True))
