"""The noise of the two experiments, as it shows in a recorded transient.

The transient that judges their models must be no cleaner than they are. It gets white
noise with the spectral density that z has in the swapped experiment: the variance at
the given ratio over `impulse_time`, times the hold. An impulse takes no v, and there is
no ω or ϖ to measure, so each other kind counts as output noise of its own ratio: a
relative error on either side of the plant is the same relative error in W.

Of noise that is given by its variance, that on y keeps its own density. That on ϖ
counts as the z which would move the estimate of ΥB as far. That on u or ω is a ratio to
a tone of amplitude 1.
"""

import jax
from jaxtyping import PRNGKeyArray

from ..._core.arrays import is_traced, namespace
from ..._core.noise import Noise, is_silent
from ..._references.step_response import OutputNoise, on_host
from .timing import Schedule, hold_of

# What is folded into the experiments' key for the transient's own.
_TRANSIENT_RUN = 2**31 - 1
# The mean square of a tone of amplitude 1.
_TONE = 0.5


def transient_noise(
    noise: Noise | None, key: PRNGKeyArray | None, schedule: Schedule
) -> OutputNoise | None:
    """Output noise as strong as `noise`, and independent of the experiments' draws."""
    if noise is None or key is None or is_silent(noise):
        return None
    hold, dt, length = hold_of(schedule, noise), schedule.dt, schedule.impulse_time
    # A value of each source lasts for this long.
    spans = {"v": hold, "z": hold, "generator": dt, "filter": dt, "output": dt}
    share, density = 0.0, None
    for source, span in spans.items():
        if (level := getattr(noise, source)) is None:
            continue
        if noise.unit == "dB":
            share += 10 ** (-level / 10) * span / hold
        elif source in ("v", "generator"):
            share += level.max() / _TONE * span / hold
        else:
            span = 2 / length if source == "filter" else span
            density = level * span + (0.0 if density is None else density)
    snr = -10 * namespace(share).log10(share + 1e-300)
    return OutputNoise(snr, folded(key, _TRANSIENT_RUN), length / hold, density)


def folded(key: PRNGKeyArray, number: int) -> PRNGKeyArray:
    """`jax.random.fold_in`, which keeps its value inside `jit` if `key` has one."""
    if is_traced(key):
        return jax.random.fold_in(key, number)
    return on_host(lambda: jax.random.fold_in(key, number))
