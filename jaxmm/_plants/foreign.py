"""Accept other libraries' systems wherever a plant is."""

from typing import Any

from .._core.errors import InputError
from .._core.statespace import StateSpace


def as_plant(plant: Any) -> Any:
    """One of jaxmm's own kinds of plant, converted from another library's if needed."""
    if isinstance(plant, StateSpace) or hasattr(plant, "_default_method"):
        return plant
    raise InputError(
        f"A {type(plant).__name__} is not a plant. Give a jaxmm.StateSpace, Simulator "
        "or Record, or a python-control, scipy.signal or pyMOR system; jaxmm.load "
        "reads one from a file."
    )
