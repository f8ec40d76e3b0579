"""The colours, sizes, ticks and legends that all figures share."""

import re
import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import (
    Formatter,
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
)

from .._search.result import error_name

PLANT, MODEL, ERROR = "#3b4a5a", "#e4572e", "#8f9aa6"
DIRECT, SWAPPED = "#e0a100", "#1b9e77"
WEIGHTED = LINEAR = "#2a6fdb"
# The label of a plant that is drawn from a model fitted to its data.
ESTIMATE = "plant (estimate)"
# Keywords of `Axes.plot`, whose values are of any type.
Style = dict[str, Any]
Canvas = Figure | SubFigure


def new_figure(height: float) -> Figure:
    """An empty figure, `height` inches high."""
    return plt.figure(figsize=(8, height), layout="constrained")


def axes_or_new(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    return ax or new_figure(4.2).subplots()


def error_label(estimated: bool, objective: str) -> str:
    """The label of an axis of errors."""
    label = error_name(objective) + (" (estimate)" if estimated else "")
    return textwrap.fill(label, 24)


def ticks_in_full(ax: Axes) -> None:
    """Write each tick of the y axis in full: a common factor would hit the legend."""
    ax.yaxis.set_major_formatter(FuncFormatter(_in_full))


def _in_full(value: float, _: int | None) -> str:
    return Formatter.fix_minus(re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.8g}"))


def readable_log_ticks(ax: Axes, name: str) -> None:
    """Plain numbers on the logarithmic axis "x" or "y", if it spans few decades."""
    axis = ax.xaxis if name == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    if (decades := np.log10(high / low)) < 2.5 and low > 1e-5 and high < 1e6:
        steps = (
            LogLocator(subs=(1, 2, 5))
            if decades > 0.8
            else MaxNLocator(6, steps=(1, 2, 5, 10))
        )
        axis.set_major_locator(steps)
        axis.set_major_formatter(FuncFormatter(_in_full))
        axis.set_minor_formatter(NullFormatter())


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Add a legend, and labels in plain text, since they may hold channel names."""
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.grid(alpha=0.25)
    count = len(ax.get_legend_handles_labels()[0])
    # The legend stands above the axes, in as few rows as their width allows.
    for rows in range(1, count + 1):
        legend = ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=-(-count // rows),
            frameon=False,
            fontsize="small",
            borderaxespad=0,
            columnspacing=1.2,
            handletextpad=0.5,
        )
        if legend.get_window_extent().width <= 1.1 * ax.bbox.width:
            break
    return ax
