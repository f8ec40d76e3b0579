"""Figures. Each function draws on the axes given, or on new ones, and returns them."""

from ._progress import convergence, error_against_order, sweep_errors
from ._response import bode, poles, validation

__all__ = [
    "bode",
    "convergence",
    "error_against_order",
    "poles",
    "sweep_errors",
    "validation",
]
