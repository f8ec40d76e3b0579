"""How time grows when one size is ten times the usual."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jaxmm

from ..pages import table, timed
from .sweeps import BAND, ORDER


def _sweep(plant: Any, order: int, sets: int, band: Any = None) -> Callable[[], Any]:
    points = jaxmm.random_points(plant, order, sets, band=band)
    return lambda: jaxmm.sweep(plant, points).error


def resonators(count: int) -> jaxmm.StateSpace:
    """A minimal plant of `count` lightly damped modes, in the building's band."""
    rng, speeds = np.random.default_rng(0), np.geomspace(*BAND, count)
    A = np.kron(np.diag(speeds), [[-0.5 / count, 1], [-1, -0.5 / count]])
    return jaxmm.StateSpace(A, rng.normal(size=2 * count), rng.normal(size=2 * count))


def _fit(plant: jaxmm.StateSpace, samples: int) -> Callable[[], Any]:
    rng = np.random.default_rng(0)
    u = rng.normal(size=samples)
    y = np.asarray(plant.simulate(u, 0.01))[:, 0]
    record = jaxmm.Record(u, y + 0.1 * y.std() * rng.normal(size=samples), 0.01)
    return lambda: jaxmm.reduce(record, ORDER)


def scale_table(building: jaxmm.StateSpace) -> str:
    """Each size at its usual value and at ten times that, once compiled."""
    large = resonators(240)
    cases = (
        ("`sweep`", "sets", 16384, lambda n: _sweep(building, ORDER, n, BAND)),
        (
            "`sweep`, 16384 sets",
            "states",
            48,
            lambda n: _sweep(resonators(n // 2), ORDER, 16384, BAND),
        ),
        (
            "`sweep`, 256 sets, 480 states",
            "order",
            ORDER,
            lambda n: _sweep(large, n, 256, BAND),
        ),
        (
            "`reduce`",
            "states",
            48,
            lambda n: lambda: jaxmm.reduce(resonators(n // 2), ORDER),
        ),
        ("`reduce` on a record", "samples", 6000, lambda n: _fit(building, n)),
    )
    rows = []
    for name, size, usual, make in cases:
        small, big = (timed(make(n), repeats=2)[1] for n in (usual, 10 * usual))
        rows.append(
            [
                name,
                f"{usual:,} {size}",
                f"{small:.2f} s",
                f"{big:.2f} s",
                f"{big / small:.1f}×",
            ]
        )
    return table(
        ["Work", "Usual size", "Time", "At ten times the size", "Growth"], rows
    )
