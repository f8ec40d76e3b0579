"""First calls at order 20, each in a new process with no compilation cache.

The unit is the first call of a sweep in plain JAX, which takes the machine's speed out.
Run with a piece of work and a plant, this module prints the seconds of that one call.
"""

import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmm

from ..pages import load_plant, table, timed
from .design import errors_of_runs, paper_experiments

_ORDER, _SETS, _REPEATS = 20, 2000, 3
# The file of each plant, and its input and output.
_PLANTS = {
    "Building": ("build", 1, 1),
    "ISS, 1 → 1": ("iss", 1, 1),
    "CD player, 2 → 1": ("CDplayer", 2, 1),
}
_Call = Callable[[], Any]


def _plain_sweep(plant: jaxmm.StateSpace) -> _Call:
    """Partial fractions, a Loewner solve, `eigvals`, and the error from residues."""
    poles, residues = (np.ravel(x) for x in plant.partial_fractions())
    sets = jaxmm.random_points(plant, _ORDER, _SETS)

    def transfer(s: Any) -> Any:
        return (residues / (s[:, None] - poles)).sum(axis=1)

    energy = (residues * transfer(-poles)).sum().real

    def error(s: jax.Array, q: jax.Array) -> jax.Array:
        s, q = jnp.append(s, s.conj()), jnp.append(q, q.conj())
        right, left = transfer(s), transfer(q)
        loewner = (right[None] - left[:, None]) / (q[:, None] - s[None])
        gain = jnp.linalg.solve(loewner, left)
        own = jnp.linalg.eigvals(jnp.diag(s) - gain[:, None])
        cauchy = 1 / (own[:, None] - s[None])
        weights = (cauchy @ (right * gain)) / -(cauchy**2 @ gain)
        norm = weights @ (-1 / (own[:, None] + own[None])) @ weights
        squared = (energy - 2 * weights @ transfer(-own) + norm).real / energy
        return jnp.where((own.real < 0).all(), jnp.sqrt(squared), jnp.inf)

    return lambda: jax.jit(jax.vmap(error))(sets.direct, sets.swapped)


def _sweep(plant: jaxmm.StateSpace) -> _Call:
    sets = jaxmm.random_points(plant, _ORDER, _SETS, guided=True)
    return lambda: jaxmm.sweep(plant, sets, keep=8)


def _optimize(plant: jaxmm.StateSpace) -> _Call:
    starts = jaxmm.random_points(plant, _ORDER, 8, guided=True)
    return lambda: jaxmm.optimize(plant, starts)


def _gradient(plant: jaxmm.StateSpace) -> _Call:
    start = jaxmm.random_points(plant, _ORDER, 1, guided=True)[0]

    def error(scale: jax.Array) -> jax.Array:
        points = jaxmm.Points(scale * start.direct, scale * start.swapped)
        return jaxmm.h2_error(plant, jaxmm.interpolate(plant, points))

    return lambda: jax.jit(jax.grad(error))(1.0)


def _noisy(plant: jaxmm.StateSpace) -> _Call:
    points = jaxmm.random_points(plant, _ORDER, 1, band=(3, 90))[0]
    keys = jax.random.split(jax.random.key(0), 200)

    return lambda: errors_of_runs(plant, points, keys)


def _design(plant: jaxmm.StateSpace) -> _Call:
    method = paper_experiments(jax.random.key(0))
    return lambda: jaxmm.reduce(plant, _ORDER, method=method)


_UNIT = "The unit: a plain JAX sweep of 2,000 sets"
_EXACT = {
    "`sweep` of 2,000 guided sets, `keep=8`": _sweep,
    "`optimize` from 8 starts": _optimize,
    "`jit(grad(h2_error(interpolate)))`": _gradient,
}
_NOISY = {
    "200 noisy experiments and their errors, under one `jit(vmap)`": _noisy,
    "`reduce` with the noisy experiments, design included": _design,
}
_WORKS = {_UNIT: _plain_sweep} | _EXACT | _NOISY


def _seconds(work: str, path: Path, *channels: int) -> float:
    environment = {k: x for k, x in os.environ.items() if "COMPILATION_CACHE" not in k}
    command = [sys.executable, "-m", __name__, work, str(path), *map(str, channels)]
    return float(subprocess.check_output(command, env=environment))


def first_call_table(data: Path) -> str:
    """A row for each piece of work and a column for each plant."""
    columns = []
    for name, *channels in _PLANTS.values():
        plant = data / f"slicot/{name}.mat", *channels
        works = [*_EXACT, *_NOISY] if name == "build" else list(_EXACT)
        # Each piece of work comes right after a unit, since the machine's speed drifts.
        pairs = [
            [_seconds(x, *plant) for w in works for x in (_UNIT, w)]
            for _ in range(_REPEATS)
        ]
        unit, seconds = np.reshape(pairs, (_REPEATS, -1, 2)).transpose(2, 1, 0)
        cells = [
            f"{np.median(x):.1f} s, {np.median(x / before):.1f} units"
            for x, before in zip(seconds, unit, strict=True)
        ]
        cells += ["–"] * (len(_WORKS) - 1 - len(cells))
        columns.append([f"{np.median(unit):.1f} s", *cells])
    return table(["Work", *_PLANTS], zip(_WORKS, *columns, strict=True))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    work, path, inputs, outputs = sys.argv[1:]
    plant = load_plant(Path(path), inputs=int(inputs), outputs=int(outputs))
    print(timed(_WORKS[work](plant))[1])
