"""`Experiment`, which holds the options and chooses `two_sided` or `transient`."""

from typing import cast

import equinox as eqx
import jax
from jax.tree_util import Partial, all_leaves
from jaxtyping import PRNGKeyArray

from .._core import limits
from .._core.arrays import Scalar
from .._core.checks import as_count, as_decibels, as_positive
from .._core.errors import InputError
from .._core.moments import Moments
from .._core.points import Points
from .._plants.plant import Drivable, OwnPlant, Plant, as_plant
from .._plants.record import Record
from .._plants.simulator import Solver
from ..estimators._named import ESTIMATORS, Estimator
from ..estimators._snapshots import Snapshots
from .source import AbstractMethod, AbstractSource
from .transient import TransientSource
from .two_sided import NoiseLike, Schedule, SolverRecorder, TwoSidedSource, can_be_wired

# More snapshots average more noise, and cost time and memory for every set of points.
_DEFAULT_WINDOW, _MAX_WINDOW = 250, 100_000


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
    estimator: Estimator
    noise: NoiseLike
    key: PRNGKeyArray | None
    solver: Solver = eqx.field(static=True)

    def __init__(
        self,
        impulse_time: float | None = None,
        time: float | None = None,
        dt: float | None = None,
        window: int | None = None,
        *,
        estimator: str | Estimator | None = None,
        noise: NoiseLike = None,
        key: PRNGKeyArray | None = None,
        solver: Solver = None,
    ) -> None:
        impulse_time, time, dt = (
            None if value is None else as_positive(value, name)
            for name, value in dict(impulse_time=impulse_time, time=time, dt=dt).items()
        )
        if time is None:
            extra = {"A Noise": noise} if isinstance(noise, eqx.Module) else {}
            _need_time(window=window, estimator=estimator, solver=solver, **extra)
        else:
            impulse_time = impulse_time or time
            dt, window = _sampling(time, dt, window)
        self.impulse_time, self.time = impulse_time, time
        self.dt, self.window, self.solver = dt, window, solver
        self.noise, self.key = _as_noise(noise, key), key
        best = "joint" if _spares_the_filter(self.noise) else "loewner"
        self.estimator = _as_estimator(best if estimator is None else estimator)

    def moments(self, plant: Plant, points: Points) -> Moments:
        return self._source(as_plant(plant)).moments(points)

    def snapshots(self, plant: Plant, points: Points) -> Snapshots:
        """What the two experiments record, as the estimator gets it."""
        source = self._source(as_plant(plant))
        if not isinstance(source, TwoSidedSource) or not source.serves(points):
            raise InputError(
                "Snapshots come from the two experiments only. Give time=, distinct "
                "points on the axis, and a dense continuous-time plant or a Simulator."
            )
        return source.snapshots(points)

    def _source(self, plant: OwnPlant) -> AbstractSource:
        if isinstance(plant, Record):
            raise InputError(
                "An Experiment drives the plant, which a Record does not allow. Leave "
                "method out, or give a StateSpace or a Simulator."
            )
        if self.time is None:
            snr = cast(Scalar | None, self.noise)
            return TransientSource(plant, self.impulse_time, self.dt, snr, self.key)
        if not can_be_wired(plant):
            return self._fallback(plant)
        times = self.impulse_time, self.time, self.dt, self.window
        options = self.noise, self.key, Schedule._make(times), self.solver
        recorder = SolverRecorder(plant, *options)
        return TwoSidedSource(recorder, self.estimator, lambda: self._fallback(plant))

    def _fallback(self, plant: Drivable) -> TransientSource:
        """One transient in place of the two experiments, which cannot be run."""
        own = getattr(self.estimator, "func", None) not in ESTIMATORS.values()
        if own or isinstance(self.noise, eqx.Module):
            raise InputError(
                "Your own estimator and a Noise need the two experiments, which take "
                "distinct points on the axis and a dense continuous-time plant or a "
                "Simulator. Give such points and such a plant, or use Experiment()."
            )
        # `dt` spaces the snapshots only, and may be too coarse to record a transient.
        return TransientSource(plant, snr=self.noise, key=self.key)


def _need_time(**options: object) -> None:
    for name in (name for name, value in options.items() if value is not None):
        raise InputError(
            f"{name} belongs to the two-sided experiment, whose length is not given. "
            "Add time=."
        )


def _sampling(time: float, dt: float | None, window: int | None) -> tuple[float, int]:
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


def _spares_the_filter(noise: object) -> bool:
    """Whether there is noise, but none on the measured ϖ, which "joint" differences."""
    return noise is not None and getattr(noise, "filter", None) is None


def _as_estimator(estimator: str | Estimator) -> Estimator:
    """The estimator as a pytree with no leaf but arrays, so that `jit` takes it."""
    if isinstance(estimator, str) and estimator in ESTIMATORS:
        estimator = ESTIMATORS[estimator]
    if not callable(estimator):
        raise InputError(
            f"estimator is {estimator!r}. Give one of {', '.join(ESTIMATORS)}, or a "
            "function from jaxmm.estimators.Snapshots to jaxmm.Moments."
        )
    return Partial(estimator) if all_leaves([estimator]) else estimator


def _as_noise(noise: NoiseLike, key: object) -> NoiseLike:
    if noise is None:
        return None
    if not isinstance(key, jax.Array):
        raise InputError("noise needs a random key. Add key=jax.random.key(0).")
    return noise if isinstance(noise, eqx.Module) else as_decibels(noise, "noise")
