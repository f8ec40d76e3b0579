"""A model's outputs on a record, from the initial state and offsets that suit it best.

Those enter ŷ = forced response + C Aᵏ x₀ + offset linearly. Their least-squares problem
is solved by a QR factorization that is updated a chunk at a time, in bounded memory.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..._core.arrays import Quadruple
from ..._core.discretization import Hold, discretize, observability, run_recursion
from ..._core.errors import InputError
from ..._core.schur import equilibrate
from ..._core.statespace import StateSpace, host_matrices
from ..._plants.record import Record, Run, centred, deviations
from .uneven import filtered, modes

# The number of samples whose free response is in memory at once.
_CHUNK = 2**14
# More would bias the initial state; less would let it follow noise where unseen.
_RIDGE = 0.3

# Yields the response to each initial state, in chunks of (samples, outputs, states).
Free = Callable[[], Iterator[np.ndarray]]


def simulate(
    model: StateSpace, record: Record, hold: Hold, known: float = 1.0
) -> list[np.ndarray]:
    """ŷ in each experiment, whose first `known` share sets state and offsets."""
    spread = deviations([run.y for run in record.runs])
    scale = np.where(spread > 0, spread, 1.0)
    with np.errstate(over="ignore", invalid="ignore"):
        step = (record.dt or 1.0) if record.is_even else None
        system = _scaled(model, scale, step, hold)
        runs = (run._replace(y=run.y / scale) for run in record.runs)
        return [
            scale * _fitted(system, run, hold, int(known * len(run.u))) for run in runs
        ]


def from_rest(model: StateSpace, run: Run, dt: float | None, hold: Hold) -> np.ndarray:
    """The response to a run's input from the state zero."""
    step = (dt or 1.0) if run.times is None else None
    system = _scaled(model, np.ones(model.outputs), step, hold)
    return (_even(system, run) if step else _uneven(system, run, hold))[0]


def _scaled(
    model: StateSpace, scale: np.ndarray, step: float | None, hold: Hold
) -> Quadruple:
    """The system for outputs in units of `scale`, sampled if there is a step."""
    A, B, C = host_matrices(model)
    A, B, C = equilibrate(A, B, C / scale[:, None]) if model.order else (A, B, C)
    system = A, B, C, np.asarray(model.D) / scale[:, None]
    sampled = step is not None and model.dt is None
    return discretize(system, step or 1.0, hold) if sampled else system


def _even(system: Quadruple, run: Run) -> tuple[np.ndarray, Free]:
    A, _, C, _ = system
    table, power = observability(A, C, min(len(run.u), _CHUNK))

    def free() -> Iterator[np.ndarray]:
        chunk = table
        for start in range(0, len(run.u), len(table)):
            yield chunk[: len(run.u) - start]
            chunk = np.tensordot(chunk, power, 1)

    return np.asarray(run_recursion(system, run.u, np.zeros(len(A)))), free


def _uneven(system: Quadruple, run: Run, hold: Hold) -> tuple[np.ndarray, Free]:
    A, B, C, D = system
    poles, right, left, *_ = modes(A, C)
    forced, times = run.u @ D.T, np.asarray(run.times)
    for pole, column, row in zip(poles, left.T, right @ B, strict=True):
        state = row @ filtered(np.array([pole]), run, hold)[0, :-1]
        forced += np.real(np.outer(state, column))

    def free() -> Iterator[np.ndarray]:
        for start in range(0, len(times), _CHUNK):
            decays = np.exp(np.outer(times[start : start + _CHUNK] - times[0], poles))
            yield np.real(np.tensordot(decays[:, None] * left, right, 1))

    return forced, free


def _fitted(system: Quadruple, run: Run, hold: Hold, known: int) -> np.ndarray:
    # Any level will do, as offsets are free; the mean keeps rounding small.
    run = run._replace(u=centred(run.u))
    even = run.times is None
    forced, free = _even(system, run) if even else _uneven(system, run, hold)
    forced = forced + np.nan_to_num(np.fmax.reduce(run.y - centred(run.y), axis=0))
    outputs = run.y.shape[1]

    def chunks() -> Iterator[tuple[np.ndarray, slice]]:
        start = 0
        for chunk in free():
            offsets = np.broadcast_to(np.eye(outputs), (len(chunk), outputs, outputs))
            regressors = np.concatenate([chunk, offsets], axis=2)
            part = slice(start, start + len(chunk))
            yield regressors.reshape(len(chunk) * outputs, -1), part
            start += len(chunk)

    factor = np.zeros((0, len(system[0]) + outputs + 1))
    unseen = factor
    for regressors, part in chunks():
        rows = np.column_stack([regressors, (run.y[part] - forced[part]).ravel()])
        if (missing := np.isnan(run.y[part]).ravel()).any():
            guessed = np.pad(rows[missing, : -outputs - 1], ((0, 0), (0, outputs + 1)))
            unseen = np.asarray(np.linalg.qr(np.vstack([unseen, guessed]), mode="r"))
            rows[missing] = 0
        rows = rows[: max(known - part.start, 0) * outputs]
        factor = np.asarray(np.linalg.qr(np.vstack([factor, rows]), mode="r"))
    if not np.isfinite(factor).all():
        raise InputError(
            "The model is unstable, and its simulation overflows. Validate a stable "
            "model, such as one from jaxmm.reduce."
        )
    # A transient that only missing samples would show is kept small, by a ridge in
    # proportion to the noise, so that exact data stay exact. Their rounding counts too.
    noise = abs(factor[-1, -1]) / np.sqrt(run.y.size) + 1e-8
    factor = np.vstack([factor, _RIDGE * noise * unseen])
    sizes = np.abs(factor[:, :-1]).max(axis=0) + 1e-300
    weights = np.linalg.lstsq(factor[:, :-1] / sizes, factor[:, -1], 1e-13)[0] / sizes
    for regressors, part in chunks():
        forced[part] += (regressors @ weights).reshape(-1, outputs)
    return forced
