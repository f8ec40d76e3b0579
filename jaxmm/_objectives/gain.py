"""The ceiling on a model's peak gain.

An error in a band, or at samples, says nothing of other frequencies, where the model
that is best in it may have a gain thousands of times the plant's.
"""

import dataclasses

import numpy as np

from .._core.resolvent import Resolvent
from .._core.statespace import StateSpace, static_gain
from .._fitting.frequency_fit import SAMPLED_GAIN, largest_gain
from .._references.reference import Reference
from .measure import Measure
from .peak import peak_gain, peak_measure

# A model's peak gain is at most this many times the plant's. A search pushes back from
# the second figure on, which leaves it room to overshoot.
ALLOWED_GAIN, GUARDED_GAIN = 2.0, 1.9


def gain_score(reference: Reference) -> Measure:
    """A traced model's peak gain, over that from which a search pushes back."""
    plant = reference.stable
    gain = peak_measure(plant)
    return dataclasses.replace(
        gain,
        plant=Resolvent(static_gain(np.zeros(plant.D.shape), plant.dt)),
        poles=np.zeros(0, complex),
        scale=GUARDED_GAIN * gain.scale,
    )


def on_gain(
    reference: Reference, model: StateSpace, max_gain: float | None = None
) -> tuple[str, ...]:
    """A note if a stable model's gain is above the ceiling, which for frequency samples
    is `max_gain` if that is given."""
    gain = peak_gain(model)
    if reference.samples is not None:
        most = largest_gain(reference.samples.values)
        allowed, fault = max_gain or SAMPLED_GAIN, "the data's. Try another order."
    else:
        most, allowed = peak_gain(reference.stable), ALLOWED_GAIN
        fault = (
            "the plant's, so it is far off at some frequency. Ask for a higher order, "
            "or for less of it."
        )
    if gain <= allowed * most:
        return ()
    return (f"The model's peak gain is {gain / most:.3g} times {fault}",)
