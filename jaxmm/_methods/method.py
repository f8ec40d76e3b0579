"""`AbstractMethod`, and `bind`: the one place that pairs a plant with its method."""

import abc
import dataclasses
import functools

import equinox as eqx

from .._core.checks import as_real, is_overridden, require_x64
from .._core.errors import InputError
from .._core.generators import infinity_error
from .._core.metadata import Metadata
from .._core.moments import Moments
from .._core.points import Points, has_infinity
from .._core.staging import Staged, staged
from .._core.statespace import StateSpace, metadata_of
from .._plants.black_box import BlackBox
from .._plants.frequency_response import FrequencyResponse
from .._plants.notes import notes_of
from .._plants.plant import OwnPlant, Plant, as_plant
from .._plants.record import Record
from .._references.reference import Reference
from .._references.step_response import StepResponse
from .bound import BoundMethod, Options
from .exact import exact_method
from .fitted import OfBlackBox, OfRecord
from .function import of_response
from .transient import Transient

# What a subclass may override. `snapshots` is that of `Experiment`.
_PUBLIC = "moments", "reference_for", "separation_for", "snapshots"
_SUPPLIED = (
    "Errors are measured against what the method supplies, not the plant itself."
)


class AbstractMethod(eqx.Module):
    """A way to get moments from a plant. Subclass it to plug in your own.

    `sweep`, `optimize` and `reduce` then judge each set of points by the model that
    your moments give there, and return such a model. Only `moments` must be written.
    """

    @abc.abstractmethod
    def moments(self, plant: Plant, points: Points) -> Moments:
        """The moments at one set of points, or NaN where the method has none.

        The points are traced by `jit`, `vmap` and `grad`. The plant is as it was given.
        Of a one-sided set, only that side's moments are read.
        """

    def reference_for(self, plant: Plant) -> Plant | Reference:
        """What models of this plant are judged against.

        By default that is the plant itself or, for data, a fit to them. Return any
        other plant, such as your own estimate of this one, or what another method's
        `reference_for` gives.
        """
        return self._bind(as_plant(plant), Options()).reference

    def separation_for(self, plant: Plant) -> float | None:
        """Which points the method admits.

        None admits any on the imaginary axis or to its right. A number admits only
        points on the axis that are at least this many rad/s apart; it may be 0.
        """
        return None

    def _bind(self, plant: OwnPlant, options: Options) -> BoundMethod:
        """The three methods above for one plant, with the work that they share."""
        return usual_method(plant, options)


def bind(
    plant: Plant,
    method: AbstractMethod | None = None,
    options: Options = Options(),  # noqa: B008
) -> BoundMethod:
    """A plant with this method, or with the one that its kind calls for."""
    require_x64()
    plant = as_plant(plant)
    if method is None:
        return usual_method(plant, options)
    if not isinstance(method, AbstractMethod):
        raise InputError(
            f"method is {method!r}. Leave it out, or give jaxmm.Experiment(), "
            "jaxmm.Fit() or an instance of your own jaxmm.AbstractMethod."
        )
    if not any(is_overridden(method, name) for name in _PUBLIC):
        return method._bind(plant, options)
    refuse_delay(options)
    return _OwnMethod(plant, method)


def usual_method(plant: OwnPlant, options: Options) -> BoundMethod:
    """The method for a plant whose user names none."""
    if isinstance(plant, StateSpace):
        return exact_method(plant)
    if isinstance(plant, Record):
        return OfRecord(plant, options.delay)
    if isinstance(plant, FrequencyResponse):
        return of_response(plant, options.delay)
    if isinstance(plant, BlackBox):
        return OfBlackBox(plant, options)
    return Transient(StepResponse(plant))


def refuse_delay(options: Options) -> None:
    """Refuse a delay for moments that would still hold it."""
    if options.delay is not None:
        raise InputError(
            "delay goes with neither the two experiments nor a method of your own. "
            "Leave out delay or the method."
        )


def stated_metadata(plant: Plant) -> Metadata:
    """The delay, operating point and ports that a linear plant itself states."""
    if isinstance(plant, FrequencyResponse):
        return Metadata(kind=plant.kind, impedance=plant.impedance)
    return metadata_of(plant) if isinstance(plant, StateSpace) else Metadata()


class _OwnMethod(BoundMethod):
    """A user's method, or a subclass of a built-in one that overrides something."""

    has_own_moments = reaches_infinity = True

    def __init__(self, plant: OwnPlant, method: AbstractMethod) -> None:
        self._plant, self._method = plant, method

    def moments(self, points: Points) -> Moments:
        moments = self._method.moments(self._plant, points)
        name = f"{type(self._method).__name__}.moments"
        if not isinstance(moments, Moments):
            raise InputError(
                f"{name} returned a {type(moments).__name__}. Return jaxmm.Moments."
            )
        if (order := moments.two_sided.shape[-1]) != points.order:
            raise InputError(
                f"{name} returned moments of order {order} for points of order "
                f"{points.order}. Return those of points.generators()."
            )
        if has_infinity(points) and moments.shifted is None:
            raise infinity_error()
        return moments

    def moment_function(self, like: Points, rehearsal: bool = False) -> Staged:
        kind = type(self._method)
        return staged(self.moments, like, kind, f"{kind.__name__}.moments")

    @functools.cached_property
    def separation(self) -> float | None:  # pyright: ignore[reportIncompatibleMethodOverride]
        if (given := self._method.separation_for(self._plant)) is None:
            return None
        distance = as_real(given, "The result of separation_for")
        if distance.size != 1 or distance.item() < 0:
            raise InputError(
                f"separation_for returned {given!r}. Return None, or a distance in "
                "rad/s that is not negative."
            )
        return distance.item()

    def _build_reference(self) -> Reference:
        supplied = self._method.reference_for(self._plant)
        if isinstance(supplied, Reference):
            return supplied
        reference = bind(supplied).reference
        if supplied is self._plant:
            return reference
        stated = stated_metadata(self._plant)._asdict()
        return dataclasses.replace(
            reference,
            estimated=True,
            metadata=reference.metadata.updated(**stated),
            assumptions=(*notes_of(self._plant), *reference.assumptions, _SUPPLIED),
        )
