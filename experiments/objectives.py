"""jaxmm against the classical methods, in objectives other than the plain H2 error.

These are the peak error, bands, weights, and an exact steady state.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.signal

import jaxmm

from .pages import (
    channels_label,
    channels_of,
    load_plant,
    options,
    publish,
    read_table,
    setting,
    table,
    timed,
)
from .panels import panel_error, peak_gain

_PEERS = {
    "hankel": "Hankel norm",
    "truncation": "truncation",
    "perturbation": "perturbation",
    "limited": "frequency-limited",
    "weighted": "weighted truncation",
}


class Case(NamedTuple):
    """What a row of objectives.csv asks for."""

    plant: jaxmm.StateSpace
    order: int
    goal: jaxmm.H2 | jaxmm.Peak
    match: list[float] | None
    label: str

    def reduce(self) -> jaxmm.Result:
        return jaxmm.reduce(
            self.plant, self.order, objective=self.goal, match=self.match
        )


def read_rows(data: Path) -> list[dict[str, str]]:
    """The rows of the table of errors to beat."""
    return read_table(data / "objectives.csv")


def case_of(data: Path, row: dict[str, str]) -> Case:
    """The plant and the request of one row."""
    plant = load_plant(data / row["file"], **channels_of(row))
    kind, match = row["objective"], None
    numbers = [[float(x) for x in part.split()] for part in row["setting"].split("/")]
    if kind == "peak":
        goal, label = jaxmm.Peak(), "peak"
    elif kind == "focus":
        goal, label = jaxmm.H2(numbers[0]), "{:g} to {:g} rad/s".format(*numbers[0])
    elif kind == "weight":
        goal = jaxmm.H2(output_weight=scipy.signal.lti(*numbers))
        label = "low-pass weight" if len(numbers[0]) == 1 else "high-pass weight"
    else:
        goal, match, label = jaxmm.H2(), numbers[0], "exact steady state"
    return Case(plant, int(row["order"]), goal, match, label)


def main() -> None:
    arguments = options(__doc__, "objectives.csv")
    lines, misses = [], []
    for row in read_rows(arguments.data):
        case = case_of(arguments.data, row)
        jax.clear_caches()
        result, seconds = timed(case.reduce)
        error = panel_error(case.goal, case.plant, result.model)
        misses.append(abs(result.error / error - 1))
        peer = over_bound = "–"
        if row["peer"]:
            peer = f"{float(row['peer_error']):.3e} ({_PEERS[row['peer']]})"
        if row["lower_bound"]:
            over_bound = f"{error / float(row['lower_bound']):.3f}"
        lines.append(
            [case.label, Path(row["file"]).stem, channels_label(row), case.order]
            + [f"{error:.3e}", peer, f"{float(row['plain_h2_model']):.3e}"]
            + [f"{error / float(row['best_known']):.3f}", over_bound]
            + [f"{peak_gain(result.model) / peak_gain(case.plant):.2f}"]
            + [f"{seconds:.1f}"]
        )
        print(*lines[-1], file=sys.stderr)
    header = "Objective", "Plant", "Channels", "Order", "jaxmm", "Best classical method"
    header += "H2-optimal model", "÷ best known", "÷ lower bound", "Peak gain", "s"
    reported = (
        f"Each reported error is within {np.max(misses):.0e} of the one recomputed."
    )
    text = "\n\n".join([table(header, lines), reported, setting()])
    publish("accuracy.md", "objectives", text, arguments.write)


if __name__ == "__main__":
    main()
