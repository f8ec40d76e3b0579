"""The estimators that `Experiment` knows by name; the paper's is "least_squares"."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.moments import Moments
from .._core.points import sides
from .._numerics.linalg import solve
from ._harmonics import phasors
from ._snapshots import Snapshots
from ._window import estimate_direct, estimate_inverse, estimate_two_sided

Estimator = Callable[[Snapshots], Moments]


def _by_loewner(snapshots: Snapshots) -> Moments:
    direct = estimate_direct(snapshots.generator_states, snapshots.outputs)
    return snapshots.moments(direct, snapshots.swapped())


def _by_joint_fit(snapshots: Snapshots) -> Moments:
    """As "loewner", with CΠ fitted to y and to what ϖ takes in between snapshots.

    The filter sees y in continuous time, so it parts tones that alias in its samples.
    """
    if len(snapshots.times) < 2:
        return _by_loewner(snapshots)
    outputs, inputs = snapshots.feedthrough.shape
    right, left = sides(snapshots.points, inputs, outputs)
    pattern, dt = right.pattern, snapshots.times[1:2] - snapshots.times[:1]
    turn = phasors(left.values, dt)
    states = left.pattern.complex_columns(snapshots.filter_states)
    intake = (states[1:] - turn * states[:-1]) / dt[None]

    # The mean of e^(q (dt − τ)) e^(sτ) over one step, for each pair of points.
    q, s = left.values[:, None], pattern.with_conjugates(right.values)[None]
    beats = (q - s).imag * dt[0] / (2 * jnp.pi)
    kernel = jnp.exp((q + s) * dt[0] / 2) * jnp.sinc(beats)
    waves = pattern.with_conjugates(phasors(right.values, snapshots.times[:-1]))

    def stacked(y: Array, intake: Array) -> Array:
        return jnp.append(y, left.pattern.real_columns(intake))

    def predicted(direct: Array) -> Array:
        values = pattern.with_conjugates(pattern.complex_columns(direct))
        gains = (left.directions @ values) * kernel * pattern.shares[None]
        return stacked(snapshots.generator_states @ direct.T, waves @ gains.T)

    shape = outputs, pattern.order
    design = jax.vmap(predicted)(jnp.eye(outputs * pattern.order).reshape(-1, *shape))
    direct = estimate_direct(design.T, stacked(snapshots.outputs, intake)[:, None])
    return snapshots.moments(direct.reshape(shape), snapshots.swapped())


def _paper(snapshots: Snapshots, two_sided: Callable[..., Array]) -> Moments:
    states, swapped = snapshots.generator_states, snapshots.swapped()
    surrogate = snapshots.surrogate_states(swapped)
    product = two_sided(states, surrogate, snapshots.filter_states)
    direct = estimate_direct(states, snapshots.outputs)
    return snapshots.moments(direct, swapped, product)


def _by_least_squares(snapshots: Snapshots) -> Moments:
    return _paper(snapshots, estimate_two_sided)


def _by_inverse(snapshots: Snapshots) -> Moments:
    identity = jnp.eye(snapshots.points.order)
    return _paper(snapshots, lambda *data: solve(estimate_inverse(*data), identity))


ESTIMATORS: dict[str, Estimator] = {
    "loewner": _by_loewner,
    "joint": _by_joint_fit,
    "least_squares": _by_least_squares,
    "inverse": _by_inverse,
}
