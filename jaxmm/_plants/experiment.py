"""Moments from a plant's inputs and outputs alone."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._core import limits
from .._core.checks import as_count, as_positive, as_real, is_traced
from .._core.errors import InputError
from .._core.moments import Moments
from .._core.points import Points
from .._core.statespace import StateSpace
from ..estimators._named import ESTIMATORS
from ..estimators._snapshots import Snapshots
from .foreign import as_plant
from .source import AbstractMethod, AbstractSource

_DEFAULT_WINDOW = 250
_MAX_WINDOW = 100_000


class Experiment(AbstractMethod):
    """Get moments by driving the plant, and reading its inputs and outputs only.

    Without `time`, one recorded transient gives the moments at any points on the axis
    or to its right. This is the quickest and the most accurate way.

    With `time`, the paper's two experiments are run at the points: an impulse into the
    swapped interconnection, then the two-sided interconnection. They need distinct
    points on the axis, and a continuous-time `Simulator` or dense `StateSpace`. Other
    points and plants get their moments from one transient instead, except that a set
    off the axis gives NaN under `jit`, `vmap` and `grad`, and so in a sweep.

    Args:
        impulse_time: How long the transient is recorded. By default it is `time`, or
            without that, as long as the plant takes to settle.
        time: The length of the two-sided experiment.
        dt: The time between samples. With `time`, the default fits the window into the
            last quarter of the experiment; without, it is chosen from the response.
        window: How many snapshots, ending at `time`, enter an estimate. By default,
            those of the last quarter, or 250 if `dt` is left out too.
        estimator: With `time`, how snapshots become moments: "loewner", "joint",
            "least_squares" (the paper's), "inverse", or a function from
            `jaxmm.estimators.Snapshots` to `Moments` that works under `jit` and `vmap`.
            By default "loewner", or "joint" under noise that spares the measured ϖ.
        noise: A signal-to-noise ratio in dB, for v and z with `time` and for the output
            without it; or, with `time`, a `jaxmm.interconnections.Noise`.
        key: The `jax.random.key` that the noise is drawn from.
        solver: A diffrax solver for the two experiments. By default a simulator uses
            its own, and a `StateSpace` is solved exactly.
    """

    impulse_time: float | None = eqx.field(static=True)
    time: float | None = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    window: int | None = eqx.field(static=True)
    estimator: Callable[[Snapshots], Moments]
    noise: Any
    key: Any
    solver: Any = eqx.field(static=True)

    def __init__(
        self,
        impulse_time: float | None = None,
        time: float | None = None,
        dt: float | None = None,
        window: int | None = None,
        *,
        estimator: str | Callable[[Snapshots], Moments] | None = None,
        noise: Any = None,
        key: Any = None,
        solver: Any = None,
    ) -> None:
        impulse_time, time, dt = (
            None if value is None else as_positive(value, name)
            for name, value in dict(impulse_time=impulse_time, time=time, dt=dt).items()
        )
        if time is None:
            _refuse_without_time(window, estimator, noise, solver)
        else:
            impulse_time = impulse_time or time
            dt, window = _sampling(time, dt, window)
        self.impulse_time, self.time = impulse_time, time
        self.dt, self.window, self.solver = dt, window, solver
        self.noise, self.key = _as_noise(noise, key), key
        best = "joint" if _spares_the_filter(self.noise) else "loewner"
        self.estimator = _as_estimator(best if estimator is None else estimator)

    def moments(self, plant: Any, points: Points) -> Moments:
        return self._source(as_plant(plant)).moments(points)

    def snapshots(self, plant: Any, points: Points) -> Snapshots:
        """What the two experiments record, as the estimator gets it."""
        from .two_experiments import TwoExperimentSource

        source = self._source(as_plant(plant))
        if not isinstance(source, TwoExperimentSource) or not source.serves(points):
            raise InputError(
                "Snapshots come from the two experiments only. Give time=, distinct "
                "points on the axis, and a dense continuous-time plant or a Simulator."
            )
        return source.snapshots(points)

    def _source(self, plant: Any) -> AbstractSource:
        if self.time is not None and _can_be_wired(plant):
            from .two_experiments import TwoExperimentSource

            return TwoExperimentSource(plant, self)
        if self.time is not None:
            return self._handover(plant)
        return _transient(plant, self.impulse_time, self.dt, self.noise, self.key)

    def _handover(self, plant: Any) -> AbstractSource:
        """One transient in place of the two experiments, which cannot be run."""
        own = self.estimator not in [_as_estimator(name) for name in ESTIMATORS]
        if own or isinstance(self.noise, eqx.Module):
            raise InputError(
                "Your own estimator and a Noise need the two experiments, which take "
                "distinct points on the axis and a dense continuous-time plant or a "
                "Simulator. Give such points and such a plant, or use Experiment()."
            )
        # `dt` spaces the snapshots only, and may be too coarse to record a transient.
        return _transient(plant, None, None, self.noise, self.key)


def _transient(
    plant: Any, duration: float | None, dt: float | None, snr: Any, key: Any
) -> AbstractSource:
    from .transient import TransientSource

    snr = snr if snr is None or is_traced(snr) else float(snr)
    return TransientSource(plant, duration=duration, dt=dt, snr=snr, key=key)


def _can_be_wired(plant: Any) -> bool:
    if not isinstance(plant, StateSpace):
        return hasattr(plant, "dynamics")
    if plant.dt is not None or plant.is_sparse:
        return False
    if plant.E is None or is_traced(plant.E):
        return True
    return bool(np.linalg.matrix_rank(np.asarray(plant.E)) == plant.order)


def _refuse_without_time(window: Any, estimator: Any, noise: Any, solver: Any) -> None:
    given = {
        "window": window is not None,
        "estimator": estimator is not None,
        "A Noise": isinstance(noise, eqx.Module),
        "solver": solver is not None,
    }
    for name, is_given in given.items():
        if is_given:
            raise InputError(
                f"{name} belongs to the two-sided experiment, whose length is not "
                "given. Add time=."
            )


def _sampling(time: float, dt: float | None, window: Any) -> tuple[float, int]:
    """The step and the window, with the defaults filled in."""
    if window is None:
        quarter = _DEFAULT_WINDOW if dt is None else round(time / (4 * dt))
        window = max(quarter, 1)
    window = as_count(window, "window")
    limits.check_limit(window, _MAX_WINDOW, "snapshots", "Give a smaller window.")
    step: float = dt or time / (4 * window)
    if (window - 1) * step > time * (1 + 1e-12):
        raise InputError(
            f"{window} snapshots {step:g} s apart do not fit in time={time:g} s. Give "
            "a longer time, a smaller window or a shorter dt."
        )
    return step, window


def _spares_the_filter(noise: Any) -> bool:
    """Whether there is noise, but none on the measured ϖ, which "joint" differences."""
    return noise is not None and getattr(noise, "filter", None) is None


def _as_estimator(estimator: Any) -> Callable[[Snapshots], Moments]:
    """The estimator as a pytree with no leaf but arrays, so that `jit` takes it."""
    if isinstance(estimator, str) and estimator in ESTIMATORS:
        estimator = ESTIMATORS[estimator]
    function: Any = estimator
    if not callable(estimator):
        raise InputError(
            f"estimator is {estimator!r}. Give one of {', '.join(ESTIMATORS)}, or a "
            "function from jaxmm.estimators.Snapshots to jaxmm.Moments."
        )
    return _Function(function) if jax.tree_util.all_leaves([function]) else function


class _Function(eqx.Module):
    function: Callable[[Snapshots], Moments] = eqx.field(static=True)

    def __call__(self, snapshots: Snapshots) -> Moments:
        return self.function(snapshots)


def _as_noise(noise: Any, key: Any) -> Any:
    if noise is None:
        return None
    if not isinstance(key, jax.Array):
        raise InputError("noise needs a random key. Add key=jax.random.key(0).")
    if isinstance(noise, eqx.Module):
        return noise
    ratio = as_real(noise, "noise")
    if ratio.ndim:
        raise InputError("noise is an array. Give one signal-to-noise ratio, in dB.")
    return ratio
