"""An objective on a Bode plot: its bands, and the error as it weighs it."""

import numpy as np
from matplotlib.axes import Axes

from .._core.axis import WHOLE_AXIS, unwarped, warped_axis
from .._core.statespace import StateSpace
from .._objectives.measure import Measure
from ._style import WEIGHTED


def _bands(measure: Measure) -> list[tuple[float, float]]:
    """In rad/s."""
    dt = measure.system.dt
    return [(unwarped(low, dt), unwarped(high, dt)) for low, high in measure.bands]


def grid_for(measure: Measure, model: StateSpace, own: np.ndarray) -> np.ndarray:
    """Frequencies that show the bands and what lies beside them.

    A model for a band may have poles far from it, so the plant sets their range.
    """
    edges = [edge for band in _bands(measure) for edge in band if 0 < edge < np.inf]
    if not edges:
        return own
    poles = np.abs(np.asarray(measure.poles[: measure.system.order]))
    sizes = [unwarped(size, model.dt) for size in poles] or edges
    low = min(max(own[0], min(sizes) / 5), min(edges) / 10)
    high = max(min(own[-1], max(sizes) * 5), max(edges) * 3)
    high = high if model.dt is None else np.pi / model.dt
    inside = np.clip(_bands(measure), low, high)
    inside = [np.geomspace(first, last, 200) for first, last in inside]
    grid = np.concatenate([own, np.geomspace(low, high, 400), *inside])
    return np.unique(grid[(low <= grid) & (grid <= high)])


def in_bands(measure: Measure, grid: np.ndarray) -> np.ndarray:
    """Whether each frequency counts."""
    low, high = np.transpose(_bands(measure))[:, :, None]
    return np.any((low * (1 - 1e-9) <= grid) & (grid <= high * (1 + 1e-9)), axis=0)


def shade_bands(ax: Axes, measure: Measure, grid: np.ndarray, unit: float) -> None:
    """Shade the focus, on an axis whose unit is `unit` rad/s."""
    label = "focus"
    for low, high in _bands(measure):
        if measure.bands != WHOLE_AXIS and low < grid[-1] and high > grid[0]:
            span = max(low, grid[0]) / unit, min(high, grid[-1]) / unit
            ax.axvspan(*span, color=WEIGHTED, alpha=0.08, lw=0, label=label)
            label = None  # one entry in the legend


def weighted_error(
    measure: Measure, grid: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """The size of each matrix of `errors` once weighted; NaN outside the bands."""
    inside, sizes = in_bands(measure, grid), np.full(len(grid), np.nan)
    if not inside.any():
        return sizes
    weights, _, whole = measure.at(warped_axis(grid[inside], measure.system.dt))
    weighted = np.asarray(weights(errors[inside]))
    if measure.equalize:
        peaks = np.abs(weights(whole) / measure.scale).max(axis=0)
        peaks = np.where(peaks > 1e-6 * peaks.max(), peaks, peaks.max())
        sizes[inside] = (np.abs(weighted / measure.scale) / peaks).max(axis=(1, 2))
    else:
        sizes[inside] = np.linalg.norm(weighted, 2, axis=(1, 2))
    return sizes
