"""Whether samples are those of a causal system.

A band alone cannot prove it. But if a fit that may be unstable is far better than any
stable one of its order, the data hold a part that no causal model has.
"""

import dataclasses
import warnings

import numpy as np

from ..._core.axis import warped_axis
from ..._core.statespace import static_gain
from ..._fitting.frequency_fit import FrequencyFit, fit_to_samples
from ..._plants.frequency_response import FrequencyResponse, blank_system

# The order of both fits, if there are enough samples for it.
_ORDER = 30
# The unstable fit must be this many times better, as it has more freedom in any case.
_BETTER = 8.0
# The least error that is worth a note.
_NOTABLE = 3e-3
# The most samples that the fits see. More cost time.
_MOST_SAMPLES = 600


def on_causality(plant: FrequencyResponse, error: float) -> tuple[str, ...]:
    """A note if the data are not causal, given the error of a stable model."""
    order = min(_ORDER, plant.samples // 5)
    if error < _NOTABLE or order < 2:
        return ()
    from scipy.interpolate import AAA  # which is slow to import

    kept = np.unique(np.linspace(0, plant.samples - 1, _MOST_SAMPLES).astype(int))
    values = plant.values[kept].reshape(len(kept), -1)
    values = values[:, np.linalg.norm(values, axis=0).argmax()]
    # If a few samples hold all the weight, the unstable fit just passes through them.
    squares = np.abs(values / (np.abs(values).max() or 1.0)) ** 2
    if squares.sum() ** 2 <= order / 2 * np.sum(squares**2):
        return ()
    frequencies = warped_axis(plant.frequencies, plant.dt)
    whole = fit_to_samples(blank_system(plant), frequencies, plant.values)
    z = whole.circle.points(frequencies[kept])
    inner = np.abs(np.imag(z)) > 1e-9
    both = np.append(z, z[inner].conj()), np.append(values, values[inner].conj())
    with warnings.catch_warnings(action="ignore"):
        free = AAA(*both, rtol=1e-6, max_terms=order + 1, clean_up=False)
    unstable = np.linalg.norm(free(z) - values) / np.linalg.norm(values)
    if not _BETTER * unstable < error or not np.any(np.abs(free.poles()) > 1):
        return ()
    like = static_gain(np.zeros((1, 1)), plant.dt)
    one = fit_to_samples(like, frequencies[kept], values[:, None, None])

    def stable(fit: FrequencyFit) -> float:
        return fit.rough.fit(order).error

    if not max(_BETTER * unstable, _NOTABLE) < (least := stable(one)):
        return ()
    note = (
        f"The data are not causal, by about {min(least, 1):.1g} of their size: stable "
        "fits stay that far off, where an unstable one comes within "
        f"{max(unstable, 1e-6):.1g}. "
    )
    if _BETTER * stable(dataclasses.replace(one, values=one.values.conj())) < least:
        return (note + "Their conjugates are causal, so check the sign of the phase.",)
    return (note + "Too much delay may have been taken out, or the plant is unstable.",)
