"""jaxmm, pyMOR's IRKA and balanced truncation, side by side on the reference table."""

import csv
import sys
from pathlib import Path

import numpy as np
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor

import jaxmm

from .bench.memory import peak_memory
from .pages import load_plant, options, publish, setting, table, timed, timed_peer
from .peers import from_pymor, scipy_error, to_pymor


def _run_row(data: Path, row: dict[str, str]) -> tuple[list[float], list[float]]:
    """The errors of jaxmm, IRKA and truncation, and the times of their first calls."""
    inputs, outputs = (None if row[k] == "all" else row[k] for k in ("input", "output"))
    plant = load_plant(data / row["file"], inputs=inputs, outputs=outputs)
    order = int(row["order"])
    runs = (
        timed(lambda: jaxmm.reduce(plant, order).model),
        timed_peer(lambda: from_pymor(IRKAReductor(to_pymor(plant)).reduce(order))),
        timed_peer(lambda: from_pymor(BTReductor(to_pymor(plant)).reduce(order))),
    )
    return [scipy_error(plant, m) for m, _ in runs], [t for _, t in runs]


def _reference_table(data: Path) -> str:
    with open(data / "reference.csv") as stream:
        rows = list(csv.DictReader(stream))
    lines, seconds, losses = [], [], 0
    for row in rows:
        errors, times = _run_row(data, row)
        seconds.append(times)
        losses += errors[0] > 1.0001 * min(errors)
        channels = (
            "all" if row["input"] == "all" else f"{row['input']} → {row['output']}"
        )
        lines.append(
            [Path(row["file"]).stem, channels, row["order"]]
            + [f"{error:.4e}" if error < np.inf else "unstable" for error in errors]
            + [f"{errors[0] / float(row['best_known']):.4f}"]
            + [f"{time:.2f}" for time in times]
        )
        print(*lines[-1], file=sys.stderr)
    header = "Plant", "Channels", "Order", "jaxmm", "IRKA", "Truncation", "÷ best known"
    totals, ratios = np.sum(seconds, axis=0), [ours / irka for ours, irka, _ in seconds]
    return (
        table([*header, "jaxmm, s", "IRKA, s", "Truncation, s"], lines)
        + f"\n\njaxmm has a higher error than a peer in {losses} of {len(rows)} rows. "
        f"In all it takes {totals[0]:.1f} s, IRKA {totals[1]:.1f} s and balanced "
        f"truncation {totals[2]:.1f} s. Row by row it takes {min(ratios):.2f} to "
        f"{max(ratios):.1f} times as long as IRKA, with a median of "
        f"{np.median(ratios):.2f}."
    )


def _sparse_row(data: Path) -> str:
    """Run first, so that the memory is jaxmm's own."""
    plant = load_plant(data / "mor/rail_5177.mat")
    result, seconds = timed(lambda: jaxmm.reduce(plant, 20))
    memory = peak_memory()
    full = to_pymor(plant)
    irka, irka_seconds = timed_peer(lambda: from_pymor(IRKAReductor(full).reduce(20)))
    return (
        f"The sparse rail_5177 at order 20: jaxmm reaches {result.error:.4f} in "
        f"{seconds:.1f} s and {memory:.2f} GB; IRKA reaches "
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
