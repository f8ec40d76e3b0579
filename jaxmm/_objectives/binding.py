"""From an objective's keywords and a reference to their `Measure`."""

import dataclasses
import math
from typing import cast

import jax
import numpy as np
from jaxtyping import PyTree

from .._core.arrays import AnyArray, is_traced, namespace
from .._core.axis import (
    WHOLE_AXIS,
    Band,
    require_below_nyquist,
    warped_matrices,
    warped_poles,
)
from .._core.channels import channel_sizes
from .._core.errors import InputError
from .._core.resolvent import Resolvent
from .._core.statespace import StateSpace
from .._numerics import OFF_ROUND
from .._numerics.stacks import error_factors, root, squared
from .._plants.frequency_response import blank_system
from .._references.reference import FrequencySamples, Reference
from . import level_sets, nodes
from .measure import (
    AbstractNorm,
    Measure,
    SampledMeasure,
    floored_gains,
    response,
    typical_frequency,
)
from .weighting import Weighting, fitted_weights, is_shaped, warped_bands

# A relative error is taken against no less than this share of the peak gain, so that it
# is finite at a zero of the plant. Far less, and a fit would have no digits left.
_FLOOR = 1e-6
# The share of its lowest lobe that a plant with zeros gets as a floor instead, and the
# multiples of a frequency at which its lobe is sought.
_BELOW_LOBES, _AROUND = 0.1, np.array([0.75, 0.87, 1.0, 1.15, 1.33])
# A channel this far below its output's and its input's largest is rounding, and for a
# record noise. It counts at the size of those, and not at its own.
_SILENT, _SILENT_IN_RECORDS = 1e-8, 0.03


def measure_of(
    weighting: Weighting, norm: AbstractNorm, reference: Reference
) -> tuple[Measure, tuple[str, ...]]:
    """The measure for a reference, and what to tell the user of it."""
    if reference.samples is not None:
        measure = sampled_measure(weighting, norm, reference.samples)
        of_matrix = weighting.relative or norm.admits_constants
        if of_matrix and measure.by_entries and not weighting.equalize:
            return measure, (
                "Each channel of the samples has weights of its own, so the error is "
                "taken channel by channel, and not of the matrix as a whole.",
            )
        return measure, ()
    focus, notes = _focus(weighting, norm, reference)
    return _over_bands(weighting, norm, reference, focus), notes


def sampled_measure(
    weighting: Weighting, norm: AbstractNorm, samples: FrequencySamples
) -> SampledMeasure:
    """The measure over frequency samples."""
    plant, axis = samples.given, samples.frequencies
    like, focus = blank_system(plant), weighting.focus
    bands = WHOLE_AXIS if focus is None else warped_bands(focus, plant.dt)
    inside = np.any(
        [(axis >= x * (1 - 1e-12)) & (axis <= y * (1 + 1e-12)) for x, y in bands], 0
    )
    if inside.sum() < 2:
        raise InputError(
            f"The focus holds {inside.sum()} of the samples, which lie from "
            f"{plant.frequencies[0]:.4g} to {plant.frequencies[-1]:.4g} rad/s. Give a "
            "band among them, in rad/s."
        )
    axis, data = axis[inside], samples.values[inside]
    left, right = fitted_weights(weighting, like, [(axis[0], axis[-1])])
    factors = error_factors(None if plant.weights is None else plant.weights[inside])
    if factors is not None and factors[0].size > 1 and any(map(_mixes, (left, right))):
        raise InputError(
            "The samples have a weight for each channel, and input_weight or "
            "output_weight mixes the channels. Give the samples one weight for each "
            "frequency, or give the objective a weight for each channel."
        )
    measure = SampledMeasure(
        plant=Resolvent(like),
        poles=np.zeros(0, complex),
        norm=norm,
        left=left,
        right=right,
        floor=_sampled_floors(data) if weighting.relative else None,
        bands=bands,
        equalize=weighting.equalize,
        frequencies=axis,
        data=data,
        factors=factors,
    )
    return cast(SampledMeasure, with_scale(measure))


def _mixes(weight: StateSpace | None) -> bool:
    """Whether a weight is other than a factor on each channel."""
    if weight is None or is_traced(weight):
        return False
    [values] = np.asarray(response(weight, np.array([OFF_ROUND])))
    return len(values) != len(values.T) or bool(
        np.any(values * (1 - np.eye(len(values))))
    )


def _sampled_floors(data: np.ndarray) -> np.ndarray:
    """The floor of a relative error at each sample. It follows the data, which may span
    any number of decades, and rises to a sample's neighbours where that one is zero."""
    sizes = np.abs(data)
    responds = np.asarray(_own_sizes(sizes.max(0), _SILENT)[1])
    around = np.pad(sizes, ((1, 1), (0, 0), (0, 0)), mode="reflect")
    least = np.where(sizes > 0, sizes, sizes.max() or 1.0).min(0)
    beside = np.maximum(np.minimum(around[:-2], around[2:]), least)
    floors = np.where(sizes < _FLOOR * beside, beside, _FLOOR * sizes)
    loudest = np.maximum(sizes.max((1, 2), keepdims=True), least.min())
    return np.where(responds, floors, _FLOOR * loudest)


def _silent(reference: Reference) -> float:
    """The share of its neighbours below which a channel shows no response."""
    if reference.band is not None:
        return _SILENT_IN_RECORDS
    return max(_SILENT, 3 * reference.uncertainty.misfit)


def by_channel(
    measure: Measure, reference: Reference, model: StateSpace
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each channel's norm and relative error in a measure's bands and weights; 0 and
    NaN for a silent one. None if the weights change the number of channels."""
    if not measure.equalize:
        poles = measure.poles[
            : sum(x.order for x in (measure.system, measure.left, measure.right) if x)
        ]
        measure = dataclasses.replace(measure, poles=poles, floor=None)
    measure = dataclasses.replace(measure, scale=np.ones(()))
    poles = measure.counted(warped_poles(model))
    norms, distances = (
        np.asarray(_channel_norms(measure, x, poles)) for x in (None, model)
    )
    if norms.shape != model.D.shape:
        return None
    responds = np.asarray(_own_sizes(norms, _silent(reference))[1])
    return norms * responds, distances / np.where(responds, norms, np.nan)


def _channel_norms(
    measure: Measure, model: StateSpace | None, poles: nodes.Poles
) -> AnyArray:
    signal = measure.signal(model)
    found = measure.norms(lambda x: root(squared(signal(x))).reshape(len(x), -1), poles)
    rows = (measure.left or measure.system).outputs
    return found.reshape(rows, -1)


def _focus(
    weighting: Weighting, norm: AbstractNorm, reference: Reference
) -> tuple[tuple[Band, ...] | None, tuple[str, ...]]:
    """The bands in rad/s. Some requests need one, and get a default."""
    plant, band, focus = reference.stable, reference.band, weighting.focus
    if focus is not None and band is None:
        return focus, ()
    if focus is not None and band is not None:
        for edge in np.ravel(focus):
            require_below_nyquist(edge, band.step)
        warped_bands(focus, band.step)  # which refuses an empty band
        top = math.pi / band.step
        focus = tuple((low, min(high, top)) for low, high in focus if low < top)
        if focus[-1][1] <= 1.5 * band.highest:
            return focus, ()
        return focus, (
            f"The record's input has little power above {band.highest:.3g} rad/s, so "
            "the model is uncertain there.",
        )
    finite = norm.admits_constants or _is_finite(weighting, plant)
    if band is not None:
        high, why = band.highest, "as far as the record's input has power"
    elif weighting.relative and not finite:
        if is_traced(plant):
            raise InputError(
                "A relative H2 error over all frequencies is infinite, and no band can "
                "be chosen for a traced plant. Give a focus."
            )
        sizes = np.abs(np.asarray(warped_poles(plant)))
        high, why = 10 * float(sizes.max(initial=0) or 1), "a decade past the poles"
    else:
        return None, ()
    note = f"The error is taken from 0 to {high:.4g} rad/s, {why}. focus sets a band."
    return ((0.0, high),), (note,)


def _is_finite(weighting: Weighting, plant: StateSpace) -> bool:
    """Whether a constant has a finite H2 norm over all frequencies, once weighted."""
    weights = weighting.input_weight, weighting.output_weight
    feedthroughs = (x.D for x in weights if x is not None and not is_traced(x.D))
    return plant.dt is not None or any(not np.any(np.asarray(D)) for D in feedthroughs)


def _over_bands(
    weighting: Weighting,
    norm: AbstractNorm,
    reference: Reference,
    focus: tuple[Band, ...] | None,
) -> Measure:
    """The measure on the reference's stable part, in the bands of `focus`."""
    plant, silent = reference.stable, _silent(reference)
    bands = WHOLE_AXIS if focus is None else warped_bands(focus, plant.dt)
    left, right = fitted_weights(weighting, plant, bands)
    finite = bands[-1][1] < math.inf or _is_finite(weighting, plant)
    if weighting.relative and not (norm.admits_constants or finite):
        raise InputError(
            "A relative H2 error up to infinite frequency is infinite. End the band at "
            "a finite frequency, or use Peak."
        )
    shaped = focus is not None or is_shaped(weighting)
    poles = [warped_poles(x) for x in (plant, left, right) if x is not None]
    measure = Measure(
        plant=Resolvent(plant),
        poles=namespace(plant, left, right).concatenate(poles),
        norm=norm,
        kept=reference.unstable if weighting.relative else None,
        left=left,
        right=right,
        bands=bands,
        equalize=weighting.equalize,
        with_d=norm.admits_constants or (finite and shaped),
    )
    if is_traced(measure):
        measure = measure.for_tracing()
    if weighting.relative:
        measure = _with_floor(measure, silent)
    return with_scale(measure, silent)


def _own_sizes(sizes: AnyArray, silent: float) -> tuple[AnyArray, AnyArray]:
    """Each channel's size unless it is silent, and which are not."""
    around = channel_sizes(cast(np.ndarray, sizes))
    responds = sizes > silent * around
    return namespace(sizes).where(responds, sizes, around), responds


def _fixed(tree: PyTree) -> PyTree:
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def _grid(measure: Measure) -> AnyArray:
    grids = [nodes.grid(measure.counted(), band) for band in measure.bands]
    return namespace(grids).concatenate(grids)


def _with_zeros(measure: Measure, floor: AnyArray) -> Measure:
    """The relative measure with this floor. The plant's zeros are among its poles."""
    xp, zeros = namespace(measure, floor), [measure.poles]
    measure = dataclasses.replace(measure, floor=_fixed(floor))
    shift = _fixed(typical_frequency(measure))
    for gain in floored_gains(measure, warped_matrices(_fixed(measure.system))):
        if len(gain[0]):
            found = level_sets.spectral_zeros(gain, np.ones(gain[3].shape[1]), shift)
            found = found[xp.argsort(xp.real(found) / abs(found))[: len(found) // 2]]
            # Zeros at infinity would only stretch the nodes to no end.
            zeros.append(xp.where(abs(found) < 1e12 * shift, found, -shift))
    return dataclasses.replace(measure, poles=xp.concatenate(zeros))


def _with_floor(measure: Measure, silent: float) -> Measure:
    """The measure of a relative error.

    Where the plant has a zero on the axis, a model would need the same to the floor's
    last digit. So the floor then rises to a share of the lowest lobe between zeros.
    """
    xp = namespace(measure)
    floor = _FLOOR * _own_sizes(abs(measure.values(_grid(measure))).max(0), silent)[0]
    lowest = _with_zeros(measure, floor)
    sizes = (
        abs(warped_poles(_fixed(measure.system)))
        if measure.system.order
        else np.ones(1)
    )
    span = xp.array([sizes.min() / 10, sizes.max() * 10])
    ranges = (xp.clip(span, *band) for band in measure.bands)
    frequencies = xp.concatenate([xp.geomspace(*ends, 100) for ends in ranges])
    around = lowest.headroom((_AROUND[:, None] * frequencies).ravel())
    lobes = around.reshape(len(_AROUND), -1, *around.shape[1:]).max(0).min(0)
    # A zero at either end of the axis is cheap to match, and is left to the low floor.
    touches = lowest.headroom(xp.clip(_grid(lowest), *span)).min(0) < 2
    factor = xp.where(touches, xp.maximum(_BELOW_LOBES * lobes, 1), 1)
    if not is_traced(factor) and np.all(factor == 1):
        return lowest
    return _with_zeros(measure, floor * factor)


def with_scale(measure: Measure, silent: float = _SILENT) -> Measure:
    """The measure in which the model 0 has the error 1."""
    poles = measure.counted()
    if measure.equalize:
        scale, responds = _own_sizes(_channel_norms(measure, None, poles), silent)
        share = 1 / namespace(scale).maximum(responds.sum(), 1)
        return dataclasses.replace(measure, scale=scale, share=share)
    proved = None if is_traced(measure) else measure.certified(None)
    if proved is None:
        scale = measure.norms(measure.curve(None), poles)[0]
    else:
        scale = np.asarray(proved)
    return dataclasses.replace(measure, scale=scale)
