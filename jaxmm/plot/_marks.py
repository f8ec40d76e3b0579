"""Interpolation points on an axis of frequencies.

A point stands on a curve of gain only if the model has the plant's gain there: if it
lies on the imaginary axis or the unit circle, and the plant has one channel. All others
stand above the curves, at their distance |s| from the origin.
"""

import numpy as np
from matplotlib.axes import Axes

from .._core.arrays import AnyArray
from .._core.points import Points, own_sides
from .._core.poles import in_s_plane
from .._core.statespace import StateSpace
from ._style import DIRECT, SWAPPED, Style

# A real part up to this share of |s| is rounding.
_ON_AXIS = 1e-9


def sides(points: Points | None) -> list[tuple[AnyArray, Style]]:
    """The values of each side, with its style."""
    if points is None:
        return []
    direct = dict(label="direct points", marker="D", ms=4, color=DIRECT)
    swapped = dict(label="swapped points", marker="o", ms=8, mfc="none", color=SWAPPED)
    both = (points.direct, direct), (points.swapped, swapped)
    return [both[k] for k in own_sides(points)]


def _placed(values: AnyArray, dt: float | None) -> tuple[np.ndarray, np.ndarray]:
    """|s| for each point, and whether it is on the axis."""
    s = in_s_plane(np.ravel(values), dt)
    return np.abs(s), np.isfinite(s) & (np.abs(np.real(s)) <= _ON_AXIS * np.abs(s))


def matched_frequencies(points: Points | None, system: StateSpace) -> np.ndarray:
    """The frequencies above 0 of the points on the axis."""
    placed = [_placed(values, system.dt) for values, _ in sides(points)]
    return np.concatenate([[], *(at[on_axis & (at > 0)] for at, on_axis in placed)])


def draw_points(
    ax: Axes,
    points: Points | None,
    system: StateSpace,
    grid: np.ndarray,
    gains: np.ndarray,
    unit: float,
) -> None:
    """Mark the points on `gains` or above them, once the y axis has its limits."""
    single, raised = system.inputs == system.outputs == 1, False
    for row, (values, style) in enumerate(sides(points)):
        at, on_axis = _placed(values, system.dt)
        shown = np.clip(at, grid[0], grid[-1])
        inside = np.isclose(shown, at, atol=0)
        matched = on_axis & inside & single
        if matched.any():
            heights = np.interp(at[matched], grid, gains)
            ax.plot(at[matched] / unit, heights, ls="none", **style)
        # A point beyond the range, as one at 0 rad/s is, gets an arrow at the edge.
        where = "" if on_axis[inside].all() else " (off axis)"
        left = " (further left)" if at[at < shown].any() else " (at 0)"
        for marker, chosen, remark in (
            ("v", inside & ~matched, where),
            ("<", ~inside & (at < shown), left),
            (">", ~inside & (at > shown), " (further right)"),
        ):
            if chosen.any():
                raised = True
                ax.plot(
                    shown[chosen] / unit,
                    np.full(chosen.sum(), 0.97 - 0.04 * row),
                    marker,
                    ms=5,
                    color=style["color"],
                    label=style["label"] + remark,
                    transform=ax.get_xaxis_transform(),
                    clip_on=False,
                )
    if raised:
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.1 * (high - low))
