"""Step a large `Simulator` by a linearly implicit method, on a sparse Jacobian.

A step is x ← x + h φ(hJ) f(x), as in `simulation`, with φ(z) = (R(z) − 1)/z for the
(5, 6) Padé approximant R of e^z. That is L-stable and of order 11, and in partial
fractions takes three complex solves. Their sum with other weights estimates the error,
so that a wave is not damped by a long step before it reaches the outputs.
"""

import functools
import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, PyTree
from numpy.polynomial import Polynomial

from ..._numerics.sparse_lu import SparseLU
from ..._plants.simulator import Simulator
from ..amplitude import SolverGaveUp, compare_runs
from .responses import CHUNK
from .step_tests import AbstractStepTest, Advance, input_moves

# The estimate is of order 5, and about the root of the true error.
_TOLERANCE_OVER_RTOL = 1e3
# Steps in one chunk after which the response is taken not to decay.
_MAX_STEPS = 2**16


def _partial_fractions() -> tuple[np.ndarray, np.ndarray]:
    """The poles of R above the axis; twice the residues of φ and of z⁵ over R's monic
    denominator."""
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

# f for each run -> the move, and the estimate of its error
_Step = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _stepper(J: scipy.sparse.csc_array, norm: float, step: float) -> _Step:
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
    """A simulator at rest, with its Jacobian. The state has a column for each run."""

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
        """The state after `count` samples, and the outputs. Each step of the solver is
        that between samples over a power of two, so that few are factored."""
        inputs = np.asarray(self._plant.u0) + self.amplitude * self._moves
        floor, done, outputs = np.abs(self._origin).max() * self._plant.rtol, 0.0, []
        for _ in range(_MAX_STEPS):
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
            f"{_MAX_STEPS:,} steps. The response does not decay, or rings for too "
            "long: add damping, or give sparse matrices to jaxmm.StateSpace."
        )

    def with_amplitude(self, amplitude: float) -> Self:
        other = super().with_amplitude(amplitude)
        other._latest = None
        return other
