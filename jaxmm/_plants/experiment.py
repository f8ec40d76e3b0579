"""Moments from a plant's inputs and outputs alone."""

from typing import Any

import equinox as eqx

from .._core.checks import as_positive
from .._core.errors import InputError
from .._core.moments import Moments
from .._core.points import Points
from .source import AbstractMethod, AbstractSource


class Experiment(AbstractMethod):
    """Get moments by driving the plant and reading its outputs.

    Args:
        impulse_time: How long to record the transient; chosen if left out.
        time: The length of the two-sided experiment.
        dt: The time between samples; chosen if left out.
        window: The number of snapshots in a least-squares estimate.
    """

    impulse_time: float | None = eqx.field(static=True)
    time: float | None = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    window: int | None = eqx.field(static=True)

    def __init__(
        self,
        impulse_time: float | None = None,
        time: float | None = None,
        dt: float | None = None,
        window: int | None = None,
    ) -> None:
        self.impulse_time, self.time, self.dt = (
            None if value is None else as_positive(value, name)
            for name, value in dict(impulse_time=impulse_time, time=time, dt=dt).items()
        )
        self.window = window

    def moments(self, plant: Any, points: Points) -> Moments:
        return self._source(plant).moments(points)

    def _source(self, plant: Any) -> AbstractSource:
        from .transient import TransientSource

        if self.time is not None:
            raise InputError("time is given. Leave it out, to use one transient.")
        return TransientSource(
            plant, duration=self.impulse_time, dt=self.dt, snr=None, key=None
        )
