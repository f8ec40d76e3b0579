"""Figures. Each function draws on the axes given, or on new ones, and returns them."""

from ._bode import bode
from ._parametric import error_over_box
from ._poles import poles
from ._progress import convergence, error_against_order
from ._sweep import sweep_errors, sweep_points
from ._validation import validation

__all__ = [
    "bode",
    "convergence",
    "error_against_order",
    "error_over_box",
    "poles",
    "sweep_errors",
    "sweep_points",
    "validation",
]
