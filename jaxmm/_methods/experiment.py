"""`Experiment`, which holds the options and chooses `two_sided` or `transient`."""

from typing import Any, Literal, cast

import equinox as eqx
import jax
from jax.tree_util import Partial, all_leaves
from jaxtyping import PRNGKeyArray

from .._core import limits
from .._core.arrays import AnyArray, Scalar, is_traced
from .._core.checks import as_decibels, as_positive, as_real, is_overridden
from .._core.errors import InputError
from .._core.moments import Moments
from .._core.noise import Noise, require_key
from .._core.points import Points, as_points, is_one_sided
from .._plants.black_box import BlackBox
from .._plants.plant import Drivable, OwnPlant, Plant, as_plant
from .._plants.simulator import Solver
from .._references.step_response import OutputNoise, StepResponse
from ..estimators._named import ESTIMATORS, Estimator, is_named
from ..estimators._snapshots import Snapshots
from . import two_sided
from .bound import BoundMethod, Options
from .fitted import OfBlackBox
from .method import AbstractMethod, bind, refuse_delay
from .transient import Transient
from .two_sided import (
    ErrorBars,
    PartialSchedule,
    Schedule,
    Settings,
    StandIn,
    Substitute,
    TwoExperiments,
)

_NOT_WIRED = (
    "The two experiments need a dense plant in continuous time with a regular E, so "
    "one recorded transient gave the moments instead."
)

# A `Noise`, or one signal-to-noise ratio in dB.
NoiseLike = Noise | Scalar | None


@jax.tree_util.register_static
class _Number(float):
    """A length that keeps its value when an `Experiment` is passed into `jit`."""


@jax.tree_util.register_static
class _Word(str):
    """The same for "auto"."""


class Experiment(AbstractMethod):
    """Get moments by driving the plant, and reading its inputs and outputs only.

    Without `time`, one recorded transient gives the moments at any points on the axis
    or to its right. This is the quickest and the most accurate way.

    With `time`, the paper's two experiments are run at the points: an impulse into the
    swapped interconnection, then the two-sided interconnection. They need distinct
    points on the axis, and a continuous-time `Simulator`, `BlackBox` or dense
    `StateSpace`. Other points and plants get their moments from one transient instead,
    with a warning. Under `jit`, `vmap` and `grad`, and so in a sweep, a set off the
    axis gives NaN. There, a `BlackBox` is not run: a model of its transient stands in
    for it.

    Either way, points are chosen and errors are estimated against a model of one
    recorded transient, which has the experiment's noise. It is kept with the plant.

    With `time`, the three times may be traced, as may the noise and the key. Times that
    would have been refused then give NaN. Under injected noise, traced times need a
    `StateSpace` with values and distinct poles, and no `solver`.

    Args:
        impulse_time: How long the transient is recorded. By default it is `time`, or
            without that, as long as the plant takes to settle.
        time: The length of the two-sided experiment. With "auto", it is chosen from the
            plant's outputs, as are `impulse_time`, `dt` and `window` if left out.
        dt: The time between samples. With `time`, the default fits the window into the
            last quarter of the experiment; without, it is chosen from the response.
        window: How many snapshots, ending at `time`, enter an estimate. By default,
            those of the last quarter, or 250 if `dt` is left out too.
        estimator: With `time`, how snapshots become moments: "loewner", "joint",
            "least_squares" (the paper's), "inverse", or a function from
            `jaxmm.estimators.Snapshots` to `Moments` that works under `jit` and `vmap`.
            By default "loewner", or "joint" under noise that spares the measured ϖ.
        noise: A signal-to-noise ratio in dB, for v and z with `time` and for the output
            without it; or, with `time`, a `jaxmm.interconnections.Noise`, which may
            hold variances. An infinite ratio adds nothing.
        key: The `jax.random.key` that the noise is drawn from.
        solver: An adaptive diffrax solver for the two experiments. By default a
            simulator uses its own, and a `StateSpace` is solved exactly.
        exact_reference: With `time`, judge models against the plant's own matrices, as
            a study of the method may want. A `Simulator` has none, and is judged
            against a transient without noise.
    """

    impulse_time: Scalar | None
    time: Scalar | Literal["auto"] | None
    dt: Scalar | None
    window: int | None = eqx.field(static=True)
    estimator: Estimator
    noise: NoiseLike
    key: PRNGKeyArray | None
    solver: Solver = eqx.field(static=True)
    exact_reference: bool = eqx.field(static=True)

    def __init__(
        self,
        impulse_time: Scalar | None = None,
        time: Scalar | Literal["auto"] | None = None,
        dt: Scalar | None = None,
        window: int | None = None,
        *,
        estimator: str | Estimator | None = None,
        noise: NoiseLike = None,
        key: PRNGKeyArray | None = None,
        solver: Solver = None,
        exact_reference: bool = False,
    ) -> None:
        impulse_time, dt = (
            _as_length(impulse_time, "impulse_time"),
            _as_length(dt, "dt"),
        )
        if is_traced(impulse_time, dt) and (time is None or isinstance(time, str)):
            raise InputError(
                "impulse_time and dt can be traced only in the two experiments, with a "
                "time that is a number too. Give time=, or give them as plain numbers."
            )
        self.exact_reference = bool(exact_reference)
        if time is None:
            extra = {
                "A Noise": noise if isinstance(noise, Noise) else None,
                "exact_reference": self.exact_reference or None,
            }
            _need_time(window=window, estimator=estimator, solver=solver, **extra)
        elif isinstance(time, str) and time == "auto":
            window = None if window is None else two_sided.as_window(window)
        else:
            given = impulse_time, cast(Scalar, _as_length(time, "time")), dt, window
            impulse_time, time, dt, window = two_sided.given_schedule(*given)
        self.impulse_time, self.time, self.dt = map(_static, (impulse_time, time, dt))
        self.window, self.solver = window, solver
        self.noise, self.key = _as_noise(noise, key), key
        best = "joint" if _spares_the_filter(self.noise) else "loewner"
        self.estimator = _as_estimator(best if estimator is None else estimator)

    def moments(self, plant: Plant, points: Points) -> Moments:
        """The moments at one set of points."""
        if is_overridden(self, "snapshots"):
            return self.estimator(self.snapshots(plant, points))
        bound = self._bind(as_plant(plant), Options())
        return bound.moments(bound.admitted(points))

    def separation_for(self, plant: Plant) -> float | None:
        """With `time`, how far apart the window tells two points on the axis."""
        if self.time is None:
            return None
        return self._bind(as_plant(plant), Options()).separation

    def snapshots(self, plant: Plant, points: Points) -> Snapshots:
        """What the two experiments record, as the estimator gets it."""
        bound = self._bind(as_plant(plant), Options())
        if not isinstance(bound, TwoExperiments) or not bound.serves(points):
            raise InputError(
                "Snapshots come from the two experiments only. Give time=, distinct "
                "points on the axis, and a dense continuous-time plant or a Simulator."
            )
        return bound.snapshots(points)

    def error_bars(self, plant: Plant, points: Points) -> ErrorBars:
        """The moments of the two noisy experiments, with their covariance.

        That is taken from 2,000 draws of the noise on the reference, so the plant is
        run no more often than for the moments and one transient.
        """
        bound, points = bind(plant, self), as_points(points)
        if is_one_sided(points):
            raise InputError(
                "Error bars are for the two-sided model. Give points with no poles, G "
                "or H, or repeat the experiment by jax.vmap over keys."
            )
        if bound.key is None or not cast(TwoExperiments, bound).serves(points):
            raise InputError(
                "Error bars are for the two experiments under noise. Give time= and "
                "noise=, distinct points on the axis, and a dense continuous-time "
                "plant or a Simulator; and override nothing of Experiment."
            )
        draws = two_sided.rehearsed(bound, points)
        return two_sided.error_bars(bound.moments(points), draws)

    def _bind(self, plant: OwnPlant, options: Options) -> BoundMethod:
        if isinstance(plant, BlackBox):
            return self._bind_black_box(plant, options)
        if not isinstance(plant, Drivable):
            raise InputError(
                f"An Experiment drives the plant, which a {type(plant).__name__} does "
                "not allow. Leave method out, or give a StateSpace, a Simulator or a "
                "BlackBox."
            )
        noise = self._output_noise()
        if self.time is None:
            return Transient(StepResponse(plant, *self._plain_times(), noise))

        def transient() -> Transient:
            self._require_no_snapshots()
            # `dt` spaces the snapshots only, and may be too coarse for a transient.
            return Transient(StepResponse(plant, noise=noise))

        if two_sided.can_be_wired(plant):
            return TwoExperiments(plant, self._settings(), transient)
        if self.exact_reference:
            raise InputError(
                "exact_reference belongs to the two experiments, which need a dense "
                "plant in continuous time with a regular E. Leave it out."
            )
        return Substitute(transient(), _NOT_WIRED)

    def _bind_black_box(self, box: BlackBox, options: Options) -> BoundMethod:
        if not (self.noise is None and self.solver is None) or self.exact_reference:
            raise InputError(
                "A BlackBox has its own solver and its own noise, and no matrices. "
                "Leave out solver, noise and exact_reference."
            )
        if self.time is None:
            if self.dt and abs(self.dt - box.dt) > 1e-9 * box.dt:
                raise InputError(
                    f"dt is {self.dt}, but the box steps by {box.dt}. Leave dt out."
                )
            duration = self._plain_times()[0]
            values = round(min((duration or 0) / box.dt, 1e18)) * box.inputs
            what, remedy = "input samples in a run", "Give a shorter impulse_time."
            limits.check_limit(values, limits.MAX_SAMPLES, what, remedy)
            return OfBlackBox(box, options, duration)

        def transient() -> OfBlackBox:
            self._require_no_snapshots()
            return OfBlackBox(box, options)

        if box.discrete:
            return Substitute(transient(), _NOT_WIRED)
        refuse_delay(options)
        responses = OfBlackBox(box, options).responses
        stand_in = StandIn(responses.reference(), responses.departure)
        model = stand_in.reference.stable
        return TwoExperiments(model, self._settings(), transient, stand_in)

    def _plain_times(self) -> tuple[float | None, float | None]:
        """`impulse_time` and `dt`, which without `time` are not traced."""
        return cast(Any, (self.impulse_time, self.dt))

    def _settings(self) -> Settings:
        lengths = self.impulse_time, self.time, self.dt
        impulse_time, time, dt = (
            float(x) if isinstance(x, float) else x for x in lengths
        )
        timing = PartialSchedule._make((impulse_time, dt, self.window))
        if not isinstance(time, str):
            timing = Schedule._make((impulse_time, time, dt, self.window))
        noise = self.noise
        if not (noise is None or isinstance(noise, Noise)):
            noise = Noise(v=noise, z=noise)
        return Settings(
            timing=timing,
            estimator=self.estimator,
            noise=noise,
            key=self.key,
            solver=self.solver,
            exact_reference=self.exact_reference,
        )

    def _output_noise(self) -> OutputNoise | None:
        """The noise of a transient that gives the moments itself."""
        if self.noise is None or self.key is None:
            return None
        return OutputNoise(cast(AnyArray, self.noise), self.key)

    def _require_no_snapshots(self) -> None:
        if not is_named(self.estimator) or isinstance(self.noise, Noise):
            raise InputError(
                "Your own estimator and a Noise need the two experiments, which take "
                "distinct points on the axis and a dense continuous-time plant or a "
                "Simulator. Give such points and such a plant, or use Experiment()."
            )


def _as_length(value: object, name: str) -> Scalar | None:
    """A time above zero, or one that is traced."""
    if not is_traced(value):
        return None if value is None else as_positive(value, name)
    if (length := as_real(value, name)).ndim:
        raise InputError(f"{name} is an array. Give one time, and jax.vmap over more.")
    return length


def _static(value: Any) -> Any:
    if isinstance(value, float | str):
        return _Number(value) if isinstance(value, float) else _Word(value)
    return value


def _need_time(**options: object) -> None:
    for name in (name for name, value in options.items() if value is not None):
        raise InputError(
            f"{name} belongs to the two-sided experiment, whose length is not given. "
            "Add time=."
        )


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
    require_key(key)
    return noise if isinstance(noise, Noise) else as_decibels(noise, "noise")
