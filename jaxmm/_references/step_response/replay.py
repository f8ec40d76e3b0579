"""Check models of a simulator on a run that no fit has seen.

The inputs jump from level to level before the response has ended, so that it starts
from states and has sizes that the step test never had. Each level lasts whole chunks,
and so the run needs no other program than the step test's.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.statespace import StateSpace, host_matrices
from ..amplitude import white_noise
from .responses import CHUNK
from .step_tests import AbstractStepTest, LinearStepTest

# Each level as a share of the amplitude, and the share of the record's chunks that it
# lasts. At half the amplitude, a cubic term has a quarter of its effect on the record.
_STAIRS = ((0.5, 1 / 4), (-0.3, 1 / 2), (0.2, 1 / 8), (-0.5, 1.0))
# The most of the record's chunks that one level follows. They span its time scales,
# unless it rings for long.
_MOST_CHUNKS = 64
# The estimate of rounding in one chunk scatters, so this many times it is taken off.
_NOISE_MARGIN = 1.5

Outputs = Float[np.ndarray, "chunks samples outputs inputs"]


class SimulatorReplay(NamedTuple):
    """The level and the sampling interval of each chunk, and the outputs in it."""

    levels: list[float]
    steps: list[float]
    outputs: Outputs

    def unforeseen(self, model: StateSpace, reference: StateSpace) -> float:
        """The relative H2 error that a model shows here, beyond rounding and beyond
        its distance from the reference."""
        own, other = (
            _played(LinearStepTest(*host_matrices(x)), self.levels, self.steps)
            for x in (reference, model)
        )
        # The model has no D here, and changes within a chunk leave out the plant's too.
        noise = white_noise(np.moveaxis(self.outputs - own, 1, 0)) ** 2
        rounding = 2 * CHUNK * np.sum(noise.sum(axis=(1, 2)) / self.steps)
        excess = self._energy(self.outputs - other) - self._energy(own - other)
        excess = max(excess - _NOISE_MARGIN * rounding, 0.0)
        return math.sqrt(excess / (self._energy(self.outputs) or math.inf))

    def _energy(self, outputs: Outputs) -> float:
        """That of the slope, which after a single step is the squared H2 norm."""
        squares = np.sum(np.diff(outputs, axis=1) ** 2, axis=(1, 2, 3))
        return float(np.sum(squares / self.steps))


def replay(test: AbstractStepTest, recorded: tuple[float, ...]) -> SimulatorReplay:
    """Run a settled test for no longer than its record, which had these steps."""
    count, levels, steps = min(len(recorded), _MOST_CHUNKS), [], []
    for level, share in _STAIRS:
        steps += recorded[: math.ceil(share * count)]
        levels += [level] * (len(steps) - len(levels))
    kept = max(int(np.sum(np.cumsum(steps) <= sum(recorded))), 1)
    levels, steps = levels[:kept], steps[:kept]
    return SimulatorReplay(levels, steps, _played(test, levels, steps))


def _played(test: AbstractStepTest, levels: list[float], steps: list[float]) -> Outputs:
    """The outputs from rest, per unit of the test's amplitude."""
    amplitude, state, start, chunks = test.amplitude, test.rest, 0.0, []
    test = test.with_amplitude(amplitude)  # a copy, whose amplitude may change
    for level, step in zip(levels, steps, strict=True):
        test.amplitude = level * amplitude
        state, chunk = test.run(state, start, step)
        start += CHUNK * step
        chunks.append(level * chunk.response)
    return np.stack(chunks)
