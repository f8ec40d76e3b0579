"""Nonlinear models from inputs and outputs, and their moments."""

from ._moment import Moment, MomentModel, estimate_moment

__all__ = ["Moment", "MomentModel", "estimate_moment"]
