"""Figures of a search: errors by step and by order."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._core.errors import InputError
from .._search.result import Result
from ._style import (
    ERROR,
    MODEL,
    PLANT,
    axes_or_new,
    error_label,
    finish,
    readable_log_ticks,
)


def _require_single(result: Result) -> None:
    if not isinstance(result, Result):
        raise InputError(
            "This figure is of a linear search. Give the result of jaxmm.reduce or "
            "jaxmm.optimize."
        )
    if shape := np.shape(result.error):
        raise InputError(
            f"This is a batch of {'×'.join(map(str, shape))} results, and a figure "
            f"shows one. Pick it with result[{', '.join('0' * len(shape))}]."
        )


def convergence(result: Result, *, ax: Axes | None = None) -> Axes:
    """The error at each step of `optimize` or round of `reduce`, and the best yet."""
    _require_single(result)
    ax, history = axes_or_new(ax), np.asarray(result.history)
    steps, stable = np.arange(len(history)), np.isfinite(history)
    ax.semilogy(steps[stable], history[stable], ".", color=ERROR, label="each step")
    ax.semilogy(steps, np.minimum.accumulate(history), color=MODEL, label="best so far")
    if not stable.all():
        tops, on_edge = np.full(np.sum(~stable), 0.97), ax.get_xaxis_transform()
        ax.plot(
            steps[~stable], tops, "x", color=PLANT, transform=on_edge, label="unstable"
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    readable_log_ticks(ax, "y")
    return finish(ax, "step", error_label(result.estimated, result.objective))


def error_against_order(
    result: Result, tol: float | None = None, *, ax: Axes | None = None
) -> Axes:
    """The error at each order that `reduce` tried, with the choice and `tol` marked."""
    _require_single(result)
    ax, curve = axes_or_new(ax), result.curve
    orders, errors = list(curve), list(curve.values())
    ax.semilogy(orders, errors, ".-", color=PLANT, label="best model")
    chosen = f"chosen: order {result.model.order}"
    ax.semilogy([result.model.order], [result.error], "o", color=MODEL, label=chosen)
    if tol is not None:
        ax.axhline(tol, color=ERROR, ls="--", label=f"tolerance {tol:g}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    readable_log_ticks(ax, "y")
    return finish(ax, "order (states)", error_label(result.estimated, result.objective))
