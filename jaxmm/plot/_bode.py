"""The Bode plot of a plant and its model.

The gains are at the top. Below them stands the phase of a single channel, a small plot
for each of a few channels, or a map of the errors of many.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import MaxNLocator, MultipleLocator
from numpy.typing import ArrayLike

from .._core.points import Points
from .._methods.two_sided import ErrorBars
from .._objectives.choice import Objective
from .._plants.plant import Plant, System
from ._comparison import (
    BAND_LEVEL,
    Comparison,
    compare,
    decibels,
    in_bands,
    shade_bands,
    weighted_error,
)
from ._marks import draw_points
from ._style import (
    MODEL,
    WEIGHTED,
    Canvas,
    Style,
    axes_or_new,
    finish,
    new_figure,
    readable_log_ticks,
)

# The heights in inches of the gains, the phase, the map, and a row of small plots.
_GAIN_HEIGHT, _PHASE_HEIGHT, _MAP_HEIGHT, _ROW_HEIGHT = 3.4, 1.9, 3.8, 1.45
# More small plots than these, in all or side by side, would be too small to read.
_MAX_PLOTS, _MAX_COLUMNS = 16, 4
# A map with more rows or columns has no room for numbers and names.
_MAX_LABELLED = 10
# About this many small letters fit across a figure.
_LETTERS = 88
# An axis of gain reaches this many dB below the plant's peak and below the median of
# each curve, if a curve falls that far. Only notches are cut off then.
_BELOW_PEAK, _BELOW_MEDIAN = 70, 20
_BAND: Style = dict(color=MODEL, alpha=0.25, lw=0)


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
    error_bars: ErrorBars | None = None,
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
        error_bars: Those of this model, from a `Result` or an `Experiment`. Their 90%
            bands are drawn about the gain and the phase of each channel that is shown
            alone, and about the frequency of each pole.
    """
    comparison = compare(
        plant,
        model,
        points,
        objective=objective,
        delay=delay,
        frequencies=frequencies,
        hertz=hertz,
        error_bars=error_bars,
    )
    if ax is None and phase_ax is None:
        return draw_bode(new_figure(bode_height(comparison)), comparison, points)
    return _draw_gain_and_phase(axes_or_new(ax), phase_ax, comparison, points)


def bode_height(comparison: Comparison) -> float:
    """The inches that `draw_bode` needs."""
    single = comparison.full[0].size == 1
    return _GAIN_HEIGHT + (_PHASE_HEIGHT if single else _channels_height(comparison))


def draw_bode(canvas: Canvas, comparison: Comparison, points: Points | None) -> Axes:
    """Fill a figure with all panels, and return the axes of the gains."""
    heights = _GAIN_HEIGHT, bode_height(comparison) - _GAIN_HEIGHT
    if comparison.full[0].size == 1:
        ax, phase_ax = canvas.subplots(2, sharex=True, height_ratios=heights)
        return _draw_gain_and_phase(ax, phase_ax, comparison, points)
    cells = canvas.add_gridspec(2, height_ratios=heights, hspace=0.05)
    ax = _draw_gain_and_phase(canvas.add_subplot(cells[0]), None, comparison, points)
    _draw_channels(canvas, cells[1], comparison)
    return ax


def _summary(comparison: Comparison) -> tuple[tuple[slice | int, ...], str]:
    """The index of the channels that the top panel shows, and the label of its axis."""
    model, everything = comparison.model, (slice(None),)
    if model.inputs == model.outputs == 1:
        if model.input_names and model.output_names:
            return everything, f"gain (dB)\n{comparison.channel(0, 0)}"
        return everything, "gain (dB)"
    if not comparison.is_scattering:
        return everything, "largest singular value (dB)"
    # The singular values of a circuit with little loss are all near 1.
    errors = np.abs(comparison.full - comparison.reduced).max(axis=0)
    row, column = map(int, np.unravel_index(errors.argmax(), errors.shape))
    name = comparison.channel(row, column)
    return (*everything, row, column), f"gain (dB)\n{name}: largest absolute error"


def _draw_gain_and_phase(
    ax: Axes, phase_ax: Axes | None, comparison: Comparison, points: Points | None
) -> Axes:
    index, ylabel = _summary(comparison)
    x, drawn = comparison.grid / comparison.unit, []
    for response, style in comparison.curves():
        drawn.append(decibels(response[index]))
        ax.plot(x, drawn[-1], **style)
    weighted = None
    if comparison.measure is not None:
        shade_bands(ax, comparison.measure, comparison.grid, comparison.unit)
        errors = comparison.full - comparison.reduced
        weighted = decibels(weighted_error(comparison.measure, comparison.grid, errors))
        if not np.allclose(weighted, drawn[-1]):
            ax.plot(x, weighted, color=WEIGHTED, lw=1.3, label="weighted error")
    if comparison.full[0].size == 1:
        _shade_gain(ax, comparison, 0, 0)
    _mark_poles(ax, comparison)
    xlabel = comparison.frequency_axis(ax)
    _limit_gains(ax, drawn[0], drawn[1], drawn[2], weighted)
    draw_points(
        ax, points, comparison.model, comparison.grid, drawn[0], comparison.unit
    )
    if phase_ax is not None:
        _draw_phase(phase_ax, comparison)
    return finish(ax, xlabel if phase_ax is None else "", ylabel)


def _shade_gain(ax: Axes, comparison: Comparison, output: int, input_: int) -> None:
    if comparison.bands is None:
        return
    low, high = (edge[:, output, input_] for edge in comparison.bands.gain)
    # A band that reaches a gain of zero ends below the axis.
    edges = decibels(np.maximum(low, 1e-6 * high)), decibels(high)
    label = f"{BAND_LEVEL:.0%} band"
    ax.fill_between(comparison.grid / comparison.unit, *edges, label=label, **_BAND)


def _mark_poles(ax: Axes, comparison: Comparison) -> None:
    """A bar along the foot of the axes, over the band on each pole's frequency."""
    if comparison.bands is None:
        return
    low, high = comparison.bands.poles
    poles, spread = (low + high) / 2, (high - low) / 2
    sizes = np.abs(poles)
    widths = np.hypot(poles.real * spread.real, poles.imag * spread.imag) / sizes
    shown = poles.imag >= 0
    ax.errorbar(
        sizes[shown] / comparison.unit,
        np.full(shown.sum(), 0.03),
        xerr=widths[shown] / comparison.unit,
        transform=ax.get_xaxis_transform(),
        label=f"poles, {BAND_LEVEL:.0%} band",
        color=MODEL,
        ls="none",
        capsize=3,
        lw=1,
    )


def _draw_phase(ax: Axes, comparison: Comparison) -> None:
    """Draw both phases unwrapped, and within 180° of each other at the plant's peak."""
    curves, peak = comparison.curves()[:2], np.argmax(np.abs(comparison.full[:, 0, 0]))
    phases = [np.degrees(np.unwrap(np.angle(values[:, 0, 0]))) for values, _ in curves]
    phases[1] += 360 * np.round((phases[0][peak] - phases[1][peak]) / 360)
    for phase, (_, style) in zip(phases, curves, strict=True):
        ax.plot(comparison.grid / comparison.unit, phase, **style)
    if comparison.bands is not None:
        low, high = comparison.bands.phase
        width = np.degrees(high - low)[:, 0, 0] / 2
        edges = phases[1] - width, phases[1] + width
        ax.fill_between(comparison.grid / comparison.unit, *edges, **_BAND)
    if comparison.measure is not None:
        shade_bands(ax, comparison.measure, comparison.grid, comparison.unit)
    finite = np.nan_to_num(phases)
    # Ticks are 90°, 180°, 360°, ... apart, so that the phase spans at most 4.5 steps.
    step = 90 * 2 ** np.ceil(np.log2(max(np.ptp(finite) / (4.5 * 90), 1)))
    # The axis is wide enough for two ticks.
    first = step * np.round(finite.min() / step)
    second = max(step * np.round(finite.max() / step), first + step)
    low, high = min(first, finite.min()), max(second, finite.max())
    ax.yaxis.set_major_locator(MultipleLocator(step))
    ax.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))
    ax.set(xlabel=comparison.frequency_axis(ax), ylabel="phase (degrees)")
    ax.grid(alpha=0.25)


def _limit_gains(
    ax: Axes,
    plant: np.ndarray,
    model: np.ndarray,
    error: np.ndarray,
    weighted: np.ndarray | None = None,
) -> None:
    """Limit an axis in dB, so that the notches of the error do not flatten the rest."""
    curves = [x[np.isfinite(x)] for x in (plant, error, weighted) if x is not None]
    if not (curves := [x for x in curves if len(x)]):
        return
    everything = np.concatenate([*curves, model[np.isfinite(model)]])
    # At least half of each curve is shown, and all of the plant's but its notches.
    floor = min(
        curves[0].max() - _BELOW_PEAK, *(np.median(x) - _BELOW_MEDIAN for x in curves)
    )
    floor = min(floor, np.quantile(curves[0], 0.02))
    low, high = max(everything.min(), floor), everything.max()
    margin = 0.05 * (high - low) + 1
    ax.set_ylim(low - margin, high + margin)


def _layout(comparison: Comparison) -> tuple[int, int] | None:
    """The rows and columns of small plots, or None if only a map has room.

    If they fit, there is a row for each output and a column for each input.
    """
    outputs, inputs = comparison.full.shape[1:]
    if outputs * inputs > _MAX_PLOTS:
        return None
    if max(outputs, inputs) <= _MAX_COLUMNS:
        return outputs, inputs
    rows = -(-outputs * inputs // _MAX_COLUMNS)
    return rows, -(-outputs * inputs // rows)


def _channels_height(comparison: Comparison) -> float:
    """The inches that `_draw_channels` needs."""
    layout = _layout(comparison)
    return _MAP_HEIGHT if layout is None else 0.6 + _ROW_HEIGHT * layout[0]


def _draw_channels(canvas: Canvas, cell: SubplotSpec, comparison: Comparison) -> None:
    """Fill a part of a figure with the small plots or the map."""
    if (layout := _layout(comparison)) is None:
        return _draw_map(canvas.add_subplot(cell), comparison)
    channels, first = list(np.ndindex(comparison.full.shape[1:])), None
    cells, columns = cell.subgridspec(*layout), layout[1]
    for place, channel in enumerate(channels):
        ax = canvas.add_subplot(cells[place], sharex=first)
        first = first or ax
        xlabel = _draw_channel(ax, comparison, *channel)
        lowest = place + columns >= len(channels)
        ax.tick_params(labelsize="small", labelbottom=lowest)
        ax.set_xlabel(xlabel if lowest else "", size="small")
        ax.set_ylabel("" if place % columns else "gain (dB)", size="small")
        title = comparison.channel(*channel)
        if len(title) > _LETTERS // columns:
            title = title.replace(" → ", "\n→ ")
        ax.set_title(title, fontsize="small", parse_math=False, pad=3)


def _draw_channel(ax: Axes, comparison: Comparison, output: int, input_: int) -> str:
    """Draw one small plot, and return the label of its frequencies."""
    drawn = []
    for response, style in comparison.curves():
        drawn.append(decibels(response[:, output, input_]))
        ax.plot(
            comparison.grid / comparison.unit,
            drawn[-1],
            **style | {"lw": 0.7 * style["lw"]},
        )
    if comparison.measure is not None:
        shade_bands(ax, comparison.measure, comparison.grid, comparison.unit)
    _shade_gain(ax, comparison, output, input_)
    _limit_gains(ax, *drawn)
    ax.yaxis.set_major_locator(MaxNLocator(4, steps=(1, 2, 4, 5, 10)))
    ax.grid(alpha=0.25)
    return comparison.frequency_axis(ax, small=True)


def _draw_map(ax: Axes, comparison: Comparison) -> None:
    """Draw each channel's largest error over its peak gain, within the focus."""
    counted = np.ones(len(comparison.grid), bool)
    if (
        comparison.measure is not None
        and in_bands(comparison.measure, comparison.grid).any()
    ):
        counted = in_bands(comparison.measure, comparison.grid)
    peaks, misses = (
        np.abs(x[counted]).max(axis=0)
        for x in (comparison.full, comparison.full - comparison.reduced)
    )
    errors = misses / np.where(peaks > 0, peaks, np.nan)
    positive = errors[errors > 0]
    top = positive.max() if len(positive) else 1.0
    norm = LogNorm(np.min(positive, initial=top / 10), top)
    outputs, inputs = errors.shape
    extent = 0.5, inputs + 0.5, outputs + 0.5, 0.5
    image = ax.imshow(errors, cmap="Oranges", norm=norm, aspect="auto", extent=extent)
    readable_log_ticks(ax.figure.colorbar(image, ax=ax).ax, "y")
    named = comparison.samples or comparison.model
    for axis, count, names in (
        (ax.xaxis, inputs, named.input_names),
        (ax.yaxis, outputs, named.output_names),
    ):
        if count > _MAX_LABELLED:
            axis.set_major_locator(MaxNLocator(integer=True))
        else:
            labels = names or [str(k + 1) for k in range(count)]
            slanted = (
                axis is ax.xaxis and count * max(map(len, labels)) > _LETTERS * 2 // 3
            )
            turn: Style = dict(rotation=30, ha="right") if slanted else {}
            axis.set_ticks(1 + np.arange(count), labels, parse_math=False, **turn)
    if max(outputs, inputs) <= _MAX_LABELLED:
        for (row, column), error in np.ndenumerate(errors):
            text = "–" if np.isnan(error) else f"{error:.2g}"
            colour = "white" if error > 0 and norm(error) > 0.6 else "black"
            place = column + 1, row + 1
            ax.text(*place, text, c=colour, size="small", ha="center", va="center")
    where = "" if counted.all() else ", in the focus"
    title = f"each channel's largest error over its own peak gain{where}"
    ax.set_title(title, fontsize="medium")
    ax.set(xlabel="input", ylabel="output")
