"""The inputs at which a simulator of either kind is operated."""

import numpy as np
from numpy.typing import ArrayLike

from .._core import limits
from .._core.arrays import AnyArray
from .._core.checks import as_count, as_real
from .._core.errors import InputError


def operating_inputs(u0: ArrayLike | None, inputs: int | None) -> AnyArray | None:
    """u0 as a vector, or None if the number of inputs is still to be found."""
    if inputs is not None:
        inputs = as_count(inputs, "inputs")
        limits.check_limit(inputs, limits.MAX_CHANNELS, "inputs", "Keep fewer.")
    if u0 is None:
        return None if inputs is None else np.zeros(inputs)
    u0 = as_real(u0, "u0")
    if u0.ndim == 0:
        return u0 * np.ones(inputs or 1)
    if u0.ndim > 1 or len(u0) == 0 or inputs not in (None, len(u0)):
        raise InputError(
            f"u0 has shape {u0.shape} and inputs is {inputs}. Give u0 as a vector with "
            "one entry for each input."
        )
    return u0
