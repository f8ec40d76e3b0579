"""From a request and a plant to their `Measure`."""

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
    warped_axis,
    warped_matrices,
    warped_poles,
)
from .._core.cache import kept
from .._core.channels import channel_sizes
from .._core.errors import InputError
from .._core.resolvent import Resolvent
from .._core.statespace import StateSpace
from .._methods.source import AbstractSource, Reference
from .._numerics.stacks import root, squared
from .._plants.frequency_response import FrequencyResponse, blank_system
from . import level_sets, nodes, peaks
from .measure import Measure, SampledMeasure
from .request import Request, fitted_weights, is_peak, is_shaped, warped_bands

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
    request: Request, source: AbstractSource
) -> tuple[Measure, tuple[str, ...]]:
    """The measure for a source's reference, and what to tell the user of it."""
    if source.samples is not None:
        return sampled_measure(request, source), ()
    focus, notes = _focus(request, source)
    return _bound(request, source.reference, focus, _silent(source)), notes


def sampled_measure(
    request: Request, source: AbstractSource, delay: float = 0.0
) -> SampledMeasure:
    """The measure over a source's frequency samples, of a model that a delay
    follows."""
    plant = cast(FrequencyResponse, source.samples)
    like, axis = blank_system(plant), warped_axis(plant.frequencies, plant.dt)
    bands = (
        WHOLE_AXIS if request.focus is None else warped_bands(request.focus, plant.dt)
    )
    inside = np.any(
        [(axis >= x * (1 - 1e-12)) & (axis <= y * (1 + 1e-12)) for x, y in bands], 0
    )
    if inside.sum() < 2:
        raise InputError(
            f"The focus holds {inside.sum()} of the samples, which lie from "
            f"{plant.frequencies[0]:.4g} to {plant.frequencies[-1]:.4g} rad/s. Give a "
            "band among them, in rad/s."
        )
    data = (plant.values * np.exp(1j * plant.frequencies * delay)[:, None, None])[
        inside
    ]
    axis, floor = axis[inside], None
    weights = fitted_weights(request, like, [(axis[0], axis[-1])])
    if request.relative:
        floor = _FLOOR * _own_sizes(np.abs(data).max(0), _SILENT)[0]
    parts = Resolvent(like), None, *weights, np.zeros(0, complex), floor
    settings = bands, is_peak(request), request.equalize, True
    measure = SampledMeasure(*parts, np.ones(()), np.ones(()), *settings, axis, data)
    return cast(SampledMeasure, _with_scale(measure, _SILENT))


def _silent(source: AbstractSource) -> float:
    if source.samples is not None:
        return _SILENT
    if is_traced(source.reference[:2]):
        return _SILENT
    return (
        _SILENT_IN_RECORDS if source.misfit is None else max(_SILENT, 3 * source.misfit)
    )


def peak_measure(plant: StateSpace, with_d: bool = True) -> Measure:
    """The unweighted peak error against a stable plant, over its peak gain."""
    measure = peaks.unscaled_peak(plant, with_d)
    if is_traced(plant):
        return _with_scale(measure, _SILENT)
    scale = kept(plant, ("gain", with_d), lambda: _with_scale(measure, _SILENT).scale)
    return dataclasses.replace(measure, scale=scale)


def by_channel(
    measure: Measure, source: AbstractSource, model: StateSpace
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
    responds = np.asarray(_own_sizes(norms, _silent(source))[1])
    return norms * responds, distances / np.where(responds, norms, np.nan)


def _channel_norms(
    measure: Measure, model: StateSpace | None, poles: nodes.Poles
) -> AnyArray:
    signal = measure.signal(model)
    found = measure.norms(lambda x: root(squared(signal(x))).reshape(len(x), -1), poles)
    rows = (measure.left or measure.system).outputs
    return found.reshape(rows, -1)


def _focus(
    request: Request, source: AbstractSource
) -> tuple[tuple[Band, ...] | None, tuple[str, ...]]:
    """The bands in rad/s. Some requests need one, and get a default."""
    plant, coverage = source.reference.stable, source.coverage
    if request.focus is not None:
        if coverage is None:
            return request.focus, ()
        for edge in np.ravel(request.focus):
            require_below_nyquist(edge, coverage.step)
        top = math.pi / coverage.step
        focus = tuple((low, min(high, top)) for low, high in request.focus if low < top)
        warped_bands(request.focus, coverage.step)  # which refuses an empty band
        notes = (
            f"The record's input has little power above {coverage.excited:.3g} rad/s, "
            "so the model is uncertain there.",
        )
        return focus, notes * (focus[-1][1] > 1.5 * coverage.excited)
    if coverage is not None:
        high, why = coverage.excited, "as far as the record's input has power"
    elif request.relative and not is_peak(request) and not _is_finite(request, plant):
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


def _is_finite(request: Request, plant: StateSpace) -> bool:
    """Whether a constant has a finite H2 norm over all frequencies, once weighted."""
    weights = request.input_weight, request.output_weight
    feedthroughs = (x.D for x in weights if x is not None and not is_traced(x.D))
    return plant.dt is not None or any(not np.any(np.asarray(D)) for D in feedthroughs)


def _bound(
    request: Request,
    reference: Reference,
    focus: tuple[Band, ...] | None,
    silent: float,
) -> Measure:
    """The measure of a request on a dense plant, in the bands of `focus`."""
    plant, peak = reference.stable, is_peak(request)
    bands = WHOLE_AXIS if focus is None else warped_bands(focus, plant.dt)
    left, right = fitted_weights(request, plant, bands)
    finite = bands[-1][1] < math.inf or _is_finite(request, plant)
    if request.relative and not (peak or finite):
        raise InputError(
            "A relative H2 error up to infinite frequency is infinite. End the band at "
            "a finite frequency, or use Peak."
        )
    with_d = peak or (finite and (focus is not None or is_shaped(request)))
    xp = namespace(plant, left, right)
    poles = [warped_poles(x) for x in (plant, left, right) if x is not None]
    unstable = reference.unstable if request.relative else None
    parts = Resolvent(plant), unstable, left, right, xp.concatenate(poles), None
    settings = bands, peak, request.equalize, with_d
    measure = Measure(*parts, np.ones(()), np.ones(()), *settings)
    if is_traced(measure):
        measure = measure.for_tracing()
    if request.relative:
        measure = _with_floor(measure, silent)
    return _with_scale(measure, silent)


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
    shift = _fixed(peaks.typical_frequency(measure))
    for gain in peaks.floored_gains(measure, warped_matrices(_fixed(measure.system))):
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


def _with_scale(measure: Measure, silent: float) -> Measure:
    poles = measure.counted()
    if measure.equalize:
        scale, responds = _own_sizes(_channel_norms(measure, None, poles), silent)
        share = 1 / namespace(scale).maximum(responds.sum(), 1)
        return dataclasses.replace(measure, scale=scale, share=share)
    if measure.peak and not (measure.sampled or is_traced(measure)):
        scale = np.asarray(peaks.certified(measure, None))
    else:
        scale = measure.norms(measure.curve(None), poles)[0]
    return dataclasses.replace(measure, scale=scale)
