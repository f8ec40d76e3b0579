"""Figures. Each function draws on the axes given, or on new ones, and returns them."""

from ._progress import convergence as convergence
from ._progress import error_against_order as error_against_order
from ._progress import sweep_errors as sweep_errors
from ._response import bode as bode
from ._response import poles as poles
from ._response import validation as validation
