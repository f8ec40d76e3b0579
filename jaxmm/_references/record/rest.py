"""A start from rest, for records whose input is over almost as soon as they begin.

A blow or a step in the first samples leaves the same trace as an initial state, so the
poles are well determined and B is not. Rest settles it, if the data allow rest: the
transient term is then t = −Σ Aᵏ B u(N − 1 − k), which is linear in B.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._fitting.regression import Multipliers, Problem, Solution
from ..._fitting.samples import Samples, energy
from ..._fitting.significance import effective_equations, is_better
from ..._plants.record import Run
from .spectrum import transformed_length

# The share of the input's effect that an initial state cannot mimic: below the first,
# rest is worth a try, and below the second there is little else to go by.
_DISTINCT, _MIMICKED = 0.7, 0.2
# A free initial state also absorbs what the order leaves out, so its squared error must
# be lower by this factor. More would force rest on records that did not start there.
_MARGIN = 1.1
# With this relative uncertainty, the B of a free initial state is of no use.
_UNCERTAIN = 0.1
# With this many samples before the input moves, rest is seen and not assumed.
_QUIET = 20


def _power_series(A: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ weights[k] Aᵏ, in √k matrix products."""
    length = math.isqrt(len(weights)) + 1
    powers = [np.eye(len(A))]
    for _ in range(length):
        powers.append(powers[-1] @ A)
    rows = np.pad(weights, (0, -len(weights) % length)).reshape(-1, length)
    total = np.zeros_like(A)
    for term in np.tensordot(rows, powers[:-1], 1)[::-1]:
        total = total @ powers[-1] + term
    return total


def _tied(
    free: Solution, radius: float, grams: list[np.ndarray], inputs: list[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The Gram matrix if each experiment starts from zero, and the maps to t."""
    count = len(grams[0]) - free.pair.order
    matrix, maps = np.zeros((count, count)), []
    for each, u in zip(grams, inputs, strict=True):
        # t is then minus the last state, which is linear in B.
        sums = [_power_series(free.pair.A * radius, channel[::-1]) for channel in u.T]
        maps.append(-np.hstack(sums) / np.sqrt(len(u)))
        tie = np.pad(maps[-1], ((0, 0), (0, count - free.B.size)))
        tie = np.vstack([tie, np.eye(count)])
        matrix += tie.T @ each @ tie
    return matrix, maps


def _from_rest(
    problem: Problem, free: Solution, matrix: np.ndarray, maps: list[np.ndarray]
) -> Solution:
    spectrum, order = problem.samples, free.pair.order

    def solved(factors: Multipliers) -> Solution:
        _, B, D = problem.solve(matrix, problem.penalty_form(order, free.term, factors))
        rest = free._replace(B=B, D=D, transients=[each @ B.T.ravel() for each in maps])
        return rest._replace(cost=rest.error(spectrum))

    # The multipliers of `free` are no guide, as its B may be anything.
    return solved(solved(Multipliers()).multipliers(spectrum))


def at_rest(
    spectrum: Samples,
    radius: float,
    departures: Sequence[list[np.ndarray]],
    free: Solution,
    feedthrough: bool | None,
) -> tuple[Solution, int] | None:
    """`free` refitted from rest, and the index of the level that it rested at; or None
    if the data settle B without that.

    `radius` is `pole_radius`. For each level, the likelier first, `departures` holds
    the inputs of each experiment less that level. `feedthrough` is as in `MultiStart`.
    """
    problem, order, gains = Problem(spectrum), free.pair.order, slice(free.B.size)
    blocks = spectrum.blocks
    grams = [problem.gram(b, free.pair.responses(b.z)) for b in blocks]
    whole = np.sum(grams, axis=0)[order:, order:][gains, gains]
    distinct = problem.without_transients(order, grams)[0][gains, gains]
    # Each state counts by how much of the output it carries.
    weights, states = np.linalg.eigh(free.covariance(spectrum))
    weights *= np.sum((free.pair.C @ states) ** 2, axis=0)
    basis = np.kron(np.eye(spectrum.inputs), states)
    shares = np.diag(basis.T @ distinct @ basis) / np.diag(basis.T @ whole @ basis)
    share = np.min(shares.reshape(-1, order) @ weights) / (weights.sum() or 1.0)
    if share > _DISTINCT:
        return None
    margin = _MARGIN if share < _MIMICKED else 1.0
    count, fits = effective_equations(spectrum, free), []
    for index, u in enumerate(departures):
        inputs = [each[: transformed_length(len(each))] for each in u]
        tied = _tied(free, radius, grams, inputs)
        rich = _from_rest(problem, free, *tied)
        plain = _from_rest(problem._replace(feedthrough=False), free, *tied)
        keep = feedthrough
        if keep is None:
            keep = is_better(rich.cost, plain.cost, rich.D.size + 1, count)
        fits.append(rich if keep else plain)
        if not is_better(margin * free.cost, fits[-1].cost, order * len(u), count):
            return fits[-1], index
    values = np.maximum(np.linalg.eigvalsh(distinct), 1e-15 * np.trace(whole))
    variance = free.cost / count * np.sum(1 / values)
    if share > _MIMICKED or variance < _UNCERTAIN**2 * energy(free.B):
        return None
    return (fits[-1], 1) if _MARGIN * fits[-1].cost < fits[0].cost else (fits[0], 0)


def rest_notes(
    runs: Sequence[Run], levels: Sequence[np.ndarray], given: bool
) -> tuple[str, ...]:
    """The note on a fit from rest at these levels, unless the record shows it."""
    quiet = (
        np.all(np.abs(run.u[:_QUIET] - level) <= 0.05 * np.ptp(run.u, axis=0))
        for run, level in zip(runs, levels, strict=True)
    )
    if all(quiet):
        return ()
    level = ", ".join(f"{x:.6g}" for x in levels[0])
    if given:
        return (f"The plant is taken to start at rest, with the input at {level}.",)
    return (
        "The input acts too early to be told from an initial state, so the plant is "
        f"taken to start at rest, with the input at {level}. The gains rely on that; "
        "the poles do not. Give any other earlier level (u0=, --u0).",
    )
