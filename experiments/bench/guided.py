"""Sweep guided sets, then descend from the best, on the rows of the reference table."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import jaxmm

from ..pages import load_plant, options, publish, table, timed

SETS, STARTS = 2000, 8


def sweep_then_descend(
    plant: jaxmm.StateSpace, order: int, seed: int
) -> tuple[float, float, float]:
    """The share of stable sets, the least error among them, and that after descent."""
    sets = jaxmm.random_points(plant, order, SETS, guided=True, seed=seed)
    scores = jaxmm.sweep(plant, sets, keep=STARTS)
    result = jaxmm.optimize(plant, sets[np.array(scores.best)])
    return float(np.mean(scores.stable)), float(np.min(scores.error)), result.error


def guided_table(data: Path, seeds: Sequence[int] = (0, 1, 2)) -> str:
    """Errors as multiples of `best_known`, each the worst over the seeds."""
    with open(data / "reference.csv") as stream:
        rows = list(csv.DictReader(stream))
    lines, worst = [], 0.0
    for row in rows:
        channels = {f"{k}s": row[k] for k in ("input", "output") if row[k] != "all"}
        plant = load_plant(data / row["file"], **channels)
        order, best = int(row["order"]), float(row["best_known"])
        runs = [
            timed(lambda p=plant, n=order, s=seed: sweep_then_descend(p, n, s))
            for seed in seeds
        ]
        stable, swept, descended = np.transpose([figures for figures, _ in runs])
        worst = max(worst, descended.max() / best)
        lines.append(
            [
                Path(row["file"]).stem,
                " → ".join(channels.values()) or "all",
                order,
                f"{stable.min():.0%}",
                f"{swept.max() / best:.3f}",
                f"{descended.max() / best:.3f}",
                f"{min(seconds for _, seconds in runs):.1f} s",
            ]
        )
    header = ["Plant", "Channels", "Order", "Stable", "Swept", "Descended", "Time"]
    return (
        f"{table(header, lines)}\n\nThe best {STARTS} of {SETS:,} guided sets end at "
        f"no more than {worst:.3f} times `best_known`, with each of {len(seeds)} seeds."
    )


if __name__ == "__main__":
    arguments = options(__doc__, "reference.csv")
    publish("accuracy.md", "guided", guided_table(arguments.data), arguments.write)
