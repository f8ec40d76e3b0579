"""Large plants: sparse meshes beside one `splu`, and dense ones beside pyMOR."""

import argparse
import functools
import importlib.metadata
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

import jaxmm

from ..pages import publish, setting, table, timed
from ..peers import errors_and_times
from .memory import peak_memory
from .scale import resonators

_ORDER = 10


def _mesh(
    side: int, speeds: Sequence[float] = (0, 0, 0), elements: bool = False
) -> jaxmm.StateSpace:
    """Heat on a unit square or cube, carried at one speed along each axis.

    It is heated in two boxes and measured in two others. The mesh is of central
    differences, or of trilinear `elements`, which have a mass matrix.
    """

    def line(*stencil: float) -> Any:
        return sparse.dia_array(
            (np.outer(stencil, np.ones(side)), [-1, 0, 1]), (side, side)
        )

    def product(factors: Sequence[Any]) -> Any:
        return functools.reduce(functools.partial(sparse.kron, format="csc"), factors)

    axes, step = range(len(speeds)), 1 / (side + 1)
    mass = line(1, 4, 1) / 6 if elements else sparse.eye_array(side)
    lines = [line(1, -2, 1) / step**2 + v * line(1, 0, -1) / (2 * step) for v in speeds]
    A = sum(product([lines[i] if i == j else mass for j in axes]) for i in axes)
    places = step * (1 + np.indices((side,) * len(axes)).reshape(len(axes), -1).T)
    centres = [[0.2, 0.3, 0.25], [0.7, 0.2, 0.6], [0.75, 0.7, 0.7], [0.35, 0.6, 0.4]]
    boxes = np.array([abs(places - c[: len(axes)]).max(axis=1) < 0.12 for c in centres])
    E = product([mass] * len(axes)) if elements else None
    return jaxmm.StateSpace(A, boxes[:2].T, boxes[2:] / len(places), E=E)


def _on_pardiso() -> str:
    installed = any(importlib.metadata.distributions(name="mkl"))
    return f"The `pardiso` extra was {'' if installed else 'not '}installed."


def _factor(plant: jaxmm.StateSpace) -> int:
    """Factor A as suits a mesh. SciPy's defaults would take three times as long."""
    return splu(
        sparse.csc_array(plant.A),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.01,
        options={"SymmetricMode": True},
    ).nnz


def sparse_table() -> str:
    """A first `reduce` at order 10, beside one `splu` of the plant's A."""
    rows = []
    for name, plant in (
        ("Heat in a cube", _mesh(31)),
        ("The same by finite elements", _mesh(27, elements=True)),
        ("Convection in a cube", _mesh(31, (30, 20, 10))),
        ("Convection in a square", _mesh(173, (60, 40))),
    ):
        before = timed(functools.partial(_factor, plant))[1]
        result, seconds = timed(functools.partial(jaxmm.reduce, plant, _ORDER))
        unit = (before + timed(functools.partial(_factor, plant))[1]) / 2
        figures = f"{seconds:.1f} s", f"{unit:.2f} s", f"{seconds / unit:.1f}"
        rows.append([name, f"{plant.order:,}", f"{result.error:.3g}", *figures])
    header = ["Plant", "States", "Error", "`reduce`", "One `splu`", "Ratio"]
    return f"{table(header, rows)}\n\n{setting()} {_on_pardiso()}"


def _dense_row(plant: jaxmm.StateSpace) -> list[str]:
    runs = errors_and_times(plant, _ORDER)
    return [f"{error:.4f} in {seconds:.1f} s" for error, seconds in runs]


def dense_table() -> str:
    """A first `reduce` at order 10 on plants of 1,000 states, beside pyMOR."""
    plants = (
        ("500 resonances of like weight", resonators(500)),
        ("A shear building of 500 storeys", jaxmm.examples.shear_building(500)),
    )
    rows = [[name, *_dense_row(plant)] for name, plant in plants]
    return table(["Plant", "jaxmm", "IRKA", "Truncation"], rows)


def cube_table(sides: Sequence[int]) -> str:
    """One `reduce` at order 10 on each cube.

    The smallest comes first, because the peak memory of a process never falls.
    """
    jaxmm.reduce(_mesh(side=10), _ORDER)  # so that no time includes the imports
    rows = []
    for side in sorted(sides):
        result, seconds = timed(functools.partial(jaxmm.reduce, _mesh(side), _ORDER))
        figures = f"{result.error:.3g}", f"{seconds:.0f} s", f"{peak_memory():.1f} GB"
        rows.append([f"{side**3:,}", *figures])
    header = "States", "Error", "`reduce`", "Peak memory"
    return f"{table(header, rows)}\n\n{_on_pardiso()}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cubes", type=int, nargs="+", metavar="SIDE", help="time these cubes instead"
    )
    parser.add_argument(
        "--write", action="store_true", help="put the table in the docs"
    )
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.cubes:
        publish("performance.md", "cubes", cube_table(arguments.cubes), arguments.write)
    else:
        publish("performance.md", "sparse", sparse_table(), arguments.write)
        publish("performance.md", "dense", dense_table(), arguments.write)


if __name__ == "__main__":
    main()
