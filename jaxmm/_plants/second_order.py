"""Plants given by their mass, damping and stiffness matrices."""

from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .._core.arrays import AnyArray, MatrixLike, is_traced, namespace, shape_of
from .._core.blocks import mass_matrix, plus_product
from .._core.checks import require_x64
from .._core.errors import InputError
from .._core.limits import DENSE_UP_TO
from .._core.matrices import SquareMatrix, channel_matrix, square_matrix
from .._core.statespace import StateSpace
from .modal_damping import damping_of_modes
from .notes import with_notes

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
    modal_damping: ArrayLike | None = None,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
) -> StateSpace:
    """The plant M q″ + damping q′ + K q = B u, y = C q + velocity q′ + feedthrough u.

    The state is q followed by q′. No matrix is inverted, so sparse matrices stay sparse
    and M may be singular.

    Args:
        M: The mass matrix.
        damping: The damping matrix, or None for no damping.
        K: The stiffness matrix.
        B: The forces of each input, or a vector for one input.
        C: The weights of the displacements in each output; zero by default.
        velocity: The weights of the velocities in each output; zero by default.
        feedthrough: The weights of the inputs in each output; zero by default.
        modal_damping: A damping ratio for every mode of M and K, such as 0.02, on top
            of the damping matrix. A list gives those of the lowest modes, rigid ones
            included, and above them the ratio grows with the frequency. A large sparse
            structure takes one ratio for its lowest 30 modes, and gains an algebraic
            state for each.
        input_names: A name for each input.
        output_names: A name for each output.
    """
    require_x64()
    M, damping, K = _coefficients(M, damping, K, is_traced(modal_damping))
    B = channel_matrix(B, "B", shape_of(K)[0], axis=0)
    C, velocity = _outputs(C, velocity, shape_of(K)[0])
    modal = damping_of_modes(M, K, modal_damping)
    friction = cast(_Matrix, damping + modal.of_stiffness * K)
    xp = namespace(M, friction, K, B, C, velocity, modal)
    weights, sparse = _weights(M, friction, K), scipy.sparse.issparse(K)
    join = cast(Callable, scipy.sparse.block_array) if sparse else xp.block
    link = scipy.sparse.diags_array(weights) if sparse else xp.diag(weights)
    zero = None if sparse else np.zeros(shape_of(K))
    A = join([[zero, link], [-K, -friction]])
    ends = xp.vstack([np.zeros(B.shape), B]), xp.hstack([C, velocity])
    # The modal part of the damping goes from the velocities to the forces.
    A, B, C, _ = plus_product(
        (A, *ends, np.zeros(0)),
        xp.vstack([np.zeros(modal.left.shape), -modal.left]),
        xp.hstack([np.zeros(modal.right.shape), modal.right]),
    )
    plant = StateSpace(
        A,
        B,
        C,
        feedthrough,
        E=mass_matrix(link, M, states=len(B)),
        input_names=input_names,
        output_names=output_names,
    )
    return with_notes(plant, modal.notes)


def _coefficients(
    M: MatrixLike, damping: MatrixLike | None, K: MatrixLike, dense: bool
) -> tuple[_Matrix, _Matrix, _Matrix]:
    """The checked matrices. They are on the host unless traced, and all sparse if one
    is large and sparse."""
    given = M, damping, K
    sparse = any(map(scipy.sparse.issparse, given)) and not (dense or is_traced(given))
    # Few states are stored dense in the end, and then all modes can be found.
    sparse = sparse and 2 * max(shape_of(K), default=1) > DENSE_UP_TO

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


def _weights(M: _Matrix, damping: _Matrix, K: _Matrix) -> AnyArray:
    """Powers of two for the equations that define q′. At a typical natural frequency,
    they make those as large as the equations of the forces."""
    xp = namespace(M, damping, K)
    sizes = [abs(matrix).sum(axis=1) for matrix in (M, damping, K)]
    # The transfer function does not depend on the weights, nor do its derivatives.
    mass, friction, stiffness = jax.lax.stop_gradient(sizes) if xp is jnp else sizes

    def exponent(values: AnyArray) -> AnyArray:
        return xp.log2(xp.where(values > 0, values, 1.0))

    oscillates = (mass > 0) & (stiffness > 0)
    octaves = xp.sum(oscillates * (exponent(stiffness) - exponent(mass))) / 2
    frequency = 2.0 ** xp.round(octaves / xp.maximum(oscillates.sum(), 1))
    impedance = frequency * mass + friction + stiffness / frequency
    return 2.0 ** xp.round(exponent(impedance))
