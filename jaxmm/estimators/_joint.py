"""CΠ fitted at once to y and to what the filter takes in between snapshots.

The filter sees y in continuous time, so it parts tones that alias in the samples. In
the steady state, block i takes in Σⱼ shareⱼ rᵢᵀ W(sⱼ) dⱼ kᵢⱼ e^(sⱼt) a second over
the step from t, where kᵢⱼ is the mean of e^(qᵢ (dt − τ)) e^(sⱼτ) over it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.generators import Side
from .._core.points import sides
from .._numerics.linalg import matmul, qr
from ._harmonics import phasors
from ._snapshots import Snapshots
from ._window import estimate_direct


class _Regression(NamedTuple):
    """Rows of regressors, and the targets that each row should give."""

    regressors: Float[Array, "rows order"]
    targets: Float[Array, "rows targets"]

    def compressed(self) -> "_Regression":
        """At most `order` rows with the same least-squares solution."""
        Q, R = qr(self.regressors)
        return _Regression(R, Q.T @ self.targets)


def _fit(
    sampled: _Regression, filtered: _Regression, right: Side, left: Side, dt: Array
) -> Float[Array, "outputs order"]:
    pattern, outputs = right.pattern, sampled.targets.shape[1]
    q, s = left.values[:, None], pattern.with_conjugates(right.values)[None]
    kernel = jnp.exp((q + s) * dt / 2) * jnp.sinc((q - s).imag * dt / (2 * jnp.pi))
    # What the filter's states take in for a unit of each Re and Im of W(s) d e^(st).
    units = pattern.complex_columns(jnp.eye(pattern.order))
    gains = matmul(pattern.with_conjugates(units), (kernel * pattern.shares[None]).T)
    gains = left.pattern.real_columns(gains[:, None] * left.directions.T[None]).T

    # The same for a unit of each Re and Im of W(s) d. The columns are moved by products
    # with constants, since XLA would repeat a rearrangement for every row.
    def intake_of(part: Array, phase: complex) -> Array:
        waves = filtered.regressors @ pattern.real_columns(phase * units.conj())
        response = gains @ pattern.real_columns(part * (1 + 1j))
        return waves[:, None, None] * response[None]

    intake = intake_of(units.real, phase=1) + intake_of(units.imag, phase=1j)
    sampling = jnp.kron(jnp.eye(outputs), sampled.regressors)
    design = jnp.vstack([sampling, intake.reshape(-1, outputs * pattern.order)])
    targets = jnp.append(sampled.targets.T, filtered.targets)
    return estimate_direct(design, targets[:, None]).reshape(outputs, pattern.order)


@jax.custom_jvp
def _compressed_fit(
    sampled: _Regression, filtered: _Regression, right: Side, left: Side, dt: Array
) -> Array:
    return _fit(sampled, filtered.compressed(), right, left, dt)


# The compression has no derivative where tones alias, though the fit has.
_compressed_fit.defjvp(lambda x, dx: jax.jvp(_fit, x, dx))


def joint_fit(snapshots: Snapshots) -> Float[Array, "outputs order"]:
    """CΠ from two snapshots or more, by least squares."""
    right, left = sides(snapshots.points, *snapshots.feedthrough.shape[::-1])
    dt = snapshots.times[1:2] - snapshots.times[:1]
    states = left.pattern.complex_columns(snapshots.filter_states)
    intake = (states[1:] - phasors(left.values, dt) * states[:-1]) / dt[None]
    waves = right.pattern.real_columns(phasors(right.values, snapshots.times[:-1]))
    sampled = _Regression(snapshots.generator_states, snapshots.outputs)
    filtered = _Regression(waves, left.pattern.real_columns(intake))
    return _compressed_fit(sampled, filtered, right, left, dt[0])
