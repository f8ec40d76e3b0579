"""What a black box does at u0: its offsets, its noise, and any transient or drift."""

import numpy as np

from ..amplitude import NoDecay, white_noise
from ..step_response import CHUNK
from .runner import Runner
from .settling import Noise, PerOutput, Signal, decay_of, noise_between, with_means

# The samples before each step. A step at the very first sample would be lost on a
# simulator that starts in the steady state of its first input.
_LEAD = 16
# Outputs that were constant are taken to stay so for this many times as long. Rounding
# may hide a drift, and a lower figure would cost most plants one more run.
_TRUSTED = 16
# Outputs have come to rest if they move by less than this share of what they did.
_AT_REST = 1e-3


class Rest:
    """The runs at u0, for responses of `length` samples at first.

    Outputs that move are run again, since what is not repeated is noise.

    Attributes:
        wait: The samples that come before each change of the inputs.
        noise: That of any one run.
    """

    def __init__(self, runner: Runner, length: int) -> None:
        self._run, self.wait = runner, _LEAD
        self._outputs = self._at_u0(_LEAD + length)
        self.noise = noise_between(self._outputs, self._outputs)
        if not self.is_constant:
            self._repeat(_LEAD + length)

    @property
    def is_constant(self) -> bool:
        """Whether the outputs have not changed at all."""
        return not np.ptp(self._outputs, axis=0).any()

    def level(self, length: int) -> PerOutput:
        """The outputs at the operating point: where they are after `length` samples."""
        end = self.baseline(length)[-CHUNK:]
        return np.where(np.ptp(end, axis=0) > 0, end.mean(axis=0), end[-1])

    def baseline(self, length: int) -> Signal:
        """What to subtract from a run of `length` samples after the wait."""
        samples = self.wait + length
        if samples > len(self._outputs) * (_TRUSTED if self.is_constant else 1):
            self._repeat(samples)
        missing = max(samples - len(self._outputs), 0)
        outputs = np.pad(self._outputs, ((0, missing), (0, 0)), "edge")[:samples]
        # Noise on a steady output is averaged, or it would be added to every run's own.
        settled = outputs[self.wait :]
        steady = (self.noise.level > 0) & ~self._moves(settled, self.noise)
        settled[:, steady] = settled[:, steady].mean(axis=0)
        return outputs

    def drifts(self, length: int) -> bool:
        """Whether the outputs still move after the wait."""
        outputs = self.baseline(length)
        settled, floor = outputs[self.wait :], _AT_REST * np.ptp(outputs, axis=0)
        return bool(self._moves(settled, self._any_noise(settled), floor).any())

    def wait_for_rest(self, length: int, most: int | None) -> int:
        """Put the steps after any transient of the start, if that ends.

        It returns the length that the transient suggests for a response. That is at
        most `most`, or stays as it is for None.
        """
        start = self._outputs[:length]
        if not self._moves(start, self._any_noise(start)).any():
            return length
        longer = length
        while most is not None:
            outputs = self.baseline(longer)
            decay = decay_of(outputs[self.wait :] - outputs[0])
            floor = 2 * self._any_noise(outputs).peaks(longer)
            if not decay.unsettled(floor).any() or decay.may_be_noise(floor):
                break
            try:
                longer = decay.next_length(floor, most, dt=1.0)
            except NoDecay:  # it is a drift, which the baseline takes out
                return length
        self.wait = 3 * longer // 4
        return longer

    @property
    def waits(self) -> bool:
        """Whether the steps come after a transient."""
        return self.wait > _LEAD

    def _at_u0(self, samples: int) -> Signal:
        return self._run(np.zeros((samples, self._run.box.inputs)), "at u0")

    def _repeat(self, samples: int) -> None:
        earlier, self._outputs = self._outputs, self._at_u0(samples)
        self.noise = noise_between(earlier, self._outputs)

    def _any_noise(self, outputs: Signal) -> Noise:
        """With white noise that every run repeats, as one from a fixed seed does."""
        white = white_noise(outputs[-len(outputs) // 4 :])
        return Noise(*np.maximum(self.noise, white))

    @staticmethod
    def _moves(
        outputs: Signal, noise: Noise, floor: PerOutput | float = 0.0
    ) -> np.ndarray:
        """Which outputs move by more than noise, the rounding of floats and `floor`."""
        ranges = np.ptp(with_means(outputs), axis=0) - 2 * noise.peaks(len(outputs))
        floor = floor + 1e-12 * np.abs(outputs).max(axis=0)
        return (ranges.reshape(2, -1) > floor).any(axis=0)
