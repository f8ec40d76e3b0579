"""What `nonlinear.reduce` returns."""

import dataclasses

import numpy as np
from jaxtyping import Float

from .._core.statespace import StateSpace
from .._references.validation import Validation
from ._model import Model


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """A nonlinear model, the best linear one, and how each does on held-out data.

    Attributes:
        model: The model. It has no nonlinear units if nothing beat the linear one.
        error: Its RMS error over the output's standard deviation, on inputs that it
            was not fitted to; a root mean square over the outputs.
        linear: The linear model of the same order that fits the same data best.
        linear_error: The same error for that.
        validation: The held-out outputs beside the model's. The stretches follow one
            another, and `times` counts from the first of them.
        linear_validation: The same beside the linear model's.
        held_out_inputs: The inputs, row for row with those.
        notes: What else you should know about this result.
    """

    model: Model
    error: float
    linear: StateSpace
    linear_error: float
    validation: Validation
    linear_validation: Validation
    held_out_inputs: Float[np.ndarray, "samples inputs"]
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        model = self.model
        ranges = ", ".join(f"{a:.4g} to {b:.4g}" for a, b in model.input_range.T)
        lines = [
            f"Model of order {model.order}, with {model.units or 'no'} nonlinear units",
            f"relative held-out error {self.error:.4g} (estimate)",
            f"the linear model's is {self.linear_error:.4g}",
            f"for inputs from {ranges}",
        ]
        return "\n  ".join([*lines, *self.notes])
