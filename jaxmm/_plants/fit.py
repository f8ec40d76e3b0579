"""The method that gets moments and models from a record."""

from typing import Any, Literal

import equinox as eqx

from .._core.errors import InputError
from .._core.moments import Moments
from .._core.points import Points
from .record import Record
from .source import AbstractMethod, AbstractSource


class Fit(AbstractMethod):
    """Moments and models of a `Record`, by least simulation error.

    Each experiment has its own unknown initial state and offsets. Noise is taken to be
    on the outputs and independent of the input, and every output counts in proportion
    to its own spread. Moments are those of a stable model with every state that the
    record gives evidence of.

    Args:
        discrete: Whether models are in discrete time, with points that are values of z.
            By default they are only if the record has no time step.
        hold: What the input does between samples: "zero" if it is held, as by a
            digital-to-analogue converter, or "linear" if it is smooth. It matters for
            continuous-time models and for uneven steps.
    """

    discrete: bool | None = eqx.field(default=None, static=True, kw_only=True)
    hold: Literal["zero", "linear"] = eqx.field(
        default="zero", static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        if self.discrete not in (None, True, False):
            raise InputError(
                f"discrete is {self.discrete!r}. Give True, False or None."
            )
        if self.hold not in ("zero", "linear"):
            raise InputError(f'hold is {self.hold!r}. Give "zero" or "linear".')

    def moments(self, plant: Any, points: Points) -> Moments:
        """The moments of a record. The points may be traced; the record may not."""
        return self._source(plant).moments(points)

    def _source(self, plant: Any) -> AbstractSource:
        from .fitting.source import RecordSource  # which validates, and so imports Fit

        if not isinstance(plant, Record):
            raise InputError(
                f"Fit needs a Record, and the plant is a {type(plant).__name__}. Leave "
                "method out, or give the samples as jaxmm.Record(u, y, dt)."
            )
        discrete = plant.dt is None if self.discrete is None else bool(self.discrete)
        return RecordSource(plant, self.hold, discrete)
