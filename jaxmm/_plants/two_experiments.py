"""The paper's two experiments as a source of moments, and the checks on their data."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._core.checks import is_traced
from .._core.errors import InputError, ModelWarning, ReductionError
from .._core.moments import Moments, realize
from .._core.points import Points, patterns
from .._core.statespace import StateSpace, replace, without_mass
from ..estimators._snapshots import Snapshots
from .recorders import ModalRecorder, Schedule, SolverRecorder, modal_recorder
from .source import AbstractSource, Reference

if TYPE_CHECKING:
    from .experiment import Experiment

# A real part counts as zero if it changes a signal by less than this over a run.
_ON_AXIS = 1e-9
# Condition numbers of the snapshots of ω, which multiply what is left of the transient.
_POOR_WINDOW, _USELESS_WINDOW = 1e3, 1e10
# The share of the largest moment by which an estimate may still be moving.
_UNSETTLED = 0.02

Recorder = ModalRecorder | SolverRecorder


def _is_on_axis(points: Points, time: float) -> Any:
    return (abs(points.direct.real).max() * time <= _ON_AXIS) & (
        abs(points.swapped.real).max() * time <= _ON_AXIS
    )


def _repeats(points: Points) -> bool:
    return any(pattern.repeats for pattern in patterns(points))


def _is_finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


class _Replay(eqx.Module):
    """Both experiments and the estimator, as one function of the points."""

    recorder: Recorder
    estimator: Callable[[Snapshots], Moments]

    def __call__(self, points: Points) -> Moments:
        return self.estimate(self.record(points))

    def record(self, points: Points) -> Snapshots:
        window = self.recorder.schedule.window
        if window < points.order:
            raise InputError(
                f"A window of {window} snapshots cannot fix a model of order "
                f"{points.order}. Give window={3 * points.order} or so."
            )
        if _repeats(points):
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
def _run(replay: _Replay, points: Points) -> tuple[Snapshots, Moments]:
    snapshots = replay.record(points)
    return snapshots, replay.estimate(snapshots)


class TwoExperimentSource(AbstractSource):
    """A dense continuous-time plant or a simulator, under `Experiment(time=...)`."""

    def __init__(self, plant: Any, method: "Experiment") -> None:
        self.plant = without_mass(plant) if isinstance(plant, StateSpace) else plant
        self.method = method
        settings: Any = method.impulse_time, method.time, method.dt, method.window
        self.schedule = Schedule(*settings)
        # Half a beat within the window is what least squares needs to part two tones.
        self.separation = np.pi / (self.schedule.window * self.schedule.dt)

    def serves(self, points: Points) -> bool:
        """Whether the experiments can be run at these points, as far as is known."""
        if is_traced(points):
            return not _repeats(points)
        values = jax.tree.map(np.asarray, points)
        return not _repeats(points) and bool(_is_on_axis(values, self.schedule.time))

    def replay(self) -> _Replay:
        return _Replay(self._recorder, self.method.estimator)

    def snapshots(self, points: Points) -> Snapshots:
        """The record at one set of points that the experiments serve."""
        return self._outcome(points)[0]

    def _outcome(self, points: Points) -> tuple[Snapshots, Moments]:
        outcome = _run(self.replay(), points)
        if is_traced(outcome) or _is_finite(outcome[0]):
            return outcome
        from diffrax import Kvaerno5

        from ..interconnections._simulate import diverged_error

        # The explicit solver that a simulator gets by default gives up on a stiff one.
        if self.method.solver is None and getattr(self.plant, "solver", False) is None:
            self._recorder = dataclasses.replace(self._recorder, solver=Kvaerno5())
            outcome = _run(self.replay(), points)
        if not _is_finite(outcome[0]):
            raise diverged_error()
        return outcome

    def moments(self, points: Points) -> Moments:
        if not self.serves(points):
            return self._handover.moments(points)
        snapshots, moments = self._outcome(points)
        if not is_traced(moments):
            _check(snapshots, moments, noisy=self.method.noise is not None)
        return moments

    def interpolate(self, points: Points) -> StateSpace:
        if not self.serves(points):
            return self._handover.interpolate(points)
        model = realize(self.moments(points))
        names = "input_names", "output_names"
        return replace(model, **{n: getattr(self.plant, n, None) for n in names})

    @functools.cached_property
    def _handover(self) -> AbstractSource:
        return self.method._handover(self.plant)

    @functools.cached_property
    def _recorder(self) -> Recorder:
        plant, method = self.plant, self.method
        plain = method.noise is None and method.solver is None
        known = isinstance(plant, StateSpace) and not is_traced(plant)
        modal = modal_recorder(plant, self.schedule) if plain and known else None
        return modal or SolverRecorder(
            plant, method.noise, method.key, self.schedule, method.solver
        )

    def _build_reference(self) -> Reference:
        from .transient import TransientSource

        return TransientSource(self.plant).reference


def _check(snapshots: Snapshots, moments: Moments, noisy: bool) -> None:
    """Refuse or warn of moments that the record itself shows to be poor."""
    record = jax.tree.map(np.asarray, snapshots)
    lengths = scipy.linalg.svdvals(record.generator_states)
    condition = lengths[0] / max(lengths[-1], 1e-300)
    blurred = (
        "The window cannot tell the direct points apart: its snapshots have condition "
        f"number {condition:.1e}. Points lie too close, or alias at this dt. Give a "
        "larger window or another dt, or leave time out of the Experiment."
    )
    if condition > _USELESS_WINDOW:
        raise ReductionError(blurred)
    if not _is_finite(moments):
        raise ReductionError(
            "The estimator gave NaN or infinity. Check that the plant responds to its "
            'inputs, or use estimator="loewner".'
        )
    if condition > _POOR_WINDOW:
        _warn(blurred)
    cause = "The transient has not died out" + ", or the noise is strong" * noisy
    drift = _impulse_drift(record, np.asarray(moments.swapped_generator.Q))
    if drift > _UNSETTLED * (1 + 4 * noisy):
        _warn(
            f"{cause}: the estimate of ΥB still moved by {drift:.0%} in the last "
            "quarter of its experiment. Give a longer impulse_time."
        )
    residual = _window_residual(record)
    if residual > _UNSETTLED * (1 + 9 * noisy):
        _warn(
            f"{cause}, or the plant is not linear: {residual:.0%} of the output in the "
            "window is not at the direct points. Give a longer time."
        )


def _impulse_drift(record: Snapshots, Q: np.ndarray) -> float:
    """How far e^(−Qt) ϖ(t) strays from its last value, relative to the largest."""
    turns = scipy.linalg.expm(-Q * np.asarray(record.impulse_times)[:, None, None])
    estimates = turns @ np.asarray(record.impulse_states)
    return np.abs(estimates - estimates[-1]).max() / (np.abs(estimates).max() or 1.0)


def _window_residual(record: Snapshots) -> float:
    """The share of the output that no choice of CΠ explains."""
    basis, outputs = (
        np.linalg.qr(record.generator_states)[0],
        np.asarray(record.outputs),
    )
    rest = outputs - basis @ (basis.T @ outputs)
    return float(np.linalg.norm(rest) / (np.linalg.norm(outputs) or 1.0))


def _warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=5)
