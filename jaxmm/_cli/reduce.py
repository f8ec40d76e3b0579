"""`jaxmm reduce`."""

import argparse
import dataclasses
import time
import warnings

import numpy as np

import jaxmm

from .._core.errors import InputError
from .._core.metadata import Kind, as_ports
from .._core.statespace import metadata_of, with_metadata
from .._methods.method import bind
from .._methods.two_sided import TwoExperiments
from .._search.assess import result_at
from .._search.result import channel_lines, has_band, percent
from .distributed import is_leader, join_job
from .methods import describe_experiments, load_plant
from .objectives import in_words, objective_for
from .outputs import check_outputs, write_result
from .runtime import Loaded, start_jax
from .terminal import (
    Facts,
    Rows,
    describe,
    describe_metadata,
    introduce,
    progress_bar,
    report,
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
        "objective": result.objective,
        "norm": result.norm,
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
        ("model", f"order {model.order}, {'' if facts['stable'] else 'not '}stable")
    ]
    metadata, more = describe_metadata(model)
    facts, rows = facts | metadata, rows + more
    if isinstance(plant, jaxmm.FrequencyResponse):
        facts, kind = facts | _of_samples(model), "over the samples"
    if evidence is None:
        words = in_words(result.objective, result.norm)
        rows.append(
            (
                "error",
                f"{result.error:.5g} {words} ({kind})",
            )
        )
        table = channel_lines(result)
        rows += [("" if k else "by channel", line) for k, line in enumerate(table)]
        if has_band(result):
            whole = f"in the {result.norm} norm, over all frequencies with no weight"
            rows.append(("overall", f"{result.overall_error:.4g} relative, {whole}"))
        if result.peak_error is not None:
            text = f"{result.peak_error:.3g} of the peak gain"
            if result.peak_bound is not None:
                text += f"; the Hankel lower bound is {result.peak_bound:.3g}"
            rows.append(("peak error", text))
        if result.optimality is not None:
            rows.append(
                ("optimality", f"the H2 conditions hold to {result.optimality:.1e}")
            )
        if (steady := result.steady_state_error) is not None:
            rows.append(("steady state", f"the gain is off by {percent(steady)}"))
    else:
        facts["fit"] = evidence.fit.tolist()
        fits = ", ".join(f"{fit:.1f}%" for fit in evidence.fit)
        rows[0] = "model", f"{describe(model)}, stable"
        rows += [
            ("fit", f"{fits} on {evidence.held_out}, which it was not fitted to"),
            ("error", f"{result.error:.4g} relative, on those samples (an estimate)"),
        ]
    return facts, [*rows, ("time", f"{seconds:.1f} s")]


def _check_kind(kind: "Kind | None", plant: Loaded) -> None:
    if isinstance(plant, jaxmm.BlackBox):
        as_ports(kind, None, len(plant.output_names or ()), plant.inputs)
    else:
        as_ports(kind, None, plant.outputs, plant.inputs)
    if kind is not None and getattr(plant, "kind", None) not in (None, kind):
        raise InputError(
            f"The file says that it holds no {kind} parameters. Leave --kind out."
        )


def _of_samples(model: "jaxmm.StateSpace") -> Facts:
    """Simple poles and their residues, as pairs of real and imaginary part."""
    try:
        parts = [
            np.stack([np.real(x), np.imag(x)], -1).tolist()
            for x in model.partial_fractions()
        ]
    except InputError:
        parts = [None, None]
    return {
        "poles": parts[0],
        "residues": parts[1],
        "feedthrough": np.asarray(model.D).tolist(),
    }


def run(arguments: argparse.Namespace) -> None:
    """Reduce the plant in a file, and report on the model."""
    started = time.perf_counter()
    start_jax()
    join_job(arguments)
    check_outputs(arguments)
    with progress_bar("reducing") as progress:
        plant, method = load_plant(arguments)
        objective = objective_for(arguments, plant)
        _check_kind(arguments.kind, plant)
        bound = bind(plant, method) if arguments.method == "two-sided" else None
        if arguments.points is not None:
            if (
                arguments.match
                or arguments.passive
                or arguments.reciprocal
                or arguments.delay
            ):
                raise InputError(
                    "--points fixes the model, so --match, --passive, --reciprocal and "
                    "--delay have nothing to choose. Give --order instead."
                )
            points = jaxmm.load_points(arguments.points)
            bound = bound or bind(plant, method)
            if isinstance(bound, TwoExperiments) and not bound.serves(points):
                bound = bound.substitute
            with warnings.catch_warnings():  # of a substitute, which the notes tell of
                warnings.filterwarnings("ignore", "The two experiments need")
                result = result_at(bound, points, objective)
        else:
            names = "order", "tol", "seed", "on_axis", "match", "reciprocal", "delay"
            options = {name: getattr(arguments, name) for name in names}
            options["objective"] = objective
            options["passive"] = arguments.passive and (arguments.kind or True)
            result = jaxmm.reduce(plant, method=method, progress=progress, **options)
    if not is_leader():
        return
    if arguments.kind is not None:
        metadata = metadata_of(result.model).updated(kind=arguments.kind)
        model = with_metadata(result.model, metadata)
        result = dataclasses.replace(result, model=model, kind=model.kind)
    facts, rows = summarize(plant, result, time.perf_counter() - started)
    facts["passive"] = arguments.passive
    taken, first = introduce(plant)
    times, experiments = describe_experiments(bound, arguments.noise)
    rows = first + experiments + rows
    rows += write_result(arguments, plant, result, arguments.tol, objective)
    report(facts | taken | times, rows, arguments.json)
