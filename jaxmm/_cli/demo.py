"""`jaxmm demo`: the toolkit's way from a plant's inputs and outputs to its model."""

import argparse
import functools
import time
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import jaxmm

from .._core.h2 import host_error
from .._methods.method import bind
from .._search.assess import result_at
from .._search.result import Progress
from .options import describe_experiments
from .outputs import check_outputs, write_outputs
from .reduce import summarize
from .runtime import start_jax
from .terminal import describe, progress_bar, report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ORDER = 16
# The sets that are swept, the best of them from which a descent starts, and its steps.
# They are few, so that the demo is short.
_SETS, _STARTS, _STEPS = 1000, 2, 200
_LEARNING_RATE = 5e-3


class _Stages(NamedTuple):
    sets: "jaxmm.Points"
    table: "jaxmm.Sweep"
    descended: "jaxmm.Result"
    final: "jaxmm.Result"
    automatic: "jaxmm.Result"


def _stages(
    plant: "jaxmm.StateSpace", experiments: "jaxmm.Experiment", progress: Progress
) -> _Stages:
    """Choose points on one recorded step response, then run `experiments` there."""
    import optax

    recorded = jaxmm.Experiment()
    sets = jaxmm.random_points(plant, _ORDER, _SETS, experiments, guided=True)
    table = jaxmm.sweep(plant, sets, recorded)
    progress(1, 4)
    descended = jaxmm.optimize(
        plant,
        sets[np.argsort(np.asarray(table.error))[:_STARTS]],
        recorded,
        optimizer=optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, _STEPS)),
        steps=_STEPS,
        on_axis=True,
    )
    progress(2, 4)
    final = result_at(bind(plant, experiments), descended.points)  # pyright: ignore[reportArgumentType]
    progress(3, 4)
    automatic = jaxmm.reduce(plant, _ORDER, method=recorded)
    return _Stages(sets, table, descended, final, automatic)


def _draw(plant: "jaxmm.StateSpace", stages: _Stages, hertz: bool) -> "Figure":
    import matplotlib.pyplot as plt

    figure, axes = plt.subplot_mosaic(
        [["bode", "bode"], ["sweep", "descent"]],
        figsize=(9, 6.4),
        height_ratios=(3, 2),
        layout="constrained",
    )
    model, points = stages.final.model, stages.final.points
    jaxmm.plot.bode(plant, model, points, hertz=hertz, ax=axes["bode"])
    jaxmm.plot.sweep_points(
        plant, stages.sets, stages.table, hertz=hertz, ax=axes["sweep"]
    )
    axes["descent"].axhline(stages.automatic.error, c="k", ls=":", label="reduce")
    jaxmm.plot.convergence(stages.descended, ax=axes["descent"])
    return figure


def run(arguments: argparse.Namespace) -> None:
    """Reduce a building from simulated data alone, and check that on its matrices."""
    started = time.perf_counter()
    start_jax()
    check_outputs(arguments)
    plant = jaxmm.examples.shear_building(storeys=60)
    solver = jaxmm.interconnections.ExactStep()
    experiments = jaxmm.Experiment(time="auto", solver=solver)
    with progress_bar("reducing") as progress:
        stages = _stages(plant, experiments, progress)
    _, table, descended, final, automatic = stages
    bound, errors = bind(plant, experiments), np.asarray(table.error)
    exact, stable = host_error(plant, final.model), int(np.isfinite(errors).sum())
    facts, rows = summarize(plant, final, time.perf_counter() - started)
    times, [(_, schedule)] = describe_experiments(bound)
    facts |= times | {
        "notes": bound.reference.notes,
        "exact_error": exact,
        "sets": _SETS,
        "sweep_error": float(errors.min()),
        "descent_error": descended.error,
        "reduce_error": automatic.error,
    }
    named = dict(rows)
    rows = [
        ("demo", "a shear building, reduced from its inputs and outputs alone"),
        ("plant", describe(plant)),
        (
            "1 sweep",
            f"{errors.min():.5g}, the best of {_SETS:,} sets ({stable} stable)",
        ),
        ("2 descent", f"{descended.error:.5g} after {_STEPS} steps of optax.adam"),
        ("3 diffrax", f"the paper's experiments at those points: {schedule}"),
        *((name, named[name]) for name in ("model", "error")),
        ("check", f"{exact:.5g} against the building's own matrices"),
        ("reduce", f"{automatic.error:.5g}, with points free to leave the axis"),
        ("time", named["time"]),
    ]
    draw = functools.partial(_draw, plant, stages, arguments.hertz)
    rows += write_outputs(arguments, final, draw)
    report(facts, rows, arguments.json)
