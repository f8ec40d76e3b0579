"""The amplitude of a step test, and the verdicts on what the test shows.

Simulators and black boxes are tested alike. Each input is stepped to two levels, and
Richardson extrapolation to amplitude zero removes the quadratic term of a nonlinear
plant. The two responses, per unit of input, differ by a mismatch. It comes from
rounding if the amplitude is too small and from nonlinearity if it is too large, so the
search looks for an amplitude between the two.
"""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Float

from .._core.errors import NONLINEAR_REMEDY, ReductionError

# Each input is stepped twice, to these multiples of the amplitude. Their ratio is no
# power of two, so that the two runs round differently.
LEVELS = (1.0, -0.6)
# The most by which the responses at the two levels may differ, as a share of them. The
# model is extrapolated from the two, so its own error is about the square of this.
LINEAR_WITHIN = 0.02
# White noise stays within this many standard deviations, in a run of any length
# allowed.
NOISE_PEAK = 6.0
# Another amplitude is taken only if it divides the error by this. A smaller gain may be
# the luck of rounding.
_LEAST_GAIN = 2.0
# A change of amplitude aims this many times below the goal, since the error is only
# roughly proportional to the amplitude or to its inverse.
_OVERSHOOT = 10.0
# A noisy test with less error than this is better than a refusal. More noise could hide
# the nonlinearity that the other tests have shown.
_USABLE = 0.25


class StepOutputs(NamedTuple):
    """Samples of the step responses, per unit of input."""

    # The two runs, extrapolated to a vanishing amplitude.
    response: Float[np.ndarray, "*chunks samples outputs inputs"]
    # Their difference, which is rounding alone for a linear plant.
    mismatch: Float[np.ndarray, "*chunks samples outputs inputs"]


def compare_runs(outputs: np.ndarray) -> StepOutputs:
    """Combine runs on the last axis: each input at one level, then at the other."""
    inputs = outputs.shape[-1] // 2
    first, second = outputs[..., :inputs] / LEVELS[0], outputs[..., inputs:] / LEVELS[1]
    mismatch = first - second
    return StepOutputs(first - mismatch * LEVELS[0] / (LEVELS[0] - LEVELS[1]), mismatch)


def white_noise(signal: np.ndarray, order: int = 4) -> np.ndarray:
    """The standard deviation of white noise on a smooth signal, for each channel.

    Differences of a high `order` cancel the signal, and leave the noise.
    """
    differences = np.diff(signal, order, axis=0)
    return np.sqrt(np.mean(differences**2, axis=0) / math.comb(2 * order, order))


class NoDecay(ReductionError):
    """The response does not settle within the longest run."""


class SolverGaveUp(ReductionError):
    """A solver of the linear part ran out of steps, as it would at any amplitude."""


class Verdicts(NamedTuple):
    """The three ways in which a plant fails a step test, in the words for its kind.

    Attributes:
        if_no_movement: The remedy for outputs that do not move.
        if_no_decay: The remedy for a response that does not decay.
        if_not_linear: What follows "The response is not linear". It has a place for the
            `mismatch`, and for any details that `check_linearity` is given.
    """

    if_no_movement: str
    if_no_decay: str
    if_not_linear: str

    def check_movement(self, moves: bool, step: str) -> None:
        """Refuse outputs that did not move under the step that `step` describes."""
        if not moves:
            raise ReductionError(
                f"The outputs do not move when the inputs do, by {step}. "
                f"{self.if_no_movement}"
            )

    def no_decay(self, symptom: str) -> NoDecay:
        """The error for a response that does not decay, as `symptom` shows."""
        return NoDecay(
            f"The response does not decay: it {symptom}. An experiment needs a stable "
            f"plant with no integrator or undamped mode. {self.if_no_decay}"
        )

    def check_linearity(self, mismatch: float, **details: object) -> None:
        """Refuse a response whose relative mismatch is over `LINEAR_WITHIN`."""
        if not mismatch <= LINEAR_WITHIN:
            rest = self.if_not_linear.format(mismatch=min(mismatch, 1.0), **details)
            raise ReductionError(f"The response is not linear{rest} {NONLINEAR_REMEDY}")


class Trial(Protocol):
    """What the search needs to know of a step test at one amplitude."""

    @property
    def amplitude(self) -> float:
        """The height of the first of the two steps."""
        ...

    @property
    def moves(self) -> bool:
        """Whether the outputs respond at all."""
        ...

    @property
    def error(self) -> float:
        """The size of the mismatch, relative to the response."""
        ...

    @property
    def too_small(self) -> bool:
        """Whether the mismatch is plainly noise or rounding."""
        ...

    @property
    def is_linear(self) -> bool:
        """Whether it would pass `Verdicts.check_linearity`."""
        ...


_Trial = TypeVar("_Trial", bound=Trial)


class Budget(NamedTuple):
    """What the search aims at, and how many step tests it may spend on that.

    Attributes:
        goal: The error at which the first amplitude that gives a response is kept.
        later_goal: The error at which any later one is kept.
        tries: The most further amplitudes to try.
        least_factor: The least factor by which the search moves to a new amplitude.
        most_factor: The greatest such factor.
        after_failure: Factors on the first amplitude, to try in turn if its test fails.
        after_silence: The same, if the outputs do not move.
    """

    goal: float
    later_goal: float
    tries: int
    least_factor: float
    most_factor: float
    after_failure: tuple[float, ...] = ()
    after_silence: tuple[float, ...] = ()


def search_amplitude(
    first_test: Callable[[float], _Trial],
    further_test: Callable[[float, _Trial], _Trial | None],
    start: float,
    budget: Budget,
) -> _Trial:
    """The step test at an amplitude between rounding and nonlinearity.

    Args:
        first_test: Tests an amplitude while no response has been seen. It raises a
            `ReductionError` if the plant fails the test.
        further_test: Tests an amplitude, given the best trial so far. It returns None
            if the outcome is of no use.
        start: The amplitude to try first.
        budget: The goal, and the tests that may be spent on it.
    """
    best = _first_response(first_test, start, budget)
    tried: dict[float, _Trial | None] = {best.amplitude: best}
    while best.moves and len(tried) <= budget.tries:
        if (amplitude := _next_amplitude(best, tried, budget)) is None:
            break
        trial = tried[amplitude] = further_test(amplitude, best)
        # Any gain is worth having over a test that would be refused.
        gain = _LEAST_GAIN if best.is_linear else 1.0
        if trial is not None and trial.error < best.error / gain:
            best = trial
    if best.is_linear:
        return best
    linear = (x for x in tried.values() if x and x.is_linear and x.error < _USABLE)
    return min(linear, key=lambda trial: trial.error, default=best)


def _first_response(
    test: Callable[[float], _Trial], start: float, budget: Budget
) -> _Trial:
    """The first trial in which the outputs move, or else the last that was made.

    Too high a step may throw the plant out of its range, and too low a one may be
    rounded away. If no lower step mends a failure, the first failure is raised.
    """
    try:
        trial = test(start)
    except SolverGaveUp:
        raise
    except ReductionError:
        for factor in budget.after_failure:
            with contextlib.suppress(ReductionError):
                if (trial := test(start * factor)).moves:
                    return trial
        raise
    for factor in budget.after_silence:
        if trial.moves:
            break
        trial = test(start * factor)
    return trial


def _next_amplitude(
    best: Trial, tried: Mapping[float, Trial | None], budget: Budget
) -> float | None:
    """The amplitude to try next, or None if the search is over.

    It goes up from rounding and down from nonlinearity, and bisects once both have
    shown.
    """
    if best.error <= (budget.goal if len(tried) == 1 else budget.later_goal):
        return None
    own, wanted = best.amplitude, _OVERSHOOT * best.error / budget.goal
    factor = float(np.clip(wanted, budget.least_factor, budget.most_factor))
    above = min((amplitude for amplitude in tried if amplitude > own), default=None)
    below = max((amplitude for amplitude in tried if amplitude < own), default=None)
    neighbour = above if best.too_small else below
    if neighbour is None:
        return own * factor if best.too_small else own / factor
    other = tried[neighbour]
    brackets = other is None or other.too_small != best.too_small
    if brackets and max(neighbour / own, own / neighbour) > 2 * budget.least_factor:
        return math.sqrt(own * neighbour)
    # The error of a solver is smooth too, but falls as the amplitude rises.
    return own * factor if above is None else None
