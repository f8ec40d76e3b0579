"""Noise by signal-to-noise ratio, which no choice of solver changes."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import AnyArray, Scalar
from .._core.checks import as_decibels, as_positive


class Noise(eqx.Module):
    """Where Gaussian noise enters an interconnection, and how strong it is.

    Each ratio is 10 log₁₀(mean square of the signal / variance of the noise), in dB,
    where the signal is that of the same run without noise. None means no noise.

    White noise has no finite variance, so the injected v and z are held for `hold`
    seconds at a time: their spectral density is variance × hold, well below π / hold
    rad/s. Each channel is measured against its own signal, over the whole run. Noise
    on a measurement is drawn anew for each sample.

    Args:
        v: Added to the input L ω of the plant. An impulse has no mean square, so the
            swapped interconnection takes none.
        z: Added to the output of the plant where it enters the filter.
        generator: Added to the measured ω, against the mean square of all its entries.
        filter: Added to the measured ϖ, likewise.
        output: Added to the measured y, against the mean square of each channel.
        hold: How long v and z keep a value. By default, a tenth of the sampling time.
    """

    v: AnyArray | None
    z: AnyArray | None
    generator: AnyArray | None
    filter: AnyArray | None
    output: AnyArray | None
    hold: float | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        v: Scalar | None = None,
        z: Scalar | None = None,
        generator: Scalar | None = None,
        filter: Scalar | None = None,
        output: Scalar | None = None,
        hold: float | None = None,
    ) -> None:
        self.v, self.z = as_decibels(v, "v"), as_decibels(z, "z")
        self.generator = as_decibels(generator, "generator")
        self.filter = as_decibels(filter, "filter")
        self.output = as_decibels(output, "output")
        self.hold = None if hold is None else as_positive(hold, "The noise's hold")


def deviation(mean_square: Array, ratio: AnyArray | None) -> Array:
    """The standard deviation of noise that lies `ratio` dB below a signal."""
    if ratio is None:
        return jnp.zeros_like(mean_square)
    # A silent channel would give the root an infinite slope.
    root = jnp.sqrt(jnp.where(mean_square > 0, mean_square, 1.0))
    return jnp.where(mean_square > 0, root, 0.0) * 10 ** (-ratio / 20)


class Disturbance(eqx.Module):
    """One draw of v and z, each constant from one edge to the next."""

    edges: Float[Array, " holds"]
    v: Float[Array, "holds inputs"]
    z: Float[Array, "holds outputs"]

    def __call__(self, t: Scalar) -> tuple[Array, Array]:
        index = jnp.searchsorted(self.edges, t, "right", method="scan_unrolled") - 1
        return self.v[index], self.z[index]
