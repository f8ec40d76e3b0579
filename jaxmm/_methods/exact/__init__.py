"""Exact moments, from the matrices of a dense, sparse or descriptor plant."""

from .as_typed import Guess as Guess
from .as_typed import typed_values as typed_values
from .choice import exact_source as exact_source
from .dense import DenseSource as DenseSource
