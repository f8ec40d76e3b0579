"""The whole figures that the commands write for --plot."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from .._core.points import Points
from .._core.statespace import StateSpace
from .._objectives.choice import Objective
from .._plants.plant import Plant
from .._references.validation import Validation
from .._search.result import Result
from .._search.sweep.sweep import Sweep
from ._bode import bode_height, draw_bode
from ._comparison import compare
from ._progress import error_against_order
from ._style import Canvas, new_figure
from ._sweep import POINTS_HEIGHT, draw_selection, select, sweep_errors
from ._validation import OUTPUT_HEIGHT, draw_outputs

# A record's figure shows at most this many outputs, to fit on a page.
_MAX_OUTPUTS = 4
# The height in inches of the panel below the main ones.
_LAST_HEIGHT = 2.4


def _stacked(height: float) -> tuple[Figure, Canvas, Canvas]:
    figure = new_figure(height + _LAST_HEIGHT)
    parts = figure.subfigures(2, squeeze=False, height_ratios=(height, _LAST_HEIGHT))
    return figure, parts[0, 0], parts[1, 0]


def result_figure(
    plant: Plant,
    result: Result,
    tol: float | None,
    objective: Objective | None,
    hertz: bool,
) -> Figure:
    """The evidence for a result: in time for a record, and otherwise in frequency."""

    def canvas(height: float) -> tuple[Figure, Canvas]:
        if len(result.curve) <= 1:
            return (figure := new_figure(height)), figure
        figure, main, last = _stacked(height)
        error_against_order(result, tol, ax=last.subplots())
        return figure, main

    if (evidence := result.validation) is None:
        model, points = result.model, result.points
        comparison = compare(
            plant,
            model,
            points,
            objective=objective,
            delay=result.delay,
            frequencies=None,
            hertz=hertz,
            error_bars=result.error_bars,
        )
        figure, main = canvas(bode_height(comparison))
        draw_bode(main, comparison, points)
        return figure
    figure, main = canvas(_outputs_height(evidence))
    _draw_worst_outputs(main, evidence)
    return figure


def nonlinear_figure(evidence: Validation, linear: Validation) -> Figure:
    """The held-out outputs, with those of the linear and the nonlinear model."""
    figure = new_figure(_outputs_height(evidence))
    _draw_worst_outputs(figure, evidence, linear)
    return figure


def _outputs_height(evidence: Validation) -> float:
    return OUTPUT_HEIGHT * max(min(len(evidence.fit), _MAX_OUTPUTS), 1.5)


def _draw_worst_outputs(
    canvas: Canvas, evidence: Validation, linear: Validation | None = None
) -> None:
    worst = sorted(map(int, np.argsort(evidence.fit)[:_MAX_OUTPUTS]))
    draw_outputs(canvas, evidence, worst, linear)
    if len(worst) < len(evidence.fit):
        title = f"the {len(worst)} of {len(evidence.fit)} outputs with the worst fit"
        canvas.suptitle(title, fontsize="medium")


def sweep_figure(
    reference: StateSpace,
    table: Sweep,
    pick: Callable[[np.ndarray], Points],
    hertz: bool,
) -> Figure:
    """Where the good points lie, and all errors. `pick` gives a few sets by index."""
    figure, main, last = _stacked(POINTS_HEIGHT)
    chosen = select(np.asarray(table.error), pick)
    draw_selection(main, chosen, reference, table.estimated, hertz)
    sweep_errors(table, ax=last.subplots())
    return figure
