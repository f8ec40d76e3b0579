"""Several channels: a small plot for each, or a map of their errors."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import MaxNLocator

from ._comparison import Comparison, decibels
from ._objective import in_bands, shade_bands
from ._style import Canvas, Style, readable_log_ticks

# More plots than these, in all or side by side, would be too small to read.
_MAX_PLOTS, _MAX_COLUMNS = 16, 4
# A map with more rows or columns has no room for numbers and names.
_MAX_LABELLED = 10
# The small letters that fit across a figure.
_LINE = 88


def limit_gains(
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
    floor = min(curves[0].max() - 70, *(np.median(x) - 20 for x in curves))
    floor = min(floor, np.quantile(curves[0], 0.02))
    low, high = max(everything.min(), floor), everything.max()
    margin = 0.05 * (high - low) + 1
    ax.set_ylim(low - margin, high + margin)


def _layout(both: Comparison) -> tuple[int, int] | None:
    """Rows and columns of plots: outputs and inputs, if those fit. None for a map."""
    outputs, inputs = both.full.shape[1:]
    if outputs * inputs > _MAX_PLOTS:
        return None
    if max(outputs, inputs) <= _MAX_COLUMNS:
        return outputs, inputs
    rows = -(-outputs * inputs // _MAX_COLUMNS)
    return rows, -(-outputs * inputs // rows)


def channels_height(both: Comparison) -> float:
    """The inches that `draw_channels` needs."""
    layout = _layout(both)
    return 3.8 if layout is None else 0.6 + 1.45 * layout[0]


def draw_channels(canvas: Canvas, cell: SubplotSpec, both: Comparison) -> None:
    """Fill a part of a figure with the small plots or the map."""
    if (layout := _layout(both)) is None:
        return _draw_map(canvas.add_subplot(cell), both)
    channels, first = list(np.ndindex(both.full.shape[1:])), None
    cells, columns = cell.subgridspec(*layout), layout[1]
    for place, channel in enumerate(channels):
        ax = canvas.add_subplot(cells[place], sharex=first)
        xlabel, first = _draw_channel(ax, both, *channel), first or ax
        lowest = place + columns >= len(channels)
        ax.tick_params(labelsize="small", labelbottom=lowest)
        ax.set_xlabel(xlabel if lowest else "", size="small")
        ax.set_ylabel("" if place % columns else "gain (dB)", size="small")
        title = both.channel(*channel)
        if len(title) > _LINE // columns:
            title = title.replace(" → ", "\n→ ")
        ax.set_title(title, fontsize="small", parse_math=False, pad=3)


def _draw_channel(ax: Axes, both: Comparison, output: int, input_: int) -> str:
    """Draw one small plot, and return the label of its frequencies."""
    drawn = []
    for response, style in both.curves():
        drawn.append(decibels(response[:, output, input_]))
        ax.plot(both.grid / both.unit, drawn[-1], **style | {"lw": 0.7 * style["lw"]})
    if both.measure is not None:
        shade_bands(ax, both.measure, both.grid, both.unit)
    limit_gains(ax, *drawn)
    ax.yaxis.set_major_locator(MaxNLocator(4, steps=(1, 2, 4, 5, 10)))
    ax.grid(alpha=0.25)
    return both.frequency_axis(ax, small=True)


def _draw_map(ax: Axes, both: Comparison) -> None:
    """Each channel's largest error over its peak gain, where the objective looks."""
    counted = np.ones(len(both.grid), bool)
    if both.measure is not None and in_bands(both.measure, both.grid).any():
        counted = in_bands(both.measure, both.grid)
    peaks, misses = (
        np.abs(x[counted]).max(axis=0) for x in (both.full, both.full - both.reduced)
    )
    errors = misses / np.where(peaks > 0, peaks, np.nan)
    positive = errors[errors > 0]
    top = positive.max() if len(positive) else 1.0
    norm = LogNorm(np.min(positive, initial=top / 10), top)
    outputs, inputs = errors.shape
    extent = 0.5, inputs + 0.5, outputs + 0.5, 0.5
    image = ax.imshow(errors, "Oranges", norm, aspect="auto", extent=extent)
    readable_log_ticks(ax.figure.colorbar(image, ax=ax).ax, "y")
    named = both.samples or both.model
    for axis, count, names in (
        (ax.xaxis, inputs, named.input_names),
        (ax.yaxis, outputs, named.output_names),
    ):
        if count > _MAX_LABELLED:
            axis.set_major_locator(MaxNLocator(integer=True))
        else:
            labels = names or [str(k + 1) for k in range(count)]
            slanted = (
                axis is ax.xaxis and count * max(map(len, labels)) > _LINE * 2 // 3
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
