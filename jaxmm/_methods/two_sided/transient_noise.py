"""The noise of the two experiments, as it shows in a recorded transient.

The transient that judges their models must be no cleaner than they are. It gets white
noise with the spectral density that z has in the swapped experiment: the variance at
the given ratio over `impulse_time`, times the hold. An impulse takes no v, and there is
no ω or ϖ to measure, so each other kind counts as output noise of its own ratio: a
relative error on either side of the plant is the same relative error in W.
"""

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from ..._core.arrays import is_traced, namespace
from ..._references.step_response import OutputNoise, on_host
from .recorders import NoiseLike, Schedule

# The experiments fold the numbers of their runs, from 0, into the key.
_TRANSIENT_RUN = 2**31 - 1


def transient_noise(
    noise: NoiseLike, key: PRNGKeyArray | None, schedule: Schedule
) -> OutputNoise | None:
    """Output noise as strong as `noise`, and independent of the experiments' draws."""
    if noise is None or key is None:
        return None
    if isinstance(noise, eqx.Module):
        hold, held = noise.hold or schedule.dt / 10, [noise.v, noise.z]
        sampled = [noise.generator, noise.filter, noise.output]
    else:
        hold, held, sampled = schedule.dt / 10, [noise, noise], []
    shares = [
        10 ** (-ratio / 10) * (interval / hold)
        for ratios, interval in ((held, hold), (sampled, schedule.dt))
        for ratio in ratios
        if ratio is not None
    ]
    if not shares:
        return None
    snr = -10 * namespace(shares).log10(sum(shares) + 1e-300)
    return OutputNoise(snr, folded(key, _TRANSIENT_RUN), schedule.impulse_time / hold)


def folded(key: PRNGKeyArray, number: int) -> PRNGKeyArray:
    """`jax.random.fold_in`, which keeps its value inside `jit` if `key` has one."""
    if is_traced(key):
        return jax.random.fold_in(key, number)
    return on_host(lambda: jax.random.fold_in(key, number))
