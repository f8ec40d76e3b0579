"""What two steps of different height show of rounding and of nonlinearity."""

from typing import NamedTuple

import numpy as np

from ..step_response import LEVELS
from .decay import NOISE_PEAK, Signal, white_noise

# The error at which the first amplitude is kept, and that at which any later one is.
_CLEAN, _FAIR = 1e-4, 1e-3
# The most by which the next amplitude differs. More would save two runs on outputs of
# few digits, and throw more plants out of their range.
FACTOR = 1e3
# Noise of a given share of the peak leaves about this many times that error in a model.
_NOISE_GAIN = 10.0


class StepTest(NamedTuple):
    """The response to a step on one input, per unit of it, and its mismatch."""

    amplitude: float
    response: Signal
    mismatch: Signal

    @property
    def at_first_level(self) -> Signal:
        """The response as it was run, before it was extrapolated."""
        return self.response + self.mismatch * LEVELS[0] / (LEVELS[0] - LEVELS[1])

    @property
    def rough(self) -> bool:
        """Whether the mismatch changes from sample to sample, as noise does."""
        changes = np.diff(self.mismatch, axis=0)
        return bool(np.sum(np.diff(changes, axis=0) ** 2) > np.sum(changes**2))

    @property
    def nonlinearity(self) -> float:
        """The largest mismatch that is not noise, as a share of the peak."""
        excess = np.abs(self.mismatch) - NOISE_PEAK * white_noise(self.mismatch)
        return float(np.clip(excess.max() / (np.abs(self.response).max() or 1), 0, 1))

    @property
    def too_small(self) -> bool:
        """Whether noise or rounding does more harm than nonlinearity."""
        return self.error == np.inf or (self.rough and self._spread > self.nonlinearity)

    @property
    def error(self) -> float:
        """About the relative error that the mismatch leaves in a model."""
        return max(self._spread, self.nonlinearity)

    @property
    def _spread(self) -> float:
        if not self.response.any():
            return np.inf
        if self.rough:
            noise = np.linalg.norm(white_noise(self.mismatch))
            return float(_NOISE_GAIN * noise / np.abs(self.response).max())
        both = np.diff([self.mismatch, self.response], axis=1, prepend=0)
        return float(np.divide(*np.linalg.norm(both, axis=(1, 2))))


def next_amplitude(best: StepTest, tried: dict[float, StepTest | None]) -> float | None:
    """Up from rounding and down from nonlinearity; between, once both have shown."""
    if best.error <= (_CLEAN if len(tried) == 1 else _FAIR) or not best.response.any():
        return None
    own, factor = best.amplitude, float(np.clip(10 * best.error / _CLEAN, 10, FACTOR))
    above = min((height for height in tried if height > own), default=None)
    below = max((height for height in tried if height < own), default=None)
    neighbour = above if best.too_small else below
    if neighbour is None:
        return own * factor if best.too_small else own / factor
    other = tried[neighbour]
    opposite = other is None or other.too_small != best.too_small
    if opposite and abs(np.log(neighbour / own)) > np.log(20):
        return float(np.sqrt(own * neighbour))
    # The error of a solver is smooth too, but falls as the amplitude rises.
    return own * factor if above is None else None
