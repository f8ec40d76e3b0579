"""Turn what people type for A, B, C, D and E into checked matrices."""

from typing import Any

import jax
import numpy as np
import scipy.sparse

from . import limits
from .checks import as_real
from .errors import InputError


def _shape(value: Any) -> str:
    return "×".join(map(str, value.shape)) or "a scalar"


def square_matrix(value: Any, name: str, sparse: bool | None = None) -> Any:
    """A float64 square matrix: SciPy CSC if large and sparse, else a JAX array.

    `sparse` overrides that choice, so that E can follow A.
    """
    given_sparse = scipy.sparse.issparse(value)
    if given_sparse:
        limits.check_limit(
            max(value.shape), limits.MAX_SPARSE_STATES, "states", "Use a coarser mesh."
        )
    else:
        limits.check_limit(
            max(getattr(value, "shape", ()), default=0),
            limits.MAX_DENSE_STATES,
            "states in a dense matrix",
            f"Give {name} as a scipy.sparse matrix.",
        )
        value = as_real(value, name)
        value = value.reshape(1, 1) if value.size == 1 else value
    if value.ndim != 2 or value.shape[0] != value.shape[1]:
        raise InputError(
            f"{name} is {_shape(value)}, not square. Give one row and one column for "
            "each state."
        )
    if sparse is None:
        sparse = given_sparse and value.shape[0] > limits.DENSE_UP_TO
    if sparse:
        value = scipy.sparse.csc_array(value, copy=True)
        value.data = as_real(value.data, f"The list of nonzero entries of {name}")
        return value
    if given_sparse:
        limits.check_limit(
            value.shape[0], limits.MAX_DENSE_STATES, "states", "Give A as sparse too."
        )
        value = as_real(value.toarray(), name)
    return to_device(value)


def to_device(array: Any) -> jax.Array:
    """A JAX array, which stays concrete inside `jit` if `array` has a value."""
    with jax.ensure_compile_time_eval():
        # `jnp.asarray` would compile a program for each new shape.
        return (
            array if isinstance(array, jax.Array) else jax.device_put(np.asarray(array))
        )


def _dense(value: Any, name: str) -> Any:
    if scipy.sparse.issparse(value):
        _check_channels(min(value.shape))
        limits.check_limit(
            int(np.prod(value.shape, dtype=float)),
            limits.MAX_DENSE_STATES**2,
            f"entries in {name}",
            "Keep fewer inputs and outputs.",
        )
        value = value.toarray()
    return as_real(value, name)


def _check_channels(count: int) -> None:
    limits.check_limit(
        count, limits.MAX_CHANNELS, "channels", "Keep fewer inputs and outputs."
    )


def channel_matrix(value: Any, name: str, states: int, axis: int) -> jax.Array:
    """B (`axis` 0) or C (`axis` 1), where a vector is a single channel."""
    matrix = _dense(value, name)
    if matrix.ndim < 2:
        matrix = matrix.reshape((-1, 1) if axis == 0 else (1, -1))
    if matrix.ndim != 2 or matrix.shape[axis] != states or not matrix.shape[1 - axis]:
        line, other = ("rows", "input") if axis == 0 else ("columns", "output")
        transposed = matrix.ndim == 2 and matrix.shape[1 - axis] == states
        raise InputError(
            f"{name} is {_shape(matrix)}, but A has {states} states. "
            + (
                f"Transpose {name}."
                if transposed
                else f"Give {name} {states} {line} and at least one {other}."
            )
        )
    _check_channels(matrix.shape[1 - axis])
    return to_device(matrix)


def feedthrough_matrix(value: Any, outputs: int, inputs: int) -> jax.Array:
    """D, where None, an empty array and a lone 0 all mean no feedthrough."""
    matrix = np.zeros(0) if value is None else _dense(value, "D")
    lone_zero = isinstance(matrix, np.ndarray) and matrix.size == 1 and not matrix.any()
    if matrix.size == 0 or lone_zero:
        matrix = np.zeros((outputs, inputs))
    elif matrix.ndim < 2 and min(outputs, inputs) == 1:
        fits = matrix.size == outputs * inputs
        matrix = matrix.reshape(outputs, inputs) if fits else matrix
    if matrix.shape != (outputs, inputs):
        raise InputError(
            f"D is {_shape(matrix)}, but C and B give {outputs} outputs and {inputs} "
            f"inputs. Give D as {outputs}×{inputs}, or leave it out."
        )
    return to_device(matrix)
