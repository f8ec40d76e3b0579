"""The paper's two experiments as a source of moments."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._core.arrays import all_finite, is_traced, namespace
from ..._core.checks import channel_names
from ..._core.errors import InputError
from ..._core.moments import Moments, realize
from ..._core.points import Points, has_repeats
from ..._core.statespace import StateSpace, replace, without_mass
from ..._plants.plant import Drivable
from ..._plants.simulator import Simulator
from ...estimators._named import Estimator
from ...estimators._snapshots import Snapshots
from ..source import AbstractSource, Reference
from ..transient import TransientSource
from .checks import check_snapshots
from .recorders import ModalRecorder, SolverRecorder, modal_recorder

# A real part counts as zero if it changes a signal by less than this over a run.
_ON_AXIS = 1e-9


def can_be_wired(plant: Drivable) -> bool:
    """Whether the plant is an ordinary differential equation that diffrax can solve."""
    if isinstance(plant, Simulator):
        return True
    if plant.dt is not None or plant.is_sparse:
        return False
    if plant.E is None or is_traced(plant.E):
        return True
    return bool(np.linalg.matrix_rank(np.asarray(plant.E)) == plant.order)


def _is_on_axis(points: Points, time: float) -> Bool[Array, ""]:
    values = namespace(points).append(points.direct, points.swapped)
    return abs(values.real).max() * time <= _ON_AXIS


class _Experiments(eqx.Module):
    """Both experiments and the estimator, as one function of the points."""

    recorder: ModalRecorder | SolverRecorder
    estimator: Estimator

    def __call__(self, points: Points) -> Moments:
        return self.estimate(self.record(points))

    def record(self, points: Points) -> Snapshots:
        window = self.recorder.schedule.window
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
        return self.recorder(points)

    def estimate(self, snapshots: Snapshots) -> Moments:
        moments = self.estimator(snapshots)
        if not isinstance(moments, Moments):
            raise InputError(
                f"The estimator returned a {type(moments).__name__}. Return "
                "jaxmm.Moments, such as snapshots.moments(direct, swapped)."
            )
        valid = _is_on_axis(snapshots.points, self.recorder.schedule.time)
        return eqx.tree_at(
            lambda m: (m.direct, m.swapped, m.two_sided),
            moments,
            replace_fn=lambda moment: jnp.where(valid, moment, jnp.nan),
        )


@eqx.filter_jit
def _run(experiments: _Experiments, points: Points) -> tuple[Snapshots, Moments]:
    snapshots = experiments.record(points)
    return snapshots, experiments.estimate(snapshots)


class TwoSidedSource(AbstractSource):
    """A plant that `can_be_wired`, under `Experiment(time=...)`.

    `fallback` makes the source for points that the two experiments cannot serve.
    """

    def __init__(
        self,
        integrator: SolverRecorder,
        estimator: Estimator,
        fallback: Callable[[], AbstractSource],
    ) -> None:
        plant, self.schedule = integrator.plant, integrator.schedule
        self.plant = without_mass(plant) if isinstance(plant, StateSpace) else plant
        self._integrator = dataclasses.replace(integrator, plant=self.plant)
        self._estimator, self._fallback = estimator, functools.cache(fallback)
        # Half a beat within the window is what least squares needs to part two tones.
        self.separation = np.pi / (self.schedule.window * self.schedule.dt)

    def serves(self, points: Points) -> bool:
        """Whether the experiments can be run at these points, as far as is known."""
        on_axis = is_traced(points) or bool(_is_on_axis(points, self.schedule.time))
        return on_axis and not has_repeats(points)

    def moment_function(self) -> _Experiments:
        return _Experiments(self._recorder, self._estimator)

    def snapshots(self, points: Points) -> Snapshots:
        """The record at one set of points that the experiments serve."""
        return self._outcome(points)[0]

    def _outcome(self, points: Points) -> tuple[Snapshots, Moments]:
        outcome = _run(self.moment_function(), points)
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

    def _build_reference(self) -> Reference:
        return TransientSource(self.plant).reference
