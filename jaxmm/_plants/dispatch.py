"""Pair each kind of plant with the source that serves it."""

from typing import Any

import equinox as eqx

from .._core.checks import require_x64
from .._core.errors import InputError
from .._core.moments import Moments
from .._core.points import Points
from .._core.statespace import StateSpace
from .exact import exact_source
from .foreign import as_plant
from .source import AbstractMethod, AbstractSource, Reference, Replay


class _UserReplay(eqx.Module):
    plant: Any
    method: AbstractMethod

    def __call__(self, points: Points) -> Moments:
        return self.method.moments(self.plant, points)


class _UserSource(AbstractSource):
    """Moments by a user's method; errors against the plant's usual reference."""

    def __init__(self, plant: Any, method: AbstractMethod) -> None:
        self._replay, self._usual = _UserReplay(plant, method), source_of(plant)
        self.estimated = self._usual.estimated

    def moments(self, points: Points) -> Moments:
        return self._replay(points)

    def replay(self) -> Replay:
        return self._replay

    def _build_reference(self) -> Reference:
        return self._usual.reference


def source_of(plant: Any, method: AbstractMethod | None = None) -> AbstractSource:
    """The source for `plant` by `method`, or by the method that its kind calls for."""
    require_x64()
    if isinstance(plant, AbstractSource):
        return plant
    plant = as_plant(plant)
    if method is None:
        if isinstance(plant, StateSpace):
            return exact_source(plant)
        method = plant._default_method()
    if not isinstance(method, AbstractMethod):
        raise InputError(
            f"method is {method!r}. Leave it out, or give jaxmm.Experiment(), "
            "jaxmm.Fit() or an instance of your own jaxmm.AbstractMethod."
        )
    return method._source(plant) or _UserSource(plant, method)
