"""The reference: a dense, stable system that stands for a plant, and its uncertainty.

It is all that objectives and reducers know of a plant. For dense matrices it is the
plant itself. It never changes: a finer one is a new value.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.algebra import parallel
from .._core.arrays import Scalar, namespace, to_device
from .._core.axis import warped_axis
from .._core.cache import kept
from .._core.errors import InputError, ReductionError
from .._core.h2 import host_error
from .._core.metadata import Metadata
from .._core.splitting import Parts
from .._core.statespace import StateSpace
from .._plants.frequency_response import FrequencyResponse, blank_system
from .validation import Validation

if TYPE_CHECKING:
    from .._fitting.frequency_fit import FrequencyFit
    from .._fitting.output_normal import OutputNormalPair

_Value = TypeVar("_Value")

# The error of a model against the reference, in some measure.
Distance = Callable[[StateSpace], float]


class Uncertainty(NamedTuple):
    """How far the reference may be from the plant.

    Attributes:
        misfit: Its relative H2 distance from the plant, as far as one number gives it.
        replica: Builds the reference again from three quarters of the data. It serves
            where the uncertainty depends on which frequencies count.
        independent: Whether models come from other measurements than the reference, so
            that their distance from it already holds its error.
    """

    misfit: float = 0.0
    replica: Callable[[], StateSpace] | None = None
    independent: bool = False

    def error(self, distance: Distance, model: StateSpace) -> float:
        """A model's error against the plant, given its distance from the reference."""
        error = float(self.added_to(distance(model)))
        if self.replica is None:
            return error
        # Three quarters of the data differ from all of them by a third of its variance.
        return math.hypot(error, math.sqrt(3) * distance(self.replica()))

    def added_to(self, distance: Scalar) -> Array:
        """A distance from the reference, which may be traced, with the misfit."""
        xp = namespace(distance)
        combine = xp.maximum if self.independent else xp.hypot
        return to_device(combine(distance, self.misfit) if self.misfit else distance)


class ExcitedBand(NamedTuple):
    """The frequencies at which a record shows the plant."""

    step: float  # the time between samples
    highest: float  # the highest frequency at which the input has power, in rad/s


class Values(NamedTuple):
    """W(s) with D, from the plant's own matrices. It is NaN at a pole."""

    value: Complex[np.ndarray, "*points outputs inputs"]
    uncertainty: Float[np.ndarray, "*points outputs inputs"]
    # How far rounding the plant's entries once more could move it.
    sensitivity: Float[np.ndarray, "*points outputs inputs"]


class Channels(NamedTuple):
    """The H2 norm of each channel and of a model's error in it, as shares of the
    plant's. A channel that shows only rounding or noise has the norm zero."""

    norms: Float[np.ndarray, "outputs inputs"]
    distances: Float[np.ndarray, "outputs inputs"]


class Check(NamedTuple):
    """What the user's own data show of a model."""

    error: float  # the H2 error to report
    verified: bool = False  # whether solves with the plant's matrices bear it out
    channels: Channels | None = None
    steady_gain: np.ndarray | None = None  # if the reference may not have it
    notes: tuple[str, ...] = ()


class Data:
    """What the user gave, as far as it says more than the reference does.

    Matrices and step responses each have a subclass. This class itself adds nothing.
    """

    # The plant's matrices as they were given, if it has any.
    matrices: StateSpace | None = None

    def check(self, reference: "Reference", model: StateSpace, error: float) -> Check:
        """Compare a stable model of the stable part, whose H2 error seems `error`."""
        return Check(error)

    def values(self, points: np.ndarray, tolerance: float) -> Values | None:
        """The plant's exact values, to within `tolerance` if that can be had."""
        return None

    def deviation(self, frequencies: np.ndarray) -> np.ndarray | None:
        """How far a replay proves each channel of the reference to be off, at warped
        frequencies. None if there was no such run."""
        return None

    def traced_error(self, model: StateSpace) -> Float[Array, ""] | None:
        """The H2 error straight from traced data, of which no model can be fitted."""
        return None


class Refinement(NamedTuple):
    """What a reference offers if it can be made finer, as a sparse plant's can."""

    # From a model's relative H2 error, and the model if there is one yet, to a finer
    # reference; or to None if this one is fine enough to judge that.
    refined: Callable[[float, StateSpace | None], "Reference | None"]
    # From such an error to a note, if the reference is still too coarse for it.
    caveats: Callable[[float], tuple[str, ...]]


class FrequencySamples(NamedTuple):
    """Samples of a frequency response, and the delay that follows a model of them."""

    given: FrequencyResponse
    delay: float = 0.0
    # The poles of any rough fit that was made on the way, as a start for the final one.
    starts: tuple["OutputNormalPair", ...] = ()

    @property
    def frequencies(self) -> Float[np.ndarray, " samples"]:
        """On the warped axis."""
        return warped_axis(self.given.frequencies, self.given.dt)

    @property
    def values(self) -> Complex[np.ndarray, "samples outputs inputs"]:
        """What the model itself is to match: the samples less the delay."""
        advance = np.exp(1j * self.given.frequencies * self.delay)
        return self.given.values * advance[:, None, None]


class RecordFit(NamedTuple):
    """The model of least simulation error on a whole record."""

    model: StateSpace
    # How the model of that order for a part of the record does on the rest.
    validation: Validation
    error: float  # that error, or any higher one that a replay shows
    # They replace the reference's assumptions, of which some are about its own fit.
    notes: tuple[str, ...]


class RecordFits(Protocol):
    """A record, to which models are fitted directly, and on which they are judged."""

    def best(self, order: int) -> RecordFit:
        """The fit of this order."""
        ...

    def validation(self, model: StateSpace) -> tuple[Validation, str]:
        """The held-out error of any other model, and a note on how it was got."""
        ...

    def is_as_good(self, other: StateSpace, best: StateSpace) -> bool:
        """Whether a model follows the record as well as the best, to within chance."""
        ...

    def held_out_order(self) -> int:
        """The lowest order whose error on held-out samples ties with the least."""
        ...

    def operating_point(self, model: StateSpace) -> Metadata:
        """The levels u0 and y0 about which a model follows the record best."""
        ...


class DelaySearch(NamedTuple):
    """The request to take a pure delay out of the plant.

    The best delay depends on the model that will follow it: on its order or its
    tolerance and, for frequency samples, on how the fit will weigh them.
    """

    order: int | None
    tol: float | None = None
    weighted: Callable[[FrequencySamples], "FrequencyFit"] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Reference:
    """A plant as objectives and reducers see it.

    Attributes:
        build: Gives the stable part and any unstable part. It is called once, when they
            are first needed: frequency samples are mostly fitted without them.
        data: What results are checked against.
        uncertainty: How far the stable part may be from the plant's.
        band: Where that holds, if not at all frequencies.
        metadata: The delay, operating point and ports that belong to each model.
        assumptions: What the user should be told of how the reference was got.
        estimated: Whether errors against it are estimates.
        refinement: How to make it finer, if that can be done.
        samples: Frequency samples, over which all errors are then taken.
        record: A record, if the reference is a fit to one.
        owner: An object that outlives the reference, and keeps its factorizations.
    """

    build: Callable[[], Parts]
    data: Data = Data()
    uncertainty: Uncertainty = Uncertainty()
    band: ExcitedBand | None = None
    metadata: Metadata = Metadata()
    assumptions: tuple[str, ...] = ()
    estimated: bool = True
    refinement: Refinement | None = None
    samples: FrequencySamples | None = None
    record: RecordFits | None = None
    owner: object = None

    @functools.cached_property
    def _parts(self) -> Parts:
        with jax.ensure_compile_time_eval():  # the caller may be traced
            return self.build()

    @functools.cached_property
    def _outline(self) -> Parts:
        """The parts, or what frequency samples show of them without a fit."""
        if self.samples is None:
            return self._parts
        return Parts(blank_system(self.samples.given))

    @property
    def stable(self) -> StateSpace:
        """The stable part: dense, without E, and with the plant's D."""
        return self._parts.stable

    @property
    def unstable(self) -> StateSpace | None:
        """The unstable poles and integrators, which a model keeps exactly."""
        return self._outline.unstable

    @property
    def like(self) -> StateSpace:
        """A system with the plant's channels, names and time step."""
        given = self.data.matrices
        return self._outline.stable if given is None else given

    @property
    def notes(self) -> tuple[str, ...]:
        """All that the user should be told of the reference."""
        return (*self.assumptions, *self._outline.notes)

    @property
    def kept_order(self) -> int:
        """The number of states of the unstable part."""
        return 0 if self.unstable is None else self.unstable.order

    def whole(self) -> StateSpace:
        """Both parts as one system."""
        if self.unstable is None:
            return self.stable
        return parallel(self.stable, self.unstable)

    def require_stable(self) -> StateSpace:
        """The stable part, for a request that needs it to be the whole plant."""
        if self.unstable is not None:
            raise unstable_plant_error()
        return self.stable

    def stable_order(self, order: int) -> int:
        """The states that a model has left once it keeps the unstable part."""
        if (held := self.kept_order) > order:
            raise ReductionError(
                f"The plant has {held} poles that are unstable or on the boundary, and "
                f"a model of order {order} cannot keep them. Ask for order {held} or "
                "more or, if the plant is in discrete time, give its step (dt=, --dt)."
            )
        return order - held

    def factored(self, factor: Callable[[StateSpace], _Value]) -> _Value:
        """`factor` of the stable plant, computed once while `owner` lives."""
        owner = self if self.owner is None else self.owner
        return kept(owner, factor, lambda: factor(self.require_stable()))

    def replayed_error(self, model: StateSpace, unforeseen: float) -> float:
        """The H2 error that a replay shows, if it is off by the share `unforeseen`
        beyond the model's distance from the reference, which is known exactly."""
        return math.hypot(host_error(self.stable, model), unforeseen)

    def metadata_for(self, model: StateSpace) -> Metadata:
        """The delay, operating point and ports of one model of the plant."""
        if self.record is None:
            return self.metadata
        return self.metadata.updated(**self.record.operating_point(model)._asdict())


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
