"""What all figures share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

PLANT, MODEL, ERROR = "#3b4a5a", "#e4572e", "#8f9aa6"
DIRECT, SWAPPED = "#e0a100", "#1b9e77"
WEIGHTED = "#2a6fdb"
# Keywords of `Axes.plot`, whose values are of any type.
Style = dict[str, Any]


def axes_or_new(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    return ax or plt.subplots(figsize=(7.5, 4.2), layout="constrained")[1]


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Add a legend, and labels in plain text, since they may hold channel names."""
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.grid(alpha=0.25)
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=5,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1.2,
    )
    return ax
