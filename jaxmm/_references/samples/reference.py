"""The reference of frequency samples: the model of the order that they support.

A fit for `reduce` sees the samples themselves, so that model is made only for moments
between the samples, and for a loss.
"""

import copy

import jax
import numpy as np

from ..._core.cache import kept
from ..._core.errors import InputError
from ..._core.metadata import Metadata
from ..._core.splitting import Parts
from ..._core.statespace import StateSpace
from ..._fitting.frequency_fit import (
    GIVES_WAY,
    FrequencyFit,
    fit_to_samples,
)
from ..._fitting.orders import held_out_order
from ..._fitting.output_normal import OutputNormalPair
from ..._numerics.stacks import Weights, error_factors
from ..._plants.frequency_response import FrequencyResponse, blank_system
from ..reference import DelaySearch, FrequencySamples, Reference
from .delay import best_delay


def samples_reference(plant: FrequencyResponse, delay: DelaySearch | None) -> Reference:
    """The reference of the samples, less a delay if that is asked for."""
    if not plant.values.any():
        raise InputError("Every sample is zero. Choose channels that respond.")
    samples, notes = FrequencySamples(_filled(plant)), plant.notes
    if delay is not None:
        samples = _with_delay(samples, delay)
        notes += (
            f"The plant is the model followed by a delay of {samples.delay:.6g} s, and "
            "the errors are those of both together.",
        )

    def supported_model() -> StateSpace:
        fit = _plain_fit(samples)
        return _finished(samples, fit, held_out_order(fit).pair)

    return Reference(
        lambda: Parts(kept(plant, ("reference", samples.delay), supported_model)),
        metadata=Metadata(
            delay=delay and samples.delay, kind=plant.kind, impedance=plant.impedance
        ),
        assumptions=notes,
        samples=samples,
    )


def fitted_at(samples: FrequencySamples, order: int) -> StateSpace:
    """A quick fit of a given order, for moments that the reference is too small for."""
    samples = samples._replace(given=_filled(samples.given))
    fit = _plain_fit(samples)
    fit.require(order)
    with jax.ensure_compile_time_eval():
        return _finished(samples, fit, fit.rough.fit(order).solution.pair)


def _filled(plant: FrequencyResponse) -> FrequencyResponse:
    """The samples with each value of zero weight interpolated from its neighbours, so
    that what was left out sways no ceiling, no check and no note."""
    if plant.weights is None or plant.weights.all():
        return plant
    filled = copy.copy(plant)
    filled.values, axis = plant.values.copy(), plant.frequencies
    for row, column in np.argwhere(~plant.weights.all(axis=0)):
        used, values = plant.weights[:, row, column] > 0, filled.values[:, row, column]
        values[:] = np.interp(axis, axis[used], values[used])
    return filled


def _plain_fit(
    samples: FrequencySamples, max_gain: float | None = None
) -> FrequencyFit:
    """The fit with the samples' own weights, and no objective's."""
    like, weights = blank_system(samples.given), Weights()
    if (factors := error_factors(samples.given.weights)) is not None:
        weights = weights.times(factors, like.outputs)
    return fit_to_samples(
        like, samples.frequencies, samples.values, weights, max_gain=max_gain
    )


def _finished(
    samples: FrequencySamples, fit: FrequencyFit, pair: OutputNormalPair
) -> StateSpace:
    """The model from this start, under the ceiling unless that gives way."""
    held = fit.finished(pair)
    if fit.may_give_way(pair.order, held.error):
        free = _plain_fit(samples, np.inf).finished(pair)
        return (free if GIVES_WAY * free.error < held.error else held).model
    return held.model


def _with_delay(samples: FrequencySamples, search: DelaySearch) -> FrequencySamples:
    """The samples with their best delay, and the fit at which that was found."""
    fit = (search.weighted or _plain_fit)(samples)
    fit.require(search.order or 1)
    found = best_delay(fit, search.order)
    return samples._replace(delay=found.delay, starts=(found.solution.pair,))
