"""The two experiments and their estimator, as a function that `jit` and `vmap` take."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.arrays import namespace
from ..._core.errors import InputError
from ..._core.moments import Moments
from ..._core.points import Points, has_repeats
from ...estimators._named import Estimator
from ...estimators._snapshots import Snapshots
from .recorders import Recorder

# A real part counts as zero if it changes a signal by less than this over a run.
_ON_AXIS = 1e-9


def is_on_axis(points: Points, time: float) -> Bool[Array, ""]:
    values = namespace(points).append(points.direct, points.swapped)
    return abs(values.real).max() * time <= _ON_AXIS


def record(recorder: Recorder, points: Points) -> Snapshots:
    """The snapshots of both experiments, once the points are known to suit them."""
    window = recorder.schedule.window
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

    def __call__(self, points: Points) -> Moments:
        return self.estimate(record(self.recorder, points))

    def estimate(self, snapshots: Snapshots) -> Moments:
        moments = self.estimator(snapshots)
        if not isinstance(moments, Moments):
            raise InputError(
                f"The estimator returned a {type(moments).__name__}. Return "
                "jaxmm.Moments, such as snapshots.moments(direct, swapped)."
            )
        valid = is_on_axis(snapshots.points, self.recorder.schedule.time)
        return eqx.tree_at(
            lambda m: (m.direct, m.swapped, m.two_sided),
            moments,
            replace_fn=lambda moment: jnp.where(valid, moment, jnp.nan),
        )
