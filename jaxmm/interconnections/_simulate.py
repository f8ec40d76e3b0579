"""Run an interconnection through diffrax, with or without noise."""

from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from .._core import limits
from .._core.arrays import Scalar, is_traced
from .._core.checks import as_real, require_x64
from .._core.errors import InputError, ReductionError
from ._exact_step import ExactStep
from ._noise import Disturbance, Noise, deviation
from ._port import SimulatorPort
from ._systems import AbstractInterconnection, Signals, State, Swapped

# Steps after which an adaptive solver is taken to have met a stiff or unstable plant.
_MAX_STEPS = 2**18
# The most values of a held noise. Each is a step of the solver, and is stored.
_MAX_HOLDS = 10**6
# An adaptive solver's tolerance on matrices. ΥΠ may magnify its error a millionfold.
_LINEAR_RTOL = 1e-10
# A state this far below the first move of the plant is held to no relative tolerance.
_SMALL_STATE = 1e-4


Controller = diffrax.AbstractStepSizeController
# The solver, its controller (None for one step from stop to stop) and the first step.
_Integrator = tuple[diffrax.AbstractSolver, Controller | None, float | None]


class _Grid(NamedTuple):
    """The times to stop at, which of them are samples, and where the noise jumps."""

    stops: Array
    samples: Array
    edges: Array | None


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

    It works under `jit`, `vmap` and `grad`, where a failed solve gives NaN.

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
    grid = _grid(_checked_times(times), noise)
    signals = _run(system, grid, solver, stepsize_controller, dt0, noise, key)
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


def _checked_times(times: ArrayLike) -> np.ndarray:
    if is_traced(times):
        raise InputError("times is traced. Make it with NumPy, outside jit and vmap.")
    times = np.atleast_1d(as_real(times, "times"))
    rising = times.ndim == 1 and times.size and (np.diff(times) > 0).all()
    if not rising or times[0] < 0 or times[-1] == 0:
        raise InputError("times must increase from 0 or later. Give them in order.")
    return times


def _grid(times: np.ndarray, noise: Noise | None) -> _Grid:
    stops, edges = np.union1d(0.0, times), None
    if noise is not None and (noise.v is not None or noise.z is not None):
        hold = noise.hold or float(np.median(np.diff(stops))) / 10
        count = int(np.ceil(times[-1] / hold - 1e-6))
        limits.check_limit(count, _MAX_HOLDS, "draws of noise", "Give a longer hold.")
        edges = hold * np.arange(max(count, 1))
        # An edge that differs from a sample by rounding would add a step of no length.
        nearest = stops[np.searchsorted(stops[:-1], edges - 1e-6 * hold)]
        edges = np.where(np.abs(nearest - edges) <= 1e-6 * hold, nearest, edges)
        stops = np.union1d(stops, edges)
    return _Grid._make((stops, np.searchsorted(stops, times), edges))


def _integrator(
    system: AbstractInterconnection,
    solver: diffrax.AbstractSolver | None,
    controller: Controller | None,
    dt0: float | None,
) -> _Integrator:
    if isinstance(system.port, SimulatorPort):
        if isinstance(solver, ExactStep):
            raise InputError(
                "ExactStep is exact for a StateSpace only. Leave solver out, or give "
                "a simulator another, such as diffrax.Dopri8()."
            )
        solver = solver or system.port.plant.solver or diffrax.Dopri8()
    solver = solver or ExactStep()
    if controller is not None or (isinstance(solver, ExactStep) and dt0 is None):
        return solver, controller, dt0
    if isinstance(solver, diffrax.AbstractAdaptiveSolver):
        return solver, _adaptive_controller(system), dt0
    if dt0 is None:
        raise InputError(f"{type(solver).__name__} cannot choose its step. Give dt0.")
    return solver, diffrax.ConstantStepSize(), dt0


def _adaptive_controller(system: AbstractInterconnection) -> Controller:
    """Error control that holds up when x or y is tiny in the plant's units."""
    start = system.initial_state()
    rtol, floor, small = _LINEAR_RTOL, 0.0, _SMALL_STATE
    if isinstance(system.port, SimulatorPort):
        rtol, floor = system.port.plant.rtol, system.port.rounding()
    if start.plant is not None:
        moved = jnp.abs(jnp.append(start.plant, system(0.0, start).plant)).max()
        small *= jnp.where(moved > 0, jnp.minimum(moved, 1.0), 1.0)
    longest = None
    if start.filter is not None:
        # However small ϖ is, a step must not outrun the filter's own rotation.
        turned = system(0.0, start._replace(filter=start.filter + 1)).filter
        longest = 1 / jnp.abs(turned - system(0.0, start).filter).max()
    atol, longest = jax.lax.stop_gradient((rtol * small + floor, longest))
    return diffrax.PIDController(rtol=rtol, atol=atol, dtmax=longest)


def _signals(t: Scalar, state: State, args: PyTree) -> Signals:
    return args[0].signals(t, state)


def _field(t: PyTree, state: PyTree, args: PyTree) -> State:
    return args[0](t, state, args[1])


def _solve(
    system: AbstractInterconnection,
    grid: _Grid,
    integrator: _Integrator,
    disturbance: Disturbance | None,
) -> Signals:
    """The signals at every stop."""
    solver, controller, dt0 = integrator
    if controller is None:
        controller, max_steps = diffrax.StepTo(grid.stops), len(grid.stops) - 1
        saveat = diffrax.SaveAt(t0=True, steps=True, fn=_signals)
    else:
        max_steps = _MAX_STEPS + 8 * len(grid.stops)
        saveat = diffrax.SaveAt(ts=grid.stops, fn=_signals)
        adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
        if adaptive and disturbance is not None:
            controller = diffrax.ClipStepSizeController(controller, jump_ts=grid.edges)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_field),
        solver,
        grid.stops[0],
        grid.stops[-1],
        dt0,
        system.initial_state(),
        (system, disturbance),
        saveat=saveat,
        stepsize_controller=controller,
        max_steps=max_steps,
        throw=False,
    )
    solved = solution.result == diffrax.RESULTS.successful
    return jax.tree.map(lambda x: jnp.where(solved, x, jnp.nan), solution.ys)


def _mean_squares(
    system: AbstractInterconnection, signals: Signals, stops: Array
) -> tuple[Array, Array]:
    """The power of u and of y in each channel, over the whole run."""
    steps = jnp.diff(stops)[:, None]
    y = cast(Array, signals.outputs)
    stepped = isinstance(system, Swapped) and isinstance(system.port, SimulatorPort)
    outputs = jnp.diff(y, axis=0) / steps if stepped else y[1:]
    inputs = jnp.zeros_like(steps) if signals.inputs is None else signals.inputs[1:]
    weights = steps / stops[-1]
    return jnp.sum(weights * inputs**2, axis=0), jnp.sum(weights * outputs**2, axis=0)


def _draws(
    system: AbstractInterconnection, grid: _Grid, key: PRNGKeyArray
) -> dict[str, Array]:
    """Unit noise for v, z and every signal, in one draw, since each compiles slowly."""
    plant, holds = system.port.plant, 0 if grid.edges is None else len(grid.edges)
    shapes = {"v": (holds, plant.inputs), "z": (holds, plant.outputs)}
    sample = jax.eval_shape(system.signals, 0.0, system.initial_state())
    for name, signal in sample._asdict().items():
        if signal is not None:
            shapes[name] = len(grid.samples), *signal.shape
    ends = np.cumsum([np.prod(shape) for shape in shapes.values()])
    parts = jnp.split(jax.random.normal(key, (ends[-1],)), ends[:-1])
    return {n: x.reshape(shapes[n]) for n, x in zip(shapes, parts, strict=True)}


def _disturbed(
    system: AbstractInterconnection,
    grid: _Grid,
    integrator: _Integrator,
    noise: Noise,
    draws: dict[str, Array],
) -> Signals:
    """A run without noise, to measure the signals by, then the run with it."""
    silence = jnp.zeros(draws["v"].shape[1]), jnp.zeros(draws["z"].shape[1])

    def run(powers: tuple[Array, Array], _: None) -> tuple[tuple, Signals]:
        v = draws["v"] * deviation(powers[0], noise.v)[None]
        z = draws["z"] * deviation(powers[1], noise.z)[None]
        disturbance = Disturbance(cast(Array, grid.edges), v, z)
        signals = _solve(system, grid, integrator, disturbance)
        input_power, output_power = _mean_squares(system, signals, grid.stops)
        return (input_power + silence[0], output_power), signals

    return jax.lax.scan(run, silence, length=2)[1]


def _measured(
    clean: Signals, signals: Signals, noise: Noise, draws: dict[str, Array]
) -> Signals:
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
    grid: _Grid,
    solver: diffrax.AbstractSolver | None,
    controller: Controller | None,
    dt0: float | None,
    noise: Noise | None,
    key: PRNGKeyArray | None,
) -> Signals:
    integrator = _integrator(system, solver, controller, dt0)
    draws = {} if noise is None or key is None else _draws(system, grid, key)
    if noise is None or grid.edges is None:
        signals = _solve(system, grid, integrator, None)
        clean = signals = jax.tree.map(lambda x: x[grid.samples], signals)
    else:
        runs = _disturbed(system, grid, integrator, noise, draws)
        clean = jax.tree.map(lambda x: x[0, grid.samples], runs)
        signals = jax.tree.map(lambda x: x[1, grid.samples], runs)
    return signals if noise is None else _measured(clean, signals, noise, draws)
