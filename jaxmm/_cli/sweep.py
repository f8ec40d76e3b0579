"""`jaxmm sweep`: score many sets of points, in blocks that a table can resume.

A process draws only the random sets that it is scoring, so they need not fit in memory.
"""

import argparse
import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

import jaxmm

from .._core import limits
from .._core.checks import as_count
from .._core.errors import InputError, ReductionError, warn
from .._core.points import as_batch
from .._core.statespace import with_metadata
from .._io.locking import locked
from .._io.sweep_table import SweepTable, fingerprint
from .._methods.bound import BoundMethod
from .._methods.method import bind
from .._objectives.choice import as_objective, bind_objective
from .._search.result import Progress
from .._search.sweep.by_projection import Scorer, one_set, scorer_of
from .._search.sweep.random_sets import as_order, sampler_of
from .._search.sweep.sweep import best_sets, score_sets
from .._search.threads import searching
from .distributed import gather_rows, is_common, is_leader, join_job, own_rows
from .options import describe_experiments, experiment_options, load_plant, objective_for
from .outputs import check_outputs, write_outputs
from .runtime import start_jax
from .terminal import (
    Loaded,
    counted,
    describe_metadata,
    in_words,
    introduce,
    progress_bar,
    report,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Sets between two writes of the table. A resumed sweep starts at a whole block, so that
# it computes exactly what an unbroken one does.
_BLOCK = 32768
# Every process keeps an error and a status for each set, and sorts them. For this many
# sets that takes about 10 GB.
_MAX_SETS = 400_000_000
# The JSON lists this many of the best sets, and the text gives this many errors.
_BEST_LISTED, _BEST_PRINTED = 5, 3
# Drawing this many consecutive sets costs little more than drawing one.
_STRETCH = 256
# A table of drawn sets is resumed if this many of its best get the same errors again,
# to within what rounding can change between releases and machines.
_RESCORED, _RESCORED_RTOL, _RESCORED_ATOL = 32, 1e-5, 1e-11
# This starts the fingerprint of the two experiments under noise. Raise its number
# whenever a seed comes to draw other noise. The first version had no mark.
_NOISE_VERSION = "noise 2 "


class _Sets(NamedTuple):
    """Numbered sets of points."""

    total: int
    at: Callable[[range], "jaxmm.Points"]  # the sets with these numbers
    identity: tuple[object, ...]  # what tells them from others, for a fingerprint


def _requested_sets(arguments: argparse.Namespace, method: BoundMethod) -> _Sets:
    """The sets in --points, or those that --order and --sets ask to draw."""
    if arguments.points is None:
        return _drawn(arguments, method)
    points = jaxmm.load_points(arguments.points)
    if arguments.sets is not None or arguments.band is not None or arguments.guided:
        raise InputError(
            "--sets, --band and --guided draw random sets. Leave them out, or --points."
        )
    if arguments.order not in (None, points.order):
        raise InputError(
            f"The sets in {arguments.points} have order {points.order}. Leave --order "
            "out."
        )
    batch = as_batch(points)
    identity = tuple(jax.tree.leaves(batch))
    return _Sets(
        len(batch.direct), lambda rows: batch[rows.start : rows.stop], identity
    )


def _drawn(arguments: argparse.Namespace, method: BoundMethod) -> _Sets:
    if arguments.order is None or arguments.sets is None:
        raise InputError(
            "The sets are not given. Give --order and --sets to draw them, or "
            "--points to read them from a file."
        )
    order, seed = as_order(arguments.order), as_count(arguments.seed, "seed", least=0)
    count = as_count(arguments.sets, "The number of sets")
    limits.check_limit(count, _MAX_SETS, "sets", "Sweep in several parts.")
    sample = sampler_of(method, order, arguments.band, arguments.guided)
    identity = order, count, seed, *(arguments.band or ())
    return _Sets(count, lambda rows: jaxmm.Points(*sample(seed, rows)), identity)  # pyright: ignore[reportArgumentType]


class _Best(NamedTuple):
    """What --save writes."""

    model: "jaxmm.StateSpace"
    points: "jaxmm.Points"


def _further_settings(arguments: argparse.Namespace) -> list[tuple[str, object]]:
    """The options that enter a fingerprint only if given, so that old tables resume."""
    settings = experiment_options(arguments)
    if arguments.method == "two-sided":
        settings["method"] = arguments.method
    if arguments.guided:
        settings["guided"] = True
    if arguments.noise is not None:
        settings["seed"] = arguments.seed
    names = (
        "focus",
        "input_weight",
        "output_weight",
        "relative",
        "equalize",
        "no_repair",
    )
    settings |= {name: value for name in names if (value := getattr(arguments, name))}
    if arguments.norm != "h2":
        settings["norm"] = arguments.norm
    # The job's fingerprint holds a weight's matrices, wherever its file lies.
    settings |= {name: True for name in settings if name.endswith("_weight")}
    return sorted(settings.items())


def _job_fingerprint(
    plant: Loaded, sets: _Sets, objective: object, arguments: argparse.Namespace
) -> str:
    """What a table must have been written for, if this sweep is to resume it."""
    data = jax.tree.leaves(plant.runs if isinstance(plant, jaxmm.Record) else plant)
    if isinstance(plant, jaxmm.FrequencyResponse):
        data = jax.tree.leaves([plant.frequencies, plant.values, plant.weights])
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


@contextlib.contextmanager
def _claiming(table: str | None) -> Iterator[None]:
    """Keep other sweeps from the table. The leader holds it for the whole job."""
    with contextlib.ExitStack() as stack:
        refusal = None
        if table is not None and is_leader():
            try:
                stack.enter_context(locked(table))
            except InputError as error:
                refusal = error
        # The others end with the leader, instead of waiting for it.
        if not is_common(int(refusal is not None)) or refusal is not None:
            raise refusal or InputError(
                f"Process 0 cannot have {table} to itself. Its message says why."
            )
        yield


def _table_for(job: str, arguments: argparse.Namespace) -> SweepTable:
    """The table in --table, for the job with this fingerprint."""
    if arguments.method == "two-sided" and arguments.noise is not None:
        return SweepTable(arguments.table, _NOISE_VERSION + job, former_job=job)
    return SweepTable(arguments.table, job)


def _picked(sets: _Sets, indices: np.ndarray) -> "jaxmm.Points":
    """The sets with these indices, in this order, without holding the others."""
    unique, places = np.unique(indices, return_inverse=True)
    parts = []
    for near in np.split(unique, np.flatnonzero(np.diff(unique // _STRETCH)) + 1):
        stretch, rows = sets.at(range(int(near[0]), int(near[-1]) + 1)), near - near[0]
        parts.append(jax.tree.map(lambda x, rows=rows: np.asarray(x)[rows], stretch))
    return jax.tree.map(lambda *rows: np.concatenate(rows)[places], *parts)


def _resume(
    scorer: Scorer, sets: _Sets, table: SweepTable, arguments: argparse.Namespace
) -> tuple[np.ndarray, np.ndarray]:
    """The errors and statuses that the table already holds."""
    drawn = arguments.points is None

    def confirm(errors: np.ndarray) -> bool:
        """Whether the best sets on file get the same errors again, up to rounding."""
        if len(errors) > sets.total:
            return False
        if not drawn:
            return True  # The fingerprint holds the sets themselves.
        best = np.argsort(errors)[:_RESCORED]
        again = score_sets(scorer, _picked(sets, best), local=True).error
        return np.allclose(
            again, errors[best], rtol=_RESCORED_RTOL, atol=_RESCORED_ATOL
        )

    by_points = drawn and not _further_settings(arguments)
    errors, statuses = table.resume(_BLOCK, confirm, by_points=by_points)
    if len(errors) > sets.total:
        raise InputError(
            f"{table.path} has more rows than this sweep has sets. Give another file "
            "name, or delete the file."
        )
    if table.is_former:
        warn(
            "The errors on file are for other draws of the noise, as an earlier "
            f"release made them for this seed. Those of {counted(len(errors), 'set')} "
            "are kept, but the other sets and a saved model get a new draw. Give "
            "another --table to score every set again."
        )
    return errors, statuses


def _score(
    scorer: Scorer,
    sets: _Sets,
    table: SweepTable | None,
    on_file: tuple[np.ndarray, np.ndarray],
    progress: Progress,
) -> tuple[np.ndarray, np.ndarray]:
    """The error and status of every set. Each process scores a part of each block."""
    parts, resumed = [on_file], len(on_file[0])
    # This check also makes the leader wait until every process has read the table.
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
            error, status, *_ = score_sets(scorer, sets.at(own), show, local=True)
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
    with _claiming(arguments.table), progress_bar("sweeping") as progress:
        plant, method = load_plant(arguments)
        objective = objective_for(arguments, plant)
        # One scorer for all blocks, so that the plant is read and factored once.
        with searching(plant, method) as bound:
            sets, reference = _requested_sets(arguments, bound), bound.reference
            error_of = bind_objective(as_objective(objective), reference)
            scorer = scorer_of(bound, error_of, one_set(sets.at(range(1))))
            table, on_file = None, (np.zeros(0), np.zeros(0, np.int8))
            if arguments.table is not None:
                job = _job_fingerprint(plant, sets, objective, arguments)
                table = _table_for(job, arguments)
                on_file = _resume(scorer, sets, table, arguments)
            errors, statuses = _score(scorer, sets, table, on_file, progress)
    best = best_sets(errors, _BEST_LISTED)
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
    least = ", then ".join(f"{errors[i]:.5g}" for i in best[:_BEST_PRINTED])
    kind = " (estimates)" if reference.estimated else ""
    after = f", after {counted(resumed, 'set')} on file" if resumed else ""
    rows = [
        *first,
        *experiments,
        ("sets", f"{len(errors):,} of order {points.order}: {outcome}"),
        ("best", f"set {best[0] + 1}, stable"),
        ("error", f"{least}: {in_words(name, error_of.norm)}{kind}"),
        ("time", f"{seconds:.1f} s{after}"),
    ]
    if arguments.table is not None:
        rows.append(("wrote", arguments.table))
    metadata, found = reference.metadata, None
    # The operating point of a record depends on the model, which is otherwise not
    # built.
    if arguments.save is not None or (arguments.json and reference.record is not None):
        model = bound.scored_model(points)
        if not model.is_stable():
            raise ReductionError(
                f"Set {best[0] + 1} is the best on file, but its model is now "
                "unstable. Give another --table to score every set again."
            )
        metadata = reference.metadata_for(model)
        found = _Best(with_metadata(model, metadata), points)
    facts |= describe_metadata(metadata)[0]

    def draw() -> "Figure":
        from ..plot._reports import sweep_figure

        whole = jaxmm.Sweep(
            error=errors,  # pyright: ignore[reportArgumentType]
            stable=errors < np.inf,  # pyright: ignore[reportArgumentType]
            status=statuses,  # pyright: ignore[reportArgumentType]
            estimated=reference.estimated,
            objective=name,
        )
        pick = functools.partial(_picked, sets)
        return sweep_figure(reference.stable, whole, pick, hertz=arguments.hertz)

    rows += write_outputs(arguments, found, draw)
    report(facts | taken | times, rows, arguments.json)
