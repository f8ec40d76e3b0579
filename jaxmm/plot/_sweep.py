"""Figures of a sweep: its errors, and where the points of its best sets lie."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from .._core.errors import InputError
from .._core.points import Points, as_batch, as_points
from .._core.poles import in_s_plane
from .._core.statespace import StateSpace
from .._methods.method import AbstractMethod
from .._plants.plant import Plant
from .._search.sweep.sweep import Sweep, best_sets
from .._search.threads import searching
from ._comparison import (
    GRID_POINTS,
    decibels,
    frequency_label,
    frequency_unit,
    resonances,
)
from ._marks import draw_points, matched_frequencies
from ._style import (
    ESTIMATE,
    MODEL,
    PLANT,
    Canvas,
    axes_or_new,
    error_label,
    finish,
    new_figure,
    readable_log_ticks,
)

# The best sets are a twentieth of the stable ones, within these limits: fewer would
# give a ragged histogram, and more would blur what sets the best apart.
_ONE_IN, _FEWEST, _MOST = 20, 10, 200
# This many sets, evenly spaced, stand for all in the histogram of points.
_SAMPLE = 2000
_BINS = 80
# The height in inches of the gain and the histograms together.
POINTS_HEIGHT = 5.4


class Selection(NamedTuple):
    """The few sets of a sweep that a figure needs, as rows of both sides' points."""

    best_set: Points
    best: np.ndarray
    sample: np.ndarray
    total: int


def select(errors: np.ndarray, pick: Callable[[np.ndarray], Points]) -> Selection:
    """The best sets by `errors`, and a sample of all. `pick` gives sets by index."""
    stable = int(np.isfinite(errors).sum())
    if not stable:
        raise InputError(
            "No set of the sweep is stable, so there are no good points to draw. Try "
            "more sets, guided=True, another band or a lower order."
        )
    count = min(max(stable // _ONE_IN, min(_FEWEST, (stable + 1) // 2)), _MOST)
    best = pick(np.array(best_sets(errors, count)))
    spaced = np.linspace(0, len(errors) - 1, min(len(errors), _SAMPLE))
    sample = pick(spaced.astype(int))
    return Selection(
        best_set=best[0],
        best=np.hstack([best.direct, best.swapped]),
        sample=np.hstack([sample.direct, sample.swapped]),
        total=len(errors),
    )


def sweep_errors(table: Sweep, *, ax: Axes | None = None) -> Axes:
    """A histogram of the errors of the stable sets, with the least one marked."""
    ax, errors = axes_or_new(ax), np.asarray(table.error)
    stable = np.maximum(errors[np.isfinite(errors)], 1e-16)
    low, high = (stable.min(), stable.max()) if len(stable) else (0.1, 1.0)
    bins = np.geomspace(low / 1.05, high * 1.05, 60).tolist()
    label = f"stable: {len(stable):,} of {len(errors):,}"
    ax.hist(stable, bins, color=PLANT, label=label)
    if len(stable):
        ax.axvline(low, color=MODEL, label=f"least error {low:.4g}")
    ax.set_xscale("log")
    readable_log_ticks(ax, "x")
    xlabel = error_label(table.estimated, table.objective).replace("\n", " ")
    return finish(ax, xlabel, "sets")


def sweep_points(
    plant: Plant,
    points: Points,
    table: Sweep,
    method: AbstractMethod | None = None,
    *,
    hertz: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Where the points of the best sets lie, beside those of all sets.

    A frequency serves well where the first histogram rises above the second. A point
    off the axis counts at |s|, and one at 0 is left out. A new figure also has the
    plant's gain, with the points of the best set.

    Args:
        plant: The plant, as given to `sweep`.
        points: The sets that were swept.
        table: What `sweep` returned.
        method: As given to `sweep`.
        hertz: Whether the axis is in Hz rather than rad/s.
        ax: Where to draw the histograms, and nothing else.
    """
    sets = as_batch(as_points(points))
    if not isinstance(table, Sweep) or np.shape(table.error) != sets.direct.shape[:1]:
        raise InputError(
            f"The table is not that of a sweep of these {len(sets.direct):,} sets. "
            "Give what jaxmm.sweep returned for them."
        )
    chosen = select(np.asarray(table.error), lambda rows: sets[rows])
    with searching(plant, method) as bound:
        system, estimated = bound.reference.require_stable(), bound.reference.estimated
    if ax is not None:
        return _draw_histograms(ax, chosen, system.dt, hertz)
    return draw_selection(new_figure(POINTS_HEIGHT), chosen, system, estimated, hertz)


def _sizes(rows: np.ndarray, dt: float | None) -> np.ndarray:
    sizes = np.abs(in_s_plane(rows.ravel(), dt))
    return sizes[(sizes > 0) & np.isfinite(sizes)]


def _draw_histograms(
    ax: Axes, chosen: Selection, dt: float | None, hertz: bool
) -> Axes:
    """Draw how many points a set has in each bin, for the best sets and for all."""
    unit = frequency_unit(hertz)
    best, sample = (_sizes(x, dt) / unit for x in (chosen.best, chosen.sample))
    # A few outliers among all sets do not set the range.
    sizes = np.append(best, np.quantile(sample, [0.01, 0.99]) if len(sample) else [])
    low, high = (sizes.min(), sizes.max()) if len(sizes) else (1.0, 1.0)
    margin = 1.1 * (high / low) ** 0.03
    edges = np.geomspace(low / margin, high * margin, _BINS + 1)
    count, drawn = len(chosen.best), len(chosen.sample)
    label = f"the best {count} sets" if count > 1 else "the best set"
    heights = np.histogram(best, edges)[0] / count
    ax.stairs(heights, edges, fill=True, color=MODEL, alpha=0.8, label=label)
    label = f"all {chosen.total:,} sets"
    if drawn < chosen.total:
        label += f" (a sample of {drawn:,})"
    ax.stairs(np.histogram(sample, edges)[0] / drawn, edges, color=PLANT, label=label)
    ax.set(xscale="log", xlim=(edges[0], edges[-1]))
    readable_log_ticks(ax, "x")
    return finish(ax, frequency_label(hertz), "points per set")


def draw_selection(
    canvas: Canvas, chosen: Selection, system: StateSpace, estimated: bool, hertz: bool
) -> Axes:
    """Fill a figure with the gain and the histograms, and return the latter's axes."""
    above, ax = canvas.subplots(2, sharex=True)
    _draw_histograms(ax, chosen, system.dt, hertz)
    unit = frequency_unit(hertz)
    low, high = unit * np.array(ax.get_xlim())
    high = high if system.dt is None else min(high, np.pi / system.dt)
    marked = matched_frequencies(chosen.best_set, system)
    parts = np.geomspace(low, high, GRID_POINTS), resonances(system, low, high), marked
    grid = np.unique(np.concatenate(parts))
    gains = decibels(np.asarray(system.frequency_response(grid)))
    label = ESTIMATE if estimated else "plant"
    above.plot(grid / unit, gains, color=PLANT, lw=1.4, label=label)
    draw_points(above, chosen.best_set, system, grid, gains, unit)
    for line in above.lines[1:]:
        line.set_label(f"best set's {line.get_label()}")
    single = system.inputs == system.outputs == 1
    finish(above, "", "gain (dB)" if single else "largest singular value (dB)")
    return ax
