"""`jaxmm reduce`: find a small model of the plant in a file, and report on it."""

import argparse
import dataclasses
import functools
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
from .._search.result import (
    channel_lines,
    has_band,
    on_repeats,
    percent,
    repeat_figures,
)
from . import nonlinear
from .distributed import is_leader, join_job
from .info import describe_modes
from .options import describe_experiments, load_plant, objective_for
from .outputs import check_outputs, write_result
from .runtime import start_jax
from .terminal import (
    Facts,
    Loaded,
    Rows,
    confirmed,
    describe,
    describe_metadata,
    in_words,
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
        # The poles cannot tell, as rounding may put a kept integrator left of the axis.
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
    if result.repeats is not None:
        names = "median", "ninth_decile", "unstable"
        facts["repeats"] = dict(zip(names, repeat_figures(result.repeats), strict=True))
    metadata, metadata_rows = describe_metadata(metadata_of(model))
    facts |= metadata
    basis = "an estimate from data" if result.estimated else "exact"
    if isinstance(plant, jaxmm.FrequencyResponse):
        facts |= _partial_fractions(model)
        basis = "over the samples"
    if evidence is None:
        about = f"order {model.order}, {'stable' if facts['stable'] else 'not stable'}"
        errors = _error_rows(result, basis)
    else:
        facts["fit"] = evidence.fit.tolist()
        fits = ", ".join(f"{fit:.1f}%" for fit in evidence.fit)
        about = f"{describe(model)}, stable"
        errors = [
            ("fit", f"{fits} on {evidence.held_out}, which it was not fitted to"),
            (
                "error",
                f"{result.error:.4g} relative, there or in a replay (an estimate)",
            ),
        ]
    rows = [("model", about), *metadata_rows, *errors, ("time", f"{seconds:.1f} s")]
    return facts, rows


def _error_rows(result: jaxmm.Result, basis: str) -> Rows:
    """The errors over frequency. `basis` says what they rest on."""
    words = in_words(result.objective, result.norm)
    rows = [("error", f"{result.error:.5g} {words} ({basis})")]
    if result.repeats is not None:
        rows.append(("a repeat", on_repeats(result.repeats)))
    for number, line in enumerate(channel_lines(result)):
        rows.append(("by channel" if number == 0 else "", line))
    if has_band(result):
        whole = f"in the {result.norm} norm, over all frequencies with no weight"
        rows.append(("overall", f"{result.overall_error:.4g} relative, {whole}"))
    if result.peak_error is not None:
        text = f"{result.peak_error:.3g} of the peak gain"
        if result.peak_bound is not None:
            text += f"; the Hankel lower bound is {result.peak_bound:.3g}"
        rows.append(("peak error", text))
    if result.optimality is not None:
        text = f"the H2 conditions hold to {result.optimality:.1e}"
        rows.append(("optimality", text))
    if result.steady_state_error is not None:
        text = f"the gain is off by {percent(result.steady_state_error)}"
        rows.append(("steady state", text))
    return rows


def _check_kind(kind: "Kind | None", plant: Loaded) -> None:
    """Refuse a --kind that the plant's channels or its file rule out."""
    is_box = isinstance(plant, jaxmm.BlackBox)
    outputs = len(plant.output_names or ()) if is_box else plant.outputs
    as_ports(kind, impedance=None, outputs=outputs, inputs=plant.inputs)
    if kind is not None and getattr(plant, "kind", None) not in (None, kind):
        raise InputError(
            f"The file says that it holds no {kind} parameters. Leave --kind out."
        )


def _partial_fractions(model: "jaxmm.StateSpace") -> Facts:
    """Simple poles and their residues, as pairs of real and imaginary part."""
    try:
        poles, residues = (
            np.stack([np.real(x), np.imag(x)], axis=-1).tolist()
            for x in model.partial_fractions()
        )
    except InputError:
        poles = residues = None
    feedthrough = np.asarray(model.D).tolist()
    return {"poles": poles, "residues": residues, "feedthrough": feedthrough}


def _given_points(arguments: argparse.Namespace) -> "jaxmm.Points":
    """The points in --points, which leave nothing for other options to choose."""
    if arguments.match or arguments.passive or arguments.reciprocal or arguments.delay:
        raise InputError(
            "--points fixes the model, so --match, --passive, --reciprocal and "
            "--delay have nothing to choose. Give --order instead."
        )
    if arguments.max_gain is not None:
        raise InputError(
            "--points fixes the model, gain and all. Leave --max-gain out."
        )
    return jaxmm.load_points(arguments.points)


def run(arguments: argparse.Namespace) -> None:
    """Reduce the plant in a file, and report on the model."""
    if arguments.nonlinear:
        return nonlinear.run(arguments)
    nonlinear.refuse_options(arguments)
    started = time.perf_counter()
    start_jax()
    join_job(arguments)
    check_outputs(arguments)
    interrupted = False
    with progress_bar("reducing") as progress:
        plant, method = load_plant(arguments)
        objective = objective_for(arguments, plant)
        _check_kind(arguments.kind, plant)
        bound = bind(plant, method) if arguments.method == "two-sided" else None
        if arguments.points is not None:
            points = _given_points(arguments)
            bound = bound or bind(plant, method)
            if isinstance(bound, TwoExperiments) and not bound.serves(points):
                bound = bound.substitute
            with warnings.catch_warnings():
                # The notes already say that another method replaced the experiments.
                warnings.filterwarnings("ignore", "The two experiments need")
                result = result_at(bound, points, objective)
        else:
            try:
                result = jaxmm.reduce(
                    plant,
                    order=arguments.order,
                    tol=arguments.tol,
                    method=method,
                    objective=objective,
                    match=arguments.match,
                    passive=arguments.passive and (arguments.kind or True),
                    reciprocal=arguments.reciprocal,
                    delay=arguments.delay,
                    on_axis=arguments.on_axis,
                    seed=arguments.seed,
                    progress=progress,
                    max_gain=arguments.max_gain,
                )
            except KeyboardInterrupt as stop:
                if (best := getattr(stop, "result", None)) is None:
                    raise
                result, interrupted = best, True
    if not is_leader():
        return
    if arguments.kind is not None:
        metadata = metadata_of(result.model).updated(kind=arguments.kind)
        model = with_metadata(result.model, metadata)
        result = dataclasses.replace(result, model=model, kind=model.kind)
    facts, rows = summarize(plant, result, time.perf_counter() - started)
    facts["passive"] = arguments.passive and not interrupted
    taken, first = introduce(plant)
    times, experiments = describe_experiments(bound, arguments.noise)
    rows = first + experiments + rows
    write = functools.partial(
        write_result, arguments, plant, result, arguments.tol, objective
    )
    rows += [] if interrupted else write()
    table = ""
    if arguments.modes:
        facts["modes"], table = describe_modes(result.model)
    report(facts | taken | times, rows, arguments.json)
    if table and not arguments.json:
        print(f"\n{table}")
    if interrupted:
        paths = " and ".join(filter(None, (arguments.save, arguments.plot)))
        if paths and confirmed(f"Write this unfinished model to {paths}?"):
            write()
        raise KeyboardInterrupt
