"""A recorded impulse response, its transfer function, and white noise upon it."""

import abc
import dataclasses
import functools
from collections.abc import Hashable
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.arrays import AnyArray, Scalar, is_traced, namespace
from ..._numerics import quadrature
from ..._numerics.quadrature import gauss_rule
from ..._numerics.stacks import root
from .host import on_host

# A record is a series of chunks, each of this many equal sampling intervals. Shorter
# ones would follow the plant's time scales more closely, with more calls from the host.
CHUNK = 64
# The samples that one local polynomial passes through. More allow longer steps for the
# same error, but amplify rounding and noise at the ends of a chunk.
STENCIL = 14

# On each chunk h is a Legendre series of `_TERMS` terms on each of `_PANELS` panels:
# half as many numbers again as there are samples, so that the projection loses nothing.
_PANELS, _TERMS = 8, 12

# Long stencils amplify noise at the ends of a chunk, so a noisy record gets a shorter
# one. Each pair is the least signal-to-noise ratio in dB, and the stencil from there
# on.
_STENCILS = ((140, STENCIL), (80, 10), (40, 8), (-np.inf, 6))


class AbstractResponse(eqx.Module):
    """The responses to pulses as long as a sampling interval."""

    # The mean of the impulse response over each interval, times the root of its length.
    # Their sum of squares is thus nearly the squared H2 norm.
    samples: Float[Array | np.ndarray, "chunks intervals outputs inputs"]
    # The jump of the outputs at the start.
    feedthrough: Float[Array | np.ndarray, "outputs inputs"]
    # The sampling interval of each chunk; 1 in discrete time.
    steps: tuple[float, ...] = eqx.field(static=True)

    def horizon(self) -> float:
        """The length of the record."""
        return CHUNK * sum(self.steps)

    @abc.abstractmethod
    def energy(self) -> Float[Array, ""]:
        """The squared H2 norm of the record."""

    @abc.abstractmethod
    def taylor(self, points: AnyArray, terms: int) -> AnyArray:
        """W⁽ᵏ⁾/k! of the strictly proper part, as (points, terms, outputs, inputs)."""

    @abc.abstractmethod
    def band(self) -> tuple[float, float]:
        """The least and the greatest |s| at which the record may show a pole."""

    @abc.abstractmethod
    def laplace(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """W and W′ in continuous time; in discrete time, of `bilinear_transform`."""


class ContinuousResponse(AbstractResponse):
    """W(s) = ∫ e^(−st) h(t) dt, for a piecewise polynomial h through the samples."""

    # How many samples each local polynomial passes through.
    stencil: int = eqx.field(static=True, default=STENCIL)

    def taylor(self, points: AnyArray, terms: int) -> AnyArray:
        steps, xp = np.array(self.steps), namespace(self, points)
        starts = CHUNK * (np.cumsum(steps) - steps)
        levels, points = np.unique(steps), xp.asarray(points)
        # Enough nodes to be exact for h times the highest power of t.
        count = _TERMS + terms - 1
        offsets = (np.arange(_PANELS)[:, None] + gauss_rule(count)[0]).ravel()
        widths = steps[:, None] * CHUNK / _PANELS
        times = (starts[:, None] + offsets * widths)[..., None]
        factors = np.cumprod(-times / np.arange(1, terms), axis=-1)
        factors = np.concatenate([np.ones_like(times), factors], axis=-1)
        factors *= (widths / np.sqrt(steps)[:, None])[..., None]
        values = factors[..., None, None] * self._values(count, xp)[:, :, None]
        z = points[:, None] * (levels * CHUNK / _PANELS)
        weights = quadrature.exponential_weights(z, count)[:, :, None]
        shifts = xp.exp(-z[..., None, None] * np.arange(_PANELS)[:, None])
        phases, total = xp.exp(-points[:, None] * starts), xp.zeros(())
        for index, step in enumerate(levels):
            chunks = np.flatnonzero(steps == step)
            nodes = (weights[:, index] * shifts[:, index]).reshape(len(points), -1)
            total = total + _weighted_sum(phases[:, chunks], nodes, values[chunks])
        return total

    def energy(self) -> Float[Array, ""]:
        weights = np.tile(gauss_rule(_TERMS)[1], _PANELS) * CHUNK / _PANELS
        return jnp.sum(self._values(_TERMS, jnp) ** 2 * weights[:, None, None])

    def _values(self, count: int, xp: ModuleType) -> AnyArray:
        """h times the root of the step, at `count` Gauss nodes on each panel."""
        flat = xp.asarray(self.samples).reshape(len(self.steps), CHUNK, -1)
        values = xp.matmul(_node_matrix(count, self.stencil), flat)
        return values.reshape(len(self.steps), -1, *self.feedthrough.shape)

    def band(self) -> tuple[float, float]:
        return 4 / self.horizon(), 2 / min(self.steps)

    def laplace(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        series = np.asarray(self.taylor(s, 2))
        return series[:, 0], series[:, 1]


class DiscreteResponse(AbstractResponse):
    """W(z) = Σ hₙ z⁻ⁿ over n ≥ 1. The samples are the Markov parameters hₙ."""

    def taylor(self, points: AnyArray, terms: int) -> AnyArray:
        starts, offsets = CHUNK * np.arange(len(self.samples)), np.arange(1, CHUNK + 1)
        factors, xp = [np.ones((len(starts), CHUNK))], namespace(self, points)
        for k in range(1, terms):
            factors.append(factors[-1] * (1 - k - starts[:, None] - offsets) / k)
        rates = xp.log(points)[:, None]
        values = np.stack(factors, axis=-1)[..., None, None] * self.samples[:, :, None]
        total = _weighted_sum(xp.exp(-rates * starts), xp.exp(-rates * offsets), values)
        return total * xp.exp(-rates * np.arange(terms))[..., None, None]

    def energy(self) -> Float[Array, ""]:
        return jnp.sum(self.samples**2)

    def band(self) -> tuple[float, float]:
        return 2 / self.horizon(), self.horizon() / 2

    def laplace(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # This is √2 P(w)/(1 + s) with P(w) = Σ hₙ wⁿ⁻¹ and w = 1/z. Written so, it
        # has no cancellation near s = 1, where z is infinite.
        w = (1 - s) / (1 + s)
        markov = self.samples.reshape(-1, *self.feedthrough.shape)
        slopes = np.roll(markov * np.arange(len(markov))[:, None, None], -1, axis=0)
        series = _weighted_sum(
            w[:, None] ** (CHUNK * np.arange(len(self.samples))),
            w[:, None] ** np.arange(CHUNK),
            np.stack([markov, slopes], axis=1).reshape(-1, CHUNK, 2, *markov.shape[1:]),
        )
        inverse = 1 / (1 + s)[:, None, None]
        value = np.sqrt(2) * inverse * series[:, 0]
        return value, -inverse * value - 2 * np.sqrt(2) * inverse**3 * series[:, 1]


@functools.cache
def _node_matrix(count: int, stencil: int) -> Float[np.ndarray, "nodes intervals"]:
    """The map from a chunk's samples to the values at `count` nodes on each panel."""
    series = quadrature.slope_projection(CHUNK, _PANELS, _TERMS, stencil)
    matrix = quadrature.legendre_values(gauss_rule(count)[0], _TERMS) @ series
    return matrix.reshape(-1, CHUNK)


def _weighted_sum(phases: AnyArray, weights: AnyArray, values: AnyArray) -> AnyArray:
    """Σ phases[s, chunk] · weights[s, node] · values[chunk, node, ...]."""
    flat, xp = values.reshape(len(values), -1), namespace(phases)
    summed = xp.real(phases) @ flat + 1j * (xp.imag(phases) @ flat)
    summed = weights[:, None] @ summed.reshape(*weights.shape, -1)
    return summed.reshape(len(phases), *values.shape[2:])


class OutputNoise(eqx.Module):
    """Noise that lies `snr` dB below the mean square of each output's pulse responses.

    That mean is over `draws` independent values of the noise, which fixes its spectral
    density however the record is sampled. By default each sample is one draw. `density`
    is that of any further noise, on all outputs or on each.
    """

    snr: AnyArray
    key: PRNGKeyArray
    draws: Scalar | None = None
    density: AnyArray | None = None

    @property
    def least_snr(self) -> Scalar:
        """The signal-to-noise ratio, as far as it is known without the response."""
        return self.snr if self.density is None else -np.inf

    def identity(self) -> Hashable:
        """A key that is equal for equal noise. The noise must not be traced."""
        bits = np.asarray(on_host(lambda: jax.random.key_data(self.key))).tobytes()
        density = tuple(np.ravel(0.0 if self.density is None else self.density))
        return float(self.snr), bits, str(self.key.dtype), self.draws, density

    def add_to(self, response: AbstractResponse) -> tuple[AbstractResponse, Array]:
        """The noisy response, and an estimate of the variance of its noise.

        The estimate is from a second record of the same length, of the plant at rest.
        """
        clean = response.samples
        draws = (
            float(clean.shape[0] * clean.shape[1]) if self.draws is None else self.draws
        )
        density = np.zeros(1) if self.density is None else self.density.reshape(-1)
        levels = namespace(draws).asarray(draws), density
        samples, variance = _noisy(clean, self.snr, self.key, *levels)
        noisy = dataclasses.replace(response, samples=samples)
        snr = -np.inf if is_traced(self.snr) else self.least_snr
        return with_stencil_for(noisy, snr), variance


def with_stencil_for(response: AbstractResponse, snr: Scalar) -> AbstractResponse:
    """The response with the stencil that suits this signal-to-noise ratio."""
    if not isinstance(response, ContinuousResponse):
        return response
    stencil = next(size for least, size in _STENCILS if snr >= least)
    return dataclasses.replace(response, stencil=stencil)


# With XLA's usual options, so that it rounds as it does inside a user's `jit`. The fit
# magnifies the last digit.
@jax.jit
def _noisy(
    samples: AnyArray, snr: AnyArray, key: Array, draws: AnyArray, density: AnyArray
) -> tuple[Array, Array]:
    energy = jnp.sum(samples**2, axis=(0, 1, 3), keepdims=True) / samples.shape[3]
    variances = energy / draws * 10 ** (-snr / 10) + density[None, None, :, None]
    deviations = root(variances)
    noise, at_rest = deviations[None] * jax.random.normal(key, (2, *samples.shape))
    return noise + samples, jnp.mean(at_rest**2)
