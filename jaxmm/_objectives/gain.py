"""The ceiling on a model's peak gain.

An error in a band, or at samples, says nothing of other frequencies, where the model
that is best in it may have a gain thousands of times the plant's.
"""

import dataclasses

import numpy as np

from .._core.axis import warped_poles
from .._core.resolvent import Resolvent
from .._core.statespace import StateSpace, static_gain
from .._fitting.frequency_fit import GIVES_WAY, NOTABLE_COST, SAMPLED_GAIN, largest_gain
from .._references.reference import FrequencySamples, Reference
from .measure import Measure, response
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


def gives_way(
    samples: FrequencySamples, free: StateSpace, error: float, held_error: float
) -> tuple[bool, tuple[str, ...]]:
    """Whether a model of the samples with no ceiling is to replace the one that is held
    to the default, given the errors of both; and a note on the choice."""
    most, axis = largest_gain(samples.values), samples.frequencies
    if (gain := peak_gain(free) / most) <= SAMPLED_GAIN:
        return error < held_error, ()
    # The data say nothing for a peak that hides between them.
    peaks = np.clip(np.abs(np.imag(warped_poles(free))), axis[0], axis[-1])
    hidden = largest_gain(np.asarray(response(free, peaks))) > SAMPLED_GAIN * most
    if hidden or NOTABLE_COST * error > held_error:
        return False, ()
    rise = (
        "The data still rise at an end of their band, as with an integrator or an "
        "inductance."
    )
    if GIVES_WAY * error > held_error:
        return False, (
            f"{rise} The model's peak gain is held to {SAMPLED_GAIN:g} times theirs. "
            f"With max_gain=inf or --max-gain inf the error is {error:.2g}.",
        )
    return True, (
        f"{rise} The model goes on rising beyond it, to {gain:.2g} times their peak "
        f"gain. With max_gain={SAMPLED_GAIN:g} or --max-gain {SAMPLED_GAIN:g} the "
        f"error is {held_error:.2g}.",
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
