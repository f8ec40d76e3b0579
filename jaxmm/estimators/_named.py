"""The estimators that `Experiment` knows by name; the paper's is "least_squares"."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .._core.moments import Moments
from .._numerics.linalg import solve
from ._joint import joint_fit
from ._snapshots import Snapshots
from ._window import estimate_direct, estimate_inverse, estimate_two_sided

Estimator = Callable[[Snapshots], Moments]


def by_loewner(snapshots: Snapshots) -> Moments:
    """The estimator "loewner": CΠ by least squares, ΥB from the last snapshot of the
    impulse, and ΥΠ from those two by the Loewner identity."""
    direct = estimate_direct(snapshots.generator_states, snapshots.outputs)
    return snapshots.moments(direct, snapshots.swapped())


def by_joint_fit(snapshots: Snapshots) -> Moments:
    """The estimator "joint": `by_loewner`, with CΠ fitted to y and to ϖ at once."""
    if len(snapshots.times) < 2:
        return by_loewner(snapshots)
    return snapshots.moments(joint_fit(snapshots), snapshots.swapped())


def _paper(snapshots: Snapshots, two_sided: Callable[..., Array]) -> Moments:
    """The paper's estimates, where `two_sided` gives ΥΠ from ω, d̂ and ϖ."""
    states, swapped = snapshots.generator_states, snapshots.swapped()
    surrogate = snapshots.surrogate_states(swapped)
    product = two_sided(states, surrogate, snapshots.filter_states)
    direct = estimate_direct(states, snapshots.outputs)
    return snapshots.moments(direct, swapped, product)


def by_least_squares(snapshots: Snapshots) -> Moments:
    """The estimator "least_squares", the paper's: ΥΠ is fitted to d̂ − ϖ."""
    return _paper(snapshots, estimate_two_sided)


def by_inverse(snapshots: Snapshots) -> Moments:
    """The estimator "inverse": `by_least_squares`, with (ΥΠ)⁻¹ fitted instead."""
    identity = jnp.eye(snapshots.points.order)
    return _paper(snapshots, lambda *data: solve(estimate_inverse(*data), identity))


ESTIMATORS: dict[str, Estimator] = {
    "loewner": by_loewner,
    "joint": by_joint_fit,
    "least_squares": by_least_squares,
    "inverse": by_inverse,
}
# Pickles of earlier releases look for them under these names.
_by_loewner, _by_joint_fit, _by_least_squares, _by_inverse = ESTIMATORS.values()


def is_named(estimator: Estimator) -> bool:
    """Whether an `Experiment`'s estimator is one of these, and not a user's own."""
    return getattr(estimator, "func", None) in ESTIMATORS.values()
