"""Nonlinear models beside POD–Galerkin and jax-sysid: python -m experiments.nonlinear.

Every error is on inputs that no fit has seen. jax-sysid is run if it is installed.
"""

import argparse
import contextlib
import functools
import importlib.util
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmm

from .pages import options, publish, setting, table, timed

Field = Callable[[Array, Array], Array]
SILVERBOX = "measured/nonlinear/silverbox.csv"
TANKS = "measured/nonlinear/cascaded_tanks.csv"
PLANT_ORDER, RECORD_ORDER = 4, 2
# The tolerance at which the plant gives the truth, and that at which it is timed.
EXACT, TIMED = 1e-8, 1e-4
# jax-sysid gets at most so many samples. On all of the Silverbox it takes many minutes.
PEER_SAMPLES = 8192


def ladder(v: Array, u: Array) -> Array:
    """Chen's RC ladder with a diode beside each resistor, fed by a current."""
    drops = jnp.append(v[0], -jnp.diff(v))
    currents = drops + jnp.expm1(40 * drops)
    return -jnp.diff(currents[1:], prepend=u - currents[0], append=0.0)


def burgers(v: Array, u: Array) -> Array:
    """Burgers' equation at a viscosity of 0.05, with the inlet's velocity as input."""
    left, right, cells = jnp.append(u, v[:-1]), jnp.append(v[1:], v[-1]), len(v) + 1
    return 0.05 * cells**2 * (left - 2 * v + right) + cells * (left**2 - right**2) / 4


def springs(x: Array, u: Array) -> Array:
    """A chain of masses on hardening springs, with a force on the last."""
    position, speed = jnp.split(x, 2)
    stretch, rate = (jnp.diff(each, prepend=0.0) for each in (position, speed))
    tension = 40 * stretch * (1 + 10 * stretch**2) + 0.6 * rate
    return jnp.append(speed, jnp.diff(tension, append=u) - 0.3 * speed)


class Plant(NamedTuple):
    """A plant at rest at zero, the state that is measured, and its trial inputs."""

    field: Field
    states: int
    measured: int
    input_range: tuple[float, float]
    hertz: float
    dt: float

    def inputs(self, seed: int, pairs: int = 4, samples: int = 1000) -> np.ndarray:
        """Sums of eight sines in the band, and as many staircases, as rows."""
        rng, t = np.random.default_rng(seed), self.dt * np.arange(samples)
        cycles = self.hertz * rng.uniform(0.02, 1, (pairs, 8, 1)) * t
        waves = np.sin(2 * np.pi * (cycles + rng.random((pairs, 8, 1)))).sum(axis=1)
        holds = rng.integers(1, int(2 / self.hertz / self.dt) + 2, (pairs, samples))
        stairs = [rng.uniform(-1, 1, samples).repeat(row)[:samples] for row in holds]
        rows = np.vstack([waves / np.abs(waves).max(axis=1, keepdims=True), stairs])
        return np.interp(rows, (-1, 1), self.input_range)


PLANTS = {
    "ladder": Plant(ladder, 100, 0, (0, 1), 1.0, 0.01),
    "burgers": Plant(burgers, 40, -1, (0, 1), 0.3, 0.05),
    "springs": Plant(springs, 20, 9, (-8, 8), 0.4, 0.1),
}


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def states_of(field: Field, size: int, dt: float, rtol: float, u: Array) -> Array:
    """The states from rest, at each sample of a held input; NaN if they diverge."""
    term = diffrax.ODETerm(lambda t, x, held: field(x, held))
    control = diffrax.PIDController(rtol, rtol / 100)

    def sample(x: Array, held: Array) -> tuple[Array, Array]:
        end = jnp.where(jnp.isnan(x).any(), 0.0, dt)
        run = diffrax.diffeqsolve(
            *(term, diffrax.Tsit5(), 0.0, end, dt / 8, x, held),
            stepsize_controller=control,
            throw=False,
        )
        solved = run.result == diffrax.RESULTS.successful
        return jnp.where(solved, jnp.asarray(run.ys)[0], jnp.nan), x

    return jax.lax.scan(sample, jnp.zeros(size), u)[1]


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def linear_outputs(
    linear: jaxmm.StateSpace, u: np.ndarray, dt: float | None
) -> np.ndarray:
    return np.asarray(linear.simulate(u - np.asarray(linear.u0), dt) + linear.y0)[:, 0]


def pod_galerkin(plant: Plant, trials: np.ndarray) -> np.ndarray:
    """The outputs of the plant's projection on the leading directions of its states."""
    run = functools.partial(states_of, plant.field, plant.states, plant.dt, EXACT)
    snapshots = np.vstack([run(u) for u in plant.inputs(seed=0)])
    basis = np.linalg.svd(snapshots, full_matrices=False)[2][:PLANT_ORDER].T

    def projected(x: Array, u: Array) -> Array:
        return plant.field(jnp.dot(basis, x), u) @ basis

    states = [states_of(projected, PLANT_ORDER, plant.dt, EXACT, u) for u in trials]
    return np.array(states) @ basis[plant.measured]


def plant_row(name: str) -> list[str]:
    """The errors over the output's standard deviation, and the times."""
    plant, trials = PLANTS[name], PLANTS[name].inputs(seed=1)
    simulator = jaxmm.Simulator(
        lambda t, x, u: plant.field(x, u[0]),
        lambda t, x, u: x[plant.measured],
        np.zeros(plant.states),
    )
    top = 2 * np.pi * plant.hertz
    result, seconds = timed(
        lambda: jaxmm.nonlinear.reduce(
            simulator, PLANT_ORDER, input_range=plant.input_range, band=(top / 50, top)
        )
    )
    run = functools.partial(states_of, plant.field, plant.states, plant.dt)
    truth = np.array([run(EXACT, u)[:, plant.measured] for u in trials])
    outputs = (
        [linear_outputs(result.linear, u, plant.dt) for u in trials],
        pod_galerkin(plant, trials),
        [result.model.simulate(u, plant.dt)[:, 0] for u in trials],
    )
    errors = [rms(np.array(y) - truth) / truth.std() for y in outputs]
    slow = timed(lambda: [run(TIMED, u) for u in trials], repeats=4)[1]
    fast = timed(lambda: [result.model.simulate(u, plant.dt) for u in trials], 4)[1]
    cells = [f"{x:.2g}" if x < 10 else "diverges" for x in (*errors, result.error)]
    return [
        f"{name}, {plant.states} states",
        *cells,
        f"{seconds:.0f}",
        f"{slow / fast:.0f}",
    ]


class Recording(NamedTuple):
    """A record to fit, a run to simulate, and the rows of that run that are scored."""

    record: jaxmm.Record
    u: np.ndarray
    y: np.ndarray
    scored: dict[str, slice]
    per_volt: float


def silverbox(data: Path) -> Recording:
    u, y = np.loadtxt(data / SILVERBOX, delimiter=",", skiprows=1, usecols=(0, 1)).T
    scored = {
        "Silverbox, multisine, mV": slice(105762, 127400),
        "Silverbox, arrow within the range, mV": slice(150, 32100),
        "Silverbox, whole arrow, mV": slice(150, 40575),
    }
    fitted = slice(40650, 105712)
    return Recording(jaxmm.Record(u[fitted], y[fitted], 1 / 610.35), u, y, scored, 1e3)


def tanks(data: Path) -> Recording:
    columns = np.loadtxt(data / TANKS, delimiter=",", skiprows=1, usecols=range(4))
    u_fit, u, y_fit, y = columns.T
    scored = {"Cascaded tanks, V": slice(50, None)}
    return Recording(jaxmm.Record(u_fit, y_fit, 4.0), u, y, scored, 1.0)


RECORDINGS = {"silverbox": silverbox, "tanks": tanks}


def jax_sysid(record: jaxmm.Record, u: np.ndarray, units: int = 12) -> np.ndarray:
    """The outputs of jax-sysid's fit of a linear system with a layer of tanh units.

    It takes 1,000 steps of Adam and up to 2,000 of L-BFGS, from one random start.
    """
    models, rng = importlib.import_module("jax_sysid.models"), np.random.default_rng(0)
    order = RECORD_ORDER

    def equations(x: Array, u: Array, weights: list[Array]) -> Array:
        linear, outer, inner, bias, offset = weights
        z = jnp.append(x, u)
        return linear @ z + outer @ jnp.tanh(inner @ z + bias) + offset

    model = models.Model(
        *(order, 1, 1),
        state_fcn=lambda *point: equations(*point)[:order],
        output_fcn=lambda *point: equations(*point)[order:],
    )
    size = order + 1
    shapes = (size, size), (size, units), (units, size), units, size
    weights = [0.1 * rng.normal(size=shape) for shape in shapes]
    weights[0][:order, :order] = 0.5 * np.eye(order)
    model.init(params=weights)
    u_fit, y_fit = record.u[:PEER_SAMPLES], record.y[:PEER_SAMPLES]
    u_mean, u_spread = u_fit.mean(), u_fit.std()
    y_mean, y_spread = y_fit.mean(), y_fit.std()
    model.loss(rho_x0=1e-4, rho_th=0.1 / len(u_fit))
    model.optimization(adam_epochs=1000, lbfgs_epochs=2000, iprint=-1)
    with contextlib.redirect_stdout(io.StringIO()):
        model.fit((y_fit - y_mean) / y_spread, (u_fit - u_mean) / u_spread)
    y = model.predict(model.x0, (u[:, None] - u_mean) / u_spread)[0]
    return y_mean + y_spread * np.ravel(y)


def record_rows(recording: Recording) -> list[list[str]]:
    """The RMS errors of one simulation from the operating point, and the times."""
    record, u, y, scored, per_volt = recording
    result, seconds = timed(lambda: jaxmm.nonlinear.reduce(record, RECORD_ORDER))
    with warnings.catch_warnings(action="ignore", category=jaxmm.ModelWarning):
        ours = np.asarray(result.model.simulate(u))[:, 0]
    linear, peer, peer_time = linear_outputs(result.linear, u, record.dt), None, "–"
    if importlib.util.find_spec("jax_sysid"):
        peer, peer_seconds = timed(lambda: jax_sysid(record, u))
        peer_time = f"{peer_seconds:.0f}"

    def cell(outputs: np.ndarray | None, rows: slice) -> str:
        return "–" if outputs is None else f"{per_volt * rms((outputs - y)[rows]):.3g}"

    reported = f"{per_volt * result.error * record.y.std():.2g}"
    return [
        [name, *(cell(x, rows) for x in (linear, peer, ours))]
        + [reported, f"{seconds:.0f}", peer_time]
        for name, rows in scored.items()
    ]


def main() -> None:
    choice = argparse.ArgumentParser(add_help=False)
    choice.add_argument("--only", choices=["plants", "records"], help="one table")
    arguments = options(__doc__, SILVERBOX, TANKS, more=[choice])
    if arguments.only != "records":
        header = "Plant", "Linear", "POD–Galerkin", "jaxmm", "Reported", "Fit, s"
        rows = [plant_row(name) for name in PLANTS]
        text = f"{table([*header, 'Speed-up'], rows)}\n\n{setting()}"
        publish("accuracy.md", "nonlinear plants", text, arguments.write)
    if arguments.only != "plants":
        header = "Record", "Linear", "jax-sysid", "jaxmm", "Reported", "Fit, s"
        rows = [
            x for read in RECORDINGS.values() for x in record_rows(read(arguments.data))
        ]
        text = f"{table([*header, 'jax-sysid, s'], rows)}\n\n{setting()}"
        publish("accuracy.md", "nonlinear records", text, arguments.write)


if __name__ == "__main__":
    main()
