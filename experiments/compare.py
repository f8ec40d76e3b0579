"""jaxmm, pyMOR's IRKA and balanced truncation, side by side on the reference table."""

import csv
import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor

import jaxmm

from .bench.memory import peak_memory
from .pages import load_plant, options, publish, setting, table, timed, timed_peer
from .peers import from_pymor, scipy_error


def _for_pymor(plant: jaxmm.StateSpace) -> LTIModel:
    """A new model, so that nothing is cached, and sparse where that is quicker."""

    def stored(matrix: Any) -> Any:
        if matrix is None or scipy.sparse.issparse(matrix):
            return matrix
        matrix = np.asarray(matrix)
        thin = len(matrix) > 150 and np.mean(matrix != 0) < 0.05
        return scipy.sparse.csc_matrix(matrix) if thin else matrix

    B, C = np.asarray(plant.B), np.asarray(plant.C)
    return LTIModel.from_matrices(stored(plant.A), B, C, E=stored(plant.E))


def _run_row(data: Path, row: dict[str, str]) -> tuple[list[float], list[float]]:
    """The errors of jaxmm, IRKA and truncation; their times, then jaxmm's first."""
    inputs, outputs = (None if row[k] == "all" else row[k] for k in ("input", "output"))
    plant = load_plant(data / row["file"], inputs=inputs, outputs=outputs)
    order = int(row["order"])
    _, first = timed(lambda: jaxmm.reduce(plant, order))
    runs = (
        timed(lambda: jaxmm.reduce(plant, order).model),
        timed_peer(lambda: from_pymor(IRKAReductor(_for_pymor(plant)).reduce(order))),
        timed_peer(lambda: from_pymor(BTReductor(_for_pymor(plant)).reduce(order))),
    )
    return [scipy_error(plant, m) for m, _ in runs], [t for _, t in runs] + [first]


def _reference_table(data: Path) -> str:
    with open(data / "reference.csv") as stream:
        rows = list(csv.DictReader(stream))
    lines, totals, losses = [], np.zeros(4), 0
    for row in rows:
        errors, times = _run_row(data, row)
        totals += times
        losses += errors[0] > 1.0001 * min(errors)
        channels = (
            "all" if row["input"] == "all" else f"{row['input']} → {row['output']}"
        )
        lines.append(
            [Path(row["file"]).stem, channels, row["order"]]
            + [f"{error:.4e}" if error < np.inf else "unstable" for error in errors]
            + [f"{errors[0] / float(row['best_known']):.4f}"]
            + [f"{times[0]:.2f} ({times[3]:.1f})", f"{times[1]:.2f}", f"{times[2]:.2f}"]
        )
        print(*lines[-1], file=sys.stderr)
    header = "Plant", "Channels", "Order", "jaxmm", "IRKA", "Truncation", "÷ best known"
    return (
        table([*header, "jaxmm, s (first call)", "IRKA, s", "Truncation, s"], lines)
        + f"\n\njaxmm has a higher error than a peer in {losses} of {len(rows)} rows. "
        f"In all it takes {totals[0]:.1f} s ({totals[3]:.0f} s in first calls), IRKA "
        f"{totals[1]:.1f} s and balanced truncation {totals[2]:.1f} s: IRKA takes "
        f"{totals[1] / totals[0]:.1f} times as long, and truncation "
        f"{totals[2] / totals[0]:.1f} times."
    )


def _sparse_row(data: Path) -> str:
    """Run first, so that jaxmm's time has all its compilation and the memory is
    its own."""
    plant = load_plant(data / "mor/rail_5177.mat")
    result, seconds = timed(lambda: jaxmm.reduce(plant, 20))
    memory = peak_memory()
    full = _for_pymor(plant)
    irka, irka_seconds = timed_peer(lambda: from_pymor(IRKAReductor(full).reduce(20)))
    return (
        f"The sparse rail_5177 at order 20: jaxmm reaches {result.error:.4f} in "
        f"{seconds:.1f} s with compilation and {memory:.2f} GB; IRKA reaches "
        f"{float(jaxmm.h2_error(plant, irka)):.4f} in {irka_seconds:.0f} s, which is "
        f"{irka_seconds / seconds:.1f} times as long. Both errors are by `h2_error`."
    )


def main() -> None:
    arguments = options(__doc__, "reference.csv", "mor/rail_5177.mat")
    sparse = _sparse_row(arguments.data)
    text = "\n\n".join([_reference_table(arguments.data), sparse, setting()])
    publish("accuracy.md", "compare", text, arguments.write)


if __name__ == "__main__":
    main()
