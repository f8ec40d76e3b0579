"""Levenberg–Marquardt on the simulation error of a nonlinear model.

Everything here is in scaled units: inputs, outputs and states vary by about one. The
unknowns are the weights, the outputs' offsets and each segment's initial state. The
cost is the sum of the squared errors, a ridge on the nonlinear terms, and a barrier
that keeps A stable.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float

from .._core.arrays import AnyArray
from .._fitting.least_squares import cholesky
from .._fitting.levenberg_marquardt import Stepper, Trial, levenberg_marquardt
from .._numerics.compilation import Effort, program
from ._equations import (
    Scheme,
    Weights,
    advance,
    regressors,
    response,
    scheme_for,
    times,
)

# The most corrections of one step for the curvature of the residuals.
_CORRECTIONS = 3
# A step is slow if it gains less than this share of the cost.
_SLOW = 2e-4


class Segments(NamedTuple):
    """Stretches of data of one length, which are simulated as a batch.

    Attributes:
        y: NaN where a sample is missing, held out, or only fills the segment.
        steps: The time step of each segment, or None in discrete time.
        at_rest: Whether each starts at the operating point, or in an unknown state.
        limits: Where the outputs saturate. A sample there only bounds the model's.
    """

    u: Float[np.ndarray, "segments samples inputs"]
    y: Float[np.ndarray, "segments samples outputs"]
    steps: Float[np.ndarray, " segments"] | None
    at_rest: Bool[np.ndarray, " segments"]
    limits: Float[np.ndarray, "2 outputs"]


class Unknowns(NamedTuple):
    """What the descent moves, in the order of the Jacobian's columns."""

    weights: Weights
    offset: Float[np.ndarray, " outputs"]
    x0: Float[np.ndarray, "segments states"]


def _schemes(unknowns: Unknowns, segments: Segments) -> Scheme:
    if segments.steps is None:
        return None
    order = unknowns.x0.shape[1]
    A = unknowns.weights.M[:order, :order]
    return jax.vmap(scheme_for, (None, 0))(A, segments.steps)


@functools.partial(program, effort=Effort.MOST)
def simulated(unknowns: Unknowns, segments: Segments) -> tuple[Array, Array, Scheme]:
    """The outputs and the states of each segment, and the scheme that gave them."""
    schemes, run = _schemes(unknowns, segments), jax.vmap(response, (None, 0, 0, 0))
    y, x = run(unknowns.weights, schemes, unknowns.x0, segments.u)
    return y + unknowns.offset, x, schemes


def _sensitivities(
    weights: Weights, scheme: Scheme, states: Array, u: AnyArray, seen: AnyArray
) -> tuple[Array, Array]:
    """The derivatives of one segment's outputs: in the weights and offsets, and in x0.

    Each step is differentiated only in its state and in what M and V give at each
    stage. The derivatives in M and V are outer products of those with the regressors,
    and a linear recursion carries them on. That takes a third of the time of autodiff.
    A change in A counts as one more forcing term, which is right to the method's order.
    """
    (M, V, b), order = weights, states.shape[1]
    stages = 1 if scheme is None else 4

    def step(x: Array, b: Array, of_M: Array, of_V: Array, held: Array) -> tuple:
        used = []

        def field(stage: int, state: Array) -> Array:
            used.append(regressors(Weights(M, V, b), state, held, of_V[stage]))
            return times(M, used[-1]) + of_M[stage]

        return jnp.concatenate(advance(field, scheme, x)), used

    def carry(slopes: list[Array], sample: tuple) -> tuple[list, list]:
        x, held, is_seen = sample
        shifts = jnp.zeros((stages, len(M))), jnp.zeros((stages, len(V)))
        derivatives = jax.jacrev(step, (0, 1, 2, 3), has_aux=True)
        (in_x, in_b, in_M, in_V), used = derivatives(x, b, *shifts, held)
        direct = [
            sum(in_M[:, k, :, None] * used[k] for k in range(stages)),
            sum(in_V[:, k, None] * used[k][: V.shape[1], None] for k in range(stages)),
            in_b[:, None],
            0.0,
        ]
        totals = [
            own + sum(in_x[:, k, None, None] * slope[k] for k in range(order))
            for own, slope in zip(direct, slopes, strict=True)
        ]
        outputs = [total[order:] * is_seen[:, None, None] for total in totals]
        return [total[:order] for total in totals], outputs

    start = [jnp.zeros((order, *shape)) for shape in (M.shape, V.T.shape, (1, len(b)))]
    start.append(jnp.eye(order)[:, None])
    in_M, in_V, in_b, in_x0 = jax.lax.scan(carry, start, (states, u, seen))[1]
    in_offset = jnp.eye(seen.shape[1]) * seen[..., None]
    blocks = in_M, in_V.swapaxes(-1, -2), in_b, in_offset
    rows = seen.size
    return jnp.hstack([x.reshape(rows, -1) for x in blocks]), in_x0.reshape(rows, -1)


_jacobians = program(jax.vmap(_sensitivities, (None, 0, 0, 0, 0)), Effort.MOST)


def flat(unknowns: Unknowns) -> np.ndarray:
    """The unknowns as one vector."""
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(unknowns)])


def _unflat(vector: np.ndarray, like: Unknowns) -> Unknowns:
    leaves, structure = jax.tree.flatten(like)
    parts = np.split(vector, np.cumsum([x.size for x in leaves])[:-1])
    shaped = (part.reshape(x.shape) for part, x in zip(parts, leaves, strict=True))
    return structure.unflatten(shaped)


def decay_rates(A: np.ndarray, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """The rate at which each mode decays, and its derivative in A."""
    poles, right = np.linalg.eig(A)
    slopes = np.linalg.pinv(right)[:, :, None] * right.T[:, None, :]
    if not discrete:
        return -np.real(poles), -np.real(slopes)
    return (1 - np.abs(poles) ** 2) / 2, -np.real(poles.conj()[:, None, None] * slopes)


class _Point(NamedTuple):
    """The unknowns with their simulation, residuals, barrier and cost."""

    unknowns: Unknowns
    states: Array
    schemes: Scheme
    errors: Float[np.ndarray, "segments rows"]
    counted: Bool[np.ndarray, "segments samples outputs"]
    barrier: Float[np.ndarray, " states"]
    barrier_slopes: Float[np.ndarray, "states unknowns"]


@dataclasses.dataclass(frozen=True)
class Descent:
    """A descent on some segments.

    Attributes:
        scales: The size of a large change in each unknown; 0 for one that is fixed.
        ridge: How hard each unknown is pulled to zero. At 1, a large change costs as
            much as one independent sample's error.
        on_step: Called after each step.
    """

    segments: Segments
    scales: np.ndarray
    ridge: np.ndarray
    on_step: Callable[[], None]

    def __call__(self, start: Unknowns, steps: int) -> Unknowns:
        """Where at most this many steps lead."""
        if (point := self._at(start)) is None:
            return start
        return levenberg_marquardt(
            point,
            lambda point, _: self._stepper(point),
            damping=float(np.sum(point.errors**2)),
            steps=steps,
            on_step=lambda _: self.on_step(),
        ).unknowns

    def _at(self, unknowns: Unknowns) -> _Point | None:
        """None if A is not stable."""
        M, order = np.asarray(unknowns.weights.M), unknowns.x0.shape[1]
        if not np.isfinite(M).all():
            return None
        rates, slopes = decay_rates(M[:order, :order], self.segments.steps is None)
        if rates.min() <= 0:
            return None
        # The barrier is each mode's time constant over the length of a segment.
        barrier = 1 / (self.segments.u.shape[1] * rates)
        in_A = np.arange(M.size).reshape(M.shape)[:order, :order]
        in_all = np.zeros((order, len(self.scales)))
        in_all[:, in_A] = -(barrier / rates)[:, None, None] * slopes
        y, states, schemes = simulated(unknowns, self.segments)
        measured, (low, high) = self.segments.y, self.segments.limits
        errors = np.asarray(y) - measured
        beyond = (measured >= high) & (errors > 0) | (measured <= low) & (errors < 0)
        counted = ~np.isnan(measured) & ~beyond
        errors = np.where(counted, errors, 0).reshape(len(errors), -1)
        return _Point(unknowns, states, schemes, errors, counted, barrier, in_all)

    def _noise(self, point: _Point) -> float:
        """The errors' variance times their correlation time, in samples."""
        errors = point.errors.reshape(self.segments.y.shape)
        power = np.mean(np.abs(np.fft.rfft(errors, axis=1)) ** 2, axis=(0, 2))
        share = np.mean(~np.isnan(self.segments.y))
        return float(power @ power / (power.sum() + 1e-300) / len(errors[0]) / share)

    def _stepper(self, point: _Point) -> Stepper[_Point]:
        arguments = point.schemes, point.states, self.segments.u, point.counted
        shared, own = map(np.asarray, _jacobians(point.unknowns.weights, *arguments))
        count, scales, noise = shared.shape[-1], self.scales, self._noise(point)
        rows, here = shared.reshape(-1, count), flat(point.unknowns)
        pull = noise * self.ridge / np.where(scales > 0, scales, 1) ** 2
        cross = (own.mT @ shared).reshape(-1, count)
        gram = np.block(
            [[rows.T @ rows, cross.T], [cross, scipy.linalg.block_diag(*own.mT @ own)]]
        )
        gram += np.diag(pull) + noise * point.barrier_slopes.T @ point.barrier_slopes
        gram *= np.outer(scales, scales)

        def cost(at: _Point) -> float:
            penalty = pull @ flat(at.unknowns) ** 2 + noise * at.barrier @ at.barrier
            return float(np.sum(at.errors**2) + penalty)

        def downhill(at: _Point) -> np.ndarray:
            """Half the gradient, with the residuals there and the Jacobian here."""
            slope = np.append(at.errors.ravel() @ rows, at.errors[:, None] @ own)
            slope += noise * at.barrier @ point.barrier_slopes
            return -scales * (slope + pull * flat(at.unknowns))

        before, gradient = cost(point), downhill(point)

        def stepper(damping: float) -> Trial[_Point] | None:
            factor = cholesky(gram, damping), True

            def solve(right: np.ndarray) -> np.ndarray:
                return scipy.linalg.cho_solve(factor, right, check_finite=False)

            step = solve(gradient)
            promised, best, least = step @ (gradient + damping * step), None, np.inf
            # Further steps with the same Jacobian follow a curved valley, as geodesic
            # acceleration does, and each costs only a simulation.
            for _ in range(1 + _CORRECTIONS):
                trial = self._at(_unflat(here + scales * step, point.unknowns))
                if trial is None or not (after := cost(trial)) < least:
                    break
                best, least = trial, after
                step = step + solve(downhill(trial) - damping * step)
            gain = before - least
            return best and Trial(best, gain, float(promised), gain < _SLOW * before)

        return stepper
