"""Choose the runs of a black box from its outputs alone, and as few as will do.

After the runs at u0, each input is stepped, in longer runs until the outputs settle,
and once more at another level. The rate at which a run's tail decays tells how long the
next must be. The mismatch of the two levels guides `search_amplitude`. A short run with
a step at its first sample may show the hold, and the last run is the replay.
"""

from typing import NamedTuple

import numpy as np

from ..._core.errors import ReductionError
from ..amplitude import (
    LEVELS,
    LINEAR_WITHIN,
    Budget,
    NoDecay,
    compare_runs,
    search_amplitude,
    white_noise,
)
from ..step_response import CHUNK, chunk_limit
from .replay import BoxReplay, broadband_moves
from .rest import Rest
from .runner import FailedRun, Runner
from .settling import (
    VERDICTS,
    Noise,
    PerOutput,
    Signal,
    decay_of,
    quantum,
    whole_chunks,
    with_means,
)

# Noise on the mismatch, as a share of the peak, leaves up to about this many times that
# error in a model.
_NOISE_GAIN = 5.0
# The noise on the mismatch, for each unit of that on one run; and the most that errors
# of one unit on both runs add to it, as those of a baseline do.
_MISMATCH_NOISE = float(np.hypot(*np.reciprocal(LEVELS)))
_MISMATCH_BOUND = float(np.abs(np.reciprocal(LEVELS)).sum())

# The samples of a first response.
_FIRST_LENGTH = 1024
# The fewest samples of a replay. It shows an echo that comes within a third of them,
# when the steps have long seemed settled, and costs about as much as the other runs.
_LEAST_REPLAY = 8192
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


class StepTest(NamedTuple):
    """The response to a step on one input, per unit of it. It is a `Trial`."""

    amplitude: float
    response: Signal
    mismatch: Signal  # the difference between the runs at the two levels
    noise: Noise  # what noise and rounding add to that
    nonlinearity: float  # the largest mismatch beyond them, as a share of the peak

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
    def is_noisy(self) -> bool:
        """Whether noise accounts for the mismatch's changes from sample to sample."""
        changes = np.sqrt(np.mean(np.diff(self.mismatch, axis=0) ** 2, axis=0))
        return bool(np.linalg.norm(changes) < 2 * np.linalg.norm(self.noise.deviation))

    @property
    def too_small(self) -> bool:
        """Whether noise or rounding does more harm than nonlinearity."""
        noisier = self.is_noisy and self._spread > self.nonlinearity
        return not self.moves or (noisier and self.is_linear)

    @property
    def error(self) -> float:
        """An estimate of the relative error that the mismatch leaves in a model."""
        return max(self._spread, self.nonlinearity)

    @property
    def _spread(self) -> float:
        """The size of the mismatch, in the terms of a model's relative H2 error."""
        if not self.moves:
            return np.inf
        if self.is_noisy:
            noise = np.linalg.norm(self.noise.level)
            return float(_NOISE_GAIN * noise / np.abs(self.response).max())
        both = np.diff([self.mismatch, self.response], axis=1, prepend=0)
        return float(np.divide(*np.linalg.norm(both, axis=(1, 2))))


def _compared(
    amplitude: float, runs: list[Signal], noise: Noise, quanta: PerOutput
) -> StepTest:
    """The test of the runs at both levels, each with this noise and rounded so."""
    response, mismatch = (
        part[..., 0] for part in compare_runs(np.stack(runs, axis=-1) / amplitude)
    )
    # The quanta are only bounds, and no more has been rounded off than shows.
    quanta = np.minimum(quanta / amplitude, 2 * np.abs(mismatch).max(axis=0))
    white, changes = quanta / np.sqrt(12) * _MISMATCH_NOISE, np.diff(mismatch, axis=0)
    if np.sum(np.diff(changes, axis=0) ** 2) > np.sum(changes**2):
        # Rounding stops when the response does, so the noisiest stretch gives its size.
        parts = np.array_split(mismatch, 8)
        levels = [np.minimum(np.std(x, axis=0), 3 * white_noise(x)) for x in parts]
        white = np.maximum(white, np.max(levels, axis=0))
    noise = Noise(*np.maximum(_MISMATCH_NOISE / amplitude * np.array(noise), white))
    floor = noise.peaks(len(mismatch)) + np.tile(_MISMATCH_BOUND * quanta, 2)
    excess = (np.abs(with_means(mismatch)) - floor).max() / np.abs(response).max()
    return StepTest(amplitude, response, mismatch, noise, float(np.clip(excess, 0, 1)))


class StartTest(NamedTuple):
    """A step at the very first sample, beside the usual one of the same height."""

    input: int
    difference: Signal  # the response to the first less that to the second, per unit


class Responses(NamedTuple):
    """What the runs of a black box show."""

    tests: list[StepTest]  # one for each input, all of one length
    y0: PerOutput
    wait: int  # the samples before each step
    still: bool  # whether the outputs at u0 are y0 throughout
    start: StartTest | None  # if the hold is to be found
    replay: BoxReplay | None  # unless its run failed
    notes: tuple[str, ...]


class StepTests:
    """The runs of one black box. `duration` fixes the length of each response."""

    def __init__(self, runner: Runner, duration: float | None) -> None:
        self._run, self._box = runner, runner.box
        self._fixed, self._notes = duration is not None, []
        self._length = _FIRST_LENGTH
        if duration is not None:
            self._length = whole_chunks(duration / self._box.dt)
        self._rest = Rest(runner, self._length)
        channels = self._box.inputs * len(self._rest.noise.level)
        self._most = CHUNK * chunk_limit(channels) // 2

    def record(self) -> Responses:
        """Make all the runs."""
        box, rest, factor, tests = self._box, self._rest, 1.0, []
        most = None if self._fixed else self._most
        self._length = rest.wait_for_rest(self._length, most)
        if rest.waits:
            self._notes.append(
                "The black box does not start at rest, so each step came after a wait "
                f"of {rest.wait * box.dt:.3g} s, and the model is for where it settled."
            )
        for index, level in enumerate(box.u0):
            start = _AMPLITUDE * (abs(level) or 1.0)
            if box.amplitude is None:
                tests.append(self._best_test(index, start * factor))
                if tests[-1].error < _GOOD_START:
                    factor = tests[-1].amplitude / start
            else:
                tests.append(self._test(index, box.amplitude[index]))
            steps = tests[-1].amplitude * np.array(LEVELS)
            VERDICTS.check_linearity(
                tests[-1].nonlinearity, steps=steps, name=self._name(index)
            )
        VERDICTS.check_movement(
            any(test.moves for test in tests),
            step=f"{tests[0].amplitude:g} for {self._length * box.dt:g} s",
        )
        length = max(len(test.response) for test in tests)
        tests = [_extended(test, length) for test in tests]
        if rest.drifts(length):
            self._notes.append(
                "The outputs do not come to rest at u0. What they do there was "
                "subtracted from each response, and y0 is their last value."
            )
        return Responses(
            tests,
            y0=rest.level(length),
            wait=rest.wait,
            still=rest.is_constant,
            start=None if box.hold or box.discrete else self._start_test(tests),
            replay=self._replay(tests),
            notes=tuple(self._notes),
        )

    def _name(self, index: int) -> str:
        names = self._box.input_names
        return names[index] if names else f"input {index + 1}"

    def _play(self, moves: np.ndarray, purpose: str) -> Signal:
        """Run these moves after the wait, and return what they add to the outputs."""
        wait = self._rest.wait
        y = self._run(np.pad(moves, ((wait, 0), (0, 0))), purpose)
        return (y - self._rest.baseline(len(moves)))[wait:]

    def _step(self, index: int, height: float) -> Signal:
        moves = np.zeros((self._length, self._box.inputs))
        moves[:, index] = height
        return self._play(moves, f"a step of {height:.3g} on {self._name(index)}")

    def _test(self, index: int, amplitude: float) -> StepTest:
        """Step one input to both levels, in runs that are long enough."""
        rest, unrepeated = self._rest, 0.0
        while True:
            first = self._step(index, LEVELS[0] * amplitude)
            baseline = rest.baseline(self._length)[rest.wait :]
            peaks = rest.noise.peaks(self._length)
            if not (np.abs(with_means(first)) > peaks).any():
                return StepTest(amplitude, 0 * first, 0 * first, rest.noise, 0.0)
            size = np.abs(first + baseline).max(axis=0)
            # A baseline that moves brings its own noise and rounding into the response.
            moves = np.ptp(baseline, axis=0) > 0
            noise = Noise(*np.array(rest.noise) * np.where(moves, np.sqrt(2), 1))
            flicker = np.tile(2.5 * quantum(first, size) * moves, 2)
            floor = np.maximum(2 * noise.peaks(self._length) + flicker, unrepeated)
            decay = decay_of(first)
            settled = self._fixed or not decay.unsettled(floor).any()
            if settled or decay.may_be_noise(floor):
                runs = [first, self._step(index, LEVELS[1] * amplitude)]
                quanta = np.max([quantum(run, size) for run in runs], axis=0)
                test = _compared(amplitude, runs, noise, quanta)
                unrepeated = 3 * amplitude * decay_of(test.mismatch).tail
                floor = np.maximum(floor, unrepeated)
                if settled or not decay.unsettled(floor).any():
                    return test
            self._length = decay.next_length(floor, self._most, self._box.dt)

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
            length = self._length
            try:
                return self._test(index, amplitude)
            except (FailedRun, NoDecay) as error:
                self._length = length
                if isinstance(error, FailedRun):
                    self._notes.append(f"Another amplitude was tried in vain. {error}")
                return None

        return search_amplitude(first_test, further_test, start, _BUDGET)

    def _start_test(self, tests: list[StepTest]) -> StartTest:
        index = int(np.argmin([test.error for test in tests]))
        test = tests[index]
        moves = np.zeros((min(len(test.response), _FIRST_LENGTH), self._box.inputs))
        moves[:, index] = test.amplitude
        y = self._run(moves, f"a step at the start on {self._name(index)}")
        early = (y - self._rest.baseline(len(moves))[: len(moves)]) / test.amplitude
        return StartTest(index, early - test.at_first_level[: len(moves)])

    def _replay(self, tests: list[StepTest]) -> BoxReplay | None:
        samples = len(tests[0].response)
        if not self._fixed:
            samples = max(len(LEVELS) * len(tests) * samples, _LEAST_REPLAY)
        moves = broadband_moves([test.amplitude for test in tests], samples)
        try:
            outputs = self._play(moves, "a broadband input, to check the model")
        except ReductionError as error:
            self._notes.append(f"The model is not checked by a replay. {error}")
            return None
        noise = np.stack([test.noise.deviation for test in tests], axis=-1)
        return BoxReplay(moves, outputs, self._box.dt, noise)


def _extended(test: StepTest, length: int) -> StepTest:
    """A settled response, continued at its mean over its last samples."""
    more = ((0, length - len(test.response)), (0, 0))
    last = max(len(test.response) // 4 * test.is_noisy, 1)
    response, mismatch = (
        np.pad(x, more, "mean", stat_length=last)
        for x in (test.response, test.mismatch)
    )
    return test._replace(response=response, mismatch=mismatch)
