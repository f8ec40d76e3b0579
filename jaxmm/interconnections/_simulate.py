"""Run an interconnection through diffrax, with or without noise."""

from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import ArrayLike

from .._core.arrays import is_traced
from .._core.checks import require_x64
from .._core.errors import InputError, ReductionError
from ._grid import Grid, Holds, checked_times, grid_of, holds_of
from ._noise import Disturbance, Noise, deviation
from ._port import LinearPort
from ._solve import Controller, Integrator, integrator_of, solve
from ._superposition import noise_response, signal_powers
from ._systems import AbstractInterconnection, Signals, Swapped


def simulate(
    system: AbstractInterconnection,
    times: ArrayLike,
    *,
    solver: diffrax.AbstractSolver | None = None,
    stepsize_controller: Controller | None = None,
    dt0: float | None = None,
    noise: Noise | None = None,
    key: PRNGKeyArray | None = None,
) -> Signals:
    """The signals of an interconnection that is started at time 0.

    It works under `jit`, `vmap` and derivatives in either mode, where a failed solve
    gives NaN. What noise adds to the signals of a `StateSpace` is exact, whichever
    solver integrates the rest.

    Args:
        system: `Direct`, `Swapped`, `TwoSided` or `Surrogate`.
        times: When to sample, increasing and not traced. They need not be even.
        solver: Any diffrax solver. By default `ExactStep()`, or a simulator's own.
        stepsize_controller: By default adaptive, at a simulator's own tolerance.
        dt0: The first step; every step, for a solver with no error estimate.
        noise: What noise to add.
        key: The `jax.random.key` that the noise is drawn from.
    """
    require_x64()
    if noise is not None and key is None:
        raise InputError("noise is given without a key. Add key=jax.random.key(0).")
    if noise is not None and system.port is None:
        raise InputError("The surrogate system is computed, not measured. Drop noise.")
    times = checked_times(times)
    grid, holds = grid_of(times), holds_of(times, noise)
    signals = _run(system, grid, holds, solver, stepsize_controller, dt0, noise, key)
    leaves = jax.tree.leaves(signals)
    if not is_traced(leaves) and not all(np.isfinite(x).all() for x in leaves):
        raise diverged_error()
    return signals


def diverged_error() -> ReductionError:
    """The error for a run whose signals are not finite."""
    return ReductionError(
        "The simulation diverged or ran out of steps. Check that the plant is stable; "
        "if it is stiff, give it an implicit solver such as diffrax.Kvaerno5()."
    )


def _draws(
    system: AbstractInterconnection, grid: Grid, holds: Holds | None, key: PRNGKeyArray
) -> dict[str, Array]:
    """Noise of unit variance for v, z and every signal.

    It is all drawn at once, because each draw is slow to compile.
    """
    plant, count = system.port.plant, 0 if holds is None else len(holds.edges)
    shapes = {"v": (count, plant.inputs), "z": (count, plant.outputs)}
    sample = jax.eval_shape(system.signals, 0.0, system.initial_state())
    for name, signal in sample._asdict().items():
        if signal is not None:
            shapes[name] = len(grid.samples), *signal.shape
    ends = np.cumsum([np.prod(shape) for shape in shapes.values()])
    parts = jnp.split(jax.random.normal(key, (ends[-1],)), ends[:-1])
    return {n: x.reshape(shapes[n]) for n, x in zip(shapes, parts, strict=True)}


def _superposed(
    system: AbstractInterconnection,
    clean: Signals,
    holds: Holds,
    noise: Noise,
    draws: dict[str, Array],
) -> Signals:
    """The signals of a linear plant: those without noise, and the response to it."""
    inputs, outputs = signal_powers(system, clean, holds)
    deviations = jnp.append(deviation(inputs, noise.v), deviation(outputs, noise.z))
    held = jnp.hstack([draws["v"], draws["z"]])
    return jax.tree.map(jnp.add, clean, noise_response(system, holds, held, deviations))


def _mean_squares(
    system: AbstractInterconnection, signals: Signals, holds: Holds
) -> tuple[Array, Array]:
    """The power of a simulator's u and y in each channel, over the whole run."""
    outputs, weights = cast(Array, signals.outputs), holds.weights
    if isinstance(system, Swapped):  # it is given a step, in place of the impulse
        slopes = jnp.diff(outputs, axis=0) / jnp.diff(holds.grid.stops)[:, None]
        return jnp.zeros(system.port.plant.inputs), weights[1:] @ slopes**2
    return weights @ cast(Array, signals.inputs) ** 2, weights @ outputs**2


def _run_twice(
    system: AbstractInterconnection,
    integrator: Integrator,
    holds: Holds,
    noise: Noise,
    draws: dict[str, Array],
) -> tuple[Signals, Signals]:
    """A simulator's signals without noise, which set its level, and then with it."""

    def run(powers: tuple[Array, Array], _: None) -> tuple[tuple, Signals]:
        v = draws["v"] * deviation(powers[0], noise.v)[None]
        z = draws["z"] * deviation(powers[1], noise.z)[None]
        disturbance = Disturbance(holds.edges, v, z)
        signals = solve(system, holds.grid.stops, integrator, disturbance)
        return _mean_squares(system, signals, holds), _sampled(signals, holds.grid)

    silence = jnp.zeros(draws["v"].shape[1]), jnp.zeros(draws["z"].shape[1])
    runs = jax.lax.scan(run, silence, length=2)[1]
    return jax.tree.map(lambda x: x[0], runs), jax.tree.map(lambda x: x[1], runs)


def _sampled(signals: Signals, grid: Grid) -> Signals:
    return jax.tree.map(lambda x: x[grid.samples], signals)


def _measured(
    clean: Signals, signals: Signals, noise: Noise, draws: dict[str, Array]
) -> Signals:
    """The signals with measurement noise, whose level the `clean` ones set."""
    for name, ratio, axis in (
        ("generator_states", noise.generator, None),
        ("filter_states", noise.filter, None),
        ("outputs", noise.output, 0),
    ):
        if name in draws and ratio is not None:
            power = jnp.mean(getattr(clean, name) ** 2, axis=axis, keepdims=True)
            noisy = getattr(signals, name) + deviation(power, ratio) * draws[name]
            signals = signals._replace(**{name: noisy})
    return signals


@eqx.filter_jit
def _run(
    system: AbstractInterconnection,
    grid: Grid,
    holds: Holds | None,
    solver: diffrax.AbstractSolver | None,
    controller: Controller | None,
    dt0: float | None,
    noise: Noise | None,
    key: PRNGKeyArray | None,
) -> Signals:
    integrator = integrator_of(system, solver, controller, dt0)
    if noise is None or key is None:
        return _sampled(solve(system, grid.stops, integrator), grid)
    draws = _draws(system, grid, holds, key)
    if holds is None or isinstance(system.port, LinearPort):
        clean = signals = _sampled(solve(system, grid.stops, integrator), grid)
        if holds is not None:
            signals = _superposed(system, clean, holds, noise, draws)
    else:
        clean, signals = _run_twice(system, integrator, holds, noise, draws)
    return _measured(clean, signals, noise, draws)
