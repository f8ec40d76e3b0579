"""Where the plant rested before a record began, and what follows from that.

- An input that is constant throughout says nothing, unless it was stepped to that level
  at the first sample. `with_first_step` then adds one sample before that, at rest.
- A blow or a step in the first samples leaves the same trace as an initial state, so
  the poles are well determined and B is not. `at_rest` settles B by a start from rest.
- `operating_point` gives the levels for which y0 + model(u − u0) follows the record.

Unless the user gave u0, the last two choose among the levels of `rest_levels`.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._core.discretization import Hold
from ..._core.errors import InputError
from ..._core.metadata import Metadata
from ..._core.statespace import StateSpace
from ..._fitting.orders import NEGLIGIBLE_ERROR
from ..._fitting.regression import Multipliers, Problem, Solution
from ..._fitting.samples import Samples, energy
from ..._fitting.significance import effective_equations, is_better
from ..._plants.record import Record, Run, centred, deviations, with_runs, with_u0
from .excitation import constant, label
from .signals import bridged, transformed_length
from .simulation import from_rest

_REMEDY = (
    "If it was stepped at the first sample, give its earlier level (u0=, --u0). "
    "Otherwise vary it (noise, steps, a chirp), or leave it out."
)
# An output whose neighbouring samples correlate less than this is noise, not the
# response to a step. More would refuse noisy step tests.
_LEAST_CORRELATION = 0.3
# An input moves where it changes by this share of its range. A smaller change is noise.
MOVE = 0.2

# The share of the input's effect that an initial state cannot mimic: below the first,
# rest is worth a try, and below the second there is little else to go by.
_DISTINCT, _MIMICKED = 0.7, 0.2
# A free initial state also absorbs what the order leaves out, so its squared error must
# be lower by this factor. More would force rest on records that did not start there.
_FREE_STATE_GAIN = 1.1
# With this relative uncertainty, the B of a free initial state is of no use.
_UNCERTAIN = 0.1
# With this many samples before the input moves, rest is seen and not assumed.
_QUIET_SAMPLES = 20

# A less likely level must lower the squared error by this factor. Less would trade the
# level that the user set for one that fits the noise.
_OTHER_LEVEL_GAIN = 1.1
# This factor serves before a step, where another level could also make up for a missing
# state.
_OTHER_LEVEL_GAIN_IN_STEP = 3.0
# The most samples that are simulated for the operating point. More would add time, and
# next to no accuracy.
_MOST_SAMPLES = 100_000


class Rest(NamedTuple):
    """A fit from rest, at a level that is given by its index in `rest_levels`.

    The `rival` is another level, at which the record is fitted as well.
    """

    solution: Solution
    level: int
    rival: int | None = None


def starts_at_rest(record: Record) -> bool:
    """Whether the user said so, by u0. A gap may have cut the first run short of it."""
    return record.u0 is not None and (len(record.runs) == 1 or is_steplike(record))


def with_first_step(record: Record) -> tuple[Record, bool, list[str]]:
    """The record with a sample at rest before any step at its first sample.

    It also returns whether a sample was added, and notes on what was assumed.
    """
    still, notes = constant([run.u for run in record.runs]), []
    firsts, assumed = np.array([run.u[0] for run in record.runs]), record.u0 is None
    stepped = still & np.any(firsts != (0 if record.u0 is None else record.u0), axis=0)
    names = [label("Input", k, record.input_names) for k in range(record.inputs)]
    unclear = assumed and stepped.any() and not (still.all() and _responds(record))
    if unclear or (still.all() and not stepped.any()):
        raise InputError(
            f"{names[np.argmax(stepped)]} is constant, so its effect cannot be told "
            f"from an offset and an initial state. {_REMEDY}"
        )
    for index in np.flatnonzero(still & ~stepped):
        notes.append(
            f"{names[index]} is constant, so its effect is unknown. The model gives it "
            "none."
        )
    if not stepped.any():
        return record, False, notes
    if assumed:
        record = with_u0(record, 0.0)
        notes.append(
            "The input is constant from the first sample, so it is assumed to have "
            "been 0 before, with the plant at rest. The gain relies on that: give any "
            "other earlier level (u0=, --u0)."
        )
    runs = [
        Run(
            np.vstack([np.asarray(record.u0), u]),
            np.vstack([bridged(y)[0], y]),
            times if times is None else np.append(times[0] - record.dt, times),
        )
        for u, y, times in record.runs
    ]
    return with_runs(record, runs), True, notes


def _responds(record: Record) -> bool:
    """Whether some output is smooth enough to be the response to a step."""
    outputs = (centred(bridged(run.y)) for run in record.runs)
    outputs = (y / (np.abs(y).max(axis=0) + 1e-300) for y in outputs)
    return not record.period and any(
        np.any(
            np.abs(np.sum(y[1:] * y[:-1], 0)) >= _LEAST_CORRELATION * np.sum(y**2, 0)
        )
        for y in outputs
    )


def rest_levels(run: Run, u0: np.ndarray | None) -> list[np.ndarray]:
    """The levels at which the input may have rested before a run, the likelier first.

    Before a pulse the input sat where it sits after it; before a step, where it starts.
    The order matters only if both readings fit alike, as `at_rest` compares their fits.
    Then the shape of the output tells which is meant:

    - One that comes back to where it began shows a pulse.
    - So does one that fades to zero with the input, as a tabulated impulse response
      does, unless it first waits a sample, as it would for a step down.
    - One that sets out smoothly and ends elsewhere shows a step.
    - Otherwise the level nearer to zero is meant.
    """
    if u0 is not None:
        return [u0]
    start, usual, y = run.u[0], np.median(run.u, axis=0), bridged(run.y)
    tail, (first, second) = y[-len(y) // 4 :], np.abs(np.diff(y[:3], axis=0))
    end, noise = np.median(tail, axis=0), np.std(np.diff(tail, axis=0), axis=0)
    moved, span = np.abs(end - y[0]), np.ptp(y, axis=0)
    comes_back, waits = moved < span / 4, second > 4 * np.maximum(first, noise)
    fades = (np.abs(end) < moved / 4) & ~usual.any() & ~waits
    stands_alone = start.any() and np.all(run.u[1] == usual)
    if stands_alone and np.all(comes_back | fades):
        return [usual, start]
    if np.any((moved > span / 2) & (first < moved / 4)):
        return [start, usual]
    return sorted([start, usual], key=lambda level: np.abs(level).sum())


def has_few_moves(u: np.ndarray) -> bool:
    """Whether the input is a few steps or blows, and still for most of the time."""
    edges = np.linspace(0, len(u) - 1, min(17, len(u))).astype(int)
    spans = np.array([np.ptp(u[a : b + 1], axis=0) for a, b in pairwise(edges)])
    return bool(np.mean(np.any(spans > MOVE * np.ptp(u, axis=0), axis=1)) < 0.3)


def is_steplike(record: Record) -> bool:
    """Whether the input of every experiment has few moves."""
    return all(has_few_moves(run.u) for run in record.runs)


def is_blow(u: np.ndarray) -> bool:
    """Whether the input has nearly all its energy in a few samples."""
    departures = np.abs(u - np.median(u, axis=0)) / (np.ptp(u, axis=0) + 1e-300)
    energies = np.sort(np.sum(departures**2, axis=1))
    return bool(energies[-max(len(u) // 50, 1) :].sum() > 0.9 * energies.sum())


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
    """The solution with the B and D that are best for a start from rest."""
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
    known: bool,
) -> Rest | None:
    """The solution `free` refitted from rest.

    From rest, the transient term is t = −Σ Aᵏ B u(N − 1 − k), which is linear in B.
    None is returned if the data settle B without that, or rule it out
    where it is not `known`.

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
    if share > _DISTINCT and not known:
        return None
    margin = _FREE_STATE_GAIN if share < _MIMICKED else 1.0
    count, fits = effective_equations(spectrum, free), []
    for u in departures:
        inputs = [each[: transformed_length(len(each))] for each in u]
        matrix, maps = _tied(free, radius, grams, inputs)
        rich = _from_rest(problem, free, matrix, maps)
        plain = _from_rest(problem._replace(feedthrough=False), free, matrix, maps)
        keep = feedthrough
        if keep is None:
            keep = is_better(rich.cost, plain.cost, rich.D.size + 1, count)
        fits.append(rich if keep else plain)
    rest = _likeliest(fits, departures, count)
    states = order * len(departures[0])
    if not is_better(margin * free.cost, rest.solution.cost, states, count):
        return rest
    if known:
        return rest if share <= _DISTINCT or has_few_moves(departures[0][0]) else None
    values = np.maximum(np.linalg.eigvalsh(distinct), 1e-15 * np.trace(whole))
    variance = free.cost / count * np.sum(1 / values)
    if share > _MIMICKED or variance < _UNCERTAIN**2 * energy(free.B):
        return None
    return rest


def _likeliest(
    fits: list[Solution], departures: Sequence[list[np.ndarray]], count: float
) -> Rest:
    """The fit at the likelier level, unless that at the other is clearly better."""

    def beats(one: Solution, other: Solution) -> bool:
        extra = one.D.size if one.D.any() and not other.D.any() else 0
        cost = _FREE_STATE_GAIN * one.cost + NEGLIGIBLE_ERROR**2
        return is_better(cost, other.cost, extra + 1, count)

    first, other = fits[0], fits[-1]
    if beats(other, first):
        return Rest(other, 1)
    u, v = departures[0][0], departures[-1][0]
    apart = np.any(np.abs(u[0] - v[0]) > MOVE * np.ptp(u, axis=0))
    return Rest(first, 0, 1 if apart and not beats(first, other) else None)


def rest_notes(
    runs: Sequence[Run], levels: Sequence[np.ndarray], given: bool
) -> tuple[str, ...]:
    """The note on a fit from rest at these levels, unless the record shows it."""
    quiet = (
        np.all(np.abs(run.u[:_QUIET_SAMPLES] - level) <= 0.05 * np.ptp(run.u, axis=0))
        for run, level in zip(runs, levels, strict=True)
    )
    if all(quiet):
        return ()
    level = _listed(levels[0])
    if given:
        return (f"The plant is taken to start at rest, with the input at {level}.",)
    return (
        "The input acts too early to be told from an initial state, so the plant is "
        f"taken to start at rest, with the input at {level}. The gains rely on that; "
        "the poles do not. Give any other earlier level (u0=, --u0).",
    )


def on_levels(taken: np.ndarray, other: np.ndarray) -> str:
    """The note on two levels of rest that fit a record alike."""
    return (
        f"The record fits as well if the input was at {_listed(other)} before it, and "
        f"not at {_listed(taken)}: its first samples may be a pulse or the start of a "
        "step. Give the earlier level (u0=, --u0)."
    )


def _listed(level: np.ndarray) -> str:
    return ", ".join(f"{x:.6g}" for x in level)


def operating_point(
    model: StateSpace, record: Record, hold: Hold, delay: float, repair: bool
) -> Metadata:
    """The levels u0 and y0 in the record's first experiment.

    Any point on the model's steady-state line gives the same response in the end. The
    one at which the plant rested before the record gives it from the start. Before a
    step, any other level than the input's own is a `repair`.
    """
    if record.period:
        return Metadata(u0=record.u.mean(axis=0), y0=np.nanmean(record.y, axis=0))
    run = record.runs[0].cut(slice(_MOST_SAMPLES))
    u, y, mean = run.u, run.y, run.u.mean(axis=0)
    scale = deviations([each.y for each in record.runs])

    def response(inputs: np.ndarray) -> np.ndarray:
        return from_rest(model, run._replace(u=inputs), record.dt, hold, delay)

    base = y - response(u - mean)
    steps = np.stack([response(0 * u + row) for row in np.eye(len(mean))], axis=2)

    def offsets(level: np.ndarray) -> np.ndarray:
        return base + steps @ (level - mean)

    def cost(level: np.ndarray) -> float:
        return float(np.nansum((centred(offsets(level)) / scale) ** 2)) + 1e-20 * len(u)

    u0, *others = rest_levels(run, record.u0)
    is_step = has_few_moves(u)
    if others and (repair or not is_step):
        low, high, known = u.min(axis=0), u.max(axis=0), ~np.isnan(y)
        slopes = centred(np.where(known[..., None], steps, np.nan)) / scale[:, None]
        shift = np.linalg.lstsq(slopes[known], (centred(base) / scale)[known])[0]
        fitted = np.clip(mean - shift, 2 * low - high, 2 * high - low)
        usual = min([(low + high) / 2, mean, 0 * mean, u0, *others], key=cost)
        factor = _OTHER_LEVEL_GAIN_IN_STEP if is_step else _OTHER_LEVEL_GAIN
        if not is_step or factor * cost(usual) < cost(u0):
            u0 = usual
        if factor * cost(fitted) < cost(u0):
            u0 = fitted
    errors = offsets(u0)
    # A record that does not start at rest shows its offset once the transient is over.
    transient = deviations([errors]) > 1.5 * deviations([errors[len(u) // 2 :]])
    errors[: len(u) // 2, transient] = np.nan
    return Metadata(u0=u0 + 0.0, y0=np.nanmean(errors, axis=0))
