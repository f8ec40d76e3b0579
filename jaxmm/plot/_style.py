"""What all figures share."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

PLANT, MODEL, ERROR, DIRECT, SWAPPED = (
    "#3b4a5a",
    "#e4572e",
    "#8f9aa6",
    "#e0a100",
    "#1b9e77",
)


def axes_or_new(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    return (
        plt.subplots(figsize=(7.5, 4.2), layout="constrained")[1] if ax is None else ax
    )


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Add the labels, which may hold channel names and so are plain text, and a
    legend."""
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
