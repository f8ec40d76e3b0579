"""The Bode plot of a plant and its model."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MultipleLocator
from numpy.typing import ArrayLike

from .._core.points import Points
from .._objectives.choice import Objective
from .._plants.plant import Plant, System
from ._channels import channels_height, draw_channels, limit_gains
from ._comparison import Comparison, compare, decibels
from ._marks import draw_points
from ._objective import shade_bands, weighted_error
from ._style import WEIGHTED, Canvas, axes_or_new, finish, new_figure

# In inches.
_GAIN_HEIGHT, _PHASE_HEIGHT = 3.4, 1.9


def bode(
    plant: Plant,
    model: System,
    points: Points | None = None,
    *,
    objective: Objective | None = None,
    delay: float = 0.0,
    frequencies: ArrayLike | None = None,
    hertz: bool = False,
    ax: Axes | None = None,
    phase_ax: Axes | None = None,
) -> Axes:
    """The gains of the plant, the model and their difference, against frequency.

    For several channels these are the largest singular values; for scattering
    parameters, the gains of the channel with the largest error. Below them a new figure
    has the phase of a single channel, a small plot for each of up to 16 channels, or a
    map of the errors of more.

    Args:
        plant: A plant of any kind.
        model: Its model.
        points: Points to mark. They stand on the curve only where the model has the
            plant's gain: on the axis, for one channel. Others stand above, at |s|.
        objective: An `H2` or a `Peak`, whose bands are shaded and whose weighted error
            is drawn. With `equalize`, each channel's is over that channel's peak gain.
        delay: The seconds by which the model's output is delayed; its own by default.
        frequencies: In rad/s, even with `hertz`; by default a range around the model's
            poles. Frequency samples are drawn at their own.
        hertz: Whether the axis is in Hz rather than rad/s.
        ax: Where to draw the gains, and nothing else.
        phase_ax: Where to draw the phase of the first channel.
    """
    both = compare(plant, model, points, objective, delay, frequencies, hertz)
    if ax is None and phase_ax is None:
        return draw_bode(new_figure(bode_height(both)), both, points)
    return _draw_gain_and_phase(axes_or_new(ax), phase_ax, both, points)


def bode_height(both: Comparison) -> float:
    """The inches that `draw_bode` needs."""
    single = both.full[0].size == 1
    return _GAIN_HEIGHT + (_PHASE_HEIGHT if single else channels_height(both))


def draw_bode(canvas: Canvas, both: Comparison, points: Points | None) -> Axes:
    """Fill a figure with all panels, and return that of the gains."""
    heights = _GAIN_HEIGHT, bode_height(both) - _GAIN_HEIGHT
    if both.full[0].size == 1:
        ax, phase_ax = canvas.subplots(2, sharex=True, height_ratios=heights)
        return _draw_gain_and_phase(ax, phase_ax, both, points)
    cells = canvas.add_gridspec(2, height_ratios=heights, hspace=0.05)
    ax = _draw_gain_and_phase(canvas.add_subplot(cells[0]), None, both, points)
    draw_channels(canvas, cells[1], both)
    return ax


def _summary(both: Comparison) -> tuple[tuple[slice | int, ...], str]:
    """The index of what stands for all channels, and its label."""
    model, everything = both.model, (slice(None),)
    if model.inputs == model.outputs == 1:
        named = model.input_names and model.output_names
        return everything, "gain (dB)" + f"\n{both.channel(0, 0)}" * bool(named)
    if not both.is_scattering:
        return everything, "largest singular value (dB)"
    # The singular values of a circuit with little loss are all near 1.
    errors = np.abs(both.full - both.reduced).max(axis=0)
    row, column = map(int, np.unravel_index(errors.argmax(), errors.shape))
    name = both.channel(row, column)
    return (*everything, row, column), f"gain (dB)\n{name}: largest absolute error"


def _draw_gain_and_phase(
    ax: Axes, phase_ax: Axes | None, both: Comparison, points: Points | None
) -> Axes:
    (index, ylabel), x, drawn = _summary(both), both.grid / both.unit, []
    for response, style in both.curves():
        drawn.append(decibels(response[index]))
        ax.plot(x, drawn[-1], **style)
    weighted = None
    if both.measure is not None:
        shade_bands(ax, both.measure, both.grid, both.unit)
        weighted = decibels(
            weighted_error(both.measure, both.grid, both.full - both.reduced)
        )
        if not np.allclose(weighted, drawn[-1]):
            ax.plot(x, weighted, color=WEIGHTED, lw=1.3, label="weighted error")
    xlabel = both.frequency_axis(ax)
    limit_gains(ax, drawn[0], drawn[1], drawn[2], weighted)
    draw_points(ax, points, both.model, both.grid, drawn[0], both.unit)
    if phase_ax is not None:
        _draw_phase(phase_ax, both)
    return finish(ax, xlabel if phase_ax is None else "", ylabel)


def _draw_phase(ax: Axes, both: Comparison) -> None:
    """Both phases are unwrapped, and put on the same turn at the plant's peak."""
    curves, peak = both.curves()[:2], np.argmax(np.abs(both.full[:, 0, 0]))
    phases = [np.degrees(np.unwrap(np.angle(values[:, 0, 0]))) for values, _ in curves]
    phases[1] += 360 * np.round((phases[0][peak] - phases[1][peak]) / 360)
    for phase, (_, style) in zip(phases, curves, strict=True):
        ax.plot(both.grid / both.unit, phase, **style)
    if both.measure is not None:
        shade_bands(ax, both.measure, both.grid, both.unit)
    finite = np.nan_to_num(phases)
    # The least of 90°, 180°, 360°, ... that gives few ticks.
    step = 90 * 2 ** np.ceil(np.log2(max(np.ptp(finite) / 405, 1)))
    # Wide enough for two ticks.
    first = step * np.round(finite.min() / step)
    second = max(step * np.round(finite.max() / step), first + step)
    low, high = min(first, finite.min()), max(second, finite.max())
    ax.yaxis.set_major_locator(MultipleLocator(step))
    ax.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))
    ax.set(xlabel=both.frequency_axis(ax), ylabel="phase (degrees)")
    ax.grid(alpha=0.25)
