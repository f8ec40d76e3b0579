"""Turn what people type for A, B, C, D and E into checked matrices."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Array
from scipy.sparse import csc_array

from . import limits
from .arrays import AnyArray, MatrixLike, namespace, shape_of, to_device
from .checks import as_numbers, as_real
from .errors import InputError

# A or E of a system: dense, or sparse and then in compressed columns.
SquareMatrix = Array | csc_array
_FEWER_CHANNELS = "Keep fewer inputs and outputs."


class Realization(NamedTuple):
    """The matrices and the time step of a `StateSpace`, for the code that it calls.

    The matrices are NumPy's unless they are traced, and A and E may be sparse.
    """

    A: Any
    B: Any
    C: Any
    D: Any
    dt: float | None = None
    E: Any = None


def _size(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape)) or "a scalar"


def square_matrix(
    value: MatrixLike, name: str, sparse: bool | None = None
) -> SquareMatrix:
    """A float64 square matrix: SciPy CSC if large and sparse, else a JAX array.

    `sparse` overrides that choice, so that E can follow A.
    """
    states = max(shape_of(value), default=0)
    if scipy.sparse.issparse(value):
        limits.check_sparse_states(states)
        _check_square(shape_of(value), name)
        if states > limits.DENSE_UP_TO if sparse is None else sparse:
            return _compressed(value, name)
        remedy = "Give A as sparse too."
        limits.check_limit(states, limits.MAX_DENSE_STATES, "states", remedy)
        return to_device(as_real(csc_array(value).toarray(), name))
    what, remedy = "states in a dense matrix", f"Give {name} as a scipy.sparse matrix."
    limits.check_limit(states, limits.MAX_DENSE_STATES, what, remedy)
    matrix = as_real(value, name)
    matrix = matrix.reshape(1, 1) if matrix.size == 1 else matrix
    _check_square(matrix.shape, name)
    return _compressed(matrix, name) if sparse else to_device(matrix)


def _check_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) > 2:
        raise InputError(
            f"{name} is {_size(shape)}, not square. Give one matrix; for a batch, map "
            "the constructor over it with jax.vmap."
        )
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(
            f"{name} is {_size(shape)}, not square. Give one row and one column for "
            "each state."
        )


def _compressed(value: MatrixLike, name: str) -> csc_array:
    matrix, entries = csc_array(value, copy=True), "The list of nonzero entries of "
    matrix.data = np.asarray(as_real(matrix.data, entries + name))
    return matrix


def _dense(value: MatrixLike, name: str) -> AnyArray:
    if scipy.sparse.issparse(value):
        shape, remedy = shape_of(value), _FEWER_CHANNELS
        limits.check_limit(min(shape), limits.MAX_CHANNELS, "channels", remedy)
        most = limits.MAX_DENSE_STATES**2
        limits.check_limit(math.prod(shape), most, f"entries in {name}", remedy)
        value = scipy.sparse.coo_array(value).toarray()
    return as_real(value, name)


def channel_matrix(value: MatrixLike, name: str, states: int, axis: int) -> Array:
    """B (`axis` 0) or C (`axis` 1), where a vector is a single channel."""
    matrix = _dense(value, name)
    if matrix.ndim < 2:
        matrix = matrix.reshape((-1, 1) if axis == 0 else (1, -1))
    if matrix.ndim != 2 or matrix.shape[axis] != states or not matrix.shape[1 - axis]:
        line, other = ("rows", "input") if axis == 0 else ("columns", "output")
        transposed = matrix.ndim == 2 and matrix.shape[1 - axis] == states
        remedy = f"Give {name} {states} {line} and at least one {other}."
        raise InputError(
            f"{name} is {_size(matrix.shape)}, but A has {states} states. "
            + (f"Transpose {name}." if transposed else remedy)
        )
    channels = matrix.shape[1 - axis]
    limits.check_limit(channels, limits.MAX_CHANNELS, "channels", _FEWER_CHANNELS)
    return to_device(matrix)


def gain_matrix(value: MatrixLike) -> AnyArray:
    """A number or a matrix that is connected to a system. A vector is a row."""
    if type(value).__module__.partition(".")[0] in ("control", "pymor") or hasattr(
        value, "to_ss"
    ):
        raise InputError(
            f"A {type(value).__name__} of another library cannot be connected. Build "
            "a jaxmm.StateSpace from its matrices A, B, C and D and its time step."
        )
    matrix = _dense(value, "The gain")
    if matrix.ndim > 2 or not matrix.size:
        raise InputError(
            f"The gain is {_size(matrix.shape)}. Give a number or one matrix; for a "
            "batch of gains, map the call over it with jax.vmap."
        )
    return namespace(matrix).atleast_2d(matrix)


def signal_vector(value: object, name: str, count: int) -> AnyArray:
    """The states or the inputs at one time; None stands for zeros."""
    vector = np.zeros(count) if value is None else as_numbers(value, name).ravel()
    if len(vector) != count:
        raise InputError(f"{name} has {len(vector)} entries. Give {count}.")
    return vector


def feedthrough_matrix(value: MatrixLike | None, outputs: int, inputs: int) -> Array:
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
            f"D is {_size(matrix.shape)}, but C and B give {outputs} outputs and "
            f"{inputs} inputs. Give D as {outputs}×{inputs}, or leave it out."
        )
    return to_device(matrix)
