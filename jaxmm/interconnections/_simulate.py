"""Run an interconnection through diffrax, with or without noise."""

from typing import cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from .._core.arrays import is_traced
from .._core.checks import require_x64
from .._core.errors import InputError, ReductionError
from .._core.noise import (
    PAGE,
    Noise,
    Run,
    all_measured,
    deviation,
    held_page,
    require_channels,
    require_key,
)
from .._numerics.compilation import program
from ._grid import Grid, Holds, Plan, checked_times, hold_for, plan_of
from ._noise import Disturbance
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
    if noise is not None and system.port is None:
        raise InputError("The surrogate system is computed, not measured. Drop noise.")
    if noise is not None:
        require_key(key)
        require_channels(noise, system.port.plant.inputs, system.port.plant.outputs)
    times = checked_times(times)
    plan = plan_of(times, hold_for(times, noise))
    run = None if key is None else Run(key, np.array(0))
    signals = integrate(system, plan, solver, stepsize_controller, dt0, noise, run)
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
    system: AbstractInterconnection, holds: Holds, run: Run
) -> Float[Array, "holds channels"]:
    """v and z side by side, with unit variance."""
    plant, count = system.port.plant, len(holds.edges)
    channels, pages = (
        np.arange(plant.inputs + plant.outputs),
        np.arange(-(-count // PAGE)),
    )
    draw = jax.vmap(jax.vmap(held_page, (None, None, 0)), (None, 0, None))
    return draw(run, channels, pages).reshape(len(channels), -1)[:, :count].T


def _deviations(noise: Noise, powers: tuple[Array, Array]) -> Float[Array, " channels"]:
    """Those of v and z, for the mean squares of u and y."""
    return jnp.append(
        deviation(noise, "v", powers[0]), deviation(noise, "z", powers[1])
    )


def _superposed(
    system: AbstractInterconnection,
    clean: Signals,
    holds: Holds,
    noise: Noise,
    draws: Array,
) -> Signals:
    """The signals of a linear plant: those without noise, and the response to it."""
    deviations = _deviations(noise, signal_powers(system, clean, holds))
    return jax.tree.map(
        jnp.add, clean, noise_response(system, holds, draws, deviations)
    )


def _mean_squares(
    system: AbstractInterconnection, signals: Signals, holds: Holds
) -> tuple[Array, Array]:
    """The power of a simulator's u and y in each channel, over the whole run."""
    ends, weights = jnp.append(holds.edge_stops, -1), holds.weights
    outputs = cast(Array, signals.outputs)[ends]
    if isinstance(system, Swapped):  # it is given a step, in place of the impulse
        slopes = jnp.diff(outputs, axis=0) / jnp.diff(holds.grid.stops[ends])[:, None]
        return jnp.zeros(system.port.plant.inputs), weights[1:] @ slopes**2
    return weights @ cast(Array, signals.inputs)[ends] ** 2, weights @ outputs**2


def _run_twice(
    system: AbstractInterconnection,
    integrator: Integrator,
    holds: Holds,
    noise: Noise,
    draws: Array,
) -> tuple[Signals, Signals]:
    """A simulator's signals without noise, which set its level, and then with it."""

    def once(deviations: Array, _: None) -> tuple[Array, Signals]:
        v, z = jnp.split(draws * deviations[None], [system.port.plant.inputs], axis=1)
        disturbance = Disturbance(holds.edges, v, z)
        signals = solve(system, holds.grid.stops, integrator, disturbance)
        powers = _mean_squares(system, signals, holds)
        return _deviations(noise, powers), _sampled(signals, holds.grid)

    runs = jax.lax.scan(once, jnp.zeros(draws.shape[1]), length=2)[1]
    return jax.tree.map(lambda x: x[0], runs), jax.tree.map(lambda x: x[1], runs)


def _sampled(signals: Signals, grid: Grid) -> Signals:
    return jax.tree.map(lambda x: x[grid.samples], signals)


@program
def integrate(
    system: AbstractInterconnection,
    plan: Plan,
    solver: diffrax.AbstractSolver | None,
    controller: Controller | None,
    dt0: float | None,
    noise: Noise | None,
    run: Run | None,
) -> Signals:
    """`simulate`, for arguments that are checked."""
    (grid, holds), integrator = plan, integrator_of(system, solver, controller, dt0)
    if noise is None or run is None:
        return _sampled(solve(system, grid.stops, integrator), grid)
    if holds is None or isinstance(system.port, LinearPort):
        clean = signals = _sampled(solve(system, grid.stops, integrator), grid)
        if holds is not None:
            signals = _superposed(
                system, clean, holds, noise, _draws(system, holds, run)
            )
    else:
        draws = _draws(system, holds, run)
        clean, signals = _run_twice(system, integrator, holds, noise, draws)
    return signals._replace(**all_measured(signals, clean, noise, run))
