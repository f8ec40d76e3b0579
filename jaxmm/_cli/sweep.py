"""`jaxmm sweep`."""

import argparse
import time

import jax
import numpy as np

import jaxmm

from .._core.errors import InputError, ReductionError
from .._core.points import as_batch
from .._io.sweep_table import SweepTable, fingerprint
from .._methods.source import AbstractSource
from .._search.result import Progress
from .._search.sweep.by_projection import Scorer, scorer_of
from .._search.sweep.random_sets import draw_sets
from .._search.sweep.sweep import best_sets, score_sets
from .._search.threads import searching
from .outputs import check_outputs, write_outputs
from .runtime import Loaded, is_leader, load_plant, start_jax
from .terminal import counted, describe, progress_bar, report

# Sets between two writes of the table. A resumed sweep starts at a whole block, so that
# it computes exactly what an unbroken one does.
_BLOCK = 32768
_BEST_SHOWN = 5


def _sets(arguments: argparse.Namespace, source: AbstractSource) -> jaxmm.Points:
    if arguments.points is None:
        if arguments.order is None or arguments.sets is None:
            raise InputError(
                "The sets are not given. Give --order and --sets to draw them, or "
                "--points to read them from a file."
            )
        sizes = arguments.order, arguments.sets
        return draw_sets(source, *sizes, arguments.band, arguments.seed)
    points = jaxmm.load_points(arguments.points)
    if arguments.sets is not None or arguments.band is not None:
        raise InputError(
            "--sets and --band draw random sets. Leave them out, or --points."
        )
    if arguments.order not in (None, points.order):
        raise InputError(
            f"The sets in {arguments.points} have order {points.order}. Leave --order "
            "out."
        )
    return as_batch(points)


def _is_drawn_from_plant(arguments: argparse.Namespace) -> bool:
    """Whether the band is computed, so that rounding decides the points' last bits."""
    return arguments.points is None and arguments.band is None


def _job(plant: Loaded, points: jaxmm.Points, arguments: argparse.Namespace) -> str:
    data = jax.tree.leaves(plant.runs if isinstance(plant, jaxmm.Record) else plant)
    method = arguments.method == "experiment", arguments.discrete
    settings = plant.dt, *method, arguments.hold or "zero"
    if _is_drawn_from_plant(arguments):
        request = arguments.order, arguments.sets, arguments.seed
        return "draw " + fingerprint(*data, *request, *settings)
    return fingerprint(*data, *jax.tree.leaves(points), *settings)


def _score(
    scorer: Scorer,
    points: jaxmm.Points,
    table: SweepTable | None,
    drawn: bool,
    progress: Progress,
) -> tuple[np.ndarray, np.ndarray, int]:
    """The error and status of every set, and how many were on file already."""
    count = len(points.direct)

    def confirm(errors: np.ndarray) -> bool:
        """Whether the best sets on file get the same errors again, up to rounding."""
        if len(errors) > count:
            return False
        best = np.argsort(errors)[:32]
        again = score_sets(scorer, points[best]).error
        return np.allclose(again, errors[best], 1e-5, 1e-11)

    empty = np.zeros(0), np.zeros(0, np.int8)
    parts = [table.resume(_BLOCK, confirm if drawn else None) if table else empty]
    resumed = len(parts[0][0])
    if jax.process_count() > 1:
        from jax.experimental import multihost_utils

        # All must have read the table before the leader writes to it.
        multihost_utils.assert_equal(resumed, "Put --table on a shared file system.")
    for start in range(resumed, count, _BLOCK):
        sets = points[start : start + _BLOCK]
        block = score_sets(scorer, sets, lambda k, _, s=start: progress(s + k, count))
        parts.append((np.asarray(block.error), np.asarray(block.status)))
        if table and is_leader():
            table.append(*parts[-1])
    errors, statuses = map(np.concatenate, zip(*parts, strict=True))
    return errors, statuses, resumed


def run(arguments: argparse.Namespace) -> None:
    """Score many sets on the plant in a file, and report on the best."""
    started = time.perf_counter()
    start_jax(arguments.distributed)
    check_outputs(arguments)
    with progress_bar("sweeping") as progress:
        plant, method = load_plant(arguments)
        # One source for all blocks, so that the plant is read and factored once.
        with searching(plant, method) as source:
            points, table = _sets(arguments, source), None
            if arguments.table is not None:
                table = SweepTable(arguments.table, _job(plant, points, arguments))
            scorer, drawn = scorer_of(source), _is_drawn_from_plant(arguments)
            errors, statuses, resumed = _score(scorer, points, table, drawn, progress)
    best = best_sets(errors, _BEST_SHOWN)
    counts = {str(s): int(np.sum(statuses == s)) for s in jaxmm.Status if s in statuses}
    outcome = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    if not best:
        raise ReductionError(
            f"No set gives a stable model ({outcome}). Try more sets, another --band "
            "or a lower order, or let `jaxmm reduce` choose the points."
        )
    if not is_leader():
        return
    seconds = time.perf_counter() - started
    facts = {
        "order": points.order,
        "error": float(errors[best[0]]),
        "stable": True,
        "status": str(jaxmm.Status.OK),
        "estimated": source.estimated,
        "sets": len(errors),
        "counts": counts,
        "best": [{"set": index + 1, "error": float(errors[index])} for index in best],
        "resumed": resumed,
        "seconds": round(seconds, 3),
    }
    least = ", then ".join(f"{errors[i]:.5g}" for i in best[:3])
    kind = " (estimates)" if source.estimated else ""
    on_file = f", after {counted(resumed, 'set')} on file" if resumed else ""
    rows = [
        ("plant", describe(plant)),
        ("sets", f"{len(errors):,} of order {points.order}: {outcome}"),
        ("best", f"set {best[0] + 1}, stable"),
        ("error", f"{least}: relative, in the H2 norm{kind}"),
        ("time", f"{seconds:.1f} s{on_file}"),
        *([("wrote", arguments.table)] if table else []),
    ]
    whole = jaxmm.Sweep(errors, errors < np.inf, statuses, estimated=source.estimated)  # pyright: ignore[reportArgumentType]
    model = source.interpolate(points[best[0]]) if arguments.save else None
    rows += write_outputs(
        arguments, model, points[best[0]], lambda: jaxmm.plot.sweep_errors(whole).figure
    )
    report(facts, rows, arguments.json)
