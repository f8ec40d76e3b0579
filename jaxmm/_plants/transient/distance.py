"""The H2 error straight from the samples, for a plant whose parameters are traced."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.statespace import StateSpace, replace
from ..._numerics.stein import cayley, is_contractive, series_energy
from .responses import AbstractResponse
from .tracing import linear_samples

# A smaller share of a model's energy may be missing from its samples by quadrature.
_RESOLUTION = 1e-6


@jax.jit
def recorded_error(response: AbstractResponse, model: StateSpace) -> Float[Array, ""]:
    """The relative H2 distance of a model from the record; infinite if unstable."""
    shift = np.sqrt(np.prod(response.band()))

    def series(A: Array) -> tuple[Array, Array]:
        return (
            cayley(A, model.B, jnp.array(shift)) if model.dt is None else (A, model.B)
        )

    stable = is_contractive(series(model.A)[0])
    harmless = -shift * np.eye(model.order) if model.dt is None else 0.0
    model = replace(model, A=jnp.where(stable, model.A, harmless))
    own = dataclasses.replace(response, samples=linear_samples(model, response.steps))
    difference = dataclasses.replace(response, samples=response.samples - own.samples)
    # What the model does after the record, or between its samples, is error too.
    whole = series_energy(*series(model.A), model.C)
    unseen = whole - own.energy()
    squared = difference.energy() + jnp.where(unseen > _RESOLUTION * whole, unseen, 0)
    return jnp.where(stable, jnp.sqrt(squared / response.energy()), jnp.inf)
