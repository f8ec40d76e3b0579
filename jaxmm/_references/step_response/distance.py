"""The H2 error straight from the samples, for a plant whose parameters are traced.

By Parseval's theorem it is ∫ ‖h − hᵣ‖² dt over the impulse responses. No reference is
fitted, since that is done on the host and has no derivative.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import select
from ..._core.h2 import as_series
from ..._core.statespace import StateSpace, replace
from ..._numerics.stein import series_energy
from .responses import AbstractResponse
from .tracing import linear_samples

# A smaller share of a model's energy may be missing from its samples by quadrature.
_RESOLUTION = 1e-6


@jax.jit
def recorded_error(response: AbstractResponse, model: StateSpace) -> Float[Array, ""]:
    """The relative H2 distance of a model from the record; infinite if unstable."""
    shift = np.sqrt(np.prod(response.band()))

    stable, *series = as_series(model, jnp.array(shift))
    harmless = -shift * np.eye(model.order) if model.dt is None else 0.0
    model = replace(model, A=select(stable, model.A, harmless))
    own = dataclasses.replace(response, samples=linear_samples(model, response.steps))
    difference = dataclasses.replace(response, samples=response.samples - own.samples)
    # What the model does after the record, or between its samples, is error too.
    whole = series_energy(*series, model.C)
    unseen = whole - own.energy()
    squared = difference.energy() + jnp.where(unseen > _RESOLUTION * whole, unseen, 0)
    return jnp.where(stable, jnp.sqrt(squared / response.energy()), jnp.inf)
