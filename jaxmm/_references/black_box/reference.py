"""The step responses of a black box, and the reference that is fitted to them."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._core import limits
from ..._core.cache import kept
from ..._core.discretization import check_below_nyquist
from ..._core.metadata import Metadata
from ..._plants.black_box import BlackBox
from ..._plants.notes import notes_of
from ..amplitude import LEVELS, compare_runs
from ..reference import Data, Reference
from ..step_response import cached, fitted_reference, on_host
from .identification import BoxModel, box_model
from .runner import Runner
from .step_tests import StepTests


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
    def model(self) -> BoxModel:
        """The model of the responses."""

        def fit() -> BoxModel:
            cut = self._duration is not None
            return box_model(self.box, self._responses, cut=cut, delay=self._delayed)

        key = "fit", self._duration, self._delayed
        return cached(self.box, key, lambda: on_host(fit))

    def reference(self) -> Reference:
        """The reference, whose uncertainty is the misfit of its model."""
        model, responses = self.model, self._responses
        metadata = Metadata(
            delay=model.delay if self._delayed else None,
            u0=self.box.u0,
            y0=responses.y0,
        )
        notes = (*notes_of(self.box), *responses.notes, *model.notes)
        return fitted_reference(model.fitted, Data(), metadata, notes)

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
        excess = y - np.asarray(self.model.sampled.simulate(u))
        if self.model.hold == "zero":
            # A held input lags the sinusoids by half a sample.
            excess[:-1] = (excess[:-1] + excess[1:]) / 2
        return times[:-1], excess[:-1]
