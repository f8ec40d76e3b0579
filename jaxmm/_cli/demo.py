"""`jaxmm demo`."""

import argparse
import time

import jaxmm

from .outputs import check_outputs, write_result
from .reduce import summarize
from .runtime import start_jax
from .terminal import progress_bar, report

_ORDER = 16


def run(arguments: argparse.Namespace) -> None:
    """Reduce a building from its simulated response, and check that on its matrices."""
    started = time.perf_counter()
    start_jax()
    check_outputs(arguments)
    plant = jaxmm.examples.shear_building(storeys=60)
    with progress_bar("reducing") as progress:
        method = jaxmm.Experiment()
        result = jaxmm.reduce(plant, _ORDER, method=method, progress=progress)
        exact = float(jaxmm.h2_error(plant, result.model))
    facts, rows = summarize(plant, result, time.perf_counter() - started)
    rows.insert(0, ("demo", "a shear building, reduced from its step response alone"))
    rows.insert(4, ("check", f"{exact:.5g} against the building's own matrices"))
    rows += write_result(arguments, plant, result)
    report(facts | {"exact_error": exact}, rows, arguments.json)
