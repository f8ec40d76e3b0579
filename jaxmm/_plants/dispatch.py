"""Pair each kind of plant with the source that serves it."""

from typing import Any

from .._core.checks import require_x64
from .._core.errors import InputError
from .._core.moments import Moments
from .._core.points import Points
from .._core.statespace import StateSpace, without_mass
from .dense import DenseSource
from .source import AbstractMethod, AbstractSource, Reference


class _UserSource(AbstractSource):
    """Moments by a user's method; errors against the plant's usual reference."""

    plant: Any
    method: AbstractMethod

    @property
    def estimated(self) -> bool:
        return source_of(self.plant).estimated

    @property
    def replays(self) -> bool:
        return True

    def moments(self, points: Points) -> Moments:
        return self.method.moments(self.plant, points)

    def reference(self) -> Reference:
        return source_of(self.plant).reference()


def as_plant(plant: Any) -> Any:
    """One of jaxmm's own kinds of plant, converted from another library's if needed."""
    if isinstance(plant, StateSpace) or hasattr(plant, "_default_method"):
        return plant
    raise InputError(
        f"A {type(plant).__name__} is not a plant. Give a jaxmm.StateSpace, Simulator "
        "or Record, or a python-control, scipy.signal or pyMOR system; jaxmm.load "
        "reads one from a file."
    )


def source_of(plant: Any, method: AbstractMethod | None = None) -> AbstractSource:
    """The source for `plant` by `method`, or by the method that its kind calls for."""
    require_x64()
    plant = as_plant(plant)
    if method is None:
        if isinstance(plant, StateSpace):
            return DenseSource(without_mass(plant))
        method = plant._default_method()
    if not isinstance(method, AbstractMethod):
        raise InputError(
            f"method is {method!r}. Leave it out, or give jaxmm.Experiment(), "
            "jaxmm.Fit() or an instance of your own jaxmm.AbstractMethod."
        )
    return method._source(plant) or _UserSource(plant, method)
