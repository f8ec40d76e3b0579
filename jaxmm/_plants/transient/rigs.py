"""Test rigs, which step a plant and show only its outputs."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.schur import equilibrate
from .responses import CHUNK

# Each input is stepped twice, to these multiples of the amplitude. Their ratio is no
# power of two, so that the two runs round differently.
LEVELS = (1.0, -0.6)

_CACHED = 12
# Up to this norm of A h, three terms of the exponential series are exact to rounding.
_SERIES_REACH = 1e-5


class Chunk(NamedTuple):
    """The step responses at the ends of a chunk's intervals, per unit of input.

    Attributes:
        response: The two runs, extrapolated to a vanishing amplitude.
        mismatch: Their difference, which is rounding alone for a linear plant.
    """

    response: Float[np.ndarray, "*chunks samples outputs inputs"]
    mismatch: Float[np.ndarray, "*chunks samples outputs inputs"]


def compare_runs(outputs: Any) -> Chunk:
    """Combine runs on the last axis: each input at one level, then at the other."""
    inputs = outputs.shape[-1] // 2
    first, second = outputs[..., :inputs] / LEVELS[0], outputs[..., inputs:] / LEVELS[1]
    mismatch = first - second
    return Chunk(first - mismatch * LEVELS[0] / (LEVELS[0] - LEVELS[1]), mismatch)


class AbstractRig(abc.ABC):
    """A plant with a step on each input in turn. Its state is opaque to the caller.

    Attributes:
        rest: The state before the step.
        resolution: The relative accuracy of the outputs.
        stillness: How far settled outputs may wander, as a share of their peak.
        patience: How many doublings of time to wait, once the outputs are still, for a
            slower mode to show.
    """

    rest: Any
    resolution: float = 1e-14
    stillness: float = 1e-12
    patience: int = 8

    @abc.abstractmethod
    def run(self, state: Any, start: float, step: float) -> tuple[Any, Chunk]:
        """Advance by one chunk from time `start`."""

    def settled(self, duration: float) -> "AbstractRig":
        """The rig after a wait with no step; itself if that changes nothing."""
        return self

    def rescaled(self, factor: float) -> "AbstractRig | None":
        """The rig with steps `factor` times as high, if their height is free."""
        return None

    def play(self, steps: Sequence[float]) -> Iterator[Chunk]:
        """One chunk for each of `steps`, from rest."""
        state, start = self.rest, 0.0
        for step in steps:
            state, chunk = self.run(state, start, step)
            start += CHUNK * step
            yield chunk


class Propagators:
    """e^(Ah) − I and ∫₀ʰ e^(At) dt B, each from that of half the step.

    Without the identity, the slow modes of a stiff matrix are not rounded away.
    """

    def __init__(self, A: np.ndarray, B: np.ndarray) -> None:
        self._norm = np.abs(A).sum(axis=0).max(initial=0) or 1.0
        unit = A / self._norm
        square = unit @ unit
        self._powers = unit, square, square @ unit
        self._gains = B, unit @ B, square @ B
        self._known: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    def __call__(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        if step in self._known:
            pair = self._known.pop(step)
        elif self._norm * step > _SERIES_REACH:
            change, gain = self(step / 2)
            pair = 2 * change + change @ change, 2 * gain + change @ gain
        else:
            size = self._norm * step
            weights = np.array([1, size / 2, size**2 / 6])
            pair = (
                _combine(size * weights, self._powers),
                _combine(step * weights, self._gains),
            )
        self._known[step] = pair
        if len(self._known) > _CACHED:
            del self._known[next(iter(self._known))]
        return pair


def _combine(weights: np.ndarray, terms: Sequence[np.ndarray]) -> np.ndarray:
    return weights[0] * terms[0] + weights[1] * terms[1] + weights[2] * terms[2]


def _times(stacked: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """stacked @ matrix as one product, where NumPy would make one for each layer."""
    layers, rows, columns = stacked.shape
    flat = stacked.reshape(layers * rows, columns) @ matrix
    return flat.reshape(layers, rows, matrix.shape[1])


class LinearRig(AbstractRig):
    """x′ = A x + B u, y = C x, stepped exactly."""

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> None:
        A, B, self._C = equilibrate(A, B, C) if len(A) else (A, B, C)
        self._propagators = Propagators(A, B)
        self._inputs = np.kron(LEVELS, np.eye(B.shape[1]))
        self._step = 0.0
        self._maps: Any = None
        self.rest = np.zeros((len(A), self._inputs.shape[1]))

    def run(self, state: Any, start: float, step: float) -> tuple[Any, Chunk]:
        if step != self._step:
            self._step, self._maps = step, self._chunk_maps(step)
        free, forced, change, gain = self._maps
        outputs = _times(free, state) + forced
        return state + (change @ state + gain), compare_runs(outputs)

    def _chunk_maps(self, step: float) -> tuple[np.ndarray, ...]:
        """The outputs within a chunk and the state at its end, as affine maps."""
        free, forced = self._C[None], np.zeros((1, len(self._C), len(self._inputs)))
        while True:
            change, gain = self._propagators(step * len(free))
            if len(free) == CHUNK:
                break
            forced = np.concatenate([forced, forced + free @ gain])
            free = np.concatenate([free, free + _times(free, change)])
        forced = np.concatenate([forced, free[:1] @ gain])
        free = np.concatenate([free, free[:1] + free[:1] @ change])
        return free, forced @ self._inputs, change, gain @ self._inputs


def pulse_chunks(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Iterator[np.ndarray]:
    """The outputs of x⁺ = A x + B u, y = C x after a unit pulse, a chunk at a time."""
    free, leap, state = C[None], A, B
    while len(free) < CHUNK:
        free, leap = np.concatenate([free, _times(free, leap)]), leap @ leap
    while True:
        yield _times(free, state)
        state = leap @ state
