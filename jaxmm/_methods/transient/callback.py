"""Fit a record whose noise is traced, as under a `vmap` over keys.

The fit runs on the host, so the compiled program calls back for it. Its order is not
known in advance: it is padded with states that no input reaches and no output sees.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array

from ..._core.arrays import Matrices, Scalar
from ..._core.errors import ReductionError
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

    def on_values(*values: Array) -> tuple[np.ndarray, ...]:
        samples, variance, snr = map(np.asarray, values)
        noisy = for_ratio(dataclasses.replace(blank, samples=samples), snr)
        try:
            A, B, C = fit(noisy, float(variance))
        except ReductionError:
            A = B = C = np.zeros(0)
        if not 0 < len(A) <= states:
            return tuple(np.full(shape, np.nan) for shape in shapes)
        spare = states - len(A)
        A = scipy.linalg.block_diag(A, -np.linalg.norm(A, 2) / 2 * np.eye(spare))
        return A, np.pad(B, ((0, spare), (0, 0))), np.pad(C, ((0, 0), (0, spare)))

    return jax.pure_callback(
        on_values,
        tuple(jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes),
        *jax.lax.stop_gradient((response.samples, variance, snr)),
        vmap_method="sequential",
    )
