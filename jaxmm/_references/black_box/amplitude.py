"""What two steps of different height show of rounding and of nonlinearity."""

from typing import NamedTuple

import numpy as np

from ..amplitude import LEVELS, LINEAR_WITHIN, NOISE_PEAK, white_noise
from .decay import Signal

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
    def moves(self) -> bool:
        """Whether the outputs respond at all."""
        return bool(self.response.any())

    @property
    def is_linear(self) -> bool:
        """Whether the nonlinearity is small enough for a linear model."""
        return self.nonlinearity <= LINEAR_WITHIN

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
        if not self.moves:
            return np.inf
        if self.rough:
            noise = np.linalg.norm(white_noise(self.mismatch))
            return float(_NOISE_GAIN * noise / np.abs(self.response).max())
        both = np.diff([self.mismatch, self.response], axis=1, prepend=0)
        return float(np.divide(*np.linalg.norm(both, axis=(1, 2))))
