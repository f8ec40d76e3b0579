"""Step tests, which step each input of a plant and show only its outputs.

A step, unlike an impulse, can be applied to any simulator. This file has the interface
of such a test, and the tests of a plant that is given by its matrices.
"""

import abc
import copy
import itertools
from collections.abc import Iterator, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.discretization import observability
from ..._core.schur import equilibrate
from ..._core.statespace import StateSpace, dense_matrices
from ..._numerics.exponential import ZeroOrderHolds, zero_order_hold
from ..amplitude import LEVELS, StepOutputs, compare_runs
from .responses import CHUNK

# The state after a chunk, and its outputs.
Advance = tuple[np.ndarray, StepOutputs]


def stack(chunks: list[StepOutputs]) -> StepOutputs:
    """The outputs of several chunks, on a leading axis."""
    return StepOutputs(*map(np.stack, zip(*chunks, strict=True)))


def input_moves(inputs: int) -> Float[np.ndarray, "runs inputs"]:
    """The steps of a simulator's runs, of which the first has none."""
    return np.vstack([np.zeros(inputs), np.kron(LEVELS, np.eye(inputs)).T])


class AbstractStepTest(abc.ABC):
    """A plant with a step on each input in turn. Its state is opaque to the caller."""

    rest: np.ndarray  # the state before the step
    amplitude: float = 1.0  # the height of the first step on each input
    resolution: float = 1e-14  # the relative accuracy of the outputs
    # How far settled outputs may wander, relative to their peak.
    settling_tolerance: float = 1e-12
    # How many doublings of time to wait, once the outputs are still, for a slower mode.
    patience: int = 8

    @abc.abstractmethod
    def run(self, state: np.ndarray, start: float, step: float) -> Advance:
        """Advance by one chunk from time `start`."""

    def settled(self, duration: float) -> "AbstractStepTest":
        """The test after a wait with no step, or itself if that changes nothing."""
        return self

    def with_amplitude(self, amplitude: float) -> Self:
        """The same test with steps of another height."""
        other = copy.copy(self)
        other.amplitude = amplitude
        return other

    def play(self, steps: Sequence[float]) -> StepOutputs:
        """Run from rest, for one chunk at each of the sampling intervals `steps`."""
        state, start, chunks = self.rest, 0.0, []
        for step in steps:
            state, chunk = self.run(state, start, step)
            start += CHUNK * step
            chunks.append(chunk)
        return stack(chunks)


class LinearStepTest(AbstractStepTest):
    """x′ = A x + B u, y = C x, stepped exactly.

    The samples of a chunk are `free` x + `forced`, for the state x at its start. Both
    matrices have a block of rows for each sample, and are built by doubling.
    """

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> None:
        A, B, self._C = equilibrate(A, B, C) if len(A) else (A, B, C)
        self._holds = ZeroOrderHolds(A, B)
        self._inputs = np.kron(LEVELS, np.eye(B.shape[1]))
        self._maps: dict[float, tuple[np.ndarray, np.ndarray]] = {}  # the latest only
        self.rest = np.zeros((len(A), self._inputs.shape[1]))

    def run(self, state: np.ndarray, start: float, step: float) -> Advance:
        state, outputs = self._advance(state / self.amplitude, step, chunks=1)
        return state * self.amplitude, compare_runs(outputs[0])

    def play(self, steps: Sequence[float]) -> StepOutputs:
        state, parts = self.rest, []
        for step, equal in itertools.groupby(steps):
            state, outputs = self._advance(state, step, len(list(equal)))
            parts.append(outputs)
        return compare_runs(np.concatenate(parts))

    def _advance(
        self, state: np.ndarray, step: float, chunks: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state after several chunks of one step, and their outputs."""
        free, forced = self._output_maps(step)
        change, gain = self._holds(CHUNK * step)
        push, states = gain @ self._inputs, [state]
        for _ in range(chunks):
            states.append(states[-1] + (change @ states[-1] + push))
        outputs = free @ np.array(states[:-1]) + forced @ self._inputs
        return states[-1], outputs.reshape(chunks, CHUNK + 1, len(self._C), -1)

    def _output_maps(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        if step in self._maps:
            return self._maps[step]
        C = self._C
        if step / 2 in self._maps:
            rows = np.arange((2 * CHUNK + 1) * len(C)) // len(C) % 2 == 0
            free, forced = self._doubled(*self._maps[step / 2], CHUNK * step / 2)
            free, forced = free[rows], forced[rows]
        else:
            change, gain = self._holds(step)
            free = np.concatenate([C, C + C @ change])
            forced = np.concatenate([np.zeros_like(C @ gain), C @ gain])
            while (intervals := len(free) // len(C) - 1) < CHUNK:
                free, forced = self._doubled(free, forced, intervals * step)
        self._maps = {step: (free, forced)}
        return free, forced

    def _doubled(
        self, free: np.ndarray, forced: np.ndarray, length: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the maps of samples that span `length`, those of twice the span."""
        (change, gain), later = self._holds(length), slice(len(self._C), None)
        return (
            np.concatenate([free, free[later] + free[later] @ change]),
            np.concatenate([forced, forced[later] + free[later] @ gain]),
        )


def pulse_chunks(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Iterator[np.ndarray]:
    """The outputs of x⁺ = A x + B u, y = C x after a unit pulse, a chunk at a time."""
    (blocks, leap), state = observability(A, C, CHUNK), B
    while True:
        yield np.tensordot(blocks, state, 1)
        state = leap @ state


def holds(A: Array, B: Array, steps: np.ndarray) -> tuple[Array, Array]:
    """The exact propagators of each step under a held input. They may be traced."""
    hold = jax.checkpoint(lambda step: zero_order_hold(A, B, step))  # pyright: ignore[reportPrivateImportUsage]
    return jax.lax.map(hold, steps)


@jax.jit(static_argnums=1)
def linear_samples(
    system: StateSpace, steps: tuple[float, ...]
) -> Float[Array, "chunks intervals outputs inputs"]:
    """The samples of a response, for a system whose matrices may be traced."""
    levels, indices = np.unique(steps, return_inverse=True)
    A, B, C = dense_matrices(system)
    if system.dt is None:
        # The state is that of the impulse response, and the sensor integrates it.
        leaps, sensors = holds(A.T, C.T, levels)
        leaps, sensors = leaps.mT, sensors.mT / np.sqrt(levels)[:, None, None]
    else:
        leaps, sensors = A[None], C[None]

    def chunk(state: Array, level: Array) -> tuple[Array, Array]:
        leap, sensor = leaps[level], sensors[level]
        return jax.lax.scan(lambda x, _: (leap @ x, sensor @ x), state, length=CHUNK)

    return jax.lax.scan(chunk, B, jnp.asarray(indices))[1]
