"""The figure of a parametric model's error over its box."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from .._core.checks import as_names
from .._core.errors import InputError
from ._style import (
    ERROR,
    MODEL,
    PLANT,
    error_label,
    finish,
    new_figure,
    readable_log_ticks,
)

if TYPE_CHECKING:
    from ..parametric import Result

# A range whose ends are this factor apart gets a logarithmic axis.
_LOGARITHMIC = 10


def error_over_box(
    result: "Result",
    names: Sequence[str] | None = None,
    *,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """The errors of a parametric model against each parameter, beside reducing afresh.

    Args:
        result: What `parametric.reduce` gave.
        names: A name for each parameter.
        axes: One for each parameter.
    """
    if not hasattr(result, "afresh_errors"):
        raise InputError(
            f"This is a {type(result).__name__}. Give the result of "
            "jaxmm.parametric.reduce, and not its model."
        )
    low, high = np.asarray(result.model.low), np.asarray(result.model.high)
    names = as_names(names, len(low), "parameters") or [
        f"p[{k}]" for k in range(len(low))
    ]
    if axes is None:
        figure = new_figure(2 + 1.8 * len(low))
        axes = list(figure.subplots(len(low), sharey=True, squeeze=False).flat)
    if len(axes) != len(low):
        raise InputError(
            f"There are {len(axes)} axes. Give one for each of {len(low)} parameters."
        )
    series = (
        (result.fitted_values, result.fitted_errors, ".", ERROR, "model, fitted"),
        (result.values, result.errors, "o", MODEL, "model, held out"),
        (result.values, result.afresh_errors, "_", PLANT, "reduced afresh"),
    )
    for index, (ax, name) in enumerate(zip(axes, names, strict=True)):
        for values, errors, marker, color, label in series:
            shown = np.maximum(errors, 1e-16)
            label = None if index else label
            ax.semilogy(values[:, index], shown, marker, color=color, label=label)
        if 0 < _LOGARITHMIC * low[index] <= high[index]:
            ax.set_xscale("log")
            readable_log_ticks(ax, "x")
        readable_log_ticks(ax, "y")
        finish(ax, name, error_label(result.estimated, "error"))
    return list(axes)
