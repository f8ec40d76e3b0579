"""The models that match the moments on one side, and so have a free parameter.

Pole placement picks it, by the Sylvester-equation method of Bhattacharyya and de Souza,
which unlike Ackermann's formula serves any number of channels.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .._numerics.linalg import solve
from .._numerics.sylvester import solve_sylvester
from .arrays import MatrixLike, is_traced
from .checks import as_numbers
from .errors import InputError, ReductionError
from .generators import Side
from .matrices import channel_matrix
from .moments import Moments
from .points import Points, sides
from .statespace import StateSpace

# How far an assigned pole may be off, relative to its size or to that of the points.
# Placement is ill-conditioned at high orders, so less would refuse useful models.
_MISPLACED = 1e-4


def direct_model(
    moments: Moments, G: MatrixLike | None = None, *, poles: ArrayLike | None = None
) -> StateSpace:
    """The model (S − GL, G, CΠ), which matches the moments at the direct points.

    It does so for every G that puts no pole on a point. Give either G or the poles.

    Args:
        moments: Only CΠ and (S, L) are read.
        G: The free parameter, of shape (order, inputs).
        poles: The poles to assign. As in `Points`, a complex entry stands for a pair.
    """
    S, L = moments.direct_generator.S, moments.direct_generator.L
    G = _parameter(S, L, G, poles, "G")
    return StateSpace(S - G @ L, G, moments.direct, moments.feedthrough, moments.dt)


def swapped_model(
    moments: Moments, H: MatrixLike | None = None, *, poles: ArrayLike | None = None
) -> StateSpace:
    """The model (Q − RH, ΥB, H), which matches the moments at the swapped points.

    It does so for every H that puts no pole on a point. Give either H or the poles.

    Args:
        moments: Only ΥB and (Q, R) are read.
        H: The free parameter, of shape (outputs, order).
        poles: The poles to assign. As in `Points`, a complex entry stands for a pair.
    """
    Q, R = moments.swapped_generator.Q, moments.swapped_generator.R
    H = None if H is None else channel_matrix(H, "H", len(Q), axis=1).T
    H = _parameter(Q.T, R.T, H, poles, "H").T
    return StateSpace(Q - R @ H, moments.swapped, H, moments.feedthrough, moments.dt)


def _parameter(
    S: Array, L: Array, gain: MatrixLike | None, poles: ArrayLike | None, name: str
) -> Float[Array, "order channels"]:
    if (gain is None) == (poles is None):
        raise InputError(f"A one-sided model needs {name} or poles. Give exactly one.")
    if gain is None:
        return _assign(S, L, _target(poles, len(S), len(L)))
    gain = channel_matrix(gain, name, len(S), axis=0)
    if gain.shape[1] != len(L):
        raise InputError(
            f"{name} is made for {gain.shape[1]} channels, and the moments for "
            f"{len(L)}. Give one weight for each state and channel."
        )
    return gain


def _target(poles: object, order: int, channels: int) -> Side:
    """A generator whose eigenvalues are the poles."""
    points = Points(as_numbers(poles, "poles"))
    if points.order != order:
        raise InputError(
            f"The poles give order {points.order}, and the moments {order}. Give the "
            "same: a complex entry counts twice, with its conjugate, a real one once."
        )
    side = sides(points, channels, channels)[0]
    # Several channels leave the eigenvectors free, and almost any choice will do.
    directions = np.random.default_rng(0).normal(size=side.directions.shape)
    return Side(side.values, jnp.asarray(directions, complex), side.pattern)


@jax.jit
def _similar_gain(S: Array, L: Array, target: Side) -> tuple[Array, Array]:
    """G and F, with S − GL similar to F: if Y S − F Y = K L, then G = Y⁻¹ K."""
    F, K = target.matrix().T, target.gain().T
    return solve(solve_sylvester(F, S, -K @ L), K), F


def _assign(S: Array, L: Array, target: Side) -> Array:
    gain, F = _similar_gain(S, L, target)
    if not is_traced(gain):
        _confirm(np.asarray(S), np.asarray(S - gain @ L), np.asarray(F), target)
    return gain


def _confirm(S: np.ndarray, A: np.ndarray, F: np.ndarray, target: Side) -> None:
    """Refuse an assignment that rounding has spoilt."""
    wanted, points = np.linalg.eigvals(F), np.linalg.eigvals(S)
    sizes = np.maximum(np.abs(wanted), 1e-6 * np.abs(points).max())[:, None]
    if np.any(np.abs(wanted[:, None] - points) <= 1e-10 * sizes):
        raise InputError(
            "A pole to assign lies on an interpolation point, where the model would be "
            "infinite. Move the pole."
        )
    if np.isfinite(A).all():
        misses = np.abs(wanted[:, None] - np.linalg.eigvals(A)) / sizes
        # An error e in the matrix moves a pole of multiplicity k by the k-th root of e.
        multiplicity = 1 + sum(parent >= 0 for parent in target.pattern.parents)
        matched = misses[scipy.optimize.linear_sum_assignment(misses)]
        if matched.max() <= _MISPLACED ** (1 / multiplicity):
            return
    raise ReductionError(
        "These poles cannot be assigned in double precision. Choose poles nearer to "
        "the points, such as the points moved a little to the left, or fewer points."
    )
