"""White noise on a recorded response, and the estimate of its variance."""

import dataclasses
from collections.abc import Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._core.arrays import AnyArray, Scalar, is_traced
from .responses import AbstractResponse, ContinuousResponse
from .tracing import on_host

# Long stencils amplify noise at the ends of a chunk: (least SNR in dB, stencil).
_STENCILS = ((140, 14), (80, 10), (40, 8), (-np.inf, 6))


class OutputNoise(eqx.Module):
    """Noise that lies `snr` dB below the mean square of each output's pulse responses.

    That mean is over `draws` independent values of the noise, which fixes its spectral
    density however the record is sampled. By default each sample is one draw.
    """

    snr: AnyArray
    key: PRNGKeyArray
    draws: float | None = eqx.field(static=True, default=None)

    def identity(self) -> Hashable:
        """What is equal for equal noise, which must not be traced."""
        bits = np.asarray(on_host(lambda: jax.random.key_data(self.key))).tobytes()
        return float(self.snr), bits, str(self.key.dtype), self.draws

    def add_to(self, response: AbstractResponse) -> tuple[AbstractResponse, Array]:
        """The noisy response, and the variance of a record as long that is at rest."""
        clean = response.samples
        draws = self.draws or clean.shape[0] * clean.shape[1]
        samples, variance = _noisy(clean, self.snr, self.key, float(draws))
        noisy = dataclasses.replace(response, samples=samples)
        return for_ratio(noisy, -np.inf if is_traced(self.snr) else self.snr), variance


def for_ratio(response: AbstractResponse, snr: Scalar) -> AbstractResponse:
    """The response, interpolated as suits this signal-to-noise ratio."""
    if not isinstance(response, ContinuousResponse):
        return response
    stencil = next(size for least, size in _STENCILS if snr >= least)
    return dataclasses.replace(response, stencil=stencil)


@jax.jit
def _noisy(samples: Array, snr: Array, key: Array, draws: Array) -> tuple[Array, Array]:
    energy = jnp.sum(samples**2, axis=(0, 1, 3), keepdims=True) / samples.shape[3]
    variances = energy / draws * 10 ** (-snr / 10)
    deviations = jnp.sqrt(jnp.where(variances > 0, variances, 1)) * (variances > 0)
    noise, at_rest = deviations[None] * jax.random.normal(key, (2, *samples.shape))
    return samples + noise, jnp.mean(at_rest**2)
