"""The paper's two experiments as a source of moments."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.arrays import all_finite, is_traced
from ..._core.checks import channel_names
from ..._core.errors import InputError
from ..._core.moments import Moments, realize
from ..._core.points import Points, has_repeats
from ..._core.statespace import StateSpace, replace
from ..._plants.plant import Drivable
from ..._plants.simulator import Simulator, Solver
from ...estimators._named import Estimator
from ...estimators._snapshots import Snapshots
from ..exact import exact_source
from ..source import AbstractSource, Channels, OperatingPoint, Reference
from ..transient import TransientSource, prepared
from .checks import check_snapshots
from .experiments import Experiments, is_on_axis
from .recorders import (
    ModalRecorder,
    NoiseLike,
    Schedule,
    SolverRecorder,
    modal_recorder,
)
from .stand_in import StandIn, as_measured
from .timing import Wishes, chosen_schedule, provisional_schedule, schedule_note
from .transient_noise import transient_noise


def can_be_wired(plant: Drivable) -> bool:
    """Whether the plant is an ordinary differential equation that diffrax can solve."""
    if isinstance(plant, Simulator):
        return True
    if plant.dt is not None or plant.is_sparse:
        return False
    if plant.E is None or is_traced(plant.E):
        return True
    return bool(np.linalg.matrix_rank(np.asarray(plant.E)) == plant.order)


class Settings(NamedTuple):
    """The options of an `Experiment` that has a time."""

    timing: Schedule | Wishes
    estimator: Estimator
    noise: NoiseLike
    key: PRNGKeyArray | None
    solver: Solver
    exact_reference: bool


@eqx.filter_jit
def _run(experiments: Experiments, points: Points) -> tuple[Snapshots, Moments]:
    snapshots = experiments.record(points)
    return snapshots, experiments.estimate(snapshots)


class TwoSidedSource(AbstractSource):
    """A plant that `can_be_wired`, under `Experiment(time=...)`.

    `fallback` makes the source for points that the two experiments cannot serve. With
    `stand_in`, the plant is only a model of the true one.
    """

    def __init__(
        self,
        plant: Drivable,
        settings: Settings,
        fallback: Callable[[], AbstractSource],
        stand_in: StandIn | None = None,
    ) -> None:
        self._given, self._settings, self._stand_in = plant, settings, stand_in
        self._estimator, self._fallback = settings.estimator, functools.cache(fallback)
        self.plant = prepared(plant)[0]
        self.estimated = not (
            settings.exact_reference and isinstance(plant, StateSpace)
        )
        schedule, self._notes = settings.timing, ()
        if isinstance(schedule, Wishes):
            if is_traced(plant, settings.noise, settings.key):
                raise InputError(
                    'time="auto" needs the values of the plant and the noise, and they '
                    "are traced. Give the times as numbers; the notes of a result from "
                    "outside jit, vmap and grad have those that were chosen."
                )
            # The times scale the noise, so a first transient must do without them.
            pilot = (
                stand_in.source
                if stand_in
                else self._transient(provisional_schedule(schedule))
            )
            schedule = chosen_schedule(*pilot.fitted, schedule)
            self._notes = (schedule_note(schedule),)
        self.schedule = schedule
        options = settings.noise, settings.key, schedule, settings.solver
        self._integrator = SolverRecorder(self.plant, *options)
        # Half a beat within the window is what least squares needs to part two tones.
        self.separation = np.pi / (self.schedule.window * self.schedule.dt)

    def serves(self, points: Points) -> bool:
        """Whether the experiments can be run at these points, as far as is known."""
        on_axis = is_traced(points) or bool(is_on_axis(points, self.schedule.time))
        return on_axis and not has_repeats(points)

    def moment_function(self) -> Experiments:
        return Experiments(self._recorder, self._estimator)

    def snapshots(self, points: Points) -> Snapshots:
        """The record at one set of points that the experiments serve."""
        return self._outcome(points)[0]

    def _outcome(self, points: Points) -> tuple[Snapshots, Moments]:
        outcome = _run(self.moment_function(), points)
        if self._stand_in is not None and not is_traced(outcome):
            snapshots = as_measured(outcome[0], self._stand_in.departure)
            return snapshots, self.moment_function().estimate(snapshots)
        if is_traced(outcome) or all_finite(outcome[0]):
            return outcome
        from diffrax import Kvaerno5

        from ...interconnections._simulate import diverged_error

        # The explicit solver that a simulator gets by default gives up on a stiff one.
        plant, integrator = self.plant, self._integrator
        if isinstance(plant, Simulator) and not (plant.solver or integrator.solver):
            self._recorder = dataclasses.replace(integrator, solver=Kvaerno5())
            outcome = _run(self.moment_function(), points)
        if not all_finite(outcome[0]):
            raise diverged_error()
        return outcome

    def moments(self, points: Points) -> Moments:
        if not self.serves(points):
            return self._fallback().moments(points)
        snapshots, moments = self._outcome(points)
        if not is_traced(moments):
            check_snapshots(
                snapshots, moments, noisy=self._integrator.noise is not None
            )
        return moments

    def interpolate(self, points: Points) -> StateSpace:
        if not self.serves(points):
            return self._fallback().interpolate(points)
        return replace(realize(self.moments(points)), **channel_names(self.plant))

    @functools.cached_property
    def _recorder(self) -> ModalRecorder | SolverRecorder:
        plant, integrator = self.plant, self._integrator
        plain = integrator.noise is None and integrator.solver is None
        if plain and isinstance(plant, StateSpace) and not is_traced(plant):
            return modal_recorder(plant, self.schedule) or integrator
        return integrator

    def _transient(self, schedule: Schedule) -> TransientSource:
        noise = transient_noise(self._settings.noise, self._settings.key, schedule)
        return TransientSource(self._given, noise=noise)

    @functools.cached_property
    def _judge(self) -> AbstractSource:
        """The source whose reference stands for the plant."""
        plant = self._given
        if self._stand_in is not None:
            return self._stand_in.source
        if not self._settings.exact_reference:
            return self._transient(self.schedule)
        known = isinstance(plant, StateSpace)
        return exact_source(plant) if known else TransientSource(plant)

    @property
    def misfit(self) -> float | None:
        return self._judge.misfit

    @property
    def operating_point(self) -> OperatingPoint | None:
        return self._judge.operating_point

    def sampled_channels(self, model: StateSpace) -> Channels | None:
        return self._judge.sampled_channels(model)

    def _build_reference(self) -> Reference:
        if is_traced(self._given) and not self._settings.exact_reference:
            raise InputError(
                "The plant is traced, so no model of its recorded response can be "
                "fitted to judge the sets by. Close over the plant, or give the "
                "Experiment exact_reference=True to judge them against its matrices."
            )
        reference = self._judge.reference
        return reference._replace(notes=(*self._notes, *reference.notes))

    def h2_error(self, model: StateSpace) -> Float[Array, ""]:
        if self._settings.noise is None or self._settings.exact_reference:
            return self._judge.h2_error(model)  # which also takes a traced plant
        return super().h2_error(model)
