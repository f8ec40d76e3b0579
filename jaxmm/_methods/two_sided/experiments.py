"""The two experiments and their estimator, as a function that `jit` and `vmap` take;
and what their snapshots show to be wrong with them.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, PRNGKeyArray

from ..._core.arrays import Scalar, all_finite, namespace
from ..._core.errors import InputError, ReductionError, warn
from ..._core.generators import Side
from ..._core.moments import Moments
from ..._core.points import Points, has_repeats, sides, with_fields
from ...estimators._named import Estimator
from ...estimators._snapshots import Snapshots
from .recorders import Recorder

# A real part counts as zero if it changes a signal by less than this over a run.
_ON_AXIS = 1e-9

# Condition numbers of the snapshots of ω, which multiply what is left of the transient:
# past the first there is a warning, and past the second only rounding is left.
_POOR_WINDOW, _USELESS_WINDOW = 1e3, 1e10

# The share of the largest moment by which an estimate may still be moving with no
# warning, and the share of the output that may be left unexplained. Noise adds to both,
# so a noisy experiment has the other two limits.
_UNSETTLED, _NOISY_DRIFT, _NOISY_RESIDUAL = 0.02, 0.1, 0.2


def is_on_axis(points: Points, time: Scalar) -> Bool[Array, ""]:
    values = namespace(points).append(points.direct, points.swapped)
    return abs(values.real).max() * time <= _ON_AXIS


def record(recorder: Recorder, points: Points) -> Snapshots:
    """The snapshots of both experiments, once the points are known to suit them."""
    window = len(recorder.clock.times)
    if window < points.order:
        raise InputError(
            f"A window of {window} snapshots cannot fix a model of order "
            f"{points.order}. Give window={3 * points.order} or so."
        )
    if has_repeats(points):
        raise InputError(
            "A point is repeated on one side, which the two experiments cannot "
            "resolve. Leave time out of the Experiment, or give distinct points."
        )
    return recorder(points)


class Experiments(eqx.Module):
    """Both experiments and the estimator, as one function of the points."""

    recorder: Recorder
    estimator: Estimator

    def __call__(self, points: Points, key: PRNGKeyArray | None = None) -> Moments:
        """The moments, under the noise of another `key` if that is given."""
        recorder = self.recorder
        if key is not None:
            recorder = dataclasses.replace(recorder, key=key)
        return self.estimate(record(recorder, points))

    def for_descent(self, points: Points, key: PRNGKeyArray) -> Moments:
        """The same moments, with derivatives of the same mean and far less scatter.

        As a point moves, the noise that it picks up turns in phase, by the change in
        frequency times the time of the measurement. That changes no expected error, but
        would swamp the gradient of one draw. So each tone is held in phase at the
        middle of the window, and the noise in the estimate of ΥB is held as it is.
        """
        recorder, clock = self.recorder, self.recorder.clock
        right, left = sides(points, *recorder.channels)

        def turn(side: Side, times: Array) -> Array:
            """1, with the derivative of e^(st) over its value."""
            change = side.values - jax.lax.stop_gradient(side.values)
            return 1 + times[:, None] * change[None]

        directions = right.directions * turn(right, -clock.times.mean(keepdims=True)).T
        points = with_fields(points, direct_directions=directions)
        noisy = record(dataclasses.replace(recorder, key=key), points)
        clean = dataclasses.replace(recorder, noise=None)(points).impulse_states
        noise = jax.lax.stop_gradient(noisy.impulse_states - clean).swapaxes(1, 2)
        noise = (
            left.pattern.complex_columns(noise)
            * turn(left, clock.impulse_times)[:, None]
        )
        states = clean + left.pattern.real_columns(noise).swapaxes(1, 2)
        return self.estimate(dataclasses.replace(noisy, impulse_states=states))

    def estimate(self, snapshots: Snapshots) -> Moments:
        moments = self.estimator(snapshots)
        if not isinstance(moments, Moments):
            raise InputError(
                f"The estimator returned a {type(moments).__name__}. Return "
                "jaxmm.Moments, such as snapshots.moments(direct, swapped)."
            )
        clock = self.recorder.clock
        valid = clock.valid & is_on_axis(snapshots.points, clock.times[-1])
        return eqx.tree_at(
            lambda m: (m.direct, m.swapped, m.two_sided),
            moments,
            replace_fn=lambda moment: jnp.where(valid, moment, jnp.nan),
        )


def check_snapshots(snapshots: Snapshots, moments: Moments, noisy: bool) -> None:
    """Refuse or warn of moments that the record itself shows to be poor."""
    record = jax.tree.map(np.asarray, snapshots)
    lengths = scipy.linalg.svdvals(record.generator_states)
    condition = lengths[0] / max(lengths[-1], 1e-300)
    message = (
        "The window cannot tell the direct points apart: its snapshots have condition "
        f"number {condition:.1e}. Points lie too close, or alias at this dt. Give a "
        "larger window or another dt, or leave time out of the Experiment."
    )
    if condition > _USELESS_WINDOW:
        raise ReductionError(message)
    if not all_finite(moments):
        raise ReductionError(
            "The estimator gave NaN or infinity. Check that the plant responds to its "
            'inputs, or use estimator="loewner".'
        )
    if condition > _POOR_WINDOW:
        warn(message)
    cause = "The transient has not died out"
    if noisy:
        cause += ", or the noise is strong"
    # How far e^(−Qt) ϖ(t) strays from its last value, relative to the largest.
    Q, times = np.asarray(moments.swapped_generator.Q), record.impulse_times
    estimates = scipy.linalg.expm(-Q * times[:, None, None]) @ record.impulse_states
    drift = np.abs(estimates - estimates[-1]).max() / (np.abs(estimates).max() or 1.0)
    if drift > (_NOISY_DRIFT if noisy else _UNSETTLED):
        warn(
            f"{cause}: the estimate of ΥB still moved by {drift:.0%} in the last "
            "quarter of its experiment. Give a longer impulse_time."
        )
    # The share of the output that no choice of CΠ explains.
    basis, y = np.linalg.qr(record.generator_states)[0], record.outputs
    residual = np.linalg.norm(y - basis @ (basis.T @ y)) / (np.linalg.norm(y) or 1.0)
    if residual > (_NOISY_RESIDUAL if noisy else _UNSETTLED):
        warn(
            f"{cause}, or the plant is not linear: {residual:.0%} of the output in the "
            "window is not at the direct points. Give a longer time."
        )
