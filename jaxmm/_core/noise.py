"""Where noise enters an experiment, how strong it is, and the numbers that are drawn.

Each value of the noise has its own place in a stream of the run's key. So every way of
computing a run meets the same noise, and a longer run goes on where a shorter one ends.
"""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from .._numerics.compilation import is_key
from .._numerics.stacks import root
from .arrays import AnyArray, Scalar, is_traced, namespace
from .checks import as_decibels, as_positive, as_real
from .errors import InputError
from .limits import MAX_CHANNELS, check_limit

# The most values of a held noise in one run. Each is a step for a simulator.
MAX_HOLDS = 10**6
# Held noise is drawn this many values at a time. More are wasted at the end of a run,
# and fewer make more rounds of a loop.
PAGE = 4096
# By default the noise takes this many values between two samples.
HOLDS_PER_SAMPLE = 10

Source = Literal["v", "z", "generator", "filter", "output"]
# The signals that are measured, and the source of noise on each.
_MEASURED: dict[str, Source] = {
    "generator_states": "generator",
    "filter_states": "filter",
    "outputs": "output",
}
# Odd numbers that scatter a stream's count over both words of a key, so that the
# streams of neighbouring seeds do not meet.
_SCATTER = np.array([0x9E3779B1, 0x85EBCA6B], np.uint32)


class Noise(eqx.Module):
    """Where Gaussian noise enters an interconnection, and how strong it is.

    By default each level is a ratio: 10 log₁₀(mean square of the signal / variance of
    the noise), in dB, where the signal is that of the same run without noise. None
    means no noise, and so does an infinite ratio or a variance of zero.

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
        unit: With "variance", each level is the variance of the noise itself, as a
            sensor's data sheet gives it; `v`, `z` and `output` may then have one for
            each channel. The signals are those of the input L ω, or of an impulse of
            unit area, also where a `Simulator` is driven more gently and scaled up.
    """

    v: AnyArray | None
    z: AnyArray | None
    generator: AnyArray | None
    filter: AnyArray | None
    output: AnyArray | None
    hold: float | None = eqx.field(static=True)
    unit: Literal["dB", "variance"] = eqx.field(static=True, default="dB")

    def __init__(
        self,
        *,
        v: ArrayLike | None = None,
        z: ArrayLike | None = None,
        generator: Scalar | None = None,
        filter: Scalar | None = None,
        output: ArrayLike | None = None,
        hold: float | None = None,
        unit: Literal["dB", "variance"] = "dB",
    ) -> None:
        if unit not in ("dB", "variance"):
            raise InputError(f'unit is {unit!r}. Give "dB" or "variance".')
        level = as_decibels if unit == "dB" else _as_variance
        self.v, self.z = level(v, "v"), level(z, "z")
        self.generator = level(generator, "generator")
        self.filter = level(filter, "filter")
        self.output = level(output, "output")
        self.hold = None if hold is None else as_positive(hold, "The noise's hold")
        self.unit = unit


def _as_variance(value: object, name: str) -> AnyArray | None:
    if value is None:
        return None
    variance = as_real(value, name)
    if variance.ndim > (name in ("v", "z", "output")):
        raise InputError(
            f"{name} has shape {variance.shape}. Give one variance or, for v, z and "
            "output, one for each channel."
        )
    if not is_traced(variance) and (variance < 0).any():
        raise InputError(f"{name} is {value!r}. Give a variance of 0 or more.")
    return variance


def is_injected(noise: Noise | None) -> bool:
    """Whether there is noise that enters the differential equations."""
    return noise is not None and not (noise.v is None and noise.z is None)


def is_silent(noise: Noise | None) -> bool:
    """Whether it is known that nothing is added to any signal."""
    if noise is None or is_traced(noise):
        return noise is None
    nothing = np.inf if noise.unit == "dB" else 0.0
    return all(np.all(level == nothing) for level in jax.tree.leaves(noise))


def require_channels(noise: Noise, inputs: int, outputs: int) -> None:
    """Refuse variances for other channels than the plant has."""
    for name, count in (("v", inputs), ("z", outputs), ("output", outputs)):
        level = getattr(noise, name)
        if level is not None and level.size not in (1, count):
            raise InputError(
                f"The noise has {level.size} variances for {name}, which has {count} "
                "channel(s). Give one for all, or one for each."
            )


def require_holds(count: int) -> None:
    """Refuse a run in which the injected noise takes too many values."""
    check_limit(count, MAX_HOLDS, "draws of noise", "Give a longer hold.")


def deviation(noise: Noise, source: Source, mean_square: Array) -> Array:
    """The standard deviation of one source, beside a signal of this mean square.

    The channels are on the last axis. A traced variance below zero gives NaN.
    """
    if (level := getattr(noise, source)) is None:
        return jnp.zeros_like(mean_square)
    if noise.unit == "dB":
        return jnp.asarray(root(jnp.maximum(mean_square, 0.0))) * 10 ** (-level / 20)
    return jnp.broadcast_to(root(level), mean_square.shape)


def require_key(key: object) -> None:
    """Refuse what is not one key to draw noise from."""
    if not isinstance(key, jax.Array) or not (is_key(key) or key.dtype == np.uint32):
        raise InputError(
            "noise is given without a key. Add a random key, as key=jax.random.key(0)."
        )
    if key.ndim != (0 if is_key(key) else 1):
        raise InputError(
            f"key has shape {key.shape}, and so is not one key. Give one, and map the "
            "call over more with jax.vmap; or give sweep or optimize draws=."
        )


def further_keys(
    key: PRNGKeyArray, purpose: str, number: ArrayLike, *shape: int
) -> PRNGKeyArray:
    """Keys that follow from this one, an array of this shape for each `number`.

    Those for different purposes or numbers are unrelated, and so are any that a user
    splits off. They are made on the host, unless the key is traced.
    """
    seeds = ([k, *purpose.encode()] for k in np.ravel(number))
    masks = [np.random.default_rng(x).integers(2**32, size=(*shape, 2)) for x in seeds]
    masks = np.reshape(masks, (*np.shape(number), *shape, 2)).astype(np.uint32)
    return _masked(key, masks)


def _masked(key: PRNGKeyArray, masks: AnyArray) -> PRNGKeyArray:
    """A key for each pair of words. Threefry's streams are unrelated for any two keys,
    and `fold_in` would take as long to compile as a dozen other kernels."""
    words = jax.random.key_data(key)
    words = namespace(words).asarray(words)[:2].reshape(*[1] * (masks.ndim - 1), 2)
    return jax.random.wrap_key_data(words ^ masks, impl="threefry2x32")


class Run(NamedTuple):
    """One of the runs that share a key."""

    key: PRNGKeyArray
    number: int | AnyArray = 0

    def stream(self, place: int | AnyArray) -> PRNGKeyArray:
        count = jnp.asarray((MAX_CHANNELS + 1) * place + self.number + 1)
        return _masked(self.key, count.astype(jnp.uint32) * _SCATTER)


def held_page(
    run: Run, channel: int | AnyArray, page: int | AnyArray
) -> Float[Array, " page"]:
    """Values of unit variance for one channel of (v, z), whose inputs come first."""
    place = len(_MEASURED) + 2 * MAX_CHANNELS * page + channel
    return jax.random.normal(run.stream(place), (PAGE,))


def all_measured(
    signals: object, clean: object, noise: Noise, run: Run
) -> dict[str, Array]:
    """Each of ω, ϖ and y that `signals` has, with measurement noise, by its name."""
    return {
        name: measured(signal, getattr(clean, name), noise, source, run)
        for name, source in _MEASURED.items()
        if (signal := getattr(signals, name)) is not None
    }


def measured(
    signal: Array, clean: Array, noise: Noise, source: Source, run: Run
) -> Array:
    """Samples of ω, ϖ or y with measurement noise, whose level `clean` ones set."""
    if getattr(noise, source) is None:
        return signal
    power = jnp.mean(clean**2, axis=0 if source == "output" else None)
    size = jnp.broadcast_to(deviation(noise, source, power), signal.shape)
    stream = run.stream(list(_MEASURED.values()).index(source))
    return signal + size * jax.random.normal(stream, signal.shape)
