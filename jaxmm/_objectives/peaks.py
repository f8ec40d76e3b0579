"""The peak of an error, certified: no frequency has more.

A grid gives a level that the error reaches. The Hamiltonian test then lists every
frequency at which it could cross a level just above. If it is below that between each
two of them, it is so everywhere; otherwise the level rises (Bruinsma and Steinbuch).

That test costs the cube of the states. For many, the certificate is Bernstein's
inequality instead: see `nodes`.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._core.arrays import AnyArray, Quadruple, namespace
from .._core.axis import (
    WHOLE_AXIS,
    difference,
    from_warped,
    hankel_form,
    truncated,
    warped_matrices,
    warped_poles,
)
from .._core.resolvent import Resolvent
from .._core.statespace import StateSpace, replace
from . import nodes
from .level_sets import beside, channel, constant, series, spectral_zeros, transposed
from .measure import Measure

# How far above the peak the test is made, and how much states that are left out of it
# may move the error, both as shares of the peak. The test costs the cube of the rest.
_MARGIN, _LEFT_OUT = 1e-4, 2e-3
# Below this share of the plant's gain, an error is a difference that the test would
# lose in rounding, so its own balanced realization is used.
_CANCELLING = 3e-6
# From this many states on, a finer grid takes less time than the Hamiltonian test.
_MANY_STATES = 300


def typical_frequency(measure: Measure) -> AnyArray:
    """The geometric mean of the poles' sizes, each brought within the bands' reach."""
    xp, low, high = namespace(measure.poles), measure.bands[0][0], measure.bands[-1][1]
    sizes = xp.clip(abs(measure.poles), max(low, 1e-100), high)
    return 1.0173 * xp.exp(xp.log(sizes).mean()) if len(sizes) else np.ones(())


def _parts(measure: Measure, system: Quadruple) -> Iterator[Quadruple]:
    """The systems whose gains count: each channel, or the whole with the fewer rows."""
    if measure.equalize:
        yield from (channel(system, *k) for k in np.ndindex(system[3].shape))
    else:
        tall = measure.system.outputs > measure.system.inputs
        yield transposed(system) if tall else system


def floored_gains(measure: Measure, plant: Quadruple) -> Iterator[Quadruple]:
    """[W, floor] for each of `_parts`: its gain is what a relative error is of."""
    xp = namespace(measure, plant)
    if measure.kept is not None:
        both = beside(plant, warped_matrices(measure.kept))
        plant = series(both, constant(np.vstack([np.eye(plant[3].shape[1])] * 2)))
    floors = _parts(measure, constant(xp.asarray(measure.floor)))
    for part, floor in zip(_parts(measure, plant), floors, strict=True):
        yield beside(part, constant(xp.diag(floor[3].max(1))))


def _weighted(measure: Measure, model: StateSpace | None, level: float) -> Quadruple:
    """The error before `scale` and any division by the gain, as a system."""
    plant = measure.system
    if model is None:
        A, B, C, D = warped_matrices(plant)
        system = A, B, C, D - np.asarray(plant.D) * (not measure.with_d)
    elif level < _CANCELLING:
        system = truncated(difference(plant, model), 0.0)
    else:
        system = warped_matrices(difference(plant, model))
    if measure.left is not None:
        system = series(warped_matrices(measure.left), system)
    if measure.right is not None:
        system = series(system, warped_matrices(measure.right))
    return system


def _crossings(measure: Measure, model: StateSpace | None, level: float) -> np.ndarray:
    """Frequencies among which are all those where the error equals `level`.

    Eigenvalues off the axis are taken too, so none is lost to rounding.
    """
    parts = list(_parts(measure, _weighted(measure, model, level)))
    gains = (constant(np.eye(len(part[3]))) for part in parts)
    if measure.floor is not None:
        gains = floored_gains(measure, warped_matrices(measure.system))
    levels = level * np.ravel(measure.scale) * np.ones(len(parts))
    shift, found = float(typical_frequency(measure)), [np.zeros(0)]
    for part, gain, height in zip(parts, gains, levels, strict=True):
        factors = np.repeat([height**-2, -1.0], [part[3].shape[1], gain[3].shape[1]])
        if len(part[0]) + len(gain[0]):
            found.append(np.imag(spectral_zeros(beside(part, gain), factors, shift)))
    return np.concatenate(found)


def _is_large(measure: Measure) -> bool:
    """Whether there are many states, in an error that has no poles but the known."""
    return measure.system.order >= _MANY_STATES and measure.floor is None


def _smaller(measure: Measure, model: StateSpace | None) -> Measure:
    """The measure on a balanced plant, less the states that cannot move the peak.

    Without weights, the Hankel lower bound says which those are.
    """
    plant, allowed = measure.system, 0.0
    if measure.floor is not None or np.ndim(measure.scale):
        return measure  # balancing would lose a weak channel
    if measure.left is measure.right is None and measure.bands == WHOLE_AXIS:
        hankel = hankel_form(plant)[0].hankel
        allowed = _LEFT_OUT * hankel[0 if model is None else model.order :].max(
            initial=0
        )
        if _is_large(measure) and 2 * np.sum(hankel[plant.order // 2 :]) > allowed:
            return measure  # factoring a truncation would cost more than it saves
    small = from_warped(truncated(plant, allowed), plant)
    small = small if measure.with_d else replace(small, D=plant.D)
    poles = np.append(warped_poles(small), measure.poles[plant.order :])
    return dataclasses.replace(measure, plant=Resolvent(small), poles=poles)


def _summit(measure: Measure, model: StateSpace | None) -> np.ndarray:
    """The frequency of the peak."""
    gains = measure.curve(model)

    def highest(grids: list[np.ndarray]) -> tuple[np.ndarray, float]:
        tops = np.concatenate([nodes.summits(gains, grid)[0] for grid in grids])
        heights = gains(tops)
        return tops[None, heights.argmax()], float(heights.max())

    poles = measure.counted(None if model is None else warped_poles(model))
    grids = [np.asarray(nodes.grid(poles, band)) for band in measure.bands]
    if _is_large(measure):
        return highest([nodes.near_the_top(gains, grid) for grid in grids])[0]
    frequency, level = highest(grids)
    # A relative plant is 1 but for its weights, and its grid is left to stand.
    while 0 < level < np.inf and (model is not None or measure.floor is None):
        crossings, higher = _crossings(measure, model, level * (1 + _MARGIN)), []
        for grid in grids:
            inside = crossings[(grid[0] < crossings) & (crossings < grid[-1])]
            ends = np.union1d(inside, grid[[0, -1]])
            between = np.sqrt(ends[1:] * ends[:-1])
            if gains(between).max() > level * (1 + _MARGIN):
                higher.append(np.union1d(ends, between))
        if not higher:
            break
        frequency, level = highest(higher)
    return frequency


def certified(measure: Measure, model: StateSpace | None) -> float:
    """The peak of `measure.curve(model)` for a stable model, to 0.5%, on the host."""
    return float(measure.curve(model)(_summit(_smaller(measure, model), model))[0, 0])


def unscaled_peak(plant: StateSpace, with_d: bool = True) -> Measure:
    """The measure of the absolute peak error."""
    parts = Resolvent(plant), None, None, None, warped_poles(plant), None
    return Measure(*parts, np.ones(()), np.ones(()), WHOLE_AXIS, True, False, with_d)


def peak_gain(model: StateSpace) -> float:
    """The H∞ norm of a stable system."""
    return certified(unscaled_peak(model), None)


def host_error(measure: Measure, model: StateSpace) -> float:
    """The error of a model with values, with nothing to compile."""
    if not model.is_stable():
        return np.inf
    if measure.peak and not measure.sampled and np.all(measure.scale > 0):
        return certified(measure, model)
    return float(measure.error(model, warped_poles(model)))
