"""The models that match the moments on one side, and so have a free parameter.

Pole placement picks it, by the Sylvester-equation method of Bhattacharyya and de Souza,
which unlike Ackermann's formula serves any number of channels.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from .._numerics.eigenvalues import eigenvalues
from .._numerics.linalg import solve
from .._numerics.sylvester import solve_sylvester
from .arrays import MatrixLike, all_finite, is_traced, to_device
from .batches import batch_shape, over_batch
from .errors import InputError, ReductionError
from .generators import (
    DirectGenerator,
    Pattern,
    Side,
    SwappedGenerator,
    require_generator,
)
from .matrices import channel_matrix
from .moments import Moments, as_moments, is_regular, realize
from .point_sets import read_poles
from .points import Points, assigned_poles, own_sides
from .statespace import StateSpace

# How far an assigned pole may be off, relative to its size or to that of the points.
# Placement is ill-conditioned at high orders, so less would refuse useful models.
_MISPLACED = 1e-4
# A pole that is this near to a point, in the same measure, lies on it.
_ON_POINT = 1e-10


def direct_model(
    moments: Moments, G: MatrixLike | None = None, *, poles: ArrayLike | None = None
) -> StateSpace:
    """The model (S − GL, G, CΠ), which matches the moments at the direct points.

    It does so for every G that puts no pole on a point. Give either G or the poles.
    Under tracing and in a batch, poles that cannot be assigned give NaN.

    Args:
        moments: Only CΠ and (S, L) are read. A batch gives a batch of models.
        G: The free parameter, of shape (order, inputs).
        poles: The poles to assign. As in `Points`, a complex entry stands for a pair.
    """
    if batch_shape(as_moments(moments)):
        return over_batch(direct_model)(moments, G, poles=poles)
    generator = require_generator(moments.direct_generator, DirectGenerator)
    S, L = generator.S, generator.L
    G = free_parameter(S, L, G, poles, "G")
    return StateSpace(S - G @ L, G, moments.direct, moments.feedthrough, moments.dt)


def swapped_model(
    moments: Moments, H: MatrixLike | None = None, *, poles: ArrayLike | None = None
) -> StateSpace:
    """The model (Q − RH, ΥB, H), which matches the moments at the swapped points.

    It does so for every H that puts no pole on a point. Give either H or the poles.
    Under tracing and in a batch, poles that cannot be assigned give NaN.

    Args:
        moments: Only ΥB and (Q, R) are read. A batch gives a batch of models.
        H: The free parameter, of shape (outputs, order).
        poles: The poles to assign. As in `Points`, a complex entry stands for a pair.
    """
    if batch_shape(as_moments(moments)):
        return over_batch(swapped_model)(moments, H, poles=poles)
    generator = require_generator(moments.swapped_generator, SwappedGenerator)
    Q, R = generator.Q, generator.R
    H = None if H is None else channel_matrix(H, "H", len(Q), axis=1).T
    H = free_parameter(Q.T, R.T, H, poles, "H").T
    return StateSpace(Q - R @ H, moments.swapped, H, moments.feedthrough, moments.dt)


def model_at(moments: Moments, points: Points) -> StateSpace:
    """The model that one set stands for, given the moments there."""
    if points.G is not None:
        return direct_model(moments, points.G)
    if points.H is not None:
        return swapped_model(moments, points.H)
    if (poles := assigned_poles(points)) is None:
        return realize(moments)
    first, second = moments.direct_generator, moments.swapped_generator
    S, L, moment = first.S, first.L, moments.direct
    if is_swapped := own_sides(points) == (1,):
        S, L, moment = second.Q.T, second.R.T, moments.swapped.T
    A, B, C, *flags = _in_modal_form(S, L, moment, _target(*poles, len(L)))
    A = _confirmed(A, *flags)
    matrices = (A.T, C.T, B.T) if is_swapped else (A, B, C)
    return StateSpace(*matrices, moments.feedthrough, moments.dt)


def free_parameter(
    S: Array, L: Array, gain: MatrixLike | None, poles: ArrayLike | None, name: str
) -> Float[Array, "order channels"]:
    """The G of S − GL: `gain` once it is checked, or the one that assigns the poles."""
    if (gain is None) == (poles is None):
        raise InputError(f"A one-sided model needs {name} or poles. Give exactly one.")
    if gain is None:
        return _assign(S, L, cast(ArrayLike, poles))
    gain = channel_matrix(gain, name, len(S), axis=0)
    if gain.shape[1] != len(L):
        raise InputError(
            f"{name} is made for {gain.shape[1]} channels, and the moments for "
            f"{len(L)}. Give one weight for each state and channel."
        )
    return gain


def _assign(S: Array, L: Array, poles: ArrayLike) -> Array:
    values, pattern = read_poles(poles, len(S))
    if values.ndim > 1:
        raise InputError(
            f"The poles have shape {values.shape}. Give one row of them, and map the "
            "call over more with jax.vmap."
        )
    return _confirmed(*_similar_gain(S, L, _target(values, pattern, len(L))))


def _target(poles: Array, pattern: Pattern, channels: int) -> Side:
    """A generator whose eigenvalues are the poles."""
    # Several channels leave the eigenvectors free, and almost any choice will do.
    directions = np.random.default_rng(0).normal(size=(len(poles), channels))
    return Side(poles, to_device(directions + 0j), pattern)


def _confirmed(matrix: Array, apart: Array, sound: Array) -> Array:
    """An assignment, unless a pole is on a point or rounding has spoilt it."""
    if is_traced(matrix, sound):
        return matrix * jnp.where(apart & sound, 1.0, jnp.nan)
    if not apart:
        raise InputError(
            "A pole to assign lies on an interpolation point, where the model would be "
            "infinite. Move the pole."
        )
    if not sound:
        raise ReductionError(
            "These poles cannot be assigned in double precision. Choose poles nearer "
            "to the points, such as the points moved a little to the left, or fewer "
            "points."
        )
    return matrix


def _similarity(S: Array, L: Array, target: Side) -> tuple[Array, Array, Array]:
    """F and K, which have the target's poles, and Y with Y S − F Y = K L."""
    F, K = target.matrix().T, target.gain().T
    return F, K, solve_sylvester(F, S, -K @ L)


def _misses(target: Side, matrix: Array, S: Array) -> Float[Array, "poles order"]:
    """The relative distance from each pole to each eigenvalue of a matrix."""
    values, matrix, S = jax.lax.stop_gradient((target.values, matrix, S))
    wanted = target.pattern.with_conjugates(values)[:, None]
    sizes = jnp.maximum(jnp.abs(wanted), 1e-6 * jnp.abs(S).max())
    return jnp.abs(wanted - eigenvalues(jnp.nan_to_num(matrix))[None]) / sizes


def _is_apart(target: Side, S: Array) -> Bool[Array, ""]:
    return ~jnp.any(_misses(target, S, S) <= _ON_POINT)


@jax.jit
def _similar_gain(S: Array, L: Array, target: Side) -> tuple[Array, Array, Array]:
    """G = Y⁻¹ K, for which S − GL is similar to F; then the flags of `_confirmed`."""
    _, K, Y = _similarity(S, L, target)
    gain = solve(Y, K)
    misses = _misses(target, S - gain @ L, S)
    miss = jnp.maximum(misses.min(axis=0).max(), misses.min(axis=1).max())
    # An error e in the matrix moves a pole of multiplicity k by the k-th root of e.
    multiplicity = 1 + sum(parent >= 0 for parent in target.pattern.parents)
    placed = all_finite(gain) & (miss <= _MISPLACED ** (1 / multiplicity))
    return gain, _is_apart(target, S), placed


@jax.jit
def _in_modal_form(
    S: Array, L: Array, moment: Array, target: Side
) -> tuple[Array, ...]:
    """(F, K, CΠ Y⁻¹), and then the flags of `_confirmed`.

    This is the model (S − GL, G, CΠ) in other states, in which rounding cannot move its
    poles. S − GL may be so far from normal that no norm of it can be trusted.
    """
    F, K, Y = _similarity(S, L, target)
    return F, K, solve(Y.T, moment.T).T, _is_apart(target, S), is_regular(Y)
