"""Step a `Simulator` with diffrax.

The default solver is the exponential Euler method, x ← x + ∫₀ʰ e^(Jt) dt f(x), with J
the Jacobian at the operating point. It is exact for a linear plant at any step, so
neither stiffness nor light damping costs anything. Its error lies in the nonlinear
terms, which an experiment keeps small and extrapolates away.
"""

from collections.abc import Callable, Iterator
from typing import Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._core.arrays import AnyArray
from ..._core.errors import ReductionError
from ..._numerics.exponential import ZeroOrderHolds, zero_order_hold
from ..._plants.simulator import Simulator
from ..amplitude import LEVELS, StepOutputs, compare_runs
from .integration import adaptive_chunk, euler_chunk
from .jacobian import dense_jacobian, sparse_jacobian, undefined_error
from .large import ImplicitStepTest
from .responses import CHUNK
from .settling import MOST_PROBED_STATES
from .step_tests import AbstractStepTest, Advance, input_moves
from .tracing import holds

# From this size `large` is quicker, for a sparse Jacobian and a well-damped plant.
_FEWEST_SPARSE_STATES = 800
# The exponential solver keeps a few dense matrices of the size of the state. Past this,
# an explicit one stands in for it, which is slow on a stiff plant.
_MOST_DENSE_STATES = 2000


def _adaptive_solver(plant: Simulator) -> diffrax.AbstractSolver | None:
    """The solver with error control, or None for the exponential one."""
    large = len(plant.x0) > _MOST_DENSE_STATES
    return diffrax.Tsit5() if plant.solver is None and large else plant.solver


def step_tests(plant: Simulator) -> Iterator[AbstractStepTest]:
    """The tests that suit the plant, each for where the one before gives up."""
    size = len(plant.x0)
    if plant.solver is None and _FEWEST_SPARSE_STATES <= size <= MOST_PROBED_STATES:
        jacobian = sparse_jacobian(plant, np.asarray(plant.x0))
        if jacobian is not None:
            if not np.isfinite(jacobian.data).all():
                raise undefined_error()
            yield ImplicitStepTest(plant, jacobian)
            if size > _MOST_DENSE_STATES:
                return
    yield SimulatorStepTest(plant)


def _rest(plant: Simulator) -> np.ndarray:
    return np.zeros((1 + len(LEVELS) * plant.inputs, len(plant.x0)))


@eqx.filter_jit
def _advance(
    plant: Simulator,
    origin: Float[AnyArray, " states"],
    deviations: Float[AnyArray, "runs states"],
    scales: Float[AnyArray, " 4"],
    integral: Float[AnyArray, "states states"] | None,
    differentiable: bool,
) -> tuple[Array, StepOutputs, Array]:
    """One chunk of every run: the new deviations, the outputs and whether it worked.

    The first run has no step. Subtracting it removes the offset of the outputs and any
    drift. Time counts samples, so that the solver meets no tiny or huge numbers.
    `scales` is the start time, the step, the amplitude and the largest deviation yet.
    """
    start, step, amplitude, reach = scales
    inputs = plant.u0 + amplitude * input_moves(plant.inputs)

    def each_run(function: Callable[..., Array], sample: PyTree, x: Array) -> Array:
        time = start + step * sample
        return jax.vmap(function, (None, 0, 0))(time, origin + x, inputs)

    def field(sample: PyTree, x: PyTree, args: None) -> Array:
        rates = each_run(plant.dynamics, sample, x)
        return step * rates if integral is None else rates @ integral.T

    term, solver = diffrax.ODETerm(field), _adaptive_solver(plant)
    if solver is None:
        states, solved = euler_chunk(term, deviations, differentiable)
    else:
        size = jnp.where(reach > 0, reach, jnp.abs(field(0.0, deviations, None)).max())
        floor = 1e-15 * jnp.abs(origin).max() + 1e-300
        tolerances = plant.rtol, jax.lax.stop_gradient(plant.rtol * size + floor)
        states, solved = adaptive_chunk(
            term, deviations, differentiable, solver, *tolerances
        )
    samples = jnp.arange(CHUNK + 1.0)
    outputs = jax.vmap(lambda k, x: each_run(plant.output, k, x))(samples, states)
    moved = jnp.swapaxes(outputs[:, 1:] - outputs[:, :1], 1, 2) / amplitude
    return states[-1], compare_runs(moved), solved


class SimulatorStepTest(AbstractStepTest):
    """A simulator whose parameters have values, driven from the host."""

    def __init__(self, plant: Simulator, origin: np.ndarray | None = None) -> None:
        self._plant, self.rest = plant, _rest(plant)
        self._origin = np.asarray(plant.x0) if origin is None else origin
        self._holds, self.amplitude, self._reach = None, plant.amplitude, 0.0
        if _adaptive_solver(plant) is None:
            jacobian = np.asarray(dense_jacobian(plant, self._origin))
            if not np.isfinite(jacobian).all():
                raise undefined_error()
            self._holds = ZeroOrderHolds(jacobian, np.eye(len(jacobian)))
        else:
            # At the edge of its stability an explicit solver far exceeds its
            # tolerance, and every doubling of time doubles its work.
            self.resolution, self.patience = plant.rtol, 2
            self.settling_tolerance = min(1e4 * plant.rtol, 1e-2)

    def run(self, state: np.ndarray, start: float, step: float) -> Advance:
        integral = None if self._holds is None else self._holds(step)[1]
        scales = np.array([start, step, self.amplitude, self._reach])
        outcome = _advance(self._plant, self._origin, state, scales, integral, False)
        after, chunk, solved = jax.device_get(outcome)
        if not solved and integral is None:
            raise ReductionError(
                f"The solver gave up before t = {start + CHUNK * step:.6g} s. Either "
                "the response does not decay, or the plant is too stiff for it: leave "
                "solver= out, or give an implicit one such as diffrax.Kvaerno5()."
            )
        if start == 0 and not np.isfinite(chunk.response[:2]).all() and step < 1e-16:
            raise undefined_error()
        self._reach = max(self._reach, np.abs(after).max())
        return after, chunk

    def with_amplitude(self, amplitude: float) -> Self:
        other = super().with_amplitude(amplitude)
        other._reach = 0.0
        return other

    def settled(self, duration: float) -> AbstractStepTest:
        drift = self.run(self.rest, 0.0, _waiting_step(duration))[0][0]
        if not drift.any():
            return self
        other = SimulatorStepTest(self._plant, self._origin + drift)
        return other.with_amplitude(self.amplitude)


def _waiting_step(duration: float) -> float:
    return float(2 ** np.ceil(np.log2(duration / CHUNK)))


@eqx.filter_jit
def traced_record(plant: Simulator, steps: tuple[float, ...]) -> StepOutputs:
    """The chunks that a settled `SimulatorStepTest` plays, differentiably."""
    origin = _traced_origin(plant, _waiting_step(CHUNK * sum(steps)))
    levels, indices = np.unique(steps, return_inverse=True)
    integrals = None
    if _adaptive_solver(plant) is None:
        integrals = holds(dense_jacobian(plant, origin), jnp.eye(len(origin)), levels)[
            1
        ]

    def advance(state: Array, entry: tuple[Array, Array]) -> tuple[Array, StepOutputs]:
        integral = None if integrals is None else integrals[entry[1]]
        scales = jnp.append(entry[0], jnp.abs(jax.lax.stop_gradient(state)).max())
        return _advance(plant, origin, state, scales, integral, True)[:2]

    starts = CHUNK * (np.cumsum(steps) - steps)
    times = np.column_stack([starts, steps, np.full(len(steps), plant.amplitude)])
    entries = jnp.asarray(times), jnp.asarray(indices)
    return jax.lax.scan(advance, jnp.asarray(_rest(plant)), entries)[1]


def _traced_origin(plant: Simulator, step: float) -> Float[Array, " states"]:
    """The state after one chunk with no step, as in `SimulatorStepTest.settled`."""
    if _adaptive_solver(plant) is not None:
        scales = jnp.array([0.0, step, plant.amplitude, 0.0])
        return (
            plant.x0 + _advance(plant, plant.x0, _rest(plant), scales, None, True)[0][0]
        )
    # An equilibrium does not depend on the Jacobian that led there, and a plain loop
    # spares compiling the derivative of a second solve.
    jacobian = jax.lax.stop_gradient(dense_jacobian(plant, plant.x0))
    integral = zero_order_hold(jacobian, jnp.eye(len(jacobian)), step)[1]

    def relax(x: Array, t: Array) -> tuple[Array, None]:
        return x + integral @ plant.dynamics(t, x, plant.u0), None

    return jax.lax.scan(relax, plant.x0, step * jnp.arange(float(CHUNK)))[0]
