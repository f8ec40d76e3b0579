"""Choose the runs of a black box from its outputs alone, and as few as will do.

A run at u0 shows the offsets and any transient of the start. Each input is then
stepped, in longer runs until the outputs settle, and once more at another level. The
rate at which a run's tail decays tells how long the next must be. The mismatch of the
two levels guides `search_amplitude`. One last, short run shows what the box does with
its input between samples.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.discretization import Hold
from ..amplitude import (
    LEVELS,
    LINEAR_WITHIN,
    NOISE_PEAK,
    Budget,
    NoDecay,
    Verdicts,
    compare_runs,
    search_amplitude,
    white_noise,
)
from ..step_response import CHUNK, chunk_limit
from .runner import FailedRun, Runner

# A response has settled when its last quarter moves by this share of its range. Each
# further digit makes every run a sixth longer.
_SETTLED = 1e-6
# A tail within this share of the range that does not fade may be the solver's own error
# or noise. It is, if a second run does not repeat it.
_PLATEAU = 0.05
# The most by which a run is longer than the last. More would save a run on a slow
# plant, and overshoot further where its rate of decay does not show yet.
_GROWTH = 8
# A run is made this much longer than the rate of decay predicts, since one that falls
# just short costs a whole run more.
_LENGTH_MARGIN = 1.15

# Noise of a given share of the peak leaves about this many times that error in a model.
_NOISE_GAIN = 10.0

# The samples of a first run, and those before each step. A step at the very first
# sample would be lost on a simulator that starts in the steady state of its first
# input.
_FIRST_LENGTH, _LEAD = 1024, 16
# The first amplitude, as a share of u0. It is larger than a `Simulator`'s, since other
# solvers have looser tolerances, and files fewer digits.
_AMPLITUDE = 1e-2
# Each amplitude costs two runs, which may be slow, so the goals are modest and the
# tries few. A greater factor would save two runs on outputs of few digits, and throw
# more plants out of their range. A run that fails at the first amplitude is reported at
# once.
_BUDGET = Budget(
    goal=1e-4,
    later_goal=1e-3,
    tries=3,
    least_factor=10.0,
    most_factor=1e3,
    after_silence=(1e3, 1e6),
)
# A test with a smaller error than this hands its amplitude on to the next input.
_GOOD_START = 0.01
# A test with a smaller error than this has shown how long the response lasts.
_LENGTH_KNOWN = 0.2

Signal = Float[np.ndarray, "samples outputs"]


_VERDICTS = Verdicts(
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
    """How far each output of a step response moves, in the whole and in its tail."""

    size: np.ndarray  # over the whole response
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
        """The length at which the response would settle, at its present rate.

        It raises `NoDecay` if that is far beyond `most` samples, or if those have been
        run.
        """
        moving = self.unsettled(floor)
        logs = np.log(self.eighths[:, moving] + 1e-300)
        rates = -np.diff(logs, axis=0) * 8 / self.length  # for each sample
        rate, goal = rates.mean(axis=0), (_SETTLED * self.size + floor)[moving]
        # It is the start of the last quarter that must be late enough.
        wait = np.log(self.tail[moving] / goal) / np.maximum(rate, 1e-300)
        needed = _LENGTH_MARGIN * (self.length + wait / 0.75)
        # A steady rate is one mode's, which will last. Any other may yet change.
        steady = np.ptp(rates, axis=0) <= 0.02 * np.abs(rate) + 1e-3 / most
        never_settles = steady & (needed > 4 * most)
        if never_settles.any() or self.length >= most:
            if (rate * self.length < -0.1)[never_settles].any():
                raise _VERDICTS.no_decay("grows without bound")
            raise _VERDICTS.no_decay(f"still moves after {self.length * dt:g} s")
        wanted = min(max(needed.max(), 1.5 * self.length), _GROWTH * self.length)
        return min(math.ceil(wanted), most)


def _decay_of(response: Signal) -> Decay:
    """The decay of a response from zero, whose length is a multiple of 8."""
    length, size = len(response), np.ptp(response, axis=0)
    eighths = np.ptp(response[length // 2 :].reshape(4, length // 8, -1), axis=1)
    size = np.maximum(size, np.abs(response).max(axis=0))
    size = np.maximum(size, _SETTLED * size.max())  # an output may show only rounding
    return Decay(size, eighths, np.ptp(response[-length // 4 :], axis=0), length)


def _noise_range(signal: Signal) -> np.ndarray:
    """How far each output moves by its white noise alone."""
    return 2 * NOISE_PEAK * white_noise(signal)


class StepTest(NamedTuple):
    """The response to a step on one input, per unit of it. It is a `Trial`."""

    amplitude: float
    response: Signal
    mismatch: Signal  # the difference between the runs at the two levels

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
        """An estimate of the relative error that the mismatch leaves in a model."""
        return max(self._spread, self.nonlinearity)

    @property
    def _spread(self) -> float:
        """The size of the mismatch, in the terms of a model's relative H2 error."""
        if not self.moves:
            return np.inf
        if self.rough:
            noise = np.linalg.norm(white_noise(self.mismatch))
            return float(_NOISE_GAIN * noise / np.abs(self.response).max())
        both = np.diff([self.mismatch, self.response], axis=1, prepend=0)
        return float(np.divide(*np.linalg.norm(both, axis=(1, 2))))


class Responses(NamedTuple):
    """What the runs of a black box show."""

    tests: list[StepTest]  # one for each input, all of one length
    y0: Float[np.ndarray, " outputs"]
    wait: int  # the samples before each step
    still: bool  # whether the outputs at u0 are y0 throughout
    hold: Hold | None
    notes: tuple[str, ...]


class StepTests:
    """The runs of one black box. `duration` fixes the length of each response."""

    def __init__(self, runner: Runner, duration: float | None) -> None:
        self._run, self._box = runner, runner.box
        self._fixed, self._wait, self._notes = duration is not None, _LEAD, []
        self._length = _FIRST_LENGTH
        if duration is not None:
            self._length = _whole_chunks(duration / self._box.dt)
        self._rest = self._run(np.zeros((self._samples, self._box.inputs)), "at u0")
        self._most = CHUNK * chunk_limit(self._box.inputs * self._rest.shape[1]) // 2

    @property
    def _samples(self) -> int:
        return self._wait + self._length

    def record(self) -> Responses:
        """Make all the runs."""
        box, factor, tests = self._box, 1.0, []
        if self._drift(self._baseline()).any():
            self._wait_for_rest()
        for index, level in enumerate(box.u0):
            start = _AMPLITUDE * (abs(level) or 1.0)
            if box.amplitude is None:
                tests.append(self._best_test(index, start * factor))
                if tests[-1].error < _GOOD_START:
                    factor = tests[-1].amplitude / start
            else:
                tests.append(self._test(index, box.amplitude[index]))
            steps = tests[-1].amplitude * np.array(LEVELS)
            _VERDICTS.check_linearity(
                tests[-1].nonlinearity, steps=steps, name=self._name(index)
            )
        _VERDICTS.check_movement(
            any(test.moves for test in tests),
            step=f"{tests[0].amplitude:g} for {self._length * box.dt:g} s",
        )
        rest = self._baseline()
        if self._drift(rest[self._wait :], np.ptp(rest, axis=0)).any():
            self._notes.append(
                "The outputs do not come to rest at u0. What they do there was "
                "subtracted from each response, and y0 is their last value."
            )
        y0 = rest[-CHUNK:].mean(axis=0) if np.ptp(rest[-CHUNK:]) else rest[-1]
        hold = box.hold or (None if box.discrete else self._hold(tests))
        length = max(len(test.response) for test in tests)
        tests = [_extended(test, length) for test in tests]
        return Responses(
            tests,
            y0=y0,
            wait=self._wait,
            still=not np.ptp(rest, axis=0).any(),
            hold=hold,
            notes=tuple(self._notes),
        )

    def _name(self, index: int) -> str:
        names = self._box.input_names
        return names[index] if names else f"input {index + 1}"

    def _baseline(self) -> Signal:
        """The outputs at u0. Those that were constant are taken to stay so."""
        if len(self._rest) < self._samples and np.ptp(self._rest, axis=0).any():
            moves = np.zeros((self._samples, self._box.inputs))
            self._rest = self._run(moves, "at u0")
        missing = max(self._samples - len(self._rest), 0)
        return np.pad(self._rest, ((0, missing), (0, 0)), "edge")[: self._samples]

    @staticmethod
    def _drift(rest: Signal, size: np.ndarray | float = 0.0) -> np.ndarray:
        """Which outputs move by more than noise, rounding and a little of `size`."""
        noise = _noise_range(rest) + 1e-12 * np.abs(rest).max(axis=0)
        return np.ptp(rest, axis=0) > noise + 1e-3 * size

    def _wait_for_rest(self) -> None:
        """Put the steps after the transient of the start, if that ends."""
        length = self._length
        while not self._fixed:
            rest = self._baseline()[self._wait :]
            decay = _decay_of(rest - self._rest[0])
            floor = _noise_range(rest[-len(rest) // 4 :])
            if not decay.unsettled(floor).any() or decay.may_be_noise(floor):
                break
            try:
                self._length = _whole_chunks(
                    decay.next_length(floor, self._most, dt=1.0)
                )
            except NoDecay:  # it is a drift, which the baseline takes out
                self._length = length
                return
        self._wait = 3 * self._length // 4
        self._notes.append(
            "The black box does not start at rest, so each step came after a wait of "
            f"{self._wait * self._box.dt:.3g} s, and the model is for where it settled."
        )

    def _step(self, index: int, height: float) -> Signal:
        """Run one step, and return what it adds to the outputs at u0."""
        moves = np.zeros((self._samples, self._box.inputs))
        moves[self._wait :, index] = height
        y = self._run(moves, f"a step of {height:.3g} on {self._name(index)}")
        return (y - self._baseline())[self._wait :]

    def _test(self, index: int, amplitude: float, most: int = 0) -> StepTest:
        """Step one input to both levels, in runs of at most `most` samples."""
        floor = _noise_range(self._baseline()[-self._length // 4 :])
        while True:
            first = self._step(index, LEVELS[0] * amplitude)
            decay = _decay_of(first)
            settled = self._fixed or not decay.unsettled(floor).any()
            if not first.any():
                return StepTest(amplitude, first, first)
            if settled or decay.may_be_noise(floor):
                second = self._step(index, LEVELS[1] * amplitude)
                both = compare_runs(np.stack([first, second], axis=-1) / amplitude)
                test = StepTest(amplitude, *(part[..., 0] for part in both))
                floor = np.maximum(floor, 3 * amplitude * _decay_of(test.mismatch).tail)
                if settled or not decay.unsettled(floor).any():
                    return test
            length = decay.next_length(floor, most or self._most, self._box.dt)
            self._length = _whole_chunks(length)

    def _best_test(self, index: int, start: float) -> StepTest:
        """The test of one input at an amplitude between rounding and nonlinearity."""

        def first_test(amplitude: float) -> StepTest:
            length = self._length
            if amplitude != start and not self._fixed:
                # The silence of the run before may also have been a long dead time.
                self._length = min(max(length, 8 * _FIRST_LENGTH), self._most)
            test = self._test(index, amplitude)
            if not test.moves:
                self._length = length
            return test

        def further_test(amplitude: float, best: StepTest) -> StepTest | None:
            # Once the response shows, another amplitude cannot add much to its length.
            length, most = self._length, self._most
            if best.error < _LENGTH_KNOWN:
                most = min(4 * length, most)
            try:
                return self._test(index, amplitude, most)
            except (FailedRun, NoDecay) as error:
                self._length = length
                if isinstance(error, FailedRun):
                    self._notes.append(f"Another amplitude was tried in vain. {error}")
                return None

        return search_amplitude(first_test, further_test, start, _BUDGET)

    def _hold(self, tests: list[StepTest]) -> Hold | None:
        """What the box does with its input between samples, or None if that is unclear.

        A step at the first sample has no ramp before it, whatever the hold. A later
        step gives the same response if the input is held, and its mean over each
        interval if the input is interpolated.
        """
        if self._wait > _LEAD:
            return None
        index = int(np.argmin([test.error for test in tests]))
        test = tests[index]
        moves = np.zeros((min(len(test.response), _FIRST_LENGTH), self._box.inputs))
        moves[:, index] = test.amplitude
        purpose = f"a step at the start on {self._name(index)}"
        early = self._run(moves, purpose) - self._baseline()[: len(moves)]
        early, later = early / test.amplitude, test.at_first_level[: len(moves) - 1]
        half_sample = np.diff(early, axis=0) / 2
        shift = np.sum((later - early[:-1]) * half_sample) / (
            np.sum(half_sample**2) or 1
        )
        rest = np.linalg.norm(later - early[:-1] - shift * half_sample)
        if rest > 0.1 * np.linalg.norm(later) or min(abs(shift), abs(shift - 1)) > 0.3:
            return None
        return "linear" if shift > 0.5 else "zero"


def _whole_chunks(samples: float) -> int:
    """The number of samples, rounded up to whole chunks."""
    return CHUNK * max(int(np.ceil(samples / CHUNK - 1e-9)), 1)


def _extended(test: StepTest, length: int) -> StepTest:
    """A settled response, continued at its last value."""
    more = ((0, length - len(test.response)), (0, 0))
    return StepTest(test.amplitude, *(np.pad(x, more, "edge") for x in test[1:]))
