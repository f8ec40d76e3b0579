"""Step tests, which step each input of a plant and show only its outputs.

A step, unlike an impulse, can be applied to any simulator. Each is made at two
amplitudes: Richardson extrapolation to amplitude zero removes the quadratic term of a
nonlinear plant, and the difference of the two shows how far the result can be trusted.
"""

import abc
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.discretization import observability
from ..._core.schur import equilibrate
from ..._numerics.exponential import ZeroOrderHolds
from .responses import CHUNK

# Each input is stepped twice, to these multiples of the amplitude. Their ratio is no
# power of two, so that the two runs round differently.
LEVELS = (1.0, -0.6)


class Chunk(NamedTuple):
    """The step responses at the ends of a chunk's intervals, per unit of input."""

    # The two runs, extrapolated to a vanishing amplitude.
    response: Float[np.ndarray, "*chunks samples outputs inputs"]
    # Their difference, which is rounding alone for a linear plant.
    mismatch: Float[np.ndarray, "*chunks samples outputs inputs"]


# The state after a chunk, and its outputs.
Advance = tuple[np.ndarray, Chunk]


def compare_runs(outputs: np.ndarray) -> Chunk:
    """Combine runs on the last axis: each input at one level, then at the other."""
    inputs = outputs.shape[-1] // 2
    first, second = outputs[..., :inputs] / LEVELS[0], outputs[..., inputs:] / LEVELS[1]
    mismatch = first - second
    return Chunk(first - mismatch * LEVELS[0] / (LEVELS[0] - LEVELS[1]), mismatch)


class AbstractStepTest(abc.ABC):
    """A plant with a step on each input in turn. Its state is opaque to the caller."""

    rest: np.ndarray  # the state before the step
    resolution: float = 1e-14  # the relative accuracy of the outputs
    # How far settled outputs may wander, relative to their peak.
    settling_tolerance: float = 1e-12
    # Doublings of time to wait, once the outputs are still, for a slower mode to show.
    patience: int = 8

    @abc.abstractmethod
    def run(self, state: np.ndarray, start: float, step: float) -> Advance:
        """Advance by one chunk from time `start`."""

    def settled(self, duration: float) -> "AbstractStepTest":
        """The test after a wait with no step; itself if that changes nothing."""
        return self

    def rescaled(self, factor: float) -> "AbstractStepTest | None":
        """The test with steps `factor` times as high, if their height is free."""
        return None

    def play(self, steps: Sequence[float]) -> Iterator[Chunk]:
        """One chunk for each of `steps`, from rest."""
        state, start = self.rest, 0.0
        for step in steps:
            state, chunk = self.run(state, start, step)
            start += CHUNK * step
            yield chunk


class LinearStepTest(AbstractStepTest):
    """x′ = A x + B u, y = C x, stepped exactly."""

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> None:
        A, B, self._C = equilibrate(A, B, C) if len(A) else (A, B, C)
        self._holds = ZeroOrderHolds(A, B)
        self._inputs = np.kron(LEVELS, np.eye(B.shape[1]))
        self._maps: dict[float, tuple[np.ndarray, ...]] = {}  # of the latest step
        self.rest = np.zeros((len(A), self._inputs.shape[1]))

    def run(self, state: np.ndarray, start: float, step: float) -> Advance:
        if step not in self._maps:
            self._maps = {step: self._chunk_maps(step)}
        free, forced, change, gain = self._maps[step]
        outputs = np.tensordot(free, state, 1) + forced
        return state + (change @ state + gain), compare_runs(outputs)

    def _chunk_maps(self, step: float) -> tuple[np.ndarray, ...]:
        """The outputs within a chunk and the state at its end, as affine maps."""
        free, forced = self._C[None], np.zeros((1, len(self._C), len(self._inputs)))
        while True:
            change, gain = self._holds(step * len(free))
            if len(free) == CHUNK:
                break
            forced = np.concatenate([forced, forced + free @ gain])
            free = np.concatenate([free, free + np.tensordot(free, change, 1)])
        forced = np.concatenate([forced, free[:1] @ gain])
        free = np.concatenate([free, free[:1] + free[:1] @ change])
        return free, forced @ self._inputs, change, gain @ self._inputs


def pulse_chunks(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Iterator[np.ndarray]:
    """The outputs of x⁺ = A x + B u, y = C x after a unit pulse, a chunk at a time."""
    (blocks, leap), state = observability(A, C, CHUNK), B
    while True:
        yield np.tensordot(blocks, state, 1)
        state = leap @ state
