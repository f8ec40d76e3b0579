"""The peak error, or H∞ norm, with a certificate that no frequency has more.

A grid gives a level that the error reaches. The Hamiltonian test then lists every
frequency at which it could cross a level just above. If it is below that between each
two of them, it is so everywhere; otherwise the level rises (Bruinsma and Steinbuch).

That test costs the cube of the states. For many, the certificate is Bernstein's
inequality instead: see `nodes`.
"""

import dataclasses
from typing import ClassVar

import jax
import numpy as np

from .._core.arrays import AnyArray, Matrices, Quadruple, is_traced, namespace
from .._core.axis import (
    WHOLE_AXIS,
    difference,
    from_warped,
    hankel_form,
    truncated,
    warped_matrices,
    warped_poles,
)
from .._core.balancing import Balanced
from .._core.blocks import beside, series, without_states
from .._core.cache import kept
from .._core.resolvent import Resolvent
from .._core.schur import split_spectrum
from .._core.statespace import StateSpace, replace
from .._numerics.stacks import largest_singular_values, root, squared
from . import nodes
from .binding import with_scale
from .level_sets import spectral_zeros
from .measure import (
    AbstractNorm,
    Measure,
    Signal,
    counted_parts,
    floored_gains,
    typical_frequency,
)
from .weighted import AbstractNormObjective

# How far above the peak the test is made, and how much states that are left out of it
# may move the error, both as shares of the peak. The test costs the cube of the rest.
_MARGIN, _LEFT_OUT = 1e-4, 2e-3
# Below this share of the plant's gain, an error is a difference that the test would
# lose in rounding, so its own balanced realization is used.
_CANCELLING = 3e-6
# From this many states on, a finer grid takes less time than the Hamiltonian test.
_MANY_STATES = 300
# Below this share of the peak, an error is far from becoming it within a round of a
# fit.
_LOW = 0.3


@dataclasses.dataclass(frozen=True)
class _Maximum(AbstractNorm):
    name, sampled_name, admits_constants, model_poles = "peak", "peak", True, 1
    # A low p has few local minima, and the last is within 0.1% of the maximum.
    powers = 8.0, 32.0, 64.0, 128.0, 256.0, 512.0, 1024.0
    densities, left_by_fit = (1, 4), 0.6

    def gains(self, measure: Measure, values: AnyArray) -> AnyArray:
        if measure.by_entries:
            return root(squared(values).max((1, 2)))
        return largest_singular_values(values)

    def over_bands(
        self, measure: Measure, curves: nodes.Gains, poles: nodes.Poles
    ) -> AnyArray:
        xp = namespace(measure, poles)
        # A maximum does not move with its place, to first order.
        fixed = curves if xp is np else lambda x: jax.lax.stop_gradient(curves(x))
        tops = [nodes.summits(fixed, nodes.grid(poles, x))[0] for x in measure.bands]
        values = curves(xp.concatenate(tops)).reshape(len(tops), len(tops[0]), -1)
        return xp.diagonal(values, axis1=1, axis2=2).max(0)

    def over_samples(self, gains: AnyArray) -> AnyArray:
        return gains.max(0)

    def of_system(self, system: StateSpace) -> float:
        return peak_gain(system)

    def fit_nodes(
        self,
        measure: Measure,
        poles: nodes.Poles,
        density: int,
        model: StateSpace | None,
    ) -> tuple[AnyArray, AnyArray]:
        grids = [nodes.grid(poles, band, density) for band in measure.bands]
        if model is not None:
            curve, count = measure.curve(model), 4 * model.order + 4
            grids = [_about_summits(curve, grid, count) for grid in grids]
        frequencies = np.concatenate(grids)
        return frequencies, np.ones(len(frequencies))

    def share_of_error(
        self, measure: Measure, model: StateSpace, costly: Signal, count: int
    ) -> float:
        """At the error's peak, and across the bands."""
        error = measure.curve(model)
        grid = measure.quadrature(measure.counted(warped_poles(model)))[0]
        chosen = (np.linspace(0.2, 0.8, count - 1) * len(grid)).astype(int)
        frequencies = np.append(grid[chosen], nodes.summits(error, grid, 1))
        return float(costly(frequencies).max() / error(frequencies).max())

    def certified(self, measure: Measure, model: StateSpace | None) -> float:
        """It is good to 0.5%."""
        summit = _summit(_smaller(measure, model), model)
        return float(measure.curve(model)(summit)[0, 0])

    def starts(self, plant: Balanced, order: int) -> list[Matrices]:
        try:
            return [_hankel_approximation(plant, order)] if order < len(plant.A) else []
        except np.linalg.LinAlgError:
            return []


class Peak(AbstractNormObjective):
    """The peak error, or H∞ norm, of Wo (W − Wr) Wi over that of Wo W Wi.

    It is the largest singular value at the worst frequency, with D. On systems that
    have values it is certified to 0.5%; under tracing it comes from a refined
    grid, and has a first derivative only.

    The keywords are those of `H2`. With `equalize`, it is the worst channel's error.
    """

    _norm: ClassVar[AbstractNorm] = _Maximum()


def peak_measure(plant: StateSpace, with_d: bool = True) -> Measure:
    """The unweighted peak error against a stable plant, over its peak gain."""
    measure = Measure(Resolvent(plant), warped_poles(plant), _Maximum(), with_d=with_d)
    if is_traced(plant):
        return with_scale(measure)
    scale = kept(plant, ("gain", with_d), lambda: with_scale(measure).scale)
    return dataclasses.replace(measure, scale=scale)


def peak_gain(system: StateSpace) -> float:
    """The H∞ norm of a stable system."""
    return float(peak_measure(system).scale)


def _about_summits(curve: nodes.Gains, grid: AnyArray, count: int) -> np.ndarray:
    """A grid with a curve's summits, and thinned where the curve is far below them."""
    heights = curve(grid)[:, 0]
    kept = (heights > _LOW * heights.max()) | (np.arange(len(grid)) % 4 == 0)
    kept[-1] = True
    return np.union1d(grid[kept], nodes.summits(curve, grid, count))


def _hankel_approximation(system: Balanced, order: int) -> Matrices:
    """Glover's optimal Hankel-norm approximation: the stable part of the all-pass
    dilation at the next Hankel singular value.

    It has fewer states than `order` if that value is repeated.
    """
    level = system.hankel[order]
    rest = np.abs(system.hankel - level) > 1e-9 * level
    A, B, C = system.A[np.ix_(rest, rest)], system.B[rest], system.C[:, rest]
    turn = -level * np.linalg.pinv(system.C[:, ~rest].T) @ system.B[~rest]
    values = system.hankel[rest]
    gaps = values**2 - level**2
    right = 1 / np.sqrt(np.abs(gaps))
    left = (np.sign(gaps) * right)[:, None]
    A = level**2 * A.T + values[:, None] * A * values - C.T @ turn @ B.T
    ends = values[:, None] * B + C.T @ turn, C * values + turn @ B.T
    dilation = left * A * right, left * ends[0], ends[1] * right
    return split_spectrum(dilation, lambda real, _: real < 0)[0]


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
    parts = list(counted_parts(measure, _weighted(measure, model, level)))
    gains = (without_states(np.eye(len(part[3]))) for part in parts)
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
        # An error that is all rounding need not be as high when it is taken again.
        if (top := highest(higher))[1] <= level:
            break
        frequency, level = top
    return frequency
