"""Choose how to get exact moments from a plant's matrices."""

import numpy as np

from .._core.checks import is_traced
from .._core.errors import InputError
from .._core.statespace import StateSpace, replace, without_mass
from .._numerics.sparse_lu import is_singular
from .dense import DenseSource
from .pencils.descriptor import (
    check_split,
    eliminate,
    finite_poles,
    proper_part,
    solve_mass,
)
from .pencils.pencil import pencil_of
from .pencils.source import SparseSource
from .source import AbstractSource


def exact_source(plant: StateSpace) -> AbstractSource:
    """The source of exact moments for a plant given by matrices."""
    if is_traced(plant):
        return _traced_source(plant)
    if plant.E is not None and plant.order and is_singular(plant.E):
        return _descriptor_source(plant)
    if plant.is_sparse:
        return SparseSource(plant, pencil_of(plant))
    if plant.E is not None:
        solved = solve_mass(np.asarray(plant.E), np.hstack([plant.A, plant.B]))
        A, B = np.hsplit(solved, [plant.order])
        plant = replace(plant, A=A, B=B, E=None)
    return DenseSource(plant)


def _traced_source(plant: StateSpace) -> AbstractSource:
    known_mass = plant.E is not None and not is_traced(plant.E)
    if plant.is_sparse or (known_mass and is_singular(plant.E)):
        raise InputError(
            "The matrices of a sparse plant, or of one with a singular E, cannot be "
            "traced. Build the plant outside jit, vmap and grad, and close over it; "
            "the points and the model may be traced."
        )
    return DenseSource(without_mass(plant))


def _descriptor_source(plant: StateSpace) -> AbstractSource:
    pencil = pencil_of(plant)
    number, radius = finite_poles(pencil)
    proper = proper_part(pencil, radius)
    if plant.is_sparse:
        check_split(pencil, proper, radius)
        return SparseSource(plant, proper)
    A, B, C = eliminate(proper, number)
    regular = replace(plant, A=A, B=B, C=C, D=proper.D, E=None)
    check_split(pencil, pencil_of(regular), radius)
    return DenseSource(regular)
