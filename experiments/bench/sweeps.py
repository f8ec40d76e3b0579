"""Exact sweeps at order 20, on several plants, against batched NumPy."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxmm

from .. import peers
from ..pages import load_plant, table, timed_compiled, timed_peer

ORDER, BAND = 20, (3.0, 90.0)
_SETS = 8192
# The slow routes cost the same for every set, so they get a sample of the sets.
_SAMPLE = 1024
# How many of the sets that jaxmm calls stable are checked by SciPy.
_CHECKED = 32


class _Figures(NamedTuple):
    """The seconds for a set by each route, and those that `sweep` takes to compile.

    The deviations are the largest relative ones from the errors that SciPy finds.
    """

    numpy: float
    sweep: float
    jitted: float
    mapped: float
    compiling: float
    deviation: float
    numpy_deviation: float


def _plants(data: Path) -> dict[str, jaxmm.StateSpace]:
    def slicot(name: str, **channels: int) -> jaxmm.StateSpace:
        return load_plant(data / f"slicot/{name}.mat", **channels)

    def sampled(plant: jaxmm.StateSpace, dt: float) -> jaxmm.StateSpace:
        A, B, C = peers.standard(plant)
        return jaxmm.StateSpace(scipy.linalg.expm(A * dt), B, C, dt=dt)

    building, iss = slicot("build"), slicot("iss")
    A, B, C = peers.standard(building)
    series = np.block([[A, 100 * B @ C], [0 * A, A]])
    return {
        "Building": building,
        "ISS, 1 → 1": slicot("iss", inputs=1, outputs=1),
        "ISS, all": iss,
        "CD player, 2 → 1": slicot("CDplayer", inputs=2, outputs=1),
        "CD player, all": slicot("CDplayer"),
        "Building, discrete": sampled(building, 0.01),
        "ISS, all, discrete": sampled(iss, 0.01),
        "Two buildings in series": jaxmm.StateSpace(
            series, np.vstack([0 * B, B]), np.hstack([C, 0 * C])
        ),
    }


def _figures(plant: jaxmm.StateSpace) -> _Figures:
    sets = jaxmm.random_points(plant, ORDER, _SETS)
    direct, swapped = np.asarray(sets.direct), np.asarray(sets.swapped)
    jitted = jax.jit(lambda points: jaxmm.sweep(plant, points).error)
    mapped = jax.jit(
        jax.vmap(lambda one: jaxmm.h2_error(plant, jaxmm.interpolate(plant, one)))
    )
    jax.clear_caches()  # so that no plant's first call gains from another's
    errors, sweep, compiling = timed_compiled(
        lambda: jaxmm.sweep(plant, sets).error, repeats=7
    )
    sample = sets[:_SAMPLE]
    inside, jit_seconds, _ = timed_compiled(lambda: jitted(sets), repeats=3)
    by_hand, vmap_seconds, _ = timed_compiled(lambda: mapped(sample), repeats=3)
    theirs, numpy = timed_peer(
        lambda: peers.numpy_sweep(plant, direct, swapped), repeats=3
    )

    checked = np.flatnonzero(np.isfinite(errors[:_SAMPLE]))[:_CHECKED]
    models = (peers.scipy_projection(plant, direct[k], swapped[k]) for k in checked)
    truth = np.array([peers.scipy_error(plant, model) for model in models])

    def deviation(found: jax.Array | np.ndarray) -> float:
        return float(np.abs(np.asarray(found)[checked] / truth - 1).max(initial=0))

    return _Figures(
        numpy / _SETS,
        sweep / _SETS,
        jit_seconds / _SETS,
        vmap_seconds / _SAMPLE,
        compiling,
        max(map(deviation, (errors, inside, by_hand))),
        deviation(theirs),
    )


def _against_pymor(plant: jaxmm.StateSpace, ours: float) -> str:
    sets = jaxmm.random_points(plant, ORDER, _SAMPLE)
    sides = np.asarray(sets.direct), np.asarray(sets.swapped)
    theirs = timed_peer(lambda: peers.pymor_sweep(plant, *sides))[1] / _SAMPLE
    return (
        f"On the building, pyMOR's `LoewnerReductor` takes {theirs * 1e6:,.0f} µs a "
        f"set, {theirs / ours:.0f} times as long as `sweep`."
    )


def _gradient(plant: jaxmm.StateSpace) -> str:
    def error(frequencies: jax.Array) -> jax.Array:
        points = jaxmm.Points(1j * frequencies[0], 1j * frequencies[1])
        return jaxmm.h2_error(plant, jaxmm.interpolate(plant, points))

    sets = jaxmm.random_points(plant, ORDER, 256, band=BAND)
    best = sets[int(np.argmin(jaxmm.sweep(plant, sets).error))]
    start = jnp.array([best.direct.imag, best.swapped.imag])
    value, both = (
        timed_compiled(lambda f=f: f(start), repeats=50)[1]
        for f in (jax.jit(error), jax.jit(jax.value_and_grad(error)))
    )
    return (
        f"The H2 error of one stable set with its gradient in all {ORDER} frequencies "
        f"takes {both * 1e3:.2f} ms, {both / value:.1f} times the value alone."
    )


def sweep_table(data: Path) -> str:
    """Three ways to score sets on each plant, and the cost of a gradient."""
    plants = _plants(data)
    found = {name: _figures(plant) for name, plant in plants.items()}
    rows = [
        [
            name,
            plants[name].order,
            *(f"{seconds * 1e6:.0f} µs" for seconds in (f.numpy, f.sweep)),
            *(f"{f.numpy / ours:.1f}×" for ours in (f.sweep, f.jitted, f.mapped)),
            f"{f.compiling:.1f} s",
            f"{round(f.compiling / (f.numpy - f.sweep), -3):,.0f}",
            f"{f.deviation:.0e}; {f.numpy_deviation:.0e}",
        ]
        for name, f in found.items()
    ]
    header = (
        "Plant",
        "States",
        "NumPy, a set",
        "`sweep`, a set",
        "`sweep`",
        "`jit(sweep)`",
        "Your own `vmap`",
        "First call",
        "Sets to beat NumPy",
        "Deviation: jaxmm; NumPy",
    )
    building = plants["Building"]
    remarks = _against_pymor(building, found["Building"].sweep), _gradient(building)
    return f"{table(header, rows)}\n\n{' '.join(remarks)}"
