"""The generators' signals in closed form, for distinct points on the axis.

A 2×2 block is one complex number here. The generator starts at 1 in each block, so
that u = Σ Re(dⱼ e^(sⱼt)), and block i of the filter obeys ϖᵢ′ = qᵢ ϖᵢ + rᵢᵀ y.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.generators import Side

# Below this |q − s| t, three terms of a series replace (e^(qt) − e^(st)) / (q − s).
# A higher limit would add to the series' error, and a lower to the quotient's rounding.
_RESONANT = 1e-4
# Taylor's coefficients of the cosine and the sine in turn, exact to rounding up to π/2.
_SERIES = [(-1) ** (k // 2) / math.factorial(k) for k in range(22)]


@jax.custom_jvp
@jax.jit
def _cos_sin(angles: Array) -> tuple[Array, Array]:
    """The cosine and the sine by series, which XLA vectorizes.

    XLA's own sine would take most of a sweep's time.
    """
    angles = angles - 2 * np.pi * jnp.round(angles / (2 * np.pi))
    half, cosine, sine = angles / 2, 0.0, 0.0
    for even, odd in zip(_SERIES[-2::-2], _SERIES[::-2], strict=True):
        cosine, sine = cosine * half**2 + even, sine * half**2 + odd
    return cosine**2 - (half * sine) ** 2, 2 * cosine * half * sine


@_cos_sin.defjvp
def _cos_sin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    cosine, sine = _cos_sin(*primals)
    return (cosine, sine), (-sine * tangents[0], cosine * tangents[0])


def phasors(
    values: Complex[Array, " entries"], times: Float[Array, " times"]
) -> Complex[Array, "times entries"]:
    """e^(st) for s on the imaginary axis."""
    return jax.lax.complex(*_cos_sin(times[:, None] * values.imag[None]))


def generator_states(
    side: Side, times: Float[Array, " times"]
) -> Float[Array, "times order"]:
    """ω, which is cos bt and −sin bt in the block of ± ib."""
    ones = np.ones(len(side.values))
    frequencies = side.pattern.real_columns(side.values.imag * (1 + 1j))
    phases = side.pattern.real_columns(0.5j * np.pi * ones)
    return _cos_sin(times[:, None] * frequencies[None] + phases[None])[0]


def reciprocal(values: Array, skipped: Array | bool = False) -> Array:
    """1 / values, and 0 where `skipped`. Complex division is several times slower."""
    return _reciprocal(values, jnp.asarray(skipped))


@jax.custom_jvp
@jax.jit
def _reciprocal(values: Array, skipped: Array) -> Array:
    square = jnp.where(skipped, 1.0, values.real**2 + values.imag**2)
    return values.conj() * jnp.where(skipped, 0.0, 1 / square)


@_reciprocal.defjvp
def _reciprocal_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = _reciprocal(*primals)
    return inverse, -inverse * inverse * tangents[0]


def filter_response(
    direct: Side,
    swapped: Side,
    gains: Complex[Array, "swapped_entries order"],
    times: Float[Array, " times"],
) -> Complex[Array, "times swapped_entries"]:
    """The solution from rest of ϖᵢ′ = qᵢ ϖᵢ + Σⱼ shareⱼ gainsᵢⱼ e^(sⱼt).

    The sum runs over the direct points and their conjugates.
    """
    gains = gains * direct.pattern.shares[None]
    tones = direct.pattern.with_conjugates(direct.values)
    gaps = swapped.values[:, None] - tones[None]
    resonant = (gaps.real**2 + gaps.imag**2) * times[-1] ** 2 < _RESONANT**2
    steady, growing = gains * reciprocal(gaps, resonant), jnp.where(resonant, gains, 0)
    t = times[:, None]
    parts = jnp.stack([steady, growing, -gaps * growing, gaps * gaps * growing])
    sums = parts.sum(axis=2)[:, None]
    series = sums[0] + t * (sums[1] + t / 2 * (sums[2] + t / 3 * sums[3]))
    free = phasors(swapped.values, times) * series
    forcing = direct.pattern.with_conjugates(phasors(direct.values, times))
    return free - forcing @ steady.T
