"""Choose how to get exact moments from a plant's matrices."""

from scipy.sparse import csc_array

from ..._core.arrays import is_traced
from ..._core.errors import InputError
from ..._core.statespace import StateSpace, replace, with_matrices
from ..._numerics.sparse_lu import is_singular
from ..source import AbstractSource, Reference
from .dense import DenseSource
from .descriptor import check_split, eliminate, finite_poles, proper_part
from .pencil import Pencil, pencil_of
from .sparse import SparseSource


def exact_source(plant: StateSpace) -> AbstractSource:
    """The source of exact moments for a plant given by matrices."""
    if is_traced(plant):
        return _traced_source(plant)
    if plant.E is not None and plant.order and is_singular(plant.E):
        return _descriptor_source(plant)
    if plant.is_sparse:
        return _sparse_source(plant, pencil_of(plant))
    return DenseSource(plant)


def _sparse_source(plant: StateSpace, pencil: Pencil) -> AbstractSource:
    def dense() -> Reference:
        return exact_source(replace(plant, A=csc_array(plant.A).toarray())).reference

    return SparseSource(plant, pencil, dense)


def _traced_source(plant: StateSpace) -> AbstractSource:
    E = None if is_traced(plant.E) else plant.E
    if plant.is_sparse or (E is not None and is_singular(E)):
        raise InputError(
            "The matrices of a sparse plant, or of one with a singular E, cannot be "
            "traced. Build the plant outside jit, vmap and grad, and close over it; "
            "the points and the model may be traced."
        )
    return DenseSource(plant)


def _descriptor_source(plant: StateSpace) -> AbstractSource:
    pencil = pencil_of(plant)
    number, radius = finite_poles(pencil)
    proper = proper_part(pencil, radius)
    if plant.is_sparse:
        check_split(pencil, proper, radius)
        return _sparse_source(plant, proper)
    regular = with_matrices(plant, eliminate(proper, number), D=proper.D)
    check_split(pencil, pencil_of(regular), radius)
    return DenseSource(regular, typed=plant)
