"""From the options to an objective."""

import argparse

import jaxmm

from .._core.errors import InputError
from .runtime import Loaded


def _weight(
    arguments: argparse.Namespace, side: str, plant: Loaded
) -> "jaxmm.StateSpace | None":
    if (path := getattr(arguments, f"{side}_weight")) is None:
        return None
    # As for the plant, --dt says that matrices are in discrete time.
    dt = arguments.dt if isinstance(plant, jaxmm.StateSpace) else None
    if not isinstance(weight := jaxmm.load(path, dt=dt), jaxmm.StateSpace):
        raise InputError(
            f"--{side}-weight names {path}, which holds samples. Give a file with the "
            "matrices A, B, C and D of the weight."
        )
    return weight


def objective_for(
    arguments: argparse.Namespace, plant: Loaded
) -> "jaxmm.H2 | jaxmm.Peak | None":
    """The objective that the options ask for, or None if they are all left out."""
    weights = _weight(arguments, "input", plant), _weight(arguments, "output", plant)
    options = arguments.focus, *weights, arguments.relative, arguments.equalize
    if arguments.norm == "peak":
        return jaxmm.Peak(*options)
    return jaxmm.H2(*options) if any(options) else None


def in_words(objective: str, norm: str) -> str:
    """What follows an error's value in a report, given those fields of `Result`."""
    rest = objective.removeprefix(f"{norm} error")
    return f"relative, in the {norm} norm{',' if rest else ''}{rest}"
