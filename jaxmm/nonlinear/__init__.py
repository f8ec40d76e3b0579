"""Nonlinear models from inputs and outputs, and their moments."""

from ._model import Model
from ._moment import Moment, MomentModel, estimate_moment
from ._reduce import reduce
from ._result import Result

__all__ = ["Model", "Moment", "MomentModel", "Result", "estimate_moment", "reduce"]
