"""Black boxes and simulators: python -m experiments.families.boxes --count N --first K.

Each seed draws a plant in partial fractions, and a few flaws of the program that runs
it. The true error is taken from those fractions, by quadrature over frequency.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.signal

import jaxmm

from . import Outcome, main

# The chance of each trait. Those of a box are drawn independently of each other.
BOX_TRAITS = {
    "linear hold": 0.45,
    "feedthrough": 0.3,
    "dead time": 0.3,
    "offset": 0.5,
    "not at rest": 0.25,
    "rounding": 0.3,
    "white noise": 0.12,
    "coloured noise": 0.12,
    "drift": 0.08,
    "slow tail": 0.12,
    "echo": 0.04,
    "nonlinear": 0.2,
    "channels": 0.2,
    "units": 0.4,
    "given amplitude": 0.2,
    "low order": 0.3,
    "given hold": 0.15,
}
SIMULATOR_TRAITS = {
    "feedthrough": 0.3,
    "offset": 0.5,
    "not at rest": 0.3,
    "slow tail": 0.3,
    "nonlinear": 0.8,
    "channels": 0.2,
    "units": 0.5,
    "given amplitude": 0.3,
    "low order": 0.2,
}
# One seed in this many is a simulator, which must be compiled.
SIMULATOR_EVERY = 8
# A note that holds one of these warns of the error. Others say only what was done.
WARNINGS = ("relative error", "errors are those", "fits them as well", "could reach")


class Plant(NamedTuple):
    """W(s) = D + Σ c bᵀ / (s − λ), with each conjugate pole listed too."""

    poles: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    def transfer(self, s: np.ndarray) -> np.ndarray:
        """W at each point."""
        return (self.C / (s[:, None, None] - self.poles)) @ self.B + self.D

    def real_matrices(self) -> tuple[np.ndarray, ...]:
        """A, B and C in real block form."""
        eigenvectors = np.eye(len(self.poles), dtype=complex)
        for k in np.flatnonzero(np.imag(self.poles) > 0):
            eigenvectors[k : k + 2, k : k + 2] = [[1, 1], [-1j, 1j]]
        inverse = scipy.linalg.inv(eigenvectors)
        A = eigenvectors * self.poles @ inverse
        return np.real(A), np.real(eigenvectors @ self.B), np.real(self.C @ inverse)


class Case(NamedTuple):
    """What `reduce` is given, and the plant's true transfer function."""

    given: jaxmm.BlackBox | jaxmm.Simulator
    options: dict[str, Any]
    plant: Plant
    highest: float  # the frequency up to which the error counts
    paths: tuple[tuple[float, float], ...] = ((1.0, 0.0),)  # each gain and its delay


def _is_simulator(seed: int) -> bool:
    return seed % SIMULATOR_EVERY == SIMULATOR_EVERY - 1


def _traits(seed: int) -> list[str]:
    rng = np.random.default_rng([seed, 0])
    chances = SIMULATOR_TRAITS if _is_simulator(seed) else BOX_TRAITS
    return [name for name, chance in chances.items() if rng.random() < chance]


def describe(seed: int) -> str:
    """The kind of plant and its traits."""
    return ", ".join(["simulator" if _is_simulator(seed) else "box", *_traits(seed)])


def _plant(rng: np.random.Generator, traits: list[str], dt: float) -> Plant:
    """Modes that samples `dt` apart resolve, each with a gain of about 1."""
    outputs, inputs = rng.integers(1, 4, 2) if "channels" in traits else (1, 1)
    rates = 10 ** rng.uniform(-1.7, -0.2, rng.integers(1, 4)) / dt
    modes = [(rate, rng.uniform(0.05, 0.9), rng.random() < 0.5) for rate in rates]
    if "slow tail" in traits:
        modes.append((10 ** rng.uniform(-3.5, -2.5) / dt, 1.0, False))
    poles, B, C = [], [], []
    for rate, damping, rings in modes:
        b, c = rng.normal(size=inputs), rate * rng.normal(size=outputs)
        if rings:
            pole = rate * np.exp(1j * np.arccos(-damping))
            c = c * np.exp(2j * np.pi * rng.random(outputs)) / 2
            poles, B, C = [*poles, pole, pole.conj()], [*B, b, b], [*C, c, c.conj()]
        else:
            poles, B, C = [*poles, -rate], [*B, b], [*C, c]
    D = 0.5 * rng.normal(size=(outputs, inputs)) * ("feedthrough" in traits)
    return Plant(np.array(poles, complex), np.array(B), np.array(C, complex).T, D)


def _response(
    plant: Plant, u: np.ndarray, dt: float, linear: bool, x0: np.ndarray
) -> np.ndarray:
    """The outputs at the samples, as `scipy.signal.lsim` gives them, mode by mode."""
    drives, states = u @ plant.B.T + 0j, []
    for pole, drive, start in zip(plant.poles, drives.T, x0, strict=True):
        step = np.expm1(pole * dt) / pole
        ramp = (step / dt - 1) / pole if linear else 0.0
        pushes = np.append(start, (step - ramp) * drive[:-1] + ramp * drive[1:])
        states.append(scipy.signal.lfilter([1], [1, -np.exp(pole * dt)], pushes))
    return np.real(plant.C @ states).T + u @ plant.D.T


def _late(signal: np.ndarray, samples: int) -> np.ndarray:
    return np.pad(signal, ((samples, 0), (0, 0)))[: len(signal)]


def _rounded(y: np.ndarray, digits: int) -> np.ndarray:
    """As a program prints them, to this many significant digits."""
    exponents = np.floor(np.log10(np.where(y == 0, 1.0, np.abs(y))))
    unit = 10 ** np.maximum(exponents + 1 - digits, -300)
    return np.round(y / unit) * unit


def _order(rng: np.random.Generator, traits: list[str], plant: Plant) -> int:
    states = len(plant.poles)
    return int(rng.integers(1, states + 1)) if "low order" in traits else states


def _box(rng: np.random.Generator, traits: list[str]) -> Case:
    def draw(trait: str, low: float, high: float, otherwise: float = 0.0) -> float:
        """Log-uniform between two powers of ten, if the box has the trait."""
        return 10 ** rng.uniform(low, high) if trait in traits else otherwise

    dt, gain = 10 ** rng.uniform(-4, 2), draw("units", -4, 4, otherwise=1.0)
    plant = _plant(rng, traits, dt)
    outputs, inputs = plant.D.shape
    unit, level = draw("units", -2, 2, otherwise=1.0), draw("offset", 0, 2.5)
    u0 = unit * rng.uniform(0.5, 3, inputs) * (level > 0 and rng.random() < 0.5)
    x0 = ("not at rest" in traits) * rng.normal() / np.abs(plant.poles)
    lag, echo = int(draw("dead time", 0, 1.7)), int(draw("echo", 1.3, 3.4))
    white, coloured = draw("white noise", -6, -2.5), draw("coloured noise", -6, -2.5)
    drift, reach = draw("drift", -7, -4), draw("nonlinear", -1, 2, otherwise=np.inf)
    memory, digits = 1 - 10 ** rng.uniform(-2, -0.5), int(rng.integers(4, 8))
    delays_outputs, bend = rng.random() < 0.3, rng.normal()

    def run(u: np.ndarray) -> np.ndarray:
        v = (u - u0) / unit
        v = v * (1 + bend * np.tanh(v / reach)) / np.sqrt(1 + (v / reach) ** 2)
        v = v + 0.5 * _late(v, echo) * (echo > 0)
        v = _late(v, 0 if delays_outputs else lag)
        y = _response(plant, v, dt, "linear hold" in traits, x0)
        y = _late(y, lag if delays_outputs else 0)
        noise = rng.normal(size=(2, len(u), outputs))
        slow = scipy.signal.lfilter([1], [1, -memory], noise[1], axis=0)
        y += white * noise[0] + coloured * np.sqrt(1 - memory**2) * slow
        y = gain * (y + level + drift * np.arange(len(u))[:, None])
        return _rounded(y, digits) if "rounding" in traits else y

    amplitude = unit * draw("given amplitude", -2, 0.5) or None
    box = jaxmm.BlackBox(run, dt, u0=u0, amplitude=amplitude, progress=False)
    if "given hold" in traits:
        box.hold = "linear" if "linear hold" in traits else "zero"
    paths = ((1.0, lag * dt), (0.5 * (echo > 0), (lag + echo) * dt))
    options = {"order": _order(rng, traits, plant), "delay": lag > 0}
    scaled = plant._replace(C=plant.C * gain / unit, D=plant.D * gain / unit)
    return Case(box, options, scaled, np.pi / dt, paths)


def _simulator(rng: np.random.Generator, traits: list[str]) -> Case:
    dt = 10 ** rng.uniform(-6, 3)
    plant = _plant(rng, traits, dt)
    (A, B, C), rates = plant.real_matrices(), np.abs(plant.poles)
    B, C = B * rates[:, None], C / rates  # so that states are about as large as inputs
    size = 10 ** rng.uniform(-9, 2) if "units" in traits else 1.0
    square, cube = rng.normal(size=2) * [0.1, 1] * ("nonlinear" in traits)
    level = size * 10 ** rng.uniform(0, 3) * ("offset" in traits)
    decay = -np.diag(A)

    def dynamics(t: Any, x: Any, u: Any) -> Any:
        z = x / size
        return A @ x + B @ u + size * decay * (square * z**2 - abs(cube) * z**3)

    def output(t: Any, x: Any, u: Any) -> Any:
        return jnp.asarray(C) @ x + plant.D @ u + level

    x0 = 0.01 * size * rng.normal(size=len(A)) * ("not at rest" in traits)
    amplitude = size * 10 ** rng.uniform(-6, -1)
    simulator = jaxmm.Simulator(
        dynamics,
        output,
        x0,
        inputs=B.shape[1],
        amplitude=amplitude if "given amplitude" in traits else None,
    )
    return Case(simulator, {"order": _order(rng, traits, plant)}, plant, 1e3 / dt)


def case(seed: int) -> Case:
    """The plant of a seed."""
    build: Callable[..., Case] = _simulator if _is_simulator(seed) else _box
    return build(np.random.default_rng([seed, 1]), _traits(seed))


def true_error(drawn: Case, result: jaxmm.Result) -> float:
    """The H2 error with D and the delay, over the norm of the plant without D."""
    plant = drawn.plant
    logarithmic = np.geomspace(1e-2 * np.abs(plant.poles).min(), drawn.highest, 3000)
    frequencies = np.union1d(logarithmic, np.linspace(0, drawn.highest, 3000))
    s = 1j * frequencies
    paths = sum(gain * np.exp(-s * delay) for gain, delay in drawn.paths)
    exact = plant.transfer(s) * np.reshape(paths, (-1, 1, 1))
    model = np.asarray(result.model.frequency_response(frequencies))
    miss = exact - model * np.exp(-s * result.delay)[:, None, None]
    proper = exact - plant.D * np.exp(-s * drawn.paths[0][1])[:, None, None]
    squares = np.sum(np.abs([miss, proper]) ** 2, axis=(2, 3))
    return float(np.sqrt(np.divide(*np.trapezoid(squares, frequencies))))


def trial(seed: int) -> Outcome:
    """Reduce the plant of a seed."""
    drawn = case(seed)
    result = jaxmm.reduce(drawn.given, **drawn.options)
    notes = (note for note in result.notes if any(word in note for word in WARNINGS))
    return Outcome(float(result.error), true_error(drawn, result), tuple(notes))


if __name__ == "__main__":
    sys.exit(main(trial, describe))
