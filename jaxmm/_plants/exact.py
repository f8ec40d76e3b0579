"""Choose how to get exact moments from a plant's matrices."""

from .._core.statespace import StateSpace, without_mass
from .dense import DenseSource
from .source import AbstractSource


def exact_source(plant: StateSpace) -> AbstractSource:
    """The source of exact moments for a plant given by matrices."""
    return DenseSource(without_mass(plant))
