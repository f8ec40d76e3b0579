"""The reference of frequency samples: the model of the order that they support.

A fit for `reduce` sees the samples themselves, so that model is made only for moments
between the samples, and for a loss.
"""

import jax

from ..._core.cache import kept
from ..._core.errors import InputError
from ..._core.metadata import Metadata
from ..._core.splitting import Parts
from ..._core.statespace import StateSpace
from ..._fitting.frequency_fit import FrequencyFit, fit_to_samples
from ..._fitting.orders import held_out_order
from ..._plants.frequency_response import FrequencyResponse, blank_system
from ..reference import DelaySearch, FrequencySamples, Reference
from .delay import best_delay


def samples_reference(plant: FrequencyResponse, delay: DelaySearch | None) -> Reference:
    """The reference of the samples, less a delay if that is asked for."""
    if not plant.values.any():
        raise InputError("Every sample is zero. Choose channels that respond.")
    samples, notes = FrequencySamples(plant), plant.notes
    if delay is not None:
        samples = _with_delay(samples, delay)
        notes += (
            f"The plant is the model followed by a delay of {samples.delay:.6g} s, and "
            "the errors are those of both together.",
        )

    def supported_model() -> StateSpace:
        fit = _unweighted(samples)
        return fit.finished(held_out_order(fit)[2].pair)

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
    fit = _unweighted(samples)
    fit.require(order)
    with jax.ensure_compile_time_eval():
        return fit.finished(fit.rough(order)[0].pair)


def _unweighted(samples: FrequencySamples) -> FrequencyFit:
    like = blank_system(samples.given)
    return fit_to_samples(like, samples.frequencies, samples.values)


def _with_delay(samples: FrequencySamples, search: DelaySearch) -> FrequencySamples:
    """The samples with their best delay, and the fit at which that was found."""
    fit = (search.weighted or _unweighted)(samples)
    fit.require(search.order or 1)
    found = best_delay(fit, search.order)
    return samples._replace(delay=found.delay, starts=(found.solution.pair,))
