"""Choose the times and the amplitude of a step response, from the outputs alone.

Trial runs of doubling length find the time scales, and are repeated at each amplitude
that `search_amplitude` asks for. The record is then taken with step control, as in an
ODE solver: a high-order difference of the samples estimates the error of interpolating
them, and the step is halved or doubled to hold it at a tolerance. So a stiff plant
takes few samples in each decade of time.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core.channels import channel_sizes
from ..._core.errors import ReductionError
from ..amplitude import (
    NOISE_PEAK,
    Budget,
    StepOutputs,
    Verdicts,
    search_amplitude,
    white_noise,
)
from .responses import CHUNK, STENCIL
from .step_tests import AbstractStepTest, stack

# Trial runs last from a femtosecond to a million years.
_TRIAL_STEPS = 2.0 ** np.arange(-56, 40)
# A response that steps this short do not resolve has a jump.
_LEAST_STEP = 2.0**-90
# The error of interpolation allowed in one chunk, relative to the H2 norm. It is a
# tenth of what the reference aims at; each further digit takes a fifth more samples.
_TOLERANCE = 1e-8
# A difference of the stencil's order is about this many times that error.
_DIFFERENCE_GAIN = 200.0
# A response has ended when it stays within this share of its peak from its limit.
_ENDED = 1e-11
# What is within this multiple of the mismatch between two runs may be rounding.
_ROUNDING_MARGIN = 4.0
# A response has grown without bound at this size, whose square is about to overflow.
_UNBOUNDED = 1e150
# A pulse response in discrete time has ended after this many silent chunks. A delay
# could hide more of it behind a shorter silence.
_SILENT_CHUNKS = 64
# A simulator's runs are cheap and have all the digits of a float, so the search for an
# amplitude aims close to rounding, and may go far down for a plant in small units.
_GOAL = 1e-10
_BUDGET = Budget(
    goal=_GOAL,
    later_goal=_GOAL,
    tries=20,
    least_factor=100.0,
    most_factor=100.0,
    after_failure=(1e-3, 1e-6, 1e-10, 1e-16),
)
# A response that still rings after this many chunks, or numbers, is refused.
_MAX_CHUNKS, _MAX_NUMBERS = 2**15, 2**24


VERDICTS = Verdicts(
    if_no_movement="Check that the simulator uses u, or give it a larger amplitude=.",
    if_no_decay=(
        "Stabilize the plant, start a Simulator nearer a stable equilibrium (x0, u0), "
        "or reduce a StateSpace with no method, which keeps such poles exactly."
    ),
    if_not_linear=(
        " at the amplitude used: per unit of input, two steps of different size give "
        "outputs {mismatch:.0%} apart. Give the Simulator a smaller amplitude=, or a "
        "larger one if the response is lost in rounding beside the operating point. At "
        "a kink or a dead zone no linear model exists: move x0 and u0."
    ),
)


class Survey(NamedTuple):
    """What trial runs of doubling length show of a plant. It is a `Trial`."""

    test: AbstractStepTest
    step: float  # a sampling interval that resolves the start of the response
    duration: float  # the time by which the response has ended
    # For each channel, a size in the H2 norm to measure errors against.
    norms: np.ndarray
    trials: np.ndarray  # the response in each trial run
    # How far the runs at the two levels differ, as a share of their peak.
    error: float = 0.0
    too_small: bool = False  # whether white noise accounts for that difference
    moves: bool = True  # whether there is any response
    is_linear: bool = True  # the trial runs refuse a plant that is not

    @property
    def amplitude(self) -> float:
        """The height of the test's steps."""
        return self.test.amplitude


def chunk_limit(channels: int) -> int:
    """The most chunks that a record may have."""
    return min(_MAX_CHUNKS, max(_MAX_NUMBERS // (CHUNK * channels), 64))


def roughness(values: np.ndarray, step: float | np.ndarray) -> np.ndarray:
    """An estimate of the H2 error of interpolating a chunk, for each channel."""
    differences = np.diff(values, STENCIL, axis=-3)
    return np.sqrt(np.sum(differences**2, axis=-3) / step) / _DIFFERENCE_GAIN


def _is_resolved(
    chunk: StepOutputs,
    step: float,
    norms: np.ndarray,
    resolution: float,
    stride: int = 1,
) -> bool:
    """Whether every `stride`-th sample would be enough to interpolate the chunk."""
    response, mismatch = (values[::stride] for values in chunk)
    step *= stride
    rounding = resolution * np.abs(response).max(axis=0) * 2**STENCIL / np.sqrt(step)
    allowed = _TOLERANCE * norms + rounding / _DIFFERENCE_GAIN
    # The test is stricter for a longer step, or that would often be taken and then
    # refused.
    allowed = allowed / stride + _ROUNDING_MARGIN * roughness(mismatch, step)
    return bool(np.all(roughness(response, step) <= allowed))


def _trial_runs(test: AbstractStepTest) -> StepOutputs:
    """Make runs from rest, each twice as long as the last, until the outputs settle."""
    runs, peaks, still = [], 0.0, 0
    for step in _TRIAL_STEPS:
        chunk = test.run(test.rest, 0.0, step)[1]
        if not np.abs(chunk.response).max() < _UNBOUNDED:
            raise VERDICTS.no_decay("grows without bound")
        runs.append(chunk)
        peaks = np.maximum(peaks, np.ptp(chunk.response, axis=0))
        sizes = channel_sizes(peaks)
        spread, rounding = (np.ptp(values[CHUNK // 2 :], axis=0) for values in chunk)
        rounding = np.minimum(_ROUNDING_MARGIN * rounding, 1e-3 * sizes)
        allowed = test.settling_tolerance * sizes + rounding
        still = still + 1 if peaks.any() and np.all(spread <= allowed) else 0
        if still >= test.patience:
            break
    trials = stack(runs)
    mismatch, size = np.abs(trials.mismatch).max(), np.abs(trials.response).max()
    VERDICTS.check_linearity(mismatch / (max(size, mismatch) or 1.0))
    if not still and np.any(peaks):
        raise VERDICTS.no_decay("never settles")
    return trials


def survey(test: AbstractStepTest) -> Survey:
    """Find the time scales and the size of the response."""
    trials = _trial_runs(test)
    response, mismatch = trials
    steps = _TRIAL_STEPS[: len(response)]
    if not np.ptp(response, axis=1).any():
        return Survey(
            test, 1.0, CHUNK, np.ones(response.shape[2:]), response, moves=False
        )

    noise = np.abs(np.diff(mismatch, axis=1)).max(axis=1, keepdims=True)
    signal = np.maximum(np.abs(np.diff(response, axis=1)) - _ROUNDING_MARGIN * noise, 0)
    energies = np.sum(signal**2, axis=1) / steps[:, None, None]
    norms = channel_sizes(np.sqrt(energies.max(axis=0)))

    sizes = channel_sizes(np.ptp(response, axis=1).max(axis=0))
    wander = sum(np.ptp(values[-1, CHUNK // 2 :], axis=0) for values in trials)
    allowed = _ENDED * sizes + _ROUNDING_MARGIN * wander
    moving = (np.abs(response - response[-1, -1]) > allowed).any(axis=(2, 3))
    times = steps[:, None] * np.arange(1, CHUNK + 2)
    duration = times[moving].max(initial=CHUNK * steps[0])

    first, rounding = steps[0], 0.0
    for step, *outputs in zip(steps, response, mismatch, strict=True):
        chunk = StepOutputs(*outputs)
        resolved = _is_resolved(chunk, step, norms, test.resolution)
        if not resolved or CHUNK * step > duration:
            break
        first, rounding = step, white_noise(chunk.mismatch, STENCIL).max()
    largest = np.abs(mismatch).max()
    error = float(largest / np.ptp(response, axis=1).max())
    # Rounding loosens the test above, and the first chunk is the one that counts most.
    if error > 10 * _GOAL:
        first /= 2
    too_small = bool(largest < NOISE_PEAK * rounding)
    return Survey(
        test, float(first), float(duration), norms, response, error, too_small
    )


def settled_survey(test: AbstractStepTest) -> Survey:
    """The survey of the plant once it has been left to settle."""
    found = survey(test)
    settled = test.settled(found.duration)
    return found if settled is test else survey(settled)


def _change(first: Survey, second: Survey) -> float:
    """How far the responses of two surveys differ, as a share of the first's peak."""
    count = min(len(first.trials), len(second.trials))
    change = np.abs(first.trials[:count] - second.trials[:count]).max()
    return float(change / np.abs(first.trials).max())


def best_survey(test: AbstractStepTest) -> Survey:
    """The settled survey at an amplitude between rounding and nonlinearity."""

    def first_test(amplitude: float) -> Survey:
        return settled_survey(test.with_amplitude(amplitude))

    def further_test(amplitude: float, best: Survey) -> Survey | None:
        try:
            found = survey(best.test.with_amplitude(amplitude))
        except ReductionError:
            return None
        # Extrapolation leaves the square of a quadratic term, but all of rounding.
        # So a lower step may bring no more rounding than it changes the response by.
        factor = amplitude / best.amplitude
        if factor < 1 and found.error - factor * best.error > _change(best, found):
            return None
        # No mismatch at all means that the response has been rounded away.
        return found if found.error > 0 else None

    return search_amplitude(first_test, further_test, test.amplitude, _BUDGET)


def adaptive_record(found: Survey, duration: float) -> tuple[list[float], StepOutputs]:
    """Sample at the longest steps, in powers of two, that resolve the response."""
    test, steps, chunks = found.test, [], []
    state, start, step = test.rest, 0.0, found.step
    while CHUNK * step > duration:
        step /= 2
    while start < duration:
        if len(steps) >= chunk_limit(found.norms.size):
            raise VERDICTS.no_decay(f"still rings after {CHUNK * len(steps):,} samples")
        after, chunk = test.run(state, start, step)
        if not _is_resolved(chunk, step, found.norms, test.resolution):
            step /= 2
            if step < max(_LEAST_STEP, 1e-12 * start):
                raise ReductionError(
                    f"The response jumps at t = {start:.6g} s, which that of a linear, "
                    "time-invariant plant cannot do. Remove the switch from the "
                    "simulator, or give dt= to sample across it."
                )
            continue
        steps.append(step)
        chunks.append(chunk)
        state, start = after, start + CHUNK * step
        if _is_resolved(chunk, step, found.norms, test.resolution, stride=2):
            step *= 2
    return steps, stack(chunks)


def chunks_in(duration: float, step: float) -> int:
    """The number of chunks that it takes to cover `duration`."""
    return max(math.ceil(duration / (CHUNK * step) - 1e-9), 1)


def until_decayed(pulses: Iterator[np.ndarray]) -> np.ndarray:
    """The chunks of a discrete-time pulse response, up to where it has ended."""
    chunks, peaks, length = [], 0.0, 1
    while len(chunks) < length + _SILENT_CHUNKS:
        chunks.append(next(pulses))
        sizes = np.abs(chunks[-1]).max(axis=0)
        if not sizes.max() < _UNBOUNDED:
            raise VERDICTS.no_decay("grows without bound")
        peaks = np.maximum(peaks, sizes)
        if np.any(sizes > _ENDED * channel_sizes(peaks)):
            length = len(chunks)
        if length > chunk_limit(sizes.size):
            raise VERDICTS.no_decay(f"still rings after {CHUNK * length:,} samples")
    return np.stack(chunks[:length])
