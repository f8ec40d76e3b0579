"""`jaxmm demo`: design the paper's experiments for their noise, and run them."""

import argparse
import functools
import time
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

import jaxmm

from .._core.h2 import host_error
from .._core.noise import Noise
from .._methods.method import bind
from .._search.result import Progress
from .options import describe_experiments
from .outputs import check_outputs, write_outputs
from .reduce import summarize
from .runtime import start_jax
from .terminal import describe, progress_bar, report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ORDER = 8
# The times of the experiments, as `Experiment` takes them, and the signal-to-noise
# ratio of the sensor on the roof.
_TIMES, _NOISE = (300.0, 400.0, 0.1, 100), 30.0
# The sets that are swept, and the best of them from which a descent starts. Then its
# draws of the noise and its steps. All are few, so that the demo is short.
_SETS, _STARTS, _DRAWS, _STEPS = 1000, 2, 8, 100


class _Stages(NamedTuple):
    sets: "jaxmm.Points"
    table: "jaxmm.Sweep"
    designed: "jaxmm.Result"
    automatic: "jaxmm.Result"


def _stages(
    plant: "jaxmm.StateSpace", experiments: "jaxmm.Experiment", progress: Progress
) -> _Stages:
    """Choose points as if there were no noise, then move them for the noise."""
    reference = bind(plant, experiments).reference.stable
    sets = jaxmm.random_points(plant, _ORDER, _SETS, experiments, guided=True)
    table = jaxmm.sweep(reference, sets)
    progress(1, 4)
    designed = jaxmm.optimize(
        plant,
        sets[np.argsort(np.asarray(table.error))[:_STARTS]],
        experiments,
        steps=_STEPS,
        draws=_DRAWS,
    )
    progress(3, 4)
    return _Stages(sets, table, designed, jaxmm.reduce(reference, _ORDER))


def _draw(plant: "jaxmm.StateSpace", stages: _Stages, hertz: bool) -> "Figure":
    import matplotlib.pyplot as plt

    figure, axes = plt.subplot_mosaic(
        [["bode", "bode"], ["sweep", "descent"]],
        figsize=(9, 6.4),
        height_ratios=(3, 2),
        layout="constrained",
    )
    model, points, bars = (
        stages.designed.model,
        stages.designed.points,
        stages.designed.error_bars,
    )
    jaxmm.plot.bode(plant, model, points, hertz=hertz, ax=axes["bode"], error_bars=bars)
    jaxmm.plot.sweep_points(
        plant, stages.sets, stages.table, hertz=hertz, ax=axes["sweep"]
    )
    axes["descent"].axhline(stages.automatic.error, c="k", ls=":", label="reduce")
    jaxmm.plot.convergence(stages.designed, ax=axes["descent"])
    return figure


def run(arguments: argparse.Namespace) -> None:
    """Reduce a building from simulated data alone, and check that on its matrices."""
    started = time.perf_counter()
    start_jax()
    check_outputs(arguments)
    plant = jaxmm.examples.shear_building(storeys=60)
    sensor, key = Noise(output=_NOISE), jax.random.key(0)
    experiments = jaxmm.Experiment(*_TIMES, estimator="loewner", noise=sensor, key=key)
    with progress_bar("designing") as progress:
        stages = _stages(plant, experiments, progress)
    _, table, designed, automatic = stages
    bound, errors = bind(plant, experiments), np.asarray(table.error)
    exact, history = host_error(plant, designed.model), np.asarray(designed.history)
    facts, rows = summarize(plant, designed, time.perf_counter() - started)
    times, [(_, schedule)] = describe_experiments(bound, _NOISE)
    facts |= times | {
        "exact_error": exact,
        "sets": _SETS,
        "sweep_error": float(errors.min()),
        "start_error": float(history[0]),
        "descent_error": facts["repeats"]["median"],
        "reduce_error": automatic.error,
    }
    named = dict(rows)
    rows = [
        ("demo", "a shear building, reduced from its noisy inputs and outputs alone"),
        ("plant", describe(plant)),
        ("experiments", schedule),
        ("1 sweep", f"{errors.min():.3g} without noise, the best of {_SETS:,} sets"),
        (
            "2 design",
            f"from {history[0]:.3g} to {facts['descent_error']:.3g} under noise, in "
            f"{_STEPS} steps on the points and the amplitudes, {_DRAWS} draws at each",
        ),
        ("3 run", named["model"]),
        *((name, named[name]) for name in ("error", "a repeat")),
        ("check", f"{exact:.5g} against the building's own matrices"),
        ("reduce", f"{automatic.error:.3g} without noise, with points off the axis"),
        ("time", named["time"]),
    ]
    draw = functools.partial(_draw, plant, stages, arguments.hertz)
    rows += write_outputs(arguments, designed, draw)
    report(facts, rows, arguments.json)
