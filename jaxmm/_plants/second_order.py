"""Plants given by their mass, damping and stiffness matrices."""

from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._core.arrays import AnyArray, MatrixLike, is_traced, namespace, shape_of
from .._core.checks import require_x64
from .._core.errors import InputError
from .._core.matrices import SquareMatrix, channel_matrix, square_matrix
from .._core.statespace import StateSpace

_Matrix = SquareMatrix | np.ndarray


def second_order(
    M: MatrixLike,
    damping: MatrixLike | None,
    K: MatrixLike,
    B: MatrixLike,
    C: MatrixLike | None = None,
    *,
    velocity: MatrixLike | None = None,
    feedthrough: MatrixLike | None = None,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
) -> StateSpace:
    """The plant M q″ + damping q′ + K q = B u, y = C q + velocity q′ + feedthrough u.

    No matrix is inverted, so sparse matrices stay sparse and M may be singular. The
    state is q followed by q′/ω, where ω is a power of two near a typical natural
    frequency, which gives both halves the same size.

    Args:
        M: The mass matrix.
        damping: The damping matrix, or None for no damping.
        K: The stiffness matrix.
        B: The forces of each input, or a vector for one input.
        C: The weights of the displacements in each output; zero by default.
        velocity: The weights of the velocities in each output; zero by default.
        feedthrough: The weights of the inputs in each output; zero by default.
        input_names: A name for each input.
        output_names: A name for each output.
    """
    require_x64()
    M, damping, K = _coefficients(M, damping, K)
    B = channel_matrix(B, "B", shape_of(K)[0], axis=0)
    C, velocity = _outputs(C, velocity, shape_of(K)[0])
    xp = namespace(M, damping, K, B, C, velocity)
    frequency, weights = _scales(M, damping, K)
    sparse = scipy.sparse.issparse(K)
    join = cast(Callable, scipy.sparse.block_array) if sparse else xp.block
    link = scipy.sparse.diags_array(weights) if sparse else xp.diag(weights)
    zero = None if sparse else np.zeros(shape_of(K))
    B, C, rates = (xp.asarray(matrix) for matrix in (B, C, velocity))
    return StateSpace(
        join([[zero, frequency * link], [-K, -frequency * damping]]),
        xp.vstack([xp.zeros_like(B), B]),
        xp.hstack([C, frequency * rates]),
        feedthrough,
        E=join([[link, zero], [zero, frequency * M]]),
        input_names=input_names,
        output_names=output_names,
    )


def _coefficients(
    M: MatrixLike, damping: MatrixLike | None, K: MatrixLike
) -> tuple[_Matrix, _Matrix, _Matrix]:
    """The checked matrices. All are sparse if one is, and on the host unless traced."""
    given = M, damping, K
    sparse = any(map(scipy.sparse.issparse, given)) and not is_traced(given)

    def read(value: MatrixLike, name: str) -> _Matrix:
        matrix = square_matrix(value, name, sparse)
        return matrix if sparse or is_traced(matrix) else np.asarray(matrix)

    M, K = read(M, "M"), read(K, "K")
    damping = 0 * K if damping is None else read(damping, "The damping matrix")
    rows = [shape_of(matrix)[0] for matrix in (M, damping, K)]
    if len(set(rows)) > 1:
        raise InputError(
            f"M, the damping matrix and K have {rows[0]}, {rows[1]} and {rows[2]} "
            "rows. Give each one row for each degree of freedom."
        )
    return M, damping, K


def _outputs(
    C: MatrixLike | None, velocity: MatrixLike | None, size: int
) -> tuple[AnyArray, AnyArray]:
    if C is not None:
        C = channel_matrix(C, "C", size, axis=1)
    if velocity is not None:
        velocity = channel_matrix(velocity, "velocity", size, axis=1)
    if C is None:
        if velocity is None:
            raise InputError(
                "The plant has no output. Give C for displacements, velocity= for "
                "velocities, or both."
            )
        return np.zeros(velocity.shape), velocity
    if velocity is not None and velocity.shape != C.shape:
        raise InputError(
            f"C has {len(C)} rows and velocity has {len(velocity)}. Give both one row "
            "for each output."
        )
    return C, np.zeros(C.shape) if velocity is None else velocity


def _scales(M: _Matrix, damping: _Matrix, K: _Matrix) -> tuple[AnyArray, AnyArray]:
    """ω, and weights that make the rows for q′ as large as those for the forces."""
    xp = namespace(M, damping, K)
    sizes = [abs(matrix).sum(axis=1) for matrix in (M, damping, K)]
    # The transfer function does not depend on the scales, nor do its derivatives.
    mass, friction, stiffness = jax.lax.stop_gradient(sizes) if xp is jnp else sizes

    def exponent(values: AnyArray) -> AnyArray:
        return xp.log2(xp.where(values > 0, values, 1.0))

    oscillates = (mass > 0) & (stiffness > 0)
    octaves = xp.sum(oscillates * (exponent(stiffness) - exponent(mass))) / 2
    frequency = 2.0 ** xp.round(octaves / xp.maximum(oscillates.sum(), 1))
    impedance = frequency * mass + friction + stiffness / frequency
    return frequency, 2.0 ** xp.round(exponent(impedance))
