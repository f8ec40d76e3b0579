"""How far a sampled step response has settled, and how long it will take to."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..amplitude import NOISE_PEAK, Verdicts, white_noise

# A response has settled when its last quarter moves by this share of its range. Each
# further digit makes every run a sixth longer.
_SETTLED = 1e-6
# A tail within this share of the range that does not fade may be the solver's own error
# or noise. It is, if a second run does not repeat it.
_PLATEAU = 0.05
# The most by which a run is longer than the last. More would save a run on a slow
# plant, and overshoot further where its rate of decay does not show yet.
_GROWTH = 8

Signal = Float[np.ndarray, "samples outputs"]


VERDICTS = Verdicts(
    if_no_movement="Check that run uses u, or give a larger amplitude=.",
    if_no_decay=(
        "Close a loop around it, take a rate as the output in place of its integral, "
        "or give a longer dt if the plant is only slow."
    ),
    if_not_linear=(
        ": steps of {steps[0]:.3g} and {steps[1]:.3g} on {name} give outputs that are "
        "{mismatch:.0%} apart, per unit of input. Give the BlackBox another "
        "amplitude=, or return its outputs with more digits. At a kink, a limit or a "
        "dead zone no linear model exists: move u0."
    ),
)


class Decay(NamedTuple):
    """For each output, how far the response moves."""

    size: np.ndarray  # over all of it
    eighths: np.ndarray  # in each of its last four eighths
    tail: np.ndarray  # in its last quarter
    length: int

    def unsettled(self, floor: np.ndarray | float = 0.0) -> np.ndarray:
        """Which outputs still move, by more than `floor`."""
        return self.tail > _SETTLED * self.size + floor

    def may_be_noise(self, floor: np.ndarray | float) -> bool:
        """Whether what still moves is small, and neither fades nor drifts."""
        level = self.eighths[-2:].max(axis=0)
        steady = (level > 0.5 * self.eighths[:2].max(axis=0)) & (
            self.tail < 1.6 * level
        )
        small = self.tail < _PLATEAU * self.size.max()
        return bool(np.all((steady & small)[self.unsettled(floor)]))

    def next_length(self, floor: np.ndarray | float, most: int, dt: float) -> int:
        """The length at which the response would settle, at its present rate."""
        moving = self.unsettled(floor)
        logs = np.log(self.eighths[:, moving] + 1e-300)
        rates = -np.diff(logs, axis=0) * 8 / self.length  # for each sample
        rate, goal = rates.mean(axis=0), (_SETTLED * self.size + floor)[moving]
        # It is the start of the last quarter that must be late enough.
        wait = np.log(self.tail[moving] / goal) / np.maximum(rate, 1e-300)
        needed = 1.15 * (self.length + wait / 0.75)
        # A steady rate is one mode's, which will last. Any other may yet change.
        sure = np.ptp(rates, axis=0) <= 0.02 * np.abs(rate) + 1e-3 / most
        hopeless = sure & (needed > 4 * most)
        if hopeless.any() or self.length >= most:
            if (rate * self.length < -0.1)[hopeless].any():
                raise VERDICTS.no_decay("grows without bound")
            raise VERDICTS.no_decay(f"still moves after {self.length * dt:g} s")
        wanted = min(max(needed.max(), 1.5 * self.length), _GROWTH * self.length)
        return min(math.ceil(wanted), most)


def decay_of(response: Signal) -> Decay:
    """The decay of a response that starts from zero, and whose length 8 divides."""
    length, size = len(response), np.ptp(response, axis=0)
    eighths = np.ptp(response[length // 2 :].reshape(4, length // 8, -1), axis=1)
    size = np.maximum(size, np.abs(response).max(axis=0))
    size = np.maximum(size, _SETTLED * size.max())  # an output may show only rounding
    return Decay(size, eighths, np.ptp(response[-length // 4 :], axis=0), length)


def noise_range(signal: Signal) -> np.ndarray:
    """How far each output moves by its white noise alone."""
    return 2 * NOISE_PEAK * white_noise(signal)
