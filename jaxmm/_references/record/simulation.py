"""A model's outputs on a record, from the initial state and offsets that suit it best.

Those enter ŷ = forced response + C Aᵏ x₀ + offset linearly. Their least-squares problem
is solved by a QR factorization that is updated a chunk at a time, in bounded memory.

Over uneven time steps, a matrix exponential for each step would cost the cube of the
order. In modal form each mode is a scalar recursion, which is exact too:
x⁺ = e^(λh) x + ∫ e^(λ(h − t)) u dt.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg
from jaxtyping import Complex

from ..._core.arrays import Quadruple
from ..._core.discretization import (
    Hold,
    convolved,
    discretize,
    observability,
    run_recursion,
    to_continuous,
)
from ..._core.errors import InputError
from ..._core.modal import ModalForm, diagonalize
from ..._core.schur import equilibrate
from ..._core.statespace import StateSpace, host_matrices
from ..._numerics.compilation import program
from ..._plants.record import Record, Run, centred, deviations
from .signals import clock

# The number of samples whose free response is in memory at once.
_CHUNK = 2**14
# The weight, relative to the noise, that keeps the transient small where samples are
# missing. More would bias the initial state, and less would let it follow noise there.
_RIDGE = 0.3

# A delay within this share of a step from a whole number of them is taken for that.
_WHOLE = 1e-6

_recursion = program(run_recursion)

# Yields the response to each initial state, in chunks of (samples, outputs, states).
_FreeResponse = Callable[[], Iterator[np.ndarray]]


def simulate(
    model: StateSpace, record: Record, hold: Hold, known: float = 1.0
) -> list[np.ndarray]:
    """The outputs ŷ in each experiment.

    The initial state and the offsets are fitted to the first share `known` of each.
    """
    spread = deviations([run.y for run in record.runs])
    scale = np.where(spread > 0, spread, 1.0)
    with np.errstate(over="ignore", invalid="ignore"):
        step = (record.dt or 1.0) if record.is_even else None
        system = _scaled(model, scale, step, hold)
        runs = (run._replace(y=run.y / scale) for run in record.runs)
        return [
            scale * _fitted(system, run, hold, int(known * len(run.u))) for run in runs
        ]


def from_rest(
    model: StateSpace, run: Run, dt: float | None, hold: Hold, delay: float = 0.0
) -> np.ndarray:
    """The response to a run's input from the state zero, behind an exact delay."""
    step = dt or 1.0
    lag = round(delay / step)
    if not delay or (run.times is None and abs(delay / step - lag) < _WHOLE):
        even = run.times is None
        system = _scaled(model, np.ones(model.outputs), step if even else None, hold)
        y = (_even(system, run) if even else _uneven(system, run, hold))[0]
        return np.pad(y, ((lag, 0), (0, 0)))[: len(y)]
    # The output at each time is that of the model alone at an earlier one.
    times = clock(run, step)
    earlier = times[times >= delay] - delay
    stops = np.union1d(times, earlier)
    if hold == "zero":
        u = run.u[np.searchsorted(times, stops, "right") - 1]
    else:
        u = np.column_stack([np.interp(stops, times, x) for x in run.u.T])
    y = from_rest(model, Run(u, np.zeros((len(u), model.outputs)), stops), dt, hold)
    waiting = len(times) - len(earlier)
    return np.pad(y[np.searchsorted(stops, earlier)], ((waiting, 0), (0, 0)))


def _scaled(
    model: StateSpace, scale: np.ndarray, step: float | None, hold: Hold
) -> Quadruple:
    """The system for outputs in units of `scale`, sampled just if there is a step."""
    A, B, C = host_matrices(model)
    A, B, C = equilibrate(A, B, C / scale[:, None]) if model.order else (A, B, C)
    system = A, B, C, np.asarray(model.D) / scale[:, None]
    if model.dt is None:
        return discretize(system, step, hold) if step else system
    return system if step else to_continuous(system, model.dt, hold)


def _even(system: Quadruple, run: Run) -> tuple[np.ndarray, _FreeResponse]:
    """The forced and the free response on even time steps."""
    A, B, C, D = system
    table, power = observability(A, C, min(len(run.u), _CHUNK))

    def free() -> Iterator[np.ndarray]:
        chunk = table
        for start in range(0, len(run.u), len(table)):
            yield chunk[: len(run.u) - start]
            chunk = np.tensordot(chunk, power, 1)

    if (count := len(run.u)) > len(table):
        return np.asarray(_recursion(system, run.u, np.zeros(len(A)))), free
    # The table holds the whole impulse response, and a convolution compiles nothing.
    return convolved(np.concatenate([D[None], table[: count - 1] @ B]), run.u), free


def _uneven(
    system: Quadruple, run: Run, hold: Hold
) -> tuple[np.ndarray, _FreeResponse]:
    """The forced and the free response on uneven time steps."""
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
    """The outputs in one run, with state and offsets fitted to `known` samples."""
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
    weights = (
        np.linalg.lstsq(factor[:, :-1] / sizes, factor[:, -1], rcond=1e-13)[0] / sizes
    )
    for regressors, part in chunks():
        forced[part] += (regressors @ weights).reshape(-1, outputs)
    return forced


def modes(A: np.ndarray, C: np.ndarray) -> ModalForm:
    """The modal form of (A, I, C), with A moved by 1e-9 if it lacks eigenvectors."""
    form = diagonalize(A, np.eye(len(A)), C)
    if form.condition <= 1e8:
        return form
    size = 1e-9 * (np.abs(form.poles).max() or 1.0)
    moved = A + size * np.random.default_rng(0).normal(size=A.shape)
    return diagonalize(moved, np.eye(len(A)), C)


def filtered(
    poles: np.ndarray, run: Run, hold: Hold
) -> Complex[np.ndarray, "poles drives samples"]:
    """The response of 1 / (s − pole) to each input and, last, to an initial state."""
    steps = np.diff(np.asarray(run.times))
    signals = np.zeros((len(poles), run.u.shape[1] + 1, len(run.u)), complex)
    recursion = np.zeros((2, len(run.u)), complex, order="F")
    for pole, signal in zip(poles, signals, strict=True):
        exponent = pole * steps
        small = np.abs(exponent) < 1e-5
        growth, safe = np.expm1(exponent), np.where(small, 1.0, exponent)
        ramp = np.where(small, 1 / 2 + exponent / 6, (growth - safe) / safe**2)
        signal[:-1, 1:] = steps * (1 + exponent * ramp) * run.u[:-1].T
        if hold == "linear":
            signal[:-1, 1:] += steps * ramp * np.diff(run.u.T)
        signal[-1, 0] = 1.0
        # A recursion with changing coefficients is a bidiagonal solve.
        recursion[1, :-1] = -1 - growth
        signal[:] = scipy.linalg.lapack.ztbtrs(recursion, signal.T, "L", diag="U")[0].T  # pyright: ignore[reportAttributeAccessIssue]
    return signals
