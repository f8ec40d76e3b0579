"""The H2 distance between two dense systems, differentiably.

It is the norm of their difference as one system, summed as a series by `series_energy`.
The usual ‖W‖² − 2⟨W, Wr⟩ + ‖Wr‖² cannot resolve relative errors below about 1e-7.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from .._numerics.batching import unbatched
from .._numerics.powers import is_contractive
from .._numerics.stein import cayley, series_energy
from .arrays import all_finite
from .statespace import StateSpace, dense_matrices

# The Cayley transform is infinite for a pole at its shift. An unstable model with round
# numbers, such as the plant mirrored, might have one at the plain mean.
OFF_MEAN = 2**0.01


def natural_shift(plant: StateSpace) -> Float[Array, ""]:
    """The geometric mean of the poles' sizes, which no choice of units can upset."""
    fixed = jax.lax.stop_gradient(dense_matrices(plant)[0])
    shift = jnp.exp(unbatched(jnp.linalg.slogdet, fixed)[1] / max(plant.order, 1))
    return OFF_MEAN * jnp.where(shift > 0, shift, 1.0)


def as_series(
    system: StateSpace, shift: Array, wanted: Array | bool = True
) -> tuple[Array, Array, Array]:
    """(stable, M, G): the squared H2 norm is Σ ‖C Mᵏ G‖².

    M and G are zero if the system is unstable, or not `wanted`.
    """
    A, B, C = dense_matrices(system)
    wanted &= all_finite((A, B, C))
    # Replaced before anything is computed from them, so that gradients stay finite.
    step, start = jnp.where(wanted, A, 0.0), jnp.where(wanted, B, 0.0)
    if system.dt is None:
        step, start = cayley(step, start, shift)
    stable = is_contractive(jnp.where(wanted, step, jnp.nan))
    return stable, jnp.where(stable, step, 0.0), jnp.where(stable, start, 0.0)


@jax.jit
def relative_error(
    plant: StateSpace, model: StateSpace
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """‖W − Wr‖ / ‖W‖ of the strictly proper parts, and whether the plant is stable.

    The error is infinite if either is unstable. Neither may have an E.
    """
    shift = natural_shift(plant)
    plant_stable, plant_step, plant_start = as_series(plant, shift)
    model_stable, model_step, model_start = as_series(model, shift)
    norm = series_energy(plant_step, plant_start, plant.C)
    joint = block_diag(plant_step, model_step), jnp.vstack([plant_start, model_start])
    difference = jnp.hstack([plant.C, -jnp.where(model_stable, model.C, 0.0)])
    distance = series_energy(*joint, difference)
    ratio = jnp.where(distance > 0, distance, 1.0) / jnp.where(norm > 0, norm, 1.0)
    error = jnp.where(distance > 0, jnp.where(norm > 0, jnp.sqrt(ratio), jnp.inf), 0.0)
    return jnp.where(plant_stable & model_stable, error, jnp.inf), plant_stable
