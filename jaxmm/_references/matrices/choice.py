"""Tell which kind of matrices a plant has, and take out any algebraic states."""

from scipy.sparse import csc_array

from ..._core.arrays import is_traced
from ..._core.descriptor import proper_pencil, without_algebraic_states
from ..._core.errors import InputError, quiet
from ..._core.pencil import Pencil, pencil_of
from ..._core.statespace import StateSpace, realization_of, replace, with_matrices
from ..._numerics.sparse_lu import is_singular
from ..reference import Reference
from .dense import DensePlant
from .sparse import SparsePlant


@quiet
def prepared_matrices(plant: StateSpace) -> DensePlant | SparsePlant:
    """The plant in the form from which its reference and its moments are got."""
    if is_traced(plant):
        return _traced(plant)
    if plant.E is not None and plant.order and is_singular(plant.E):
        return _descriptor(plant)
    if plant.is_sparse:
        return _sparse(plant, pencil_of(realization_of(plant)))
    return DensePlant(plant)


def _sparse(plant: StateSpace, pencil: Pencil) -> SparsePlant:
    def as_dense() -> Reference:
        dense = replace(plant, A=csc_array(plant.A).toarray())
        return prepared_matrices(dense).reference()

    return SparsePlant(plant, pencil, as_dense)


def _traced(plant: StateSpace) -> DensePlant:
    E = None if is_traced(plant.E) else plant.E
    if plant.is_sparse or (E is not None and is_singular(E)):
        raise InputError(
            "The matrices of a sparse plant, or of one with a singular E, cannot be "
            "traced. Build the plant outside jit, vmap and grad, and close over it; "
            "the points and the model may be traced."
        )
    return DensePlant(plant)


def _descriptor(plant: StateSpace) -> DensePlant | SparsePlant:
    if plant.is_sparse:
        return _sparse(plant, proper_pencil(realization_of(plant)))
    regular = without_algebraic_states(realization_of(plant))
    return DensePlant(with_matrices(plant, regular[:3], D=regular.D), given=plant)
