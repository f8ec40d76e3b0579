"""What the search needs from a plant, whatever its kind: a source.

A source gives the plant's moments, and a reference: a dense, stable system that stands
for the plant in H2 inner products. For dense matrices that is the plant itself.
"""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._core.algebra import host_error
from .._core.arrays import is_traced, to_device
from .._core.cache import kept
from .._core.errors import InputError, ReductionError
from .._core.factored import Factored, factor, own_series
from .._core.gramians import model_error
from .._core.h2 import relative_error
from .._core.moments import Moments, realize
from .._core.points import Points
from .._core.statespace import StateSpace
from .._plants.frequency_response import FrequencyResponse
from .._plants.plant import Plant
from .validation import Validation

# (a stable dense system, an order) -> its best model of that order in the H2 norm, or
# of a lower order if that one is exact.
Search = Callable[[StateSpace, int], StateSpace]

# A pytree, so that new values do not compile again, that works under `jit` and `vmap`.
MomentFunction = Callable[[Points], Moments]


class OperatingPoint(NamedTuple):
    """The levels about which a model holds: y − y0 is its response to u − u0."""

    u0: Float[np.ndarray, " inputs"]
    y0: Float[np.ndarray, " outputs"]


class Reference(NamedTuple):
    """Dense systems without E that stand for the plant in H2 inner products."""

    # The plant's stable part, with its D, time step and channel names.
    stable: StateSpace
    # Its unstable poles and integrators, which a model keeps exactly.
    unstable: StateSpace | None = None
    notes: tuple[str, ...] = ()  # what the user should be told of how the two were got


class Channels(NamedTuple):
    """For each channel, as shares of the plant's H2 norm: about its own, which is zero
    where only rounding or noise shows, and that of a model's error."""

    norms: Float[np.ndarray, "outputs inputs"]
    distances: Float[np.ndarray, "outputs inputs"]


class Coverage(NamedTuple):
    """The frequencies at which data show the plant."""

    step: float  # the time between samples
    excited: float  # the highest frequency at which the input has power, in rad/s


class Optimum(NamedTuple):
    """The best model of the plant's stable part at one order."""

    model: StateSpace  # stable
    reference: Reference  # what it was found against
    # Its relative error, if that is not the H2 distance to `reference`.
    error: float | None = None
    # The evidence from data that the model was not fitted to.
    validation: Validation | None = None
    # Its own, where that is fitted with it; otherwise the source's holds.
    operating_point: OperatingPoint | None = None


class AbstractSource(abc.ABC):
    """A plant together with the way its moments are got.

    A source lives for one call of the public API, on the host, and may cache.
    """

    # Whether errors against the reference are estimates, not exact.
    estimated: bool = True
    # If `moments` needs points on the imaginary axis, the least distance in rad/s at
    # which it tells two of them apart. None if any points will do.
    separation: float | None = None
    # The plant's matrices as they were given, if results are to be checked on them.
    typed: StateSpace | None = None
    # Frequency samples, if errors are taken over those and not against the reference.
    samples: FrequencyResponse | None = None
    # What was assumed in reading the plant.
    plant_notes: tuple[str, ...] = ()

    @abc.abstractmethod
    def moments(self, points: Points) -> Moments:
        """The plant's moments at one set of points."""

    @abc.abstractmethod
    def _build_reference(self) -> Reference: ...

    def guess(self, point: complex) -> tuple[np.ndarray, np.ndarray] | None:
        """About (sE − A)⁻¹ B and (sE − A)⁻ᵀ Cᵀ of `typed`, if they come cheaply."""
        return None

    @functools.cached_property
    def reference(self) -> Reference:
        """Dense stand-ins for the plant, computed once even if a caller is traced."""
        with jax.ensure_compile_time_eval():
            return self._build_reference()

    @property
    def misfit(self) -> float | None:
        """About the reference's relative H2 distance from the plant. None where data
        fix the plant only in a band, and support no figure over all frequencies."""
        return 0.0

    @property
    def coverage(self) -> Coverage | None:
        """Where data fix the plant, if that is only in a band."""
        return None

    @property
    def operating_point(self) -> OperatingPoint | None:
        """The levels about which the plant was driven, if it has any."""
        return None

    def operating_point_of(self, model: StateSpace) -> OperatingPoint | None:
        """The levels that suit a model, where they are fitted rather than known."""
        return self.operating_point

    def seek_delay(self, order: int | None, tol: float | None) -> None:
        """Take a pure delay out of the plant, before anything else is asked of it."""
        raise InputError(
            "delay goes with neither the two experiments nor a method of your own. "
            "Leave out delay or the method."
        )

    @property
    def delay(self) -> float:
        """The seconds that `seek_delay` took out."""
        return 0.0

    def replica(self) -> StateSpace | None:
        """A reference from three quarters of the data, if there is no `misfit`."""
        return None

    def tighten(self, error: float) -> bool:
        """Rebuild the reference if it is too coarse to judge so small a relative H2
        error, and can be made finer. Returns whether it did."""
        return False

    def sampled_channels(self, model: StateSpace) -> Channels | None:
        """What the data show of each channel, though the reference may lack it."""
        return None

    def moment_function(self) -> MomentFunction | None:
        """What a sweep calls for each set; None if the reference's moments serve."""
        return None

    def interpolate(self, points: Points) -> StateSpace:
        """The model that matches `moments(points)`."""
        return realize(self.moments(points))

    def interpolate_once(self, points: Points) -> StateSpace:
        """`interpolate` at distinct points, for one call, with no time to compile."""
        return self.interpolate(points)

    def scored_model(self, points: Points) -> StateSpace:
        """The model whose error a sweep gives for these points."""
        return self.interpolate(points)

    def h2_error(self, model: StateSpace) -> Float[Array, ""]:
        """The relative H2 error of a dense model without E, differentiably."""
        plant = comparable(self.stable_reference(), model)
        if not is_traced(plant, model):
            return to_device(host_error(plant, model))
        if not is_traced(model) or plant.order == 0 or model.order == 0:
            return relative_error(plant, model)[0]
        return model_error(kept(plant, "series", lambda: own_series(plant)), model)

    def factored(self) -> Factored:
        """The reference, prepared for a sweep."""
        plant = self.stable_reference()
        return kept(plant, "factored", lambda: factor(plant))

    def stable_reference(self) -> StateSpace:
        """The reference of a plant that the request needs to be stable."""
        reference = self.reference
        if reference.unstable is not None:
            raise unstable_plant_error()
        return reference.stable

    def optimum(self, order: int, search: Search) -> Optimum:
        """The best model whose order, with that of the unstable part, is `order`."""
        model = search(self.reference.stable, stable_order(self.reference, order))
        return Optimum(model, self.reference)

    def accepts(self, optimum: Optimum, model: StateSpace) -> bool:
        """Whether `model`, interpolated at the optimum's points, is as good as it."""
        plant = optimum.reference.stable
        return host_error(plant, model) <= 1.0001 * host_error(plant, optimum.model)

    def natural_order(self, search: Search) -> int:
        """The order to use if the user gives neither an order nor a tolerance."""
        raise InputError(
            "The size of the model is not given. Give an order (order=, --order) or a "
            "relative error to meet (tol=, --tol)."
        )


class AbstractMethod(eqx.Module):
    """A way to get moments from a plant. Subclass it to plug in your own."""

    @abc.abstractmethod
    def moments(self, plant: Plant, points: Points) -> Moments:
        """The moments at one set of points. It must work under `jit` and `vmap`."""


def stable_order(reference: Reference, order: int) -> int:
    """The states left for the stable part once the unstable part is kept."""
    held = 0 if reference.unstable is None else reference.unstable.order
    if held > order:
        raise ReductionError(
            f"The plant has {held} poles that are unstable or on the boundary, and a "
            f"model of order {order} cannot keep them. Ask for order {held} or more "
            "or, if the plant is in discrete time, give its step (dt=, --dt)."
        )
    return order - held


def unstable_plant_error() -> InputError:
    """The error for an H2 norm that does not exist."""
    return InputError(
        "The plant is unstable or has an integrator, so its H2 norm is infinite. Use "
        "jaxmm.reduce, which keeps that part exactly and reduces the rest. If the "
        "plant is in discrete time, give its step (dt=, --dt)."
    )


def comparable(plant: StateSpace, model: StateSpace) -> StateSpace:
    """`plant`, once it is known to share its channels and time axis with `model`."""
    if plant.D.shape != model.D.shape:
        raise InputError(
            f"The plant has {plant.outputs} outputs and {plant.inputs} inputs, and the "
            f"model {model.outputs} and {model.inputs}. Compare the same channels."
        )
    if abs((plant.dt or 0) - (model.dt or 0)) > 1e-9 * (plant.dt or 0):
        raise InputError(
            f"The plant has dt={plant.dt} and the model dt={model.dt}. Convert one so "
            "that both have the same time step."
        )
    return plant
