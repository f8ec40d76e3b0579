"""What the paper promises: a bound on the error in ΥΠ, and a stop under noise."""

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .._core.arrays import Scalar, is_traced
from .._core.checks import as_real
from .._core.errors import InputError
from .._core.generators import DirectGenerator, SwappedGenerator
from ._window import estimate_direct

# From about this probability up, the quantile of the length of a Gaussian vector with a
# given mean square is largest if the vector is a scalar.
_SCALAR_IS_WORST = 0.8


def _frequencies(matrix: Array) -> Float[Array, " order"]:
    """The frequency of each state of a generator for distinct points on the axis."""
    if not is_traced(matrix):
        host = np.asarray(matrix)
        if (host != -host.T).any() or np.count_nonzero(host, axis=1).max() > 1:
            raise InputError(
                "This holds for distinct points on the imaginary axis only. Give the "
                "generators of such points, from Points.generators."
            )
    return jnp.abs(matrix).sum(axis=1)


def error_bound(
    generator_states: Float[Array, "window order"],
    swapped_error: Scalar,
    direct_generator: DirectGenerator,
    swapped_generator: SwappedGenerator,
) -> Float[Array, ""]:
    """γ = α β, which no entry of the error of `estimate_two_sided` exceeds.

    It holds once the two-sided transient has died out. α is the ∞-norm of the
    pseudo-inverse of the window. β bounds d − d̂ = e^(Qt) X ω(0) − X ω(t), where
    Q X − X S is the error in ΥB times L. It is infinite if the sides share a point.

    Args:
        generator_states: The window's snapshots of ω.
        swapped_error: A bound on the Frobenius norm of the error in ΥB.
        direct_generator: (S, L), for distinct points on the axis.
        swapped_generator: (Q, R), likewise.
    """
    direct, swapped = map(_frequencies, (direct_generator.S, swapped_generator.Q))
    gap = jnp.abs(swapped[:, None] - direct[None]).min()
    peak = jnp.linalg.norm(direct_generator.L) * jnp.linalg.norm(generator_states[-1])
    inverse = estimate_direct(generator_states, jnp.eye(len(generator_states)))
    return jnp.abs(inverse).sum(axis=0).max() * 2 * swapped_error * peak / gap


def stopping_tolerance(
    generator: SwappedGenerator,
    density: ArrayLike,
    dt: Scalar,
    probability: Scalar,
    transient: Scalar = 0.0,
) -> Float[Array, ""]:
    """η₁ + η₂, the tolerance at which `OnlineSwapped` stops in spite of the noise z.

    Once the transient moves the estimate by less than η₂ a second, each sample meets
    the stopping rule with at least the given probability.

    Args:
        generator: (Q, R), for distinct points on the axis.
        density: The spectral density of z, which is its variance times its `hold`. It
            is one number, or one for each output; with several inputs, sum over them.
        dt: The shortest time between samples.
        probability: Between 0 and 1.
        transient: η₂.
    """
    _frequencies(generator.Q)
    density, dt = as_real(density, "density"), as_real(dt, "dt")
    probability = as_real(probability, "probability")
    if not is_traced(density, dt, probability) and not (
        0 < probability < 1 and dt > 0 and (density >= 0).all()
    ):
        raise InputError(
            f"probability is {probability}, dt is {dt} and density is {density}. Give "
            "a probability between 0 and 1, dt above 0, and a density of 0 or more."
        )
    # e^(−Qt) keeps lengths, so each second of noise adds this mean square.
    rate = jnp.sum(density * jnp.sum(generator.R**2, axis=0))
    level = (1 + jnp.maximum(probability, _SCALAR_IS_WORST)) / 2
    return jax.scipy.special.ndtri(level) * jnp.sqrt(rate / dt) + transient
