"""The step responses of a black box, and the reference that is fitted to them."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from ..._core import limits
from ..._core.cache import kept
from ..._core.discretization import Hold, check_below_nyquist
from ..._core.errors import NONLINEAR_REMEDY
from ..._core.metadata import Metadata
from ..._core.statespace import StateSpace, static_gain
from ..._plants.black_box import BlackBox
from ..._plants.notes import notes_of
from ..amplitude import LEVELS, LINEAR_WITHIN, compare_runs
from ..reference import Check, Data, Reference
from ..step_response import FittedResponse, cached, fitted_reference, on_host
from .readings import Reading, Readings
from .replay import BoxReplay
from .runner import Runner
from .step_tests import StepTests


class _Replayed(Data):
    """The replay of a box, on which models run with the hold and delay of a reading.

    Attributes:
        shown: The relative H2 error of the reading's own model.
        notes: What else the run shows.
    """

    def __init__(self, replay: BoxReplay, reading: Reading) -> None:
        self._reading, model = reading, reading.model
        if reading.late is not None:  # a note says that this counts as feedthrough
            jump, delay = static_gain(reading.late, None), reading.delay
            at_once, late = (
                replay.simulated(jump, "zero", x) for x in (delay, delay + replay.dt)
            )
            replay = replay._replace(outputs=replay.outputs - late + at_once)
        self._replay, self._own = replay, replay.simulated(model, *self._assumed)
        self._missed = replay.missed(replay.outputs - self._own)
        through = static_gain(np.asarray(model.D), model.dt)
        through = replay.simulated(through, *self._assumed)
        # Noise may hide the plant's norm, and a box with no dynamics has none.
        norms = [
            replay.norm(replay.missed(y - through)) for y in (replay.outputs, self._own)
        ]
        self._norm = max(norms) if model.order else math.inf
        self.shown, self.notes = replay.norm(self._missed) / self._norm, ()
        apart = replay.unrepeated(replay.outputs - self._own)
        if apart > max(LINEAR_WITHIN, 3 * reading.misfit, 3 * self.shown):
            self.notes = (
                f"A broadband input, played twice, gave outputs that are {apart:.0%} "
                "apart, which the error leaves out. The box varies with time, is "
                "nonlinear, or has a solver that steps over its input. "
                + NONLINEAR_REMEDY,
            )

    def check(self, reference: Reference, model: StateSpace, error: float) -> Check:
        replay = self._replay
        outputs = replay.simulated(model, *self._assumed)
        missed = replay.missed(replay.outputs - outputs, foreseen=self._own - outputs)
        unforeseen = replay.norm(missed) / self._norm
        return Check(max(error, reference.replayed_error(model, unforeseen)))

    def deviation(self, frequencies: np.ndarray) -> np.ndarray:
        dt = self._reading.model.dt
        rates = frequencies if dt is None else 2 * np.arctan(frequencies) / dt
        gains = np.pad(np.sqrt(self._missed), ((0, 1), (0, 0), (0, 0)))
        return gains[np.searchsorted(self._replay.edges, rates)]

    @property
    def _assumed(self) -> tuple[Hold, float]:
        return self._reading.hold, self._reading.delay


class _Models(NamedTuple):
    """What is made of the runs, once for each box."""

    reading: Reading
    replayed: _Replayed | None
    sampled: StateSpace | None  # the system of the samples, unless a delay is apart


class BoxResponses:
    """The step responses of a black box.

    The box is run at once, unless the responses of earlier runs are kept with it.

    Args:
        box: The plant.
        duration: The `impulse_time` of an `Experiment`.
        delayed: Whether a dead time is to be taken out.
        on_run: Called after each run.
    """

    def __init__(
        self,
        box: BlackBox,
        duration: float | None = None,
        delayed: bool = False,
        on_run: Callable[[], None] | None = None,
    ) -> None:
        self.box, self._duration, self._delayed = box, duration, delayed
        self._responses = kept(
            box,
            ("runs", duration),
            lambda: StepTests(Runner(box, on_run), duration).record(),
        )

    @functools.cached_property
    def _models(self) -> _Models:
        def fit() -> _Models:
            cut, replay = self._duration is not None, self._responses.replay
            readings = Readings(self.box, self._responses, cut)
            best = readings.best(self._delayed)
            return _Models(
                best,
                replayed=None if replay is None else _Replayed(replay, best),
                sampled=None if self._delayed else readings.fit(0).system,
            )

        key = "fit", self._duration, self._delayed
        return cached(self.box, key, lambda: on_host(fit))

    def reference(self) -> Reference:
        """The reference. Its uncertainty is its misfit, or more if the replay's is."""
        (reading, replayed, _), responses = self._models, self._responses
        metadata = Metadata(
            delay=reading.delay if self._delayed else None,
            u0=self.box.u0,
            y0=responses.y0,
        )
        notes = (*notes_of(self.box), *responses.notes, *reading.notes)
        fitted = FittedResponse(reading.model, reading.misfit)
        if replayed is None:
            return fitted_reference(fitted, Data(), metadata, notes)
        notes += replayed.notes
        return fitted_reference(fitted, replayed, metadata, notes, replayed.shown)

    def departure(
        self, frequencies: np.ndarray, directions: np.ndarray, duration: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Play sinusoids at two levels, for the two-sided experiment.

        It returns the times, and how far the outputs are from those of the model of the
        step responses: that experiment's `Departure`.
        """
        box, responses = self.box, self._responses
        check_below_nyquist(np.abs(frequencies).max(), box.dt)
        count, wait = math.ceil(duration / box.dt - 1e-9) + 2, responses.wait
        limits.check_limit(count, limits.MAX_SAMPLES, "samples", "Give a shorter time.")
        times, run = box.dt * np.arange(count), Runner(box)
        u = np.real(np.exp(1j * np.outer(times, frequencies)) @ directions)
        heights = np.array([test.amplitude for test in responses.tests])
        scale = 1 / np.max(np.abs(u).max(axis=0) / heights)
        moves = np.pad(scale * u, ((wait, 0), (0, 0)))
        rest = responses.y0 if responses.still else run(0 * moves, "at u0")
        runs = [
            run(level * moves, "the two-sided experiment") - rest for level in LEVELS
        ]
        y = compare_runs(np.stack(runs, axis=-1)[wait:] / scale).response[..., 0]
        reading, _, sampled = self._models
        excess = y - np.asarray(cast(StateSpace, sampled).simulate(u))
        if reading.hold == "zero":
            # A held input lags the sinusoids by half a sample.
            excess[:-1] = (excess[:-1] + excess[1:]) / 2
        return times[:-1], excess[:-1]
