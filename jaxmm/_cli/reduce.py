"""`jaxmm reduce`."""

import argparse
import dataclasses
import time

import numpy as np

import jaxmm

from .._core.errors import InputError
from .._methods.dispatch import source_of
from .._methods.two_sided import TwoSidedSource
from .._search.report import result_at
from .._search.result import channel_lines, has_band, percent
from .distributed import is_leader, join_job
from .methods import describe_experiments, load_plant
from .objectives import in_words, objective_for
from .outputs import check_outputs, write_result
from .runtime import Loaded, start_jax
from .terminal import Facts, Rows, describe, progress_bar, report

_OFF_AXIS = (
    "The two experiments need distinct points on the axis, so one recorded transient "
    "gave the moments at these instead."
)


def summarize(
    plant: Loaded, result: jaxmm.Result, seconds: float
) -> tuple[Facts, Rows]:
    """The facts of a result, and the rows that show them."""
    model, evidence = result.model, result.validation
    channels = result.channel_errors
    facts = {
        "order": model.order,
        "error": result.error,
        # Not from the poles: rounding may put a kept integrator left of the axis.
        "stable": result.status != jaxmm.Status.UNSTABLE_PART_KEPT,
        "status": str(result.status),
        "estimated": result.estimated,
        "objective": result.objective if evidence is None else "held-out error",
        "overall_error": result.overall_error,
        "peak_error": result.peak_error,
        "peak_bound": result.peak_bound,
        "optimality": result.optimality,
        "steady_state_error": result.steady_state_error,
        "channel_errors": None if channels is None else np.asarray(channels).tolist(),
        "dt": model.dt or 0.0,
        "curve": result.curve,
        "seconds": round(seconds, 3),
        "notes": result.notes,
    }
    kind = "an estimate from data" if result.estimated else "exact"
    rows = [
        ("plant", describe(plant)),
        ("model", f"order {model.order}, {'' if facts['stable'] else 'not '}stable"),
    ]
    if evidence is None:
        rows.append(
            ("error", f"{result.error:.5g} {in_words(result.objective)} ({kind})")
        )
        table = channel_lines(result)
        rows += [("" if k else "by channel", line) for k, line in enumerate(table)]
        if has_band(result):
            whole = "in the H2 norm, over all frequencies with no weight"
            rows.append(("overall", f"{result.overall_error:.4g} relative, {whole}"))
        if result.peak_error is not None:
            least = f"the Hankel lower bound is {result.peak_bound:.3g}"
            rows.append(
                ("peak error", f"{result.peak_error:.3g} of the peak gain; {least}")
            )
        if result.optimality is not None:
            rows.append(
                ("optimality", f"the H2 conditions hold to {result.optimality:.1e}")
            )
        if (steady := result.steady_state_error) is not None:
            rows.append(("steady state", f"the gain is off by {percent(steady)}"))
    else:
        facts["fit"] = evidence.fit.tolist()
        fits = ", ".join(f"{fit:.1f}%" for fit in evidence.fit)
        rows[1] = "model", f"{describe(model)}, stable"
        rows += [
            ("fit", f"{fits} on {evidence.held_out}, which it was not fitted to"),
            ("error", f"{result.error:.4g} relative, on those samples (an estimate)"),
        ]
    return facts, [*rows, ("time", f"{seconds:.1f} s")]


def run(arguments: argparse.Namespace) -> None:
    """Reduce the plant in a file, and report on the model."""
    started = time.perf_counter()
    start_jax()
    join_job(arguments)
    check_outputs(arguments)
    with progress_bar("reducing") as progress:
        plant, method = load_plant(arguments)
        objective = objective_for(arguments, plant)
        source = source_of(plant, method) if arguments.method == "two-sided" else None
        if arguments.points is not None:
            if arguments.match:
                raise InputError(
                    "--points fixes the model, so --match has nothing to choose. Put "
                    "the frequencies among the points, or give --order."
                )
            points = jaxmm.load_points(arguments.points)
            result = result_at(plant, points, method, objective)
            notes = source.reference.notes if source else ()
            if isinstance(source, TwoSidedSource) and not source.serves(points):
                source, notes = None, (_OFF_AXIS,)
            notes = tuple(dict.fromkeys(notes + result.notes))
            result = dataclasses.replace(result, notes=notes)
        else:
            names = "order", "tol", "seed", "on_axis", "match"
            options = {name: getattr(arguments, name) for name in names}
            options["objective"] = objective
            result = jaxmm.reduce(plant, method=method, progress=progress, **options)
    if not is_leader():
        return
    facts, rows = summarize(plant, result, time.perf_counter() - started)
    times, rows[1:1] = describe_experiments(source, arguments.noise)
    rows += write_result(arguments, plant, result, arguments.tol, objective)
    report(facts | times, rows, arguments.json)
