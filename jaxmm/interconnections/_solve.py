"""One call of `diffrax.diffeqsolve` on an interconnection, and its solver and steps."""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._core.arrays import Scalar
from .._core.errors import InputError
from .._numerics.block_matrices import Blocks, stacked
from ._exact_step import ExactStep
from ._filon import SMOOTH_SOLVERS, FilonFilter, plant_norm
from ._noise import Disturbance
from ._port import SimulatorPort
from ._rotation import Rotation
from ._runge_kutta import BatchDopri8
from ._systems import AbstractInterconnection, Signals, State, Swapped

# Steps after which an adaptive solver is taken to have met a stiff or unstable plant.
_MAX_STEPS = 2**18
# Each stop may cut a step short, so this many more steps are allowed for it.
_STEPS_PER_STOP = 8
# An adaptive solver's tolerance on matrices. ΥΠ may magnify its error a millionfold.
_LINEAR_RTOL = 1e-10
# Below this share of the plant's first move, a state has only an absolute tolerance.
_SMALL_STATE = 1e-4

Controller = diffrax.AbstractStepSizeController


class Integrator(NamedTuple):
    """A solver, its controller and its first step.

    With no controller, the solver steps from each stop to the next.
    """

    solver: diffrax.AbstractSolver
    controller: Controller | None
    dt0: float | None


def integrator_of(
    system: AbstractInterconnection,
    solver: diffrax.AbstractSolver | None,
    controller: Controller | None,
    dt0: float | None,
) -> Integrator:
    """What was asked for, with the defaults filled in."""
    if isinstance(system.port, SimulatorPort):
        if isinstance(solver, ExactStep):
            raise InputError(
                "ExactStep is exact for a StateSpace only. Leave solver out, or give "
                "a simulator another, such as diffrax.Dopri8()."
            )
        solver = solver or system.port.plant.solver or BatchDopri8()
    solver = solver or ExactStep()
    if controller is not None or (isinstance(solver, ExactStep) and dt0 is None):
        return Integrator(solver, controller, dt0)
    rotates = isinstance(system, Swapped) and isinstance(system.generator.Q, Rotation)
    if rotates and isinstance(solver, SMOOTH_SOLVERS):
        controller = diffrax.PIDController(*_tolerances(system), norm=plant_norm)
        return Integrator(FilonFilter(solver), controller, dt0)
    if isinstance(solver, diffrax.AbstractAdaptiveSolver):
        longest = _longest_step(system)
        controller = diffrax.PIDController(*_tolerances(system), dtmax=longest)
        return Integrator(solver, controller, dt0)
    if dt0 is None:
        raise InputError(f"{type(solver).__name__} cannot choose its step. Give dt0.")
    return Integrator(solver, diffrax.ConstantStepSize(), dt0)


def _tolerances(system: AbstractInterconnection) -> tuple[float, Array]:
    """rtol and atol that hold up when x or y is tiny in the plant's units."""
    start = system.initial_state()
    rtol, floor, small = _LINEAR_RTOL, 0.0, _SMALL_STATE
    if isinstance(system.port, SimulatorPort):
        rtol, floor = system.port.plant.rtol, system.port.rounding()
    if start.plant is not None:
        moved = jnp.abs(jnp.append(start.plant, system(0.0, start).plant)).max()
        small *= jnp.where(moved > 0, jnp.minimum(moved, 1.0), 1.0)
    return rtol, jax.lax.stop_gradient(jnp.asarray(rtol * small + floor))


def _longest_step(system: AbstractInterconnection) -> Array | None:
    """The step over which the filter turns by about a radian, or None with no filter.

    Where ϖ is tiny, the error control alone would allow longer ones.
    """
    start = system.initial_state()
    if start.filter is None:
        return None
    turned = system(0.0, start._replace(filter=start.filter + 1)).filter
    return jax.lax.stop_gradient(1 / jnp.abs(turned - system(0.0, start).filter).max())


class _StopToStop(diffrax.AbstractStepSizeController):
    """`diffrax.StepTo` without its checks at run time, which call back to the host."""

    stops: Float[Array, " stops"]

    def wrap(self, direction: PyTree) -> "_StopToStop":
        return self

    def init(self, *_: PyTree) -> tuple[Array, int]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.stops[1], 2

    def adapt_step_size(self, t0: Scalar, t1: Scalar, *rest: PyTree) -> tuple:  # pyright: ignore[reportIncompatibleMethodOverride]
        index = rest[-1]
        return True, t1, self.stops[index], False, index + 1, diffrax.RESULTS.successful


def _state(system: AbstractInterconnection, y: State | Blocks) -> State:
    if isinstance(y, Blocks):
        return jax.tree.structure(system.initial_state()).unflatten(y.parts)
    return y


def _signals(t: Scalar, y: State | Blocks, args: PyTree) -> Signals:
    return args[0].signals(t, _state(args[0], y))


def _field(t: PyTree, y: PyTree, args: PyTree) -> State | Blocks:
    rate = args[0](t, _state(args[0], y), args[1])
    return stacked(jax.tree.leaves(rate)) if isinstance(y, Blocks) else rate


def solve(
    system: AbstractInterconnection,
    stops: Float[Array, " stops"],
    integrator: Integrator,
    disturbance: Disturbance | None = None,
) -> Signals:
    """The signals at every stop; NaN if the solver fails."""
    solver, controller, dt0 = integrator
    start = system.initial_state()
    if isinstance(solver, ExactStep):
        # The generator drives the plant, and the plant the filter, with no way back.
        start = stacked(jax.tree.leaves(start))
    if controller is None:
        controller, max_steps = _StopToStop(stops), len(stops) - 1
        saveat = diffrax.SaveAt(t0=True, steps=True, fn=_signals)
    else:
        max_steps = _MAX_STEPS + _STEPS_PER_STOP * len(stops)
        saveat = diffrax.SaveAt(ts=stops, fn=_signals)
        ends = stops if isinstance(solver, FilonFilter) else None
        jumps = None if disturbance is None else disturbance.edges
        adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
        if adaptive and (ends is not None or jumps is not None):
            controller = diffrax.ClipStepSizeController(controller, ends, jumps)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_field),
        solver,
        stops[0],
        stops[-1],
        dt0,
        start,
        (system, disturbance),
        saveat=saveat,
        stepsize_controller=controller,
        adjoint=diffrax.DirectAdjoint(),  # It serves forward and reverse mode.
        max_steps=max_steps,
        throw=False,
    )
    solved = solution.result == diffrax.RESULTS.successful
    return jax.tree.map(lambda x: jnp.where(solved, x, jnp.nan), solution.ys)
