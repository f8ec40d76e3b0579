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
from .arrays import MatrixLike, is_traced, to_device
from .batches import over_batch
from .errors import InputError, ReductionError
from .generators import Pattern, Side, require_finite
from .matrices import channel_matrix
from .moments import Moments, as_moments, realize
from .points import Points, assigned_poles, own_sides, read_poles
from .statespace import StateSpace

# How far an assigned pole may be off, relative to its size or to that of the points.
# Placement is ill-conditioned at high orders, so less would refuse useful models.
_MISPLACED = 1e-4

_Poles = tuple[Array, Pattern]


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
    return _direct_model(moments, G, _as_poles(moments, G, poles, "G"))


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
    return _swapped_model(moments, H, _as_poles(moments, H, poles, "H"))


def model_at(moments: Moments, points: Points) -> StateSpace:
    """The model that one set stands for, given the moments there."""
    match own_sides(points):
        case (0,):
            return _direct_model(moments, points.G, assigned_poles(points))
        case (1,):
            return _swapped_model(moments, points.H, assigned_poles(points))
        case _:
            return realize(moments)


def _as_poles(
    moments: Moments, gain: MatrixLike | None, poles: ArrayLike | None, name: str
) -> _Poles | None:
    order = as_moments(moments).two_sided.shape[-1]
    if (gain is None) == (poles is None):
        raise InputError(f"A one-sided model needs {name} or poles. Give exactly one.")
    if poles is None:
        return None
    values, pattern = read_poles(poles, order)
    if values.ndim > 1:
        raise InputError(
            f"The poles have shape {values.shape}. Give one row of them, and map the "
            "call over more with jax.vmap."
        )
    return values, pattern


@over_batch
def _direct_model(
    moments: Moments, G: MatrixLike | None, poles: _Poles | None
) -> StateSpace:
    require_finite(generator := moments.direct_generator)
    S, L = generator.S, generator.L
    G = _parameter(S, L, G, poles, "G")
    return StateSpace(S - G @ L, G, moments.direct, moments.feedthrough, moments.dt)


@over_batch
def _swapped_model(
    moments: Moments, H: MatrixLike | None, poles: _Poles | None
) -> StateSpace:
    require_finite(generator := moments.swapped_generator)
    Q, R = generator.Q, generator.R
    H = None if H is None else channel_matrix(H, "H", len(Q), axis=1).T
    H = _parameter(Q.T, R.T, H, poles, "H").T
    return StateSpace(Q - R @ H, moments.swapped, H, moments.feedthrough, moments.dt)


def _parameter(
    S: Array, L: Array, gain: MatrixLike | None, poles: _Poles | None, name: str
) -> Float[Array, "order channels"]:
    if poles is not None:
        return _assign(S, L, *poles)
    gain = channel_matrix(cast(MatrixLike, gain), name, len(S), axis=0)
    if gain.shape[1] != len(L):
        raise InputError(
            f"{name} is made for {gain.shape[1]} channels, and the moments for "
            f"{len(L)}. Give one weight for each state and channel."
        )
    return gain


def _assign(S: Array, L: Array, poles: Array, pattern: Pattern) -> Array:
    # Several channels leave the eigenvectors free, and almost any choice will do.
    directions = np.random.default_rng(0).normal(size=(len(poles), len(L))) + 0j
    gain, apart, placed = _similar_gain(
        S, L, Side(poles, to_device(directions), pattern)
    )
    if is_traced(gain, placed):
        return gain * jnp.where(apart & placed, 1.0, jnp.nan)
    if not apart:
        raise InputError(
            "A pole to assign lies on an interpolation point, where the model would be "
            "infinite. Move the pole."
        )
    if not placed:
        raise ReductionError(
            "These poles cannot be assigned in double precision. Choose poles nearer "
            "to the points, such as the points moved a little to the left, or fewer "
            "points."
        )
    return gain


@jax.jit
def _similar_gain(
    S: Array, L: Array, target: Side
) -> tuple[Array, Bool[Array, ""], Bool[Array, ""]]:
    """G, with S − GL similar to the target's F: if Y S − F Y = K L, then G = Y⁻¹ K.

    Then come whether the poles are off the points, and whether rounding has left them
    where they were put.
    """
    F, K = target.matrix().T, target.gain().T
    gain = solve(solve_sylvester(F, S, -K @ L), K)
    S, A, wanted = jax.lax.stop_gradient((S, S - gain @ L, target.values))
    finite, wanted = jnp.isfinite(A).all(), target.pattern.with_conjugates(wanted)
    points, found = eigenvalues(S), eigenvalues(jnp.where(finite, A, 0.0))
    sizes = jnp.maximum(jnp.abs(wanted), 1e-6 * jnp.abs(points).max())[:, None]
    apart = ~jnp.any(jnp.abs(wanted[:, None] - points[None]) <= 1e-10 * sizes)
    misses = jnp.abs(wanted[:, None] - found[None]) / sizes
    miss = jnp.maximum(misses.min(axis=0).max(), misses.min(axis=1).max())
    # An error e in the matrix moves a pole of multiplicity k by the k-th root of e.
    multiplicity = 1 + sum(parent >= 0 for parent in target.pattern.parents)
    return gain, apart, finite & (miss <= _MISPLACED ** (1 / multiplicity))
