"""Records of small plants, with the flaws of real logs, whose true errors are known.

The true error joins the share of the output that is noise with the model's own error.
That is the worse of two: in its response to the record's input, and in its step
response over the length of the record, which shows a wrong gain.
"""

import sys
from typing import NamedTuple

import numpy as np
import scipy.signal

import jaxmm

from . import Outcome, main

# The beginnings of the notes that tell how a record was read, and warn of nothing.
_ROUTINE = (
    "The input is taken as",
    "The input acts too early",
    "The error is that of",
    "The time steps are uneven",
    "The plant is the model followed",
    "The plant is taken to start",
    "The model of least simulation error",
)


class Case(NamedTuple):
    """A record, and the plant Σ residue / (s − pole) behind it. Time is in steps."""

    poles: np.ndarray
    residues: np.ndarray
    delay: float
    hold: str
    times: np.ndarray
    u: np.ndarray  # from the level at which the plant rests
    clean: np.ndarray  # the output, without noise and drift
    noise: np.ndarray
    drift: np.ndarray
    given_u0: bool
    units: tuple[float, float, float]  # of time, input and output
    offsets: tuple[float, float]
    flaws: tuple[str, ...]


def _step(poles: np.ndarray, residues: np.ndarray, t: np.ndarray) -> np.ndarray:
    return np.real(np.expm1(np.maximum(t, 0)[..., None] * poles) @ (residues / poles))


def _response(
    case: Case, poles: np.ndarray, residues: np.ndarray, delay: float
) -> np.ndarray:
    """To the case's input from rest, as a sum of delayed steps or of delayed ramps."""
    ages = np.maximum(case.times[:, None] - case.times - delay, 0)
    if case.hold == "zero":
        return _step(poles, residues, ages) @ np.diff(case.u, prepend=0)
    ramps = _step(poles, residues / poles, ages) - ages * np.sum(residues / poles).real
    slopes = np.append(np.diff(case.u) / np.diff(case.times), 0)
    first = case.u[0] * _step(poles, residues, ages[:, 0])
    return first + ramps @ np.diff(slopes, prepend=0)


def _plant(rng: np.random.Generator, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lags with these time constants, of which the first two may make a resonance."""
    poles, gains = -1 / lags + 0j, rng.uniform(0.3, 1, len(lags)) + 0j
    if len(lags) > 1 and rng.random() < 0.4:
        pole = (-rng.uniform(0.2, 0.7) + 1j) / np.sqrt(lags[0] * lags[1])
        poles[:2], gains[:2] = (pole, pole.conjugate()), gains[0]
    return poles, -poles * gains * rng.choice([-1, 1])


def busy_input(rng: np.random.Generator, kind: str, count: int) -> np.ndarray:
    """White "noise", or random "bits" that each last several samples."""
    if kind == "noise":
        return rng.normal(size=count)
    return np.repeat(rng.choice([-1.0, 1.0], count), rng.integers(3, 15))[:count]


def _input(rng: np.random.Generator, kind: str, count: int) -> np.ndarray:
    if kind in ("noise", "bits"):
        return busy_input(rng, kind, count)
    rows, start = np.arange(count), rng.choice([0, 1, count // 10])
    if kind == "pulse":
        return 1.0 * (rows == start)
    return 1.0 * (rows >= (0 if kind == "logarithmic" else start))


def case_of(seed: int) -> Case:
    """The record of one seed."""
    rng = np.random.default_rng(seed)
    kind = str(
        rng.choice(["noise", "bits", "bits", "step", "step", "pulse", "logarithmic"])
    )
    count, order = int(rng.choice([300, 600, 1000])), int(rng.integers(1, 4))
    rich, flaws = kind in ("noise", "bits"), [kind]

    def has(flaw: str, chance: float) -> bool:
        flaws.extend([flaw] if (found := rng.random() < chance) else [])
        return found

    times, u = np.arange(float(count)), _input(rng, kind, count)
    slowest = count / (rng.uniform(15, 60) if rich else rng.uniform(4, 12))
    spacing = 20.0 if kind == "logarithmic" else 3.0
    poles, residues = _plant(rng, slowest / spacing ** np.arange(order))
    if kind == "logarithmic":
        times = np.append(0, np.geomspace(0.02 / np.abs(poles).max(), count, count - 1))
    elif has("jitter", 0.15):
        times[1:] += rng.uniform(-0.3, 0.3, count - 1)
    hold = "linear" if has("linear hold", 0.2 * rich) else "zero"
    late = kind != "logarithmic" and hold == "zero" and has("delay", 0.25)
    delay = rng.uniform(0.05, 0.5) * slowest if late else 0.0
    units = tuple(10 ** rng.uniform(-3, 3, 3))
    offsets = tuple(rng.normal(0, 5, 2) * has("offsets", 0.7))
    given_u0 = bool(u[0] == u[1] and not rich or rng.random() < 0.2 * (not rich))
    quiet = np.zeros(count)
    case = Case(
        poles,
        residues,
        delay,
        hold,
        times,
        u,
        quiet,
        quiet,
        quiet,
        given_u0,
        units,
        offsets,
        (),
    )
    clean = _response(case, poles, residues, delay)
    if has("not at rest", 0.4 * rich):
        clean += (
            np.real(np.exp(times[:, None] * poles) @ rng.normal(size=order))
            * clean.std()
        )
    noise = rng.normal(size=count)
    if has("coloured", 0.4):
        pole = rng.uniform(0.5, 0.95)
        noise = np.asarray(scipy.signal.lfilter([1], [1, -pole], noise))
    noise *= clean.std() * 10 ** rng.uniform(-2.5, -0.7) / np.std(noise)
    drift = quiet
    if has("drift", 0.3 * rich):
        shape = (times / count, -np.expm1(-3 * times / count))[rng.integers(2)]
        drift = shape * clean.std() * rng.uniform(0.3, 3) * rng.choice([-1, 1])
    if has("rounded", 0.3):
        quantum = np.ptp(clean) / rng.uniform(8, 100)
        noise = quantum * np.round((clean + drift + noise) / quantum) - clean - drift
    return case._replace(clean=clean, noise=noise, drift=drift, flaws=tuple(flaws))


def result_of(case: Case) -> jaxmm.Result:
    """What `reduce` makes of the record in its own units, at the plant's order."""
    (second, volt, degree), (u0, y0) = case.units, case.offsets
    record = jaxmm.Record(
        volt * (u0 + case.u),
        degree * (y0 + case.clean + case.noise + case.drift),
        times=second * case.times,
        u0=volt * u0 if case.given_u0 else None,
    )
    method = jaxmm.Fit(hold=case.hold)  # pyright: ignore[reportArgumentType]
    return jaxmm.reduce(record, len(case.poles), method=method, delay=case.delay > 0)


def warnings_of(result: jaxmm.Result) -> tuple[str, ...]:
    """The notes that say more than how the record was read."""
    return tuple(note for note in result.notes if not note.startswith(_ROUTINE))


def trial(seed: int) -> Outcome:
    """The reported and the true error for one seed."""
    result = result_of(case := case_of(seed))
    (second, volt, degree), model = case.units, result.model
    poles, residues = (np.ravel(x) + 0j for x in model.partial_fractions())
    found = poles * second, residues * second * volt / degree
    D, delay = float(model.D[0, 0]) * volt / degree, result.delay / second
    late = np.append(0, case.u)[np.searchsorted(case.times, case.times - delay + 1e-6)]
    miss = _response(case, *found, delay) + D * late
    miss -= _response(case, case.poles, case.residues, case.delay)
    step = _step(case.poles, case.residues, case.times - case.delay)
    step_miss = _step(*found, case.times - delay) + D * (case.times >= delay) - step
    spread = np.std(case.clean + case.noise)
    own = max(miss.std() / spread, np.linalg.norm(step_miss) / np.linalg.norm(step))
    true = np.hypot(case.noise.std() / spread, own)
    return Outcome(float(result.error), true, warnings_of(result))


def describe(seed: int) -> str:
    """The kind of input and the flaws of one seed's record."""
    case = case_of(seed)
    return f"order {len(case.poles)}, {', '.join(case.flaws)}"


if __name__ == "__main__":
    sys.exit(main(trial, describe))
