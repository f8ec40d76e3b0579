"""The files that --save and --plot ask for: both are written, or neither."""

import argparse
import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING

import jaxmm

from .._core.errors import InputError
from .._io.files import atomic_write, check_writable
from .._io.overwriting import check_distinct
from .._io.save import HasModel, check_model_path
from .terminal import Loaded, Rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = ".png", ".pdf", ".svg", ".jpg", ".jpeg"
_DOTS_PER_INCH = 130


def check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse a path before any long work is done for it."""
    if arguments.save is not None:
        check_model_path(arguments.save)
    picture = arguments.plot
    if picture is not None and check_writable(picture).suffix.lower() not in _PICTURES:
        raise InputError(
            f"{arguments.plot} names no picture format. End the name with .png, .pdf "
            "or .svg."
        )
    given = vars(arguments)
    inputs = "file", "outputs", "points", "input_weight", "output_weight"
    written = {f"--{name}": given.get(name) for name in ("save", "plot", "table")}
    check_distinct(written, map(given.get, inputs))


def write_outputs(
    arguments: argparse.Namespace,
    found: HasModel | None,
    draw: Callable[[], "Figure"],
) -> Rows:
    """Write what was found and the figure that `draw` gives, and return their rows."""
    with contextlib.ExitStack() as stack:
        if arguments.plot is not None:
            import matplotlib

            matplotlib.use("Agg")
            scratch = stack.enter_context(atomic_write(arguments.plot))
            draw().savefig(scratch, dpi=_DOTS_PER_INCH)
        if arguments.save is not None and found is not None:
            jaxmm.save(arguments.save, found)
    return [("wrote", path) for path in (arguments.save, arguments.plot) if path]


def write_result(
    arguments: argparse.Namespace,
    plant: Loaded,
    result: jaxmm.Result,
    tol: float | None = None,
    objective: "jaxmm.H2 | jaxmm.Peak | None" = None,
) -> Rows:
    """`write_outputs` for a result, with a figure of the evidence for it."""

    def draw() -> "Figure":
        from ..plot._reports import result_figure

        return result_figure(plant, result, tol, objective, hertz=arguments.hertz)

    return write_outputs(arguments, result, draw)
