"""Figures of a search: errors by step, by order and by set."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._core.errors import InputError
from .._search.result import Result, error_name
from .._search.sweep.sweep import Sweep
from ._style import ERROR, MODEL, PLANT, axes_or_new, finish


def _error_label(estimated: bool, objective: str) -> str:
    label = error_name(objective) + (" (estimate)" if estimated else "")
    return "\n".join(textwrap.wrap(label, 32))


def _require_single(result: Result) -> None:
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
    return finish(ax, "step", _error_label(result.estimated, result.objective))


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
    kind = result.objective if result.validation is None else "held-out error"
    return finish(ax, "order (states)", _error_label(result.estimated, kind))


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
    return finish(ax, _error_label(table.estimated, table.objective), "sets")
