"""The injected noise as a function of time, which a vector field takes as `args`."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import Scalar

# Pickles of earlier releases look for the class here.
from .._core.noise import Noise as Noise


class Disturbance(eqx.Module):
    """One draw of v and z, each constant from one edge to the next."""

    edges: Float[Array, " holds"]
    v: Float[Array, "holds inputs"]
    z: Float[Array, "holds outputs"]

    def __call__(self, t: Scalar) -> tuple[Array, Array]:
        index = jnp.searchsorted(self.edges, t, "right", method="scan_unrolled") - 1
        return self.v[index], self.z[index]
