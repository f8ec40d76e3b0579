"""Parametric models against a common projection basis, and against reducing afresh."""

import argparse
import sys
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import jaxmm

from .pages import options, publish, setting, table, timed, timed_compiled
from .parametric_plants import FAMILIES, Family
from .peers import scipy_error

# The draws at which errors are taken, those from which a common basis is made for each
# parameter, and the values that one call of the model is timed on.
_TRIALS, _SNAPSHOTS, _BATCH = 20, 10, 100_000
# A sparse plant's error is summed over these frequencies. Its poles are real, so the
# trapezoidal rule in the logarithm converges geometrically.
_FREQUENCIES = np.geomspace(1e-5, 1e5, 60)

Judge = Callable[[jaxmm.StateSpace], float]


def judge_of(plant: jaxmm.StateSpace) -> Judge:
    """A model's relative H2 error by SciPy; infinite if the model is unstable."""
    values = np.zeros(0)
    if plant.is_sparse:
        identity, B, C = scipy.sparse.eye_array(plant.order), plant.B, plant.C
        pencils = (1j * w * identity - plant.A for w in _FREQUENCIES)
        states = [
            scipy.sparse.linalg.spsolve(x.tocsc(), np.asarray(B)) for x in pencils
        ]
        values = np.array(states) @ np.asarray(C)[0]

    def error(model: jaxmm.StateSpace) -> float:
        if np.real(np.linalg.eigvals(np.asarray(model.A))).max() >= 0:
            return np.inf
        if not plant.is_sparse:
            return scipy_error(plant, model)
        misses = values - np.ravel(model.frequency_response(_FREQUENCIES))
        squares = _FREQUENCIES @ np.abs([misses, values]).T ** 2
        return float(np.sqrt(squares[0] / squares[1]))

    return error


def common_bases(family: Family) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pairs V and W: from the bases of local H2-optimal models, joined by an SVD, on
    one side and on both; and for dense plants, by balancing the mean Gramians."""
    plants = [family.build(p) for p in family.drawn(_SNAPSHOTS * len(family.low), 1)]
    local = [jaxmm.bases(x, jaxmm.reduce(x, family.order).model) for x in plants]

    def joined(bases: Sequence[jax.Array]) -> np.ndarray:
        columns = np.hstack([scipy.linalg.orth(np.asarray(basis)) for basis in bases])
        return scipy.linalg.svd(columns, full_matrices=False)[0][:, : family.order]

    V, W = joined([V for V, _ in local]), joined([W.T for _, W in local])
    yield V, V
    yield V, W
    if plants[0].is_sparse:
        return
    solve, factors = scipy.linalg.solve_continuous_lyapunov, []
    for pairs in ([(x.A, x.B) for x in plants], [(x.A.T, x.C.T) for x in plants]):
        gramians = [solve(np.asarray(A), -np.asarray(B @ B.T)) for A, B in pairs]
        values, vectors = np.linalg.eigh(sum(x / np.trace(x) for x in gramians))
        factors.append(vectors * np.sqrt(np.abs(values)))
    left, _, right = np.linalg.svd(factors[1].T @ factors[0])
    yield factors[0] @ right[: family.order].T, factors[1] @ left[:, : family.order]


def projected(
    plant: jaxmm.StateSpace, V: np.ndarray, W: np.ndarray
) -> jaxmm.StateSpace:
    """The Petrov–Galerkin model."""
    onto = np.linalg.solve(W.T @ V, W.T)
    return jaxmm.StateSpace(onto @ (plant.A @ V), onto @ plant.B, plant.C @ V)


def _row(name: str, family: Family) -> list[object]:
    values = family.drawn(_TRIALS, 0)
    plants = [family.build(p) for p in values]
    judges = [judge_of(plant) for plant in plants]

    def rms(models: Sequence[jaxmm.StateSpace]) -> float:
        errors = [judge(x) for judge, x in zip(judges, models, strict=True)]
        return float(np.sqrt(np.mean(np.square(errors))))

    jax.clear_caches()
    result, seconds = timed(lambda: jaxmm.parametric.reduce(*family))
    error = rms([result.model(p) for p in values])
    models, each = timed(lambda: [jaxmm.reduce(x, family.order).model for x in plants])
    afresh = rms(models)
    common = min(
        rms([projected(plant, V, W) for plant in plants])
        for V, W in common_bases(family)
    )
    batch, many = jax.jit(jax.vmap(result.model)), family.drawn(_BATCH, 2)
    one = timed_compiled(lambda: batch(many), 2)[1] / len(many)
    return [
        *(name, f"{plants[0].order:,}", len(family.low), family.order),
        *(f"{error:.3g}", f"{afresh:.3g}", f"{error / afresh:.3f}"),
        f"{common:.3g}" if np.isfinite(common) else "unstable",
        *(f"{result.error:.3g}", result.plants, f"{seconds:.0f}"),
        *(f"{seconds * len(plants) / each:.0f}", f"{1e6 * one:.1f}"),
    ]


def main() -> None:
    more = argparse.ArgumentParser(add_help=False)
    more.add_argument("families", nargs="*", help=f"some of {', '.join(FAMILIES)}")
    arguments, rows = options(__doc__, more=[more]), []
    for name in arguments.families or FAMILIES:
        rows.append(_row(name, FAMILIES[name]))
        print(*rows[-1], file=sys.stderr)
    header = "Family", "States", "Parameters", "Order", "jaxmm", "Afresh", "÷ afresh"
    header += (
        "Best common basis",
        "Reported",
        "Plants",
        "s",
        "In reductions",
        "µs a value",
    )
    text = f"{table(header, rows)}\n\n{setting()}"
    publish("accuracy.md", "parametric", text, arguments.write)


if __name__ == "__main__":
    main()
