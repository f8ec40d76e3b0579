"""Sweep guided sets, then descend from the best, on the rows of the reference table."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

import jaxmm

from ..pages import (
    channels_label,
    channels_of,
    load_plant,
    options,
    publish,
    read_table,
    table,
    timed,
)

SETS, STARTS = 2000, 8


def sweep_then_descend(
    plant: jaxmm.StateSpace, order: int, seed: int
) -> tuple[float, float, float]:
    """The share of stable sets, their least error, and the error after the descent."""
    sets = jaxmm.random_points(plant, order, SETS, guided=True, seed=seed)
    scores = jaxmm.sweep(plant, sets, keep=STARTS)
    result = jaxmm.optimize(plant, sets[np.array(scores.best)])
    return float(np.mean(scores.stable)), float(np.min(scores.error)), result.error


def guided_table(data: Path, seeds: Sequence[int] = (0, 1, 2)) -> str:
    """Errors as multiples of `best_known`, each the worst over the seeds."""
    lines, worst = [], 0.0
    for row in read_table(data / "reference.csv"):
        plant = load_plant(data / row["file"], **channels_of(row))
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
                channels_label(row),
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
