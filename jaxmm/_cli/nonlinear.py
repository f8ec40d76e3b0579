"""`jaxmm reduce --nonlinear`: fit a nonlinear model to a record or an FMU."""

import argparse
import time
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import jaxmm

from .._core.errors import InputError
from .arguments import flags_given
from .options import load_plant
from .outputs import check_outputs, write_outputs
from .runtime import start_jax
from .terminal import (
    Facts,
    Loaded,
    Rows,
    counted,
    describe_nonlinear,
    introduce,
    progress_bar,
    report,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The options that design the experiments on an FMU.
_DESIGN = "--input-range", "--band"
# All that --nonlinear obeys. Any other is refused, as is any that is added later.
_OBEYED = (
    *("--nonlinear", "--order", "--seed", "--save", "--plot", "--json"),
    *("--inputs", "--outputs", "--dt", "--u0", "--step-height", "--discrete"),
    *("--no-repair", "--run", "--timeout", "--rtol", *_DESIGN),
)


def refuse_options(arguments: argparse.Namespace) -> None:
    """Refuse the options of a nonlinear model, where a linear one is asked for."""
    if given := [flag for flag in flags_given(arguments) if flag in _DESIGN]:
        raise InputError(
            f"A linear model has no use for {' or '.join(given)}. Add --nonlinear, or "
            "leave that out; --focus says which band counts in a linear model."
        )


def _check_options(arguments: argparse.Namespace) -> None:
    """Refuse what cannot be obeyed, before the file is read or run."""
    given = flags_given(arguments)
    if unfit := [flag for flag in given if flag not in _OBEYED]:
        raise InputError(
            f"--nonlinear cannot obey {', '.join(unfit)}. Leave that out, or leave out "
            "--nonlinear for a linear model."
        )
    if arguments.order is None:
        raise InputError(
            "--nonlinear needs --order. Start from the order of a good linear model."
        )
    missing = [flag for flag in _DESIGN if flag not in given]
    if arguments.run and missing:
        raise InputError(
            "A nonlinear model holds for the inputs that it was fitted to. Say which "
            f"the FMU is to be run with: give {' and '.join(missing)}, as LOW,HIGH."
        )
    if not arguments.run and (design := [flag for flag in _DESIGN if flag in given]):
        raise InputError(
            f"Only the runs of an FMU follow {' and '.join(design)}. Add --run for an "
            "FMU, or leave that out for a record, whose inputs are what they are."
        )
    saved = arguments.save
    if saved is not None and Path(saved).suffix.lower() not in (".npz", ".mat"):
        raise InputError(
            f"--save {saved} cannot hold a nonlinear model. End the name with .npz or "
            ".mat."
        )


def _input_range(
    ranges: list[list[float]] | None, plant: Loaded
) -> tuple[np.ndarray, np.ndarray] | None:
    """The least and the greatest value of each input, from --input-range."""
    if ranges is None:
        return None
    if len(ranges) not in (1, plant.inputs):
        raise InputError(
            f"--input-range is given {len(ranges)} times, and the FMU has "
            f"{counted(plant.inputs, 'input')}. Give it once, or once for each input."
        )
    low, high = np.broadcast_to(ranges, (plant.inputs, 2)).T
    return low, high


def _summarize(result: "jaxmm.nonlinear.Result", seconds: float) -> tuple[Facts, Rows]:
    facts, rows = describe_nonlinear(result.model)
    facts |= {
        "error": result.error,
        "linear_error": result.linear_error,
        "fit": result.validation.fit.tolist(),
        "seconds": round(seconds, 3),
        "notes": result.notes,
    }
    error = f"{result.error:.4g} of the output's standard deviation, on held-out data"
    return facts, [
        *rows,
        ("error", error),
        ("linear model", f"{result.linear_error:.4g} on the same data"),
        ("time", f"{seconds:.1f} s"),
    ]


def run(arguments: argparse.Namespace) -> None:
    """Fit a nonlinear model to the plant in a file, and report on it."""
    started = time.perf_counter()
    _check_options(arguments)
    start_jax()
    check_outputs(arguments)
    with progress_bar("reducing") as progress:
        plant = load_plant(arguments)[0]
        if not isinstance(plant, jaxmm.Record | jaxmm.BlackBox):
            raise InputError(
                "--nonlinear is for a record or an FMU, and this file holds a linear "
                "system. Leave it out."
            )
        result = jaxmm.nonlinear.reduce(
            plant,
            arguments.order,
            input_range=_input_range(arguments.input_range, plant),
            band=arguments.band,
            seed=arguments.seed,
            progress=progress,
        )

    def draw() -> "Figure":
        from ..plot._reports import nonlinear_figure

        return nonlinear_figure(result.validation, result.linear_validation)

    facts, rows = _summarize(result, time.perf_counter() - started)
    taken, first = introduce(plant)
    rows = first + rows + write_outputs(arguments, result, draw)
    report(facts | taken, rows, arguments.json)
