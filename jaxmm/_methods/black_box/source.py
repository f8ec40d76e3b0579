"""A black box as the search sees it: a model of its step responses."""

import math
from collections.abc import Callable

import numpy as np

from ..._core import limits
from ..._core.arrays import is_traced
from ..._core.cache import kept
from ..._core.discretization import check_below_nyquist
from ..._core.moments import Moments
from ..._core.points import Points
from ..._core.statespace import StateSpace
from ..._plants.black_box import BlackBox
from ..exact import DenseSource
from ..source import OperatingPoint, Reference
from ..transient import (
    LEVELS,
    AbstractFittedSource,
    FittedResponse,
    cached,
    compare_runs,
    on_host,
)
from .reference import BoxModel, box_model
from .runner import Runner
from .step_tests import Responses, StepTests


def run_step_tests(
    box: BlackBox, duration: float | None, on_run: Callable[[], None] | None = None
) -> Responses:
    """The responses of a black box, which is run only if they are not kept with it."""

    def record() -> Responses:
        return StepTests(Runner(box, on_run), duration).record()

    return kept(box, ("runs", duration), record)


class BlackBoxSource(AbstractFittedSource):
    """`duration` is the `impulse_time` of an `Experiment`; `notes` go into results."""

    def __init__(
        self, box: BlackBox, duration: float | None = None, notes: tuple[str, ...] = ()
    ) -> None:
        self._box, self._duration, self._notes = box, duration, notes
        self._delayed = False

    @property
    def _responses(self) -> Responses:
        return run_step_tests(self._box, self._duration)

    @property
    def _model(self) -> BoxModel:
        given = self._box, self._responses, self._duration is not None, self._delayed
        key = "fit", self._duration, self._delayed
        return cached(self._box, key, lambda: on_host(lambda: box_model(*given)))

    def seek_delay(self, order: int | None, tol: float | None) -> None:
        self._delayed = True

    @property
    def delay(self) -> float:
        return self._model.delay

    def _build_fitted(self) -> FittedResponse:
        return self._model.fitted

    def _build_reference(self) -> Reference:
        return self._fitted_reference(
            (*self._notes, *self._responses.notes, *self._model.notes)
        )

    @property
    def operating_point(self) -> OperatingPoint:
        return OperatingPoint(self._box.u0, self._responses.y0)

    def moments(self, points: Points) -> Moments:
        return self._dense(points).moments(points)

    def interpolate(self, points: Points) -> StateSpace:
        return self._dense(points).interpolate(points)

    def interpolate_once(self, points: Points) -> StateSpace:
        return self._dense(points).interpolate_once(points)

    def _dense(self, points: Points) -> DenseSource:
        if not (self._box.discrete or is_traced(points)):
            values = np.append(points.direct, points.swapped)
            check_below_nyquist(np.abs(np.imag(values)).max(), self._box.dt)
        return DenseSource(self.fitted.model)

    def departure(
        self, frequencies: np.ndarray, directions: np.ndarray, duration: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Play sinusoids at two levels: the `Departure` of the two-sided experiment."""
        box, responses = self._box, self._responses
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
        excess = y - np.asarray(self._model.sampled.simulate(u))
        if self._model.hold == "zero":  # which lags the sinusoids by half a sample
            excess[:-1] = (excess[:-1] + excess[1:]) / 2
        return times[:-1], excess[:-1]
