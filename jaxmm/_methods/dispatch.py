"""Pair a plant with a method: the one place that knows every kind of both."""

import jax

from .._core.checks import require_x64
from .._core.errors import InputError
from .._core.moments import Moments
from .._core.points import Points
from .._core.statespace import StateSpace
from .._plants.frequency_response import FrequencyResponse
from .._plants.notes import notes_of
from .._plants.plant import OwnPlant, Plant, as_plant
from .._plants.record import Record
from .exact import exact_source
from .experiment import Experiment
from .fit import Fit
from .samples import SamplesSource
from .source import (
    AbstractMethod,
    AbstractSource,
    Channels,
    Coverage,
    MomentFunction,
    OperatingPoint,
    Reference,
)


def source_of(plant: Plant, method: AbstractMethod | None = None) -> AbstractSource:
    """The source for `plant` by `method`, or by the method that its kind calls for."""
    require_x64()
    plant = as_plant(plant)
    source = _pair(plant, method)
    source.plant_notes = notes_of(plant)
    return source


def _pair(plant: OwnPlant, method: AbstractMethod | None) -> AbstractSource:
    if isinstance(plant, FrequencyResponse) and isinstance(method, Fit | None):
        return SamplesSource(plant)
    if method is None:
        if isinstance(plant, StateSpace):
            return exact_source(plant)
        method = Fit() if isinstance(plant, Record) else Experiment()
    if isinstance(method, Experiment | Fit):
        return method._source(plant)
    if isinstance(method, AbstractMethod):
        return _UserSource(plant, method)
    raise InputError(
        f"method is {method!r}. Leave it out, or give jaxmm.Experiment(), "
        "jaxmm.Fit() or an instance of your own jaxmm.AbstractMethod."
    )


def _user_moments(method: AbstractMethod, plant: OwnPlant, points: Points) -> Moments:
    return method.moments(plant, points)


class _UserSource(AbstractSource):
    """Moments by a user's method; errors against the plant's usual reference."""

    def __init__(self, plant: OwnPlant, method: AbstractMethod) -> None:
        self._moments = jax.tree_util.Partial(_user_moments, method, plant)
        self._usual = source_of(plant)
        self.estimated, self.typed = self._usual.estimated, self._usual.typed
        self.samples = self._usual.samples

    def moments(self, points: Points) -> Moments:
        return self._moments(points)

    @property
    def misfit(self) -> float | None:
        return self._usual.misfit

    @property
    def coverage(self) -> Coverage | None:
        return self._usual.coverage

    @property
    def operating_point(self) -> OperatingPoint | None:
        return self._usual.operating_point

    def replica(self) -> StateSpace | None:
        return self._usual.replica()

    def sampled_channels(self, model: StateSpace) -> Channels | None:
        return self._usual.sampled_channels(model)

    def moment_function(self) -> MomentFunction:
        return self._moments

    def _build_reference(self) -> Reference:
        return self._usual.reference
