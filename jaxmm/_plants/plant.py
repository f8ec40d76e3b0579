"""The `Plant` type, and the checks by which a plant or a model enters jaxmm."""

from typing import Protocol, runtime_checkable

from numpy.typing import ArrayLike

from .._core.batches import require_single
from .._core.errors import InputError, quiet
from .._core.statespace import StateSpace
from .black_box import BlackBox
from .foreign import ForeignSystem, from_foreign
from .frequency_response import FrequencyResponse
from .functions import band_of
from .networks import ForeignResponse, from_foreign_response
from .nonlinear_io import IOSystem, is_io_system
from .record import Record
from .simulator import Simulator


@runtime_checkable
class AnyFunction(Protocol):
    """A function of s, in a form that `isinstance` takes."""

    def __call__(self, s: complex, /) -> ArrayLike: ...


Plant = (
    StateSpace
    | Simulator
    | BlackBox
    | Record
    | FrequencyResponse
    | ForeignSystem
    | ForeignResponse
    | IOSystem
    | AnyFunction
)
"""Whatever can be reduced: one of jaxmm's own kinds, another library's system or
frequency samples, or a function s → W(s)."""

# `as_plant` returns one of these, so that no method need know of other libraries.
OwnPlant = StateSpace | Simulator | BlackBox | Record | FrequencyResponse
# An experiment can apply its own inputs to these.
Drivable = StateSpace | Simulator
# A system with matrices, as every model is.
System = StateSpace | ForeignSystem


@quiet
def as_plant(plant: Plant) -> OwnPlant:
    """One of jaxmm's own kinds of plant, converted from another library's if needed."""
    if isinstance(plant, StateSpace):
        require_single(plant)
    if isinstance(plant, OwnPlant):
        return plant
    if (converted := from_foreign(plant) or from_foreign_response(plant)) is not None:
        return converted
    if is_io_system(plant):
        step = plant.dt
        return BlackBox(plant, float(step)) if step else Simulator.from_control(plant)
    library = type(plant).__module__.partition(".")[0]
    if (
        isinstance(plant, AnyFunction)
        and not isinstance(plant, type)
        and library != "control"
    ):
        return FrequencyResponse(band_of(plant), plant)
    if hasattr(getattr(plant, "model", plant), "linearize"):
        raise InputError(
            "This call is for linear models, and was given a nonlinear one. Give "
            "model.linearize(u), or judge the model by model.simulate(u, dt)."
        )
    raise InputError(
        f"A {type(plant).__name__} is not a plant. Give a jaxmm.StateSpace, Simulator, "
        "BlackBox, Record or FrequencyResponse, or a python-control, scipy.signal or "
        "pyMOR system; jaxmm.load reads one from a file."
    )


def as_system(system: System, remedy: str = "Give a model there.") -> StateSpace:
    """A system with matrices as a `StateSpace`, dense or sparse."""
    plant = as_plant(system)
    if not isinstance(plant, StateSpace):
        raise InputError(f"A {type(plant).__name__} has no matrices. {remedy}")
    return plant


def as_model(model: System, remedy: str) -> StateSpace:
    """A model as a dense `StateSpace`; `remedy` says where it goes in the call."""
    system = as_plant(model)
    if not isinstance(system, StateSpace) or system.is_sparse:
        raise InputError(f"The model is not a dense StateSpace. {remedy}")
    return system
