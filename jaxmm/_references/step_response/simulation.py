"""Step a `Simulator`, with the solver that suits its size.

The default is the exponential Euler method, x ← x + h φ(hJ) f(x). J is the Jacobian at
the operating point, and φ(z) = (eᶻ − 1)/z. It is exact for a linear plant at any step,
so neither stiffness nor light damping costs anything. Its error lies in the nonlinear
terms, which an experiment keeps small and extrapolates away. It runs in diffrax, as
does any solver that the user gives.

For a large plant with a sparse Jacobian, the (5, 6) Padé approximant R takes the place
of eᶻ. That linearly implicit method is L-stable and of order 11, and in partial
fractions takes three complex solves. Their sum with other weights estimates the error,
so that a wave is not damped by a long step before it reaches the outputs.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Self, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, PyTree
from numpy.polynomial import Polynomial

from ..._core.arrays import AnyArray
from ..._core.errors import ReductionError
from ..._numerics.exponential import ZeroOrderHolds, zero_order_hold
from ..._numerics.sparse_lu import SparseLU
from ..._plants.simulator import Simulator
from ..amplitude import LEVELS, SolverGaveUp, StepOutputs, compare_runs
from .jacobian import (
    MOST_PROBED_STATES,
    dense_jacobian,
    sparse_jacobian,
    undefined_error,
)
from .responses import CHUNK
from .step_tests import AbstractStepTest, Advance, holds, input_moves

# From this size the implicit method is quicker, if the plant is sparse and well damped.
_FEWEST_SPARSE_STATES = 800
# The exponential solver keeps a few dense matrices of the size of the state. Past this,
# an explicit one stands in for it, which is slow on a stiff plant.
_MOST_DENSE_STATES = 2000

# After this many steps in one chunk, an adaptive solver is taken to have met a stiff
# plant.
_MAX_ADAPTIVE_STEPS = 2**18

# The implicit method's estimate of its error is of order 5, and about the square root
# of the true error. So it may be this many times the simulator's rtol.
_TOLERANCE_OVER_RTOL = 1e3
# After this many implicit steps in one chunk, the response is taken not to decay.
_MAX_IMPLICIT_STEPS = 2**16


def _adaptive_solver(plant: Simulator) -> diffrax.AbstractSolver | None:
    """The solver with error control, or None for the exponential one."""
    large = len(plant.x0) > _MOST_DENSE_STATES
    return diffrax.Tsit5() if plant.solver is None and large else plant.solver


def step_tests(plant: Simulator) -> Iterator[AbstractStepTest]:
    """The tests that suit the plant. Each is for when the one before it gives up."""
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
    """The deviation of each run from the operating point, before the step."""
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
        states, solved = _euler_chunk(term, deviations, differentiable)
    else:
        size = jnp.where(reach > 0, reach, jnp.abs(field(0.0, deviations, None)).max())
        floor = 1e-15 * jnp.abs(origin).max() + 1e-300
        atol = jax.lax.stop_gradient(plant.rtol * size + floor)
        states, solved = _adaptive_chunk(
            term, deviations, differentiable, solver, rtol=plant.rtol, atol=atol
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
        outcome = _advance(
            self._plant, self._origin, state, scales, integral, differentiable=False
        )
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
    """The power of two at which one chunk lasts at least `duration`."""
    return float(2 ** np.ceil(np.log2(duration / CHUNK)))


@eqx.filter_jit
def traced_record(plant: Simulator, steps: tuple[float, ...]) -> StepOutputs:
    """The outputs that a settled `SimulatorStepTest` plays, for traced parameters."""
    origin = _traced_origin(plant, _waiting_step(CHUNK * sum(steps)))
    levels, indices = np.unique(steps, return_inverse=True)
    integrals = None
    if _adaptive_solver(plant) is None:
        jacobian = dense_jacobian(plant, origin)
        integrals = holds(jacobian, jnp.eye(len(origin)), levels)[1]

    def advance(state: Array, entry: tuple[Array, Array]) -> tuple[Array, StepOutputs]:
        integral = None if integrals is None else integrals[entry[1]]
        scales = jnp.append(entry[0], jnp.abs(jax.lax.stop_gradient(state)).max())
        return _advance(plant, origin, state, scales, integral, differentiable=True)[:2]

    starts = CHUNK * (np.cumsum(steps) - steps)
    times = np.column_stack([starts, steps, np.full(len(steps), plant.amplitude)])
    entries = jnp.asarray(times), jnp.asarray(indices)
    return jax.lax.scan(advance, jnp.asarray(_rest(plant)), entries)[1]


def _traced_origin(plant: Simulator, step: float) -> Float[Array, " states"]:
    """The state after one chunk with no step, as in `SimulatorStepTest.settled`."""
    if _adaptive_solver(plant) is not None:
        scales = jnp.array([0.0, step, plant.amplitude, 0.0])
        after = _advance(
            plant, plant.x0, _rest(plant), scales, None, differentiable=True
        )[0]
        return plant.x0 + after[0]
    # An equilibrium does not depend on the Jacobian that led there, and a plain loop
    # spares compiling the derivative of a second solve.
    jacobian = jax.lax.stop_gradient(dense_jacobian(plant, plant.x0))
    integral = zero_order_hold(jacobian, jnp.eye(len(jacobian)), step)[1]

    def relax(x: Array, t: Array) -> tuple[Array, None]:
        return x + integral @ plant.dynamics(t, x, plant.u0), None

    return jax.lax.scan(relax, plant.x0, step * jnp.arange(float(CHUNK)))[0]


def _euler_chunk(
    term: diffrax.ODETerm, start: AnyArray, differentiable: bool
) -> tuple[Array, Array]:
    """Integrate one chunk as `_solve` does, by one Euler step for each sample."""
    solver = diffrax.Euler()
    if not differentiable:
        control = diffrax.ConstantStepSize()
        return _solve(term, start, differentiable, solver, control, max_steps=CHUNK)

    # A plain loop over the steps is ten times as quick as `diffrax.DirectAdjoint`.
    def step(state: Array, time: Array) -> tuple[Array, Array]:
        return solver.step(term, time, time + 1, state, None, None, False)[0], state

    last, states = jax.lax.scan(step, jnp.asarray(start), jnp.arange(float(CHUNK)))
    return jnp.concatenate([states, last[None]]), jnp.array(True)


def _adaptive_chunk(
    term: diffrax.ODETerm,
    start: AnyArray,
    differentiable: bool,
    solver: diffrax.AbstractSolver,
    rtol: float,
    atol: Array,
) -> tuple[Array, Array]:
    """Integrate one chunk as `_solve` does, under error control."""
    control = diffrax.ClipStepSizeController(
        diffrax.PIDController(rtol, atol), step_ts=jnp.arange(CHUNK + 1.0)
    )
    return _solve(term, start, differentiable, solver, control, _MAX_ADAPTIVE_STEPS)


def _solve(
    term: diffrax.ODETerm,
    start: AnyArray,
    differentiable: bool,
    solver: diffrax.AbstractSolver,
    control: diffrax.AbstractStepSizeController,
    max_steps: int,
) -> tuple[Array, Array]:
    """The states at the times 0, 1, …, `CHUNK`, and whether the solve worked.

    If `differentiable`, they have derivatives in both modes, which diffrax's default
    lacks.
    """
    solution = diffrax.diffeqsolve(
        term,
        solver,
        t0=0.0,
        t1=float(CHUNK),
        dt0=1.0,
        y0=start,
        saveat=diffrax.SaveAt(ts=jnp.arange(CHUNK + 1.0)),
        stepsize_controller=control,
        max_steps=max_steps,
        adjoint=diffrax.DirectAdjoint() if differentiable else diffrax.ForwardMode(),
        throw=False,
    )
    return cast(Array, solution.ys), solution.result == diffrax.RESULTS.successful


def _partial_fractions() -> tuple[np.ndarray, np.ndarray]:
    """The poles of R above the real axis, and two rows of weights for them.

    The weights are twice the residues of φ, and of z⁵ over the monic denominator of R.
    """
    above, below = (
        Polynomial(
            [sign**k * math.comb(degree, k) / math.perm(11, k) for k in range(7)]
        )
        for degree, sign in ((5, 1), (6, -1))
    )
    poles = below.roots()[np.imag(below.roots()) > 0]
    poles -= below(poles) / below.deriv()(poles)
    tops = np.array([above(poles) / poles, below.coef[-1] * poles**5])
    return poles, 2 * tops / below.deriv()(poles)


_POLES, _WEIGHTS = _partial_fractions()

# Takes f for each run, and gives the move and the estimate of its error.
_Step = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _stepper(J: scipy.sparse.csc_array, norm: float, step: float) -> _Step:
    """One implicit step of this length. A short one needs only φ's Taylor series."""

    def by_series(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = term = step * rates
        for k in range(2, 20):
            if (step * norm) ** (k - 1) < 1e-17 * math.factorial(k):
                break
            term = (step / k) * (J @ term)
            total = total + term
        return total, 0 * total

    if step * norm <= 1:
        return by_series
    identity = scipy.sparse.eye_array(len(J.indptr) - 1, format="csc") / step
    factors = [SparseLU(J - p * identity, abs(J) + abs(p) * identity) for p in _POLES]

    def by_solves(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Far from a local input the solution would be subnormal, which is slow.
        rates = rates + (1e-100 * np.abs(rates).max() + 0j)
        solved = [lu.solve(rates) for lu in factors]
        move, error = np.real(np.tensordot(_WEIGHTS, solved, 1))
        return move, error

    return by_solves


@eqx.filter_jit
def _evaluate(
    plant: Simulator, time: PyTree, states: PyTree, inputs: PyTree
) -> tuple[Array, ...]:
    both = plant.dynamics, plant.output
    return tuple(jax.vmap(f, (None, 1, 0), 1)(time, states, inputs) for f in both)


class ImplicitStepTest(AbstractStepTest):
    """A large simulator at rest, stepped by the linearly implicit method.

    The state has a column for each run.
    """

    def __init__(self, plant: Simulator, J: scipy.sparse.csc_array) -> None:
        self._plant, self._origin = plant, np.asarray(plant.x0)[:, None]
        self._moves, self.amplitude = input_moves(plant.inputs), plant.amplitude
        self._norm = float(abs(J).sum(axis=1).max()) or 1.0
        self._stepper = functools.lru_cache(4)(
            functools.partial(_stepper, J, self._norm)
        )
        self.rest = np.zeros((len(plant.x0), len(self._moves)))
        self.resolution = self.settling_tolerance = plant.rtol
        self._longest, self._reach = 0.0, 0.0
        # The step, the end and the outputs of the latest run, if that was from rest.
        self._latest: tuple[float, np.ndarray, np.ndarray] | None = None

    def run(self, state: np.ndarray, start: float, step: float) -> Advance:
        latest, self._latest = self._latest, None
        if start == 0 and latest is not None and 2 * latest[0] == step:
            # A trial run begins as the one before it did.
            state, outputs = self._sample(
                latest[1], CHUNK * latest[0], step, CHUNK // 2
            )
            outputs = np.concatenate([latest[2][:-1:2], outputs])
        else:
            if start == 0:
                self._longest, self._reach = 1 / self._norm, 0.0
            state, outputs = self._sample(state, start, step, CHUNK)
        if start == 0:
            self._latest = step, state, outputs
        return state, compare_runs(
            (outputs[..., 1:] - outputs[..., :1]) / self.amplitude
        )

    def _sample(
        self, x: np.ndarray, start: float, step: float, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state after `count` samples, and the outputs.

        Each step of the solver is the sampling interval over a power of two, so that
        few matrices are factored.
        """
        inputs = np.asarray(self._plant.u0) + self.amplitude * self._moves
        floor, done, outputs = np.abs(self._origin).max() * self._plant.rtol, 0.0, []
        for _ in range(_MAX_IMPLICIT_STEPS):
            time = np.asarray(start + done * step)
            found = _evaluate(self._plant, time, self._origin + x, inputs)
            rates, y = map(np.asarray, found)
            if done == len(outputs):
                outputs.append(y)
            if done == count or not np.abs(rates).max() < 1e200:
                missing = [np.nan * y] * (count + 1 - len(outputs))
                return x, np.array(outputs + missing)
            share = 2.0 ** min(math.floor(math.log2(self._longest / step)), 0)
            while done % share:
                share /= 2
            move, error = self._stepper(share * step)(rates)
            reach = max(self._reach, np.abs(x + move).max())
            allowed = _TOLERANCE_OVER_RTOL * self._plant.rtol * reach + floor
            if (size := np.abs(error).max()) > allowed:
                self._longest = share * step / 2
                continue
            x, done, self._reach = x + move, done + share, reach
            if size <= allowed / 50:
                self._longest = max(self._longest, 2 * share * step)
        raise SolverGaveUp(
            f"The solver gave up at t = {start + done * step:.6g} s, after "
            f"{_MAX_IMPLICIT_STEPS:,} steps. The response does not decay, or rings for "
            "too long: add damping, or give sparse matrices to jaxmm.StateSpace."
        )

    def with_amplitude(self, amplitude: float) -> Self:
        other = super().with_amplitude(amplitude)
        other._latest = None
        return other
