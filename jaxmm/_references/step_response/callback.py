"""Fit a record whose noise is traced, as under a `vmap` over keys.

The fit runs on the host, so the compiled program calls back for it. Its order is not
known in advance: it is padded with states that no input reaches and no output sees.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.linalg
from jaxtyping import Array

from ..._core.arrays import AnyArray, Matrices, Scalar
from ..._core.errors import ReductionError
from ..._numerics.callback import call_host
from .noise import for_ratio
from .responses import AbstractResponse


def fit_by_callback(
    fit: Callable[[AbstractResponse, float], Matrices],
    response: AbstractResponse,
    variance: Scalar,
    snr: Scalar,
    states: int,
) -> tuple[Array, Array, Array]:
    """`fit(response, variance)` with `states` states, or NaN if that cannot be had."""
    outputs, inputs = response.feedthrough.shape
    shapes = (states, states), (states, inputs), (outputs, states)
    # Without its samples, so that the function below holds no tracer.
    blank = dataclasses.replace(response, samples=np.zeros(0))

    def on_values(values: tuple[np.ndarray, ...]) -> tuple[AnyArray, ...]:
        samples, variance, snr = values
        noisy = for_ratio(dataclasses.replace(blank, samples=samples), snr)
        try:
            A, B, C = fit(noisy, float(variance))
        except ReductionError:
            A = B = C = np.zeros(0)
        if not 0 < len(A) <= states:
            return tuple(np.full(shape, np.nan) for shape in shapes)
        spare = states - len(A)
        idle = -np.linalg.norm(A, 2) / 2 * np.eye(spare)
        A = np.asarray(scipy.linalg.block_diag(A, idle))
        return A, np.pad(B, ((0, spare), (0, 0))), np.pad(C, ((0, 0), (0, spare)))

    like = tuple(map(np.zeros, shapes))
    return call_host(on_values, like, (response.samples, variance, snr))
