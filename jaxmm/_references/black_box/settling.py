"""Whether the outputs of a black box still move, by more than noise and rounding do.

Each signal is judged twice: sample by sample, which shows ringing, and by its means
over long blocks, which show a creep that is hidden in the noise.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..amplitude import NOISE_PEAK, Verdicts
from ..step_response import CHUNK

# A response has settled when its last quarter moves by this share of its range. Each
# further digit makes every run a sixth longer.
_SETTLED = 1e-6
# A tail within this share of the range that does not fade may be the solver's own error
# or noise. It is, if a second run does not repeat it.
_PLATEAU = 0.05
# The most by which a run is longer than the last. More would save a run on a slow
# plant, and overshoot further where its rate of decay does not show yet.
_GROWTH = 8
# A run is made this much longer than the rate of decay predicts, since one that falls
# just short costs a whole run more.
_LENGTH_MARGIN = 1.15
# The fewest blocks from whose means the power of noise is estimated.
_FEWEST_BLOCKS = 8
# Outputs closer than this share of their size differ by the rounding of floats.
_SAME_VALUE = 1e-13
# The gaps between a response's values, nearest its end, that show how it was rounded.
_GAPS = 8

Signal = Float[np.ndarray, "samples outputs"]
PerOutput = Float[np.ndarray, " outputs"]

VERDICTS = Verdicts(
    if_no_movement="Check that run uses u, or give a larger amplitude=.",
    if_no_decay=(
        "Close a loop around it, take a rate as the output in place of its integral, "
        "or give a longer dt if the plant is only slow."
    ),
    if_not_linear=(
        ": steps of {steps[0]:.3g} and {steps[1]:.3g} on {name} give outputs that are "
        "{mismatch:.0%} apart, per unit of input. Give the BlackBox another "
        "amplitude=, or return its outputs with more digits or less noise. At a kink, "
        "a limit or a dead zone no linear model exists: move u0."
    ),
)


class Noise(NamedTuple):
    """Noise of any colour on each output."""

    deviation: PerOutput  # the standard deviation of one sample
    # That of the white noise whose power is nowhere less. It bounds a mean's error.
    level: PerOutput

    def peaks(self, samples: int) -> np.ndarray:
        """The most that it adds to each column `with_means` of so many samples."""
        averaged = np.minimum(self.deviation, self.level / math.sqrt(samples / CHUNK))
        return NOISE_PEAK * np.append(self.deviation, averaged)


def _block_means(signal: Signal, size: int) -> Signal:
    return (
        signal[: len(signal) // size * size].reshape(-1, size, signal.shape[1]).mean(1)
    )


def noise_between(first: Signal, second: Signal) -> Noise:
    """The noise on two runs with the same input: what they do not have in common."""
    count = min(len(first), len(second))
    noise = (first[:count] - second[:count]) / math.sqrt(2)
    sizes = [2**k for k in range(int(math.log2(count / _FEWEST_BLOCKS)) + 1)]
    levels = [np.sqrt(n * np.mean(_block_means(noise, n) ** 2, axis=0)) for n in sizes]
    return Noise(levels[0], np.max(levels, axis=0))


def quantum(response: Signal, size: PerOutput) -> PerOutput:
    """The step to which each output of this size is rounded, or a bound on it.

    A response that settles takes values ever closer to its last, until rounding stops
    that.
    """
    found = np.zeros(response.shape[1])
    for index, column in enumerate(response.T):
        values = np.unique(column if np.ptp(column) else [0.0, column[0]])
        gaps = np.diff(values)[np.argsort(np.abs(values[1:] - column[-1]))]
        gaps = gaps[gaps > _SAME_VALUE * size[index]][:_GAPS]
        found[index] = gaps.min() if len(gaps) else 0.0
    return found


def with_means(signal: Signal) -> Float[np.ndarray, "samples columns"]:
    """A signal of whole chunks and, beside it, its mean over each of `CHUNK` blocks."""
    size = len(signal) // CHUNK
    return np.hstack([signal, np.repeat(_block_means(signal, size), size, axis=0)])


class Decay(NamedTuple):
    """How far a step response moves, for each column `with_means`."""

    size: np.ndarray  # over the whole response
    eighths: np.ndarray  # in each of its last four eighths
    tail: np.ndarray  # in its last quarter
    turns: np.ndarray  # whether it both rises and falls in its last half
    length: int

    def unsettled(self, floor: np.ndarray) -> np.ndarray:
        """Which columns still move, by more than `floor`."""
        return self.tail > _SETTLED * self.size + floor

    def may_be_noise(self, floor: np.ndarray) -> bool:
        """Whether what still moves is small, and neither fades nor drifts."""
        level = self.eighths[-2:].max(axis=0)
        steady = (level > 0.5 * self.eighths[:2].max(axis=0)) & (
            self.tail < 1.6 * level
        )
        small = self.tail < _PLATEAU * self.size.max()
        # Means average noise away, so where it shows they say nothing more.
        noisy = np.tile((steady & small & self.turns)[: len(level) // 2], 2)
        hidden = np.tile(self.unsettled(floor)[: len(level) // 2], 2)
        return bool(np.all((noisy & hidden)[self.unsettled(floor)]))

    def next_length(self, floor: np.ndarray, most: int, dt: float) -> int:
        """The length at which the response would settle, at its present rate.

        It raises `NoDecay` if that is far beyond `most` samples, or if those have been
        run.
        """
        moving = self.unsettled(floor)
        logs = np.log(self.eighths[:, moving] + 1e-300)
        rates = -np.diff(logs, axis=0) * 8 / self.length  # for each sample
        rate, goal = rates.mean(axis=0), (_SETTLED * self.size + floor)[moving]
        # It is the start of the last quarter that must be late enough.
        wait = np.log(self.tail[moving] / goal) / np.maximum(rate, 1e-300)
        needed = _LENGTH_MARGIN * (self.length + wait / 0.75)
        # A steady rate is one mode's, which will last. Any other may yet change.
        steady = np.ptp(rates, axis=0) <= 0.02 * np.abs(rate) + 1e-3 / most
        never_settles = steady & (needed > 4 * most) & (self.eighths[0, moving] > 0)
        if never_settles.any() or self.length >= most:
            if (rate * self.length < -0.1)[never_settles].any():
                raise VERDICTS.no_decay("grows without bound")
            raise VERDICTS.no_decay(f"still moves after {self.length * dt:g} s")
        wanted = min(max(needed.max(), 1.5 * self.length), _GROWTH * self.length)
        return whole_chunks(min(math.ceil(wanted), most))


def decay_of(response: Signal) -> Decay:
    """The decay of a response from zero, of whole chunks."""
    length, columns = len(response), with_means(response)
    late = columns[length // 2 :]
    size = np.maximum(np.ptp(response, axis=0), np.abs(response).max(axis=0))
    size = np.maximum(size, _SETTLED * size.max())  # an output may show only rounding
    changes = np.diff(late, axis=0)
    return Decay(
        size=np.tile(size, 2),
        eighths=np.ptp(late.reshape(4, length // 8, -1), axis=1),
        tail=np.ptp(late[length // 4 :], axis=0),
        turns=(changes.max(axis=0) > 0) & (changes.min(axis=0) < 0),
        length=length,
    )


def whole_chunks(samples: float) -> int:
    """The number of samples, rounded up to whole chunks."""
    return CHUNK * max(int(np.ceil(samples / CHUNK - 1e-9)), 1)
