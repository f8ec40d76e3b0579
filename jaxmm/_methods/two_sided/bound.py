"""The paper's two experiments on one plant."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._core.arrays import Scalar, all_finite, is_traced
from ..._core.checks import channel_names
from ..._core.errors import InputError, warn
from ..._core.moments import Moments, realize
from ..._core.noise import Noise, is_silent, require_channels
from ..._core.points import Points, has_repeats
from ..._core.staging import staged
from ..._core.statespace import StateSpace, replace
from ..._numerics.compilation import program
from ..._numerics.hoisting import hoisted
from ..._plants.plant import Drivable
from ..._plants.simulator import Simulator, Solver
from ..._references.reference import Data, Reference
from ..._references.step_response import StepResponse, prepared
from ...estimators._named import Estimator, is_named
from ...estimators._snapshots import Snapshots
from ..bound import BoundMethod
from ..exact import exact_method
from .experiments import Experiments, check_snapshots, is_on_axis, record
from .modal import ModalRecorder, modal_recorder
from .recorders import Recorder, SolverRecorder, solver_recorder
from .stand_in import StandIn, as_measured
from .timing import (
    PartialSchedule,
    Schedule,
    chosen_schedule,
    provisional_schedule,
    schedule_note,
)
from .transient_noise import transient_noise

_NOT_SERVED = (
    "The two experiments need distinct points on the axis, so one recorded transient "
    "gave the moments at these instead."
)

_record = program(record)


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

    timing: Schedule | PartialSchedule
    estimator: Estimator
    noise: Noise | None
    key: PRNGKeyArray | None
    solver: Solver
    exact_reference: bool


def _record_and_estimate(
    experiments: Experiments, points: Points
) -> tuple[Snapshots, Moments]:
    snapshots = record(experiments.recorder, points)
    return snapshots, experiments.estimate(snapshots)


# The closed form runs in far less time than the host takes to check its snapshots.
_RUNS = {
    ModalRecorder: hoisted(_record_and_estimate),
    SolverRecorder: program(_record_and_estimate),
}


class Substitute(BoundMethod):
    """One transient in place of the two experiments, with a warning that says why."""

    def __init__(self, transient: BoundMethod, reason: str) -> None:
        self._transient, self._reason = transient, reason

    def _build_reference(self) -> Reference:
        reference = self._transient.reference
        notes = (self._reason, *reference.assumptions)
        return dataclasses.replace(reference, assumptions=notes)

    def moments(self, points: Points) -> Moments:
        self._warn()
        return self._transient.moments(points)

    def interpolate(self, points: Points, compiled: bool = True) -> StateSpace:
        self._warn()
        return self._transient.interpolate(points, compiled)

    def moment_function(self, like: Points, rehearsal: bool = False) -> None:
        self._warn()

    def scored_model(self, points: Points) -> StateSpace:
        return self._transient.scored_model(points)

    def _warn(self) -> None:
        warn(
            f"{self._reason} The Experiment's times, window, estimator and solver are "
            "not used. Give Experiment() with none of them to ask for that."
        )


class TwoExperiments(BoundMethod):
    """A plant that `can_be_wired`, under `Experiment(time=...)`.

    `transient` makes the method for points that the two experiments cannot serve. With
    `stand_in`, the plant is only a model of the true one.
    """

    has_own_moments = True

    def __init__(
        self,
        plant: Drivable,
        settings: Settings,
        transient: Callable[[], BoundMethod],
        stand_in: StandIn | None = None,
    ) -> None:
        self._given, self._settings, self._stand_in = plant, settings, stand_in
        self._transient, self.plant = transient, prepared(plant)[0]
        _require_adaptive(settings.solver)
        if settings.noise is not None:
            require_channels(settings.noise, self.plant.inputs, self.plant.outputs)

    @functools.cached_property
    def schedule(self) -> Schedule:
        """The times as they were given, or as the plant's response calls for."""
        settings, timing = self._settings, self._settings.timing
        if isinstance(timing, Schedule):
            return timing
        if is_traced(self._given, settings.noise, settings.key):
            raise InputError(
                'time="auto" needs the values of the plant and the noise, and they '
                "are traced. Give the times as numbers; the notes of a result from "
                "outside jit, vmap and grad have those that were chosen."
            )
        # The times scale the noise, so a first transient must do without them.
        pilot = self._measured_reference(provisional_schedule(timing))
        return chosen_schedule(pilot.stable, pilot.uncertainty.misfit, timing)

    @property
    def separation(self) -> Scalar:  # pyright: ignore[reportIncompatibleMethodOverride]
        # Half a beat within the window is what least squares needs to part two tones.
        return np.pi / (self.schedule.window * self.schedule.dt)

    @property
    def key(self) -> PRNGKeyArray | None:
        return None if self._settings.noise is None else self._settings.key

    def redrawn(self, key: PRNGKeyArray) -> "TwoExperiments":
        other = copy.copy(self)
        other._settings = self._settings._replace(timing=self.schedule, key=key)
        return other

    @functools.cached_property
    def substitute(self) -> Substitute:
        """The method for points that the experiments do not serve."""
        return Substitute(self._transient(), _NOT_SERVED)

    def serves(self, points: Points) -> bool:
        """Whether the experiments can be run at these points, as far as is known."""
        time = self.schedule.time
        on_axis = is_traced(points, time) or bool(is_on_axis(points, time))
        return on_axis and not has_repeats(points)

    def moments(self, points: Points) -> Moments:
        if not self.serves(points):
            return self.substitute.moments(points)
        snapshots, moments = self._outcome(points)
        if not is_traced(moments):
            check_snapshots(
                snapshots, moments, noisy=not is_silent(self._settings.noise)
            )
        return moments

    def interpolate(self, points: Points, compiled: bool = True) -> StateSpace:
        if not self.serves(points):
            return self.substitute.interpolate(points)
        return replace(realize(self.moments(points)), **channel_names(self.plant))

    def moment_function(self, like: Points, rehearsal: bool = False) -> Experiments:
        plant = self.reference.stable if rehearsal else self.plant
        recorder, estimator = self._recorder(plant, rehearsal), self._settings.estimator
        if not is_named(estimator):
            snapshots = eqx.filter_eval_shape(_record, recorder, like)
            checked = Experiments(recorder, estimator).estimate
            source = getattr(estimator, "func", type(estimator))
            estimator = staged(checked, snapshots, source, "the estimator")
        return Experiments(recorder, estimator)

    def snapshots(self, points: Points) -> Snapshots:
        """The record at one set of points that the experiments serve."""
        return self._outcome(points)[0]

    def _outcome(self, points: Points) -> tuple[Snapshots, Moments]:
        outcome = self._run(self._recorder(self.plant), points)
        if is_traced(outcome):
            return outcome
        if self._stand_in is not None:
            snapshots = as_measured(outcome[0], self._stand_in.departure)
            experiments = Experiments(self._integrator(), self._settings.estimator)
            return snapshots, experiments.estimate(snapshots)
        if all_finite(outcome[0]):
            return outcome
        from diffrax import Kvaerno5

        from ...interconnections._simulate import diverged_error

        # The explicit solver that a simulator gets by default gives up on a stiff one.
        plant = self.plant
        if isinstance(plant, Simulator) and not (plant.solver or self._settings.solver):
            implicit = dataclasses.replace(self._integrator(), solver=Kvaerno5())
            outcome = self._run(implicit, points)
        if not all_finite(outcome[0]):
            raise diverged_error()
        return outcome

    def _run(self, recorder: Recorder, points: Points) -> tuple[Snapshots, Moments]:
        experiments = Experiments(recorder, self._settings.estimator)
        if is_named(self._settings.estimator):
            return _RUNS[type(recorder)](experiments, points)
        # A user's estimator is called each time, as a compiled one could be stale.
        snapshots = _record(recorder, points)
        return snapshots, experiments.estimate(snapshots)

    def _integrator(self, plant: Drivable | None = None) -> SolverRecorder:
        settings = self._settings
        plant = self.plant if plant is None else plant
        noisy = settings.noise, settings.key
        return solver_recorder(plant, self.schedule, *noisy, settings.solver)

    def _recorder(self, plant: Drivable, rehearsal: bool = False) -> Recorder:
        """The closed form where it serves, and otherwise diffrax. A solver that is
        given takes every run but a rehearsal."""
        settings, modal = self._settings, None
        free = rehearsal or settings.solver is None
        if free and isinstance(plant, StateSpace) and not is_traced(plant):
            modal = modal_recorder(plant, self.schedule, settings.noise, settings.key)
        return modal or self._integrator(plant)

    def _measured_reference(self, schedule: Schedule) -> Reference:
        """That of a transient which is no cleaner than the experiments."""
        if self._stand_in is not None:
            return self._stand_in.reference
        noise = transient_noise(self._settings.noise, self._settings.key, schedule)
        reference = StepResponse(self._given, noise=noise).reference()
        if noise is None:
            return reference
        if is_traced(noise):  # the samples' noise would count as error
            reference = dataclasses.replace(reference, data=Data())
        uncertainty = reference.uncertainty._replace(independent=True)
        return dataclasses.replace(reference, uncertainty=uncertainty)

    def _build_reference(self) -> Reference:
        plant, schedule = self._given, self.schedule
        if is_traced(plant) and not self._settings.exact_reference:
            # A model's error can still be taken from a response that has no noise.
            clean = self._settings.noise is None
            data = StepResponse(plant) if clean else Data()
            reference = Reference(_refuse_traced_plant, data)
        elif not self._settings.exact_reference:
            reference = self._measured_reference(schedule)
        elif isinstance(plant, StateSpace):
            reference = exact_method(plant).reference
        else:
            reference = StepResponse(plant).reference()
        if isinstance(self._settings.timing, Schedule):
            return reference
        notes = (schedule_note(schedule), *reference.assumptions)
        return dataclasses.replace(reference, assumptions=notes)


def _refuse_traced_plant() -> NoReturn:
    raise InputError(
        "The plant is traced, so no model of its recorded response can be fitted to "
        "judge the sets by. Close over the plant, or give the Experiment "
        "exact_reference=True to judge them against its matrices."
    )


def _require_adaptive(solver: Solver) -> None:
    if solver is None:
        return
    from diffrax import AbstractAdaptiveSolver

    from ...interconnections import ExactStep

    if not isinstance(solver, AbstractAdaptiveSolver | ExactStep):
        raise InputError(
            f"{type(solver).__name__} cannot choose its step, and the two experiments "
            "have no fixed one. Give the Experiment an adaptive solver, such as "
            "solver=diffrax.Dopri8() or, for a stiff plant, diffrax.Kvaerno5()."
        )
