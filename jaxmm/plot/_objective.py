"""An objective on a Bode plot: its bands, and the error as it weighs it."""

import numpy as np
from matplotlib.axes import Axes

from .._core.axis import WHOLE_AXIS, unwarped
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


def draw_objective(
    measure: Measure, grid: np.ndarray, errors: np.ndarray, ax: Axes, twin: Axes | None
) -> np.ndarray:
    """Shade the bands on both axes, and draw the weighted `errors`, returned in dB."""
    inside, dt = np.zeros(len(grid), bool), measure.system.dt
    for index, (low, high) in enumerate(_bands(measure)):
        inside |= (low * (1 - 1e-9) <= grid) & (grid <= high * (1 + 1e-9))
        if measure.bands != WHOLE_AXIS and low < grid[-1] and high > grid[0]:
            span = max(low, grid[0]), min(high, grid[-1])
            label = "_" * index + "focus"  # one entry in the legend
            ax.axvspan(*span, color=WEIGHTED, alpha=0.08, lw=0, label=label)
            if twin is not None:
                twin.axvspan(*span, color=WEIGHTED, alpha=0.08, lw=0)
    decibels = np.full(len(grid), np.nan)
    if not inside.any():
        return decibels
    frequencies = grid[inside] if dt is None else np.abs(np.tan(grid[inside] * dt / 2))
    weights, _, whole = measure.at(frequencies)
    weighted = np.asarray(weights(errors[inside]))
    if measure.equalize:
        peaks = np.abs(weights(whole) / measure.scale).max(axis=0)
        sizes = np.abs(weighted / measure.scale) / np.where(
            peaks > 1e-6 * peaks.max(), peaks, peaks.max()
        )
        sizes = sizes.max(axis=(1, 2))
    else:
        sizes = np.linalg.norm(weighted, 2, axis=(1, 2))
    decibels[inside] = 20 * np.log10(np.where(sizes > 0, sizes, np.nan))
    ax.semilogx(grid, decibels, color=WEIGHTED, lw=1.3, label="weighted error")
    return decibels
