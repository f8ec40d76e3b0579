"""The reference of a plant that is given by matrices: dense, sparse or descriptor."""

from .choice import prepared_matrices as prepared_matrices
from .dense import DensePlant as DensePlant
from .sparse import SparsePlant as SparsePlant
