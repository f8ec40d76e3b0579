"""The two-sided experiment on a plant that takes and gives samples only.

The experiment is defined in continuous time, and sampled signals would be off by the
hold and by aliasing: several percent for the building at 0.01 s. So a model of the
plant's step responses, which are the swapped experiment's record, gives the signals in
closed form. The plant itself is run on the same sinusoids, and what its samples differ
by from that model's is added, to y and through the filter to ϖ (defect correction).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.arrays import to_device
from ..._core.points import sides
from ..._references.reference import Reference
from ...estimators._snapshots import Snapshots

# (frequencies, a complex direction for each, a duration) -> times, and by how much the
# plant's outputs exceed the model's then, for u = Σ Re(direction e^(jωt)).
Departure = Callable[[np.ndarray, np.ndarray, float], tuple[np.ndarray, np.ndarray]]


class StandIn(NamedTuple):
    """The reference that stands in for a plant, and a run of that plant."""

    reference: Reference
    departure: Departure


def as_measured(snapshots: Snapshots, departure: Departure) -> Snapshots:
    """The plant's snapshots, given those of the model that stands in for it."""
    right, left = sides(snapshots.points, *snapshots.feedthrough.shape[::-1])
    window, q = np.asarray(snapshots.times), np.asarray(left.values)
    tones = np.imag(np.asarray(right.values)), np.asarray(right.directions)
    times, excess = departure(*tones, float(window[-1]))

    def in_window(samples: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(window, times, x) for x in samples.T])

    # ϖ(t) = e^(qt) ∫ e^(−qτ) rᵀ y dτ, by the trapezoidal rule.
    intake = np.exp(-np.outer(times, q)) * (excess @ np.asarray(left.directions).T)
    integral = (np.cumsum(intake, axis=0) - (intake + intake[0]) / 2) * times[1]
    states = left.pattern.real_columns(
        np.exp(np.outer(window, q)) * in_window(integral)
    )
    return dataclasses.replace(
        snapshots,
        outputs=snapshots.outputs + to_device(in_window(excess)),
        filter_states=snapshots.filter_states + to_device(states),
    )
