"""The Jacobian ∂f/∂x of a simulator, for its solvers. No model is made from it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int, PyTree

from ..._core.arrays import AnyArray
from ..._core.errors import InputError
from ..._numerics import OFF_ROUND
from ..._plants.simulator import Simulator

# The relative steps of central differences. A plant may be nonlinear at any of them.
# The factor keeps them off round numbers, at which a simulator may round or switch.
_DIFFERENCE_STEPS = OFF_ROUND * np.array([1e-5, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14])
# Differences at two steps agree perfectly if they are this close, and well enough to
# refute JAX's derivative if they are within the second figure.
_PERFECT_AGREEMENT, _GOOD_AGREEMENT = 1e-7, 1e-5
# JAX's derivative stands if the difference at any step is this close to it.
_CONFIRMED_WITHIN = 1e-3
# A sparse Jacobian is found this many entries at a time, zeros included, and is given
# up past this many for each state.
_ENTRIES, _MOST_PER_STATE = 2**19, 200
# The most states for which a Jacobian is sought, since that costs their square.
MOST_PROBED_STATES = 30_000


def undefined_error() -> InputError:
    """The error for a simulator that has no value where it starts."""
    return InputError(
        "The simulator returns NaN or infinity at or beside the operating point. Check "
        "dynamics and output at x0 and u0."
    )


@eqx.filter_jit
def _columns(
    plant: Simulator,
    origin: AnyArray,
    indices: Int[AnyArray, " columns"],
    checked: bool,
) -> Float[Array, "columns states"]:
    """Some columns of the Jacobian, by JAX's derivative if there is one.

    Central differences replace it where it is missing and, if `checked`, where they
    refute it, as they may a custom rule.
    """

    def field(x: PyTree) -> Array:
        return plant.dynamics(0.0, x, plant.u0)

    units = 1.0 * (jnp.arange(len(origin)) == indices[:, None])
    sizes = jax.lax.stop_gradient(jnp.maximum(jnp.abs(origin), 1)[indices, None])

    def difference(move: Array) -> Array:
        states = origin + jnp.stack([units, -units]) * (move * sizes)
        ahead, behind = jax.vmap(jax.vmap(field))(states)
        return (ahead - behind) / (2 * move * sizes)

    slopes = jax.lax.map(difference, _DIFFERENCE_STEPS)
    disagreements = jnp.abs(slopes[:-1] - slopes[1:]) / jnp.abs(slopes[1:])
    # Two steps may agree by chance, so a finer pair must do far better to be chosen.
    disagreements = jnp.nan_to_num(disagreements, nan=jnp.inf, posinf=jnp.inf)
    best = jnp.argmin(
        jnp.maximum(disagreements, _PERFECT_AGREEMENT), axis=0, keepdims=True
    )
    found = jnp.take_along_axis(slopes[1:], best, axis=0)[0]
    try:
        exact = jax.vmap(lambda unit: jax.jvp(field, (origin,), (unit,))[1])(units)
    except Exception:  # a callback or a custom rule may refuse in any way
        return found
    if not checked:
        return jnp.where(jnp.isfinite(exact), exact, 0)
    close = jnp.abs(exact - slopes) <= _CONFIRMED_WITHIN * jnp.abs(exact)
    confirmed = close & (exact != 0)
    wrong = (disagreements.min(axis=0) < _GOOD_AGREEMENT) & ~confirmed.any(axis=0)
    return jnp.where(wrong | ~jnp.isfinite(exact), found, exact)


def dense_jacobian(plant: Simulator, origin: AnyArray) -> Float[Array, "states states"]:
    """The Jacobian at `origin`, which can itself be differentiated."""
    return _columns(plant, origin, np.arange(len(origin)), checked=True).T


def sparse_jacobian(
    plant: Simulator, origin: np.ndarray, checked: bool = True
) -> scipy.sparse.csc_array | None:
    """The Jacobian, with no dense copy of it. None if it has too many entries."""
    size, blocks, entries = len(origin), [], 0
    width = min(max(_ENTRIES // size, 1), size)
    for first in range(0, size, width):
        indices = np.minimum(first + np.arange(width), size - 1)
        block = np.asarray(_columns(plant, origin, indices, checked))[: size - first]
        blocks.append(scipy.sparse.csr_array(block))
        if (entries := entries + blocks[-1].nnz) > _MOST_PER_STATE * size:
            return None
    return scipy.sparse.csc_array(scipy.sparse.vstack(blocks).T)
