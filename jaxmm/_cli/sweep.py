"""`jaxmm sweep`."""

import argparse
import functools
import time
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

import jaxmm

from .._core.errors import InputError, ReductionError
from .._core.statespace import with_metadata
from .._io.sweep_table import SweepTable, fingerprint
from .._methods.method import bind
from .._objectives.choice import as_objective, bind_objective
from .._search.result import Progress
from .._search.sweep.by_projection import Scorer, one_set, scorer_of
from .._search.sweep.sweep import best_sets, score_sets
from .._search.threads import searching
from .distributed import gather_rows, is_common, is_leader, join_job, own_rows
from .methods import describe_experiments, experiment_options, load_plant
from .objectives import in_words, objective_for
from .outputs import check_outputs, write_outputs
from .runtime import Loaded, start_jax
from .sets import Sets, requested_sets
from .terminal import counted, introduce, progress_bar, report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Sets between two writes of the table. A resumed sweep starts at a whole block, so that
# it computes exactly what an unbroken one does.
_BLOCK = 32768
_BEST_SHOWN = 5
# Drawing this many sets costs little more than drawing one.
_NEAR = 256


class _Best(NamedTuple):
    """What --save writes."""

    model: "jaxmm.StateSpace"
    points: "jaxmm.Points"


def _further_settings(arguments: argparse.Namespace) -> list[tuple[str, object]]:
    """Options that enter a fingerprint only if given, so that old tables resume."""
    settings = experiment_options(arguments)
    if arguments.method == "two-sided":
        settings["method"] = arguments.method
    if arguments.guided:
        settings["guided"] = True
    if arguments.noise is not None:
        settings["seed"] = arguments.seed
    names = "focus", "input_weight", "output_weight", "relative", "equalize"
    settings |= {name: value for name in names if (value := getattr(arguments, name))}
    if arguments.norm != "h2":
        settings["norm"] = arguments.norm
    # The job's fingerprint holds a weight's matrices, wherever its file lies.
    settings |= {name: True for name in settings if name.endswith("_weight")}
    return sorted(settings.items())


def _job(
    plant: Loaded, sets: Sets, objective: object, arguments: argparse.Namespace
) -> str:
    data = jax.tree.leaves(plant.runs if isinstance(plant, jaxmm.Record) else plant)
    if isinstance(plant, jaxmm.FrequencyResponse):
        data = [plant.frequencies, plant.values]
    elif isinstance(plant, jaxmm.BlackBox):
        data = jax.tree.leaves(bind(plant).reference.stable)
    elif isinstance(plant, jaxmm.StateSpace):
        data = jax.tree.leaves((plant.A, plant.B, plant.C, plant.D, plant.E))
    elif isinstance(plant, jaxmm.Record) and plant.u0 is not None:
        data.append(plant.u0)
    data += jax.tree.leaves(objective)
    method = arguments.method == "experiment", arguments.discrete
    settings = plant.dt, *method, arguments.hold or "zero"
    digest = fingerprint(
        *data, *sets.identity, *settings, *_further_settings(arguments)
    )
    return digest if arguments.points is not None else "draw " + digest


def _picked(sets: Sets, indices: np.ndarray) -> "jaxmm.Points":
    """The sets with these indices, in this order, without holding the others."""
    unique, places = np.unique(indices, return_inverse=True)
    parts = []
    for near in np.split(unique, np.flatnonzero(np.diff(unique // _NEAR)) + 1):
        stretch, rows = sets.at(range(int(near[0]), int(near[-1]) + 1)), near - near[0]
        parts.append(jax.tree.map(lambda x, rows=rows: np.asarray(x)[rows], stretch))
    return jax.tree.map(lambda *rows: np.concatenate(rows)[places], *parts)


def _resume(
    scorer: Scorer, sets: Sets, table: SweepTable, arguments: argparse.Namespace
) -> tuple[np.ndarray, np.ndarray]:
    def confirm(errors: np.ndarray) -> bool:
        """Whether the best sets on file get the same errors again, up to rounding."""
        if len(errors) > sets.total:
            return False
        best = np.argsort(errors)[:32]
        again = score_sets(scorer, _picked(sets, best), local=True).error
        return np.allclose(again, errors[best], 1e-5, 1e-11)

    drawn = arguments.points is None
    by_points = drawn and not _further_settings(arguments)
    return table.resume(_BLOCK, confirm if drawn else None, by_points)


def _score(
    scorer: Scorer,
    sets: Sets,
    table: SweepTable | None,
    on_file: tuple[np.ndarray, np.ndarray],
    progress: Progress,
) -> tuple[np.ndarray, np.ndarray]:
    """The error and status of every set. Each process scores a part of each block."""
    parts, resumed = [on_file], len(on_file[0])
    # This also has all read the table before the leader writes to it.
    if not is_common(resumed):
        raise InputError(
            "The processes see different tables. Put --table on a shared file system."
        )
    for start in range(resumed, sets.total, _BLOCK):
        block = range(start, min(start + _BLOCK, sets.total))
        scores = np.zeros((0, 2))

        def show(done: int, total: int, block: range = block) -> None:
            progress(block.start + done * len(block) // total, sets.total)

        if own := own_rows(block):
            error, status, _ = score_sets(scorer, sets.at(own), show, local=True)
            scores = np.column_stack([error, status])
        errors, statuses = gather_rows(scores, block).T
        parts.append((errors.copy(), statuses.astype(np.int8)))
        if table and is_leader():
            table.append(*parts[-1])
    errors, statuses = map(np.concatenate, zip(*parts, strict=True))
    return errors, statuses


def run(arguments: argparse.Namespace) -> None:
    """Score many sets on the plant in a file, and report on the best."""
    started = time.perf_counter()
    start_jax()
    join_job(arguments)
    check_outputs(arguments)
    with progress_bar("sweeping") as progress:
        plant, method = load_plant(arguments)
        objective = objective_for(arguments, plant)
        # One scorer for all blocks, so that the plant is read and factored once.
        with searching(plant, method) as bound:
            sets, reference = requested_sets(arguments, bound), bound.reference
            error_of = bind_objective(as_objective(objective), reference)
            scorer = scorer_of(bound, error_of, one_set(sets.at(range(1))))
            table, on_file = None, (np.zeros(0), np.zeros(0, np.int8))
            if arguments.table is not None:
                table = SweepTable(
                    arguments.table, _job(plant, sets, objective, arguments)
                )
                on_file = _resume(scorer, sets, table, arguments)
            errors, statuses = _score(scorer, sets, table, on_file, progress)
    best = best_sets(errors, _BEST_SHOWN)
    counts = {str(s): int(np.sum(statuses == s)) for s in jaxmm.Status if s in statuses}
    outcome = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    if not best:
        raise ReductionError(
            f"No set gives a stable model ({outcome}). Try more sets, --guided, "
            "another --band or a lower order, or let `jaxmm reduce` choose the points."
        )
    if not is_leader():
        return
    points, resumed = sets.at(range(best[0], best[0] + 1))[0], len(on_file[0])
    taken, first = introduce(plant)
    times, experiments = describe_experiments(bound, arguments.noise)
    seconds = time.perf_counter() - started
    name = error_of.name
    facts = {
        "objective": name,
        "order": points.order,
        "error": float(errors[best[0]]),
        "stable": True,
        "status": str(jaxmm.Status.OK),
        "estimated": reference.estimated,
        "sets": len(errors),
        "counts": counts,
        "best": [{"set": index + 1, "error": float(errors[index])} for index in best],
        "resumed": resumed,
        "seconds": round(seconds, 3),
        "notes": tuple(dict.fromkeys(reference.notes + error_of.notes)),
    }
    least = ", then ".join(f"{errors[i]:.5g}" for i in best[:3])
    kind = " (estimates)" if reference.estimated else ""
    after = f", after {counted(resumed, 'set')} on file" if resumed else ""
    rows = [
        *first,
        *experiments,
        ("sets", f"{len(errors):,} of order {points.order}: {outcome}"),
        ("best", f"set {best[0] + 1}, stable"),
        ("error", f"{least}: {in_words(name, error_of.norm)}{kind}"),
        ("time", f"{seconds:.1f} s{after}"),
        *([("wrote", arguments.table)] if table else []),
    ]
    columns = errors, errors < np.inf, statuses
    whole = jaxmm.Sweep(*columns, estimated=reference.estimated, objective=name)  # pyright: ignore[reportArgumentType]
    found = None
    if arguments.save is not None:
        model = bound.scored_model(points)
        found = _Best(with_metadata(model, reference.metadata_for(model)), points)

    def draw() -> "Figure":
        from ..plot._reports import sweep_figure

        pick = functools.partial(_picked, sets)
        return sweep_figure(reference.stable, whole, pick, arguments.hertz)

    rows += write_outputs(arguments, found, draw)
    report(facts | taken | times, rows, arguments.json)
