"""A record's output beside a model's simulation of it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._core.errors import InputError
from .._references.validation import Validation
from ._style import (
    ERROR,
    LINEAR,
    MODEL,
    PLANT,
    Canvas,
    Style,
    axes_or_new,
    finish,
    new_figure,
    ticks_in_full,
)

# The height in inches of an output with its residual.
OUTPUT_HEIGHT = 3.1
# More samples than this would only slow a figure down.
_MAX_SAMPLES = 20_000
# A curve that crosses its mean more often than the first number fills the plot. It gets
# an enlarged detail with the second number of crossings.
_MAX_CROSSINGS, _DETAIL_CROSSINGS = 120, 16
# If half of the samples lie in this share of the time, the time axis is logarithmic.
_CROWDED = 0.05


def validation(
    evidence: Validation,
    output: int = 0,
    *,
    ax: Axes | None = None,
    residual_ax: Axes | None = None,
    linear: Validation | None = None,
) -> Axes:
    """One measured output against the model's simulation of it.

    A new figure also has the residual, measured less simulated, and an enlarged detail
    if the output oscillates too fast to follow.

    Args:
        evidence: From `jaxmm.validate`, or the `validation` of a result.
        output: The index of the output.
        ax: Where to draw the two signals, and nothing else.
        residual_ax: Where to draw the residual.
        linear: A linear model's validation on the same data, to draw beside that of a
            nonlinear one: the `linear_validation` of `jaxmm.nonlinear.reduce`.
    """
    if not (isinstance(evidence, Validation) and isinstance(linear, Validation | None)):
        raise InputError(
            "There is no validation to draw. Give result.validation, of a Record or of "
            "a nonlinear model, or what jaxmm.validate returns."
        )
    if not -len(evidence.fit) <= output < len(evidence.fit):
        raise InputError(
            f"There is no output {output}. Give an index from 0 to "
            f"{len(evidence.fit) - 1}."
        )
    if linear is not None and not np.array_equal(
        linear.measured, evidence.measured, equal_nan=True
    ):
        raise InputError(
            "linear is a validation on other data. Give the linear_validation of the "
            "same result."
        )
    output %= len(evidence.fit)
    if ax is None and residual_ax is None:
        return draw_outputs(new_figure(1.5 * OUTPUT_HEIGHT), evidence, [output], linear)
    return _draw_output(axes_or_new(ax), residual_ax, evidence, output, linear)


def draw_outputs(
    canvas: Canvas,
    evidence: Validation,
    outputs: Sequence[int],
    linear: Validation | None = None,
) -> Axes:
    """Fill a figure with these outputs, and return the axes of the first."""
    details = [_detail(evidence, output) for output in outputs]
    widths = (3, 1) if any(details) else (1,)
    cells = canvas.add_gridspec(
        2 * len(outputs),
        len(widths),
        height_ratios=(2.4, 1) * len(outputs),
        width_ratios=widths,
    )
    for row, (output, detail) in enumerate(zip(outputs, details, strict=True)):
        ax = canvas.add_subplot(cells[2 * row, 0])
        below = canvas.add_subplot(cells[2 * row + 1, 0], sharex=ax)
        ax.tick_params(labelbottom=False)
        _draw_output(ax, below, evidence, output, linear)
        if detail is not None:
            beside = canvas.add_subplot(cells[2 * row : 2 * row + 2, 1])
            _draw_signals(beside, evidence, output, linear, detail)
            beside.xaxis.set_major_locator(MaxNLocator(2))
            beside.set_title("detail", fontsize="small")
            beside.set_xlabel(below.get_xlabel())
            beside.grid(alpha=0.25)
    return canvas.axes[0]


def _detail(evidence: Validation, output: int) -> slice | None:
    """A few cycles around the largest excursion, if the whole has too many."""
    simulated = evidence.simulated[:, output]
    centred = np.nan_to_num(simulated - np.mean(simulated))
    crossings = np.flatnonzero(np.diff(centred > 0))
    if len(crossings) <= _MAX_CROSSINGS:
        return None
    peak = int(np.argmax(np.abs(centred)))
    first = max(np.searchsorted(crossings, peak) - _DETAIL_CROSSINGS // 2, 0)
    near = crossings[first : first + _DETAIL_CROSSINGS]
    # The detail stays within the experiment that holds the peak.
    edges = np.append(evidence.starts, len(centred))
    run = np.searchsorted(edges, peak, "right")
    start = max(min(near[0], peak), edges[run - 1])
    return slice(start, min(max(near[-1], peak) + 2, edges[run]))


def _line(
    evidence: Validation, values: np.ndarray, part: slice = slice(None)
) -> tuple[np.ndarray, np.ndarray]:
    """Times and values to draw, with a gap between experiments."""
    rows = np.arange(len(values))[part]
    if len(rows) > _MAX_SAMPLES:
        # The extremes of each stretch are enough to draw the envelope.
        groups = np.array_split(rows, _MAX_SAMPLES // 2)
        ranked = [g[np.argsort(values[g])] for g in groups]
        ends = [(g[0], g[np.isfinite(values[g]).sum() - 1]) for g in ranked]
        rows = np.unique(ends)
    gaps = np.flatnonzero(np.diff(np.searchsorted(evidence.starts, rows, "right"))) + 1
    times, values = (np.insert(x[rows], gaps, np.nan) for x in (evidence.times, values))
    return times, values


def _dots(values: np.ndarray) -> Style:
    """Markers on the samples between two gaps, which a line would not show."""
    gap = np.pad(np.isnan(values), 1, constant_values=True)
    alone = ~gap[1:-1] & gap[:-2] & gap[2:]
    return dict(marker=".", ms=2.5, markevery=alone) if alone.any() else {}


def _with_fit(name: str, fit: float) -> str:
    return name if np.isnan(fit) else f"{name}, fit {fit:.1f}%"


def _draw_signals(
    ax: Axes,
    evidence: Validation,
    output: int,
    linear: Validation | None,
    part: slice = slice(None),
) -> None:
    # If frequencies were held out, the model has seen a part of every sample.
    by_frequency = "frequencies" in (evidence.held_out or "")
    label = "measured"
    if evidence.held_out and not by_frequency:
        label += f", held out: {evidence.held_out}"
    times, values = _line(evidence, evidence.measured[:, output], part)
    ax.plot(times, values, color=PLANT, lw=1.2, label=label, **_dots(values))
    if linear is not None:
        line = _line(linear, linear.simulated[:, output], part)
        label = _with_fit("linear", linear.fit[output])
        ax.plot(*line, color=LINEAR, lw=0.8, label=label, zorder=1.9)
    name = "simulated" if linear is None else "nonlinear"
    label = _with_fit(name, evidence.fit[output])
    if by_frequency:
        label += " at the frequencies held out"
    line = _line(evidence, evidence.simulated[:, output], part)
    ax.plot(*line, color=MODEL, lw=1, ls="--", label=label)
    ticks_in_full(ax)


def _draw_residual(
    ax: Axes, evidence: Validation, output: int, color: str, label: str
) -> None:
    times, values = _line(evidence, (evidence.measured - evidence.simulated)[:, output])
    ax.plot(times, values, color=color, lw=0.8, label=label, **_dots(values))


def _draw_output(
    ax: Axes,
    residual_ax: Axes | None,
    evidence: Validation,
    output: int,
    linear: Validation | None,
) -> Axes:
    _draw_signals(ax, evidence, output, linear)
    xlabel = "time (samples)" if evidence.in_samples else "time (s)"
    if residual_ax is not None:
        if linear is None:
            _draw_residual(residual_ax, evidence, output, ERROR, "residual")
        else:
            _draw_residual(residual_ax, linear, output, LINEAR, "linear")
            _draw_residual(residual_ax, evidence, output, MODEL, "nonlinear")
        residual_ax.axhline(0, color=PLANT, lw=0.6)
        residual_ax.set(xlabel=xlabel, ylabel="residual")
        ticks_in_full(residual_ax)
        residual_ax.grid(alpha=0.25)
    if np.median(evidence.times) < _CROWDED * evidence.times[-1]:
        for each in filter(None, (ax, residual_ax)):
            each.set_xscale("log", nonpositive="mask")
    names = evidence.output_names
    name = names[output] if names else f"output {output + 1}"
    return finish(ax, xlabel if residual_ax is None else "", name)
