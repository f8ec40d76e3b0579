"""Exact moments, from the matrices of a dense, sparse or descriptor plant."""

from .choice import exact_source as exact_source
from .dense import DenseSource as DenseSource
