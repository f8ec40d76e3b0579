"""Moments of a model that is fitted to data: a record, a black box, frequency samples.

Such data cannot be asked for the moments at new points, so those of the reference are
taken for theirs.
"""

import abc

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import is_traced
from .._core.cache import kept
from .._core.discretization import Hold, check_below_nyquist
from .._core.moments import Moments, realize
from .._core.points import Points, has_repeats, sides
from .._core.statespace import StateSpace
from .._plants.black_box import BlackBox
from .._plants.frequency_response import FrequencyResponse
from .._plants.record import Record
from .._references.reference import DelaySearch, FrequencySamples, Reference
from .bound import BoundMethod, Options
from .exact import exact_method


class _AbstractFitted(BoundMethod):
    @abc.abstractmethod
    def _system(self, points: Points) -> StateSpace:
        """The model whose moments stand for the plant's at these points."""

    def moments(self, points: Points) -> Moments:
        return exact_method(self._system(points)).moments(points)

    def interpolate(self, points: Points, compiled: bool = True) -> StateSpace:
        return exact_method(self._system(points)).interpolate(points, compiled)


class OfRecord(_AbstractFitted):
    """`hold`, `discrete` and `repair` are those of `Fit`."""

    def __init__(
        self,
        record: Record,
        delay: DelaySearch | None,
        hold: Hold = "zero",
        discrete: bool | None = None,
        repair: bool = True,
    ) -> None:
        from .._references.record import FittedRecord  # only records pay for this

        discrete = record.dt is None if discrete is None else bool(discrete)
        self._record = FittedRecord(record, hold, discrete, repair, delay)

    def _build_reference(self) -> Reference:
        with jax.ensure_compile_time_eval():
            return self._record.reference()

    def _system(self, points: Points) -> StateSpace:
        return self._record.system_for(points)


class OfBlackBox(_AbstractFitted):
    """The box is run at once. `duration` is the `impulse_time` of an `Experiment`."""

    def __init__(
        self, box: BlackBox, options: Options, duration: float | None = None
    ) -> None:
        from .._references.black_box import BoxResponses  # only boxes pay for this

        delayed = options.delay is not None
        self.responses = BoxResponses(box, duration, delayed, options.on_run)

    def _build_reference(self) -> Reference:
        return self.responses.reference()

    def _system(self, points: Points) -> StateSpace:
        box = self.responses.box
        if not (box.discrete or is_traced(points)):
            values = np.append(points.direct, points.swapped)
            check_below_nyquist(np.abs(np.imag(values)).max(), box.dt)
        return self.reference.stable


class OfSamples(_AbstractFitted):
    """Where points lie on the samples, those are the moments themselves."""

    def __init__(self, plant: FrequencyResponse, delay: DelaySearch | None) -> None:
        self._plant, self._delay = plant, delay

    def _build_reference(self) -> Reference:
        from .._references.samples import samples_reference  # and the fit with it

        return samples_reference(self._plant, self._delay)

    def _system(self, points: Points) -> StateSpace:
        from .._references.samples import fitted_at

        if points.order <= self.reference.stable.order:
            return self.reference.stable
        samples, key = FrequencySamples(self._plant), ("fit", points.order)
        return kept(self._plant, key, lambda: fitted_at(samples, points.order))

    def moments(self, points: Points) -> Moments:
        return self._of_samples(points) or super().moments(points)

    def interpolate(self, points: Points, compiled: bool = True) -> StateSpace:
        if (moments := self._of_samples(points)) is None:
            return super().interpolate(points, compiled)
        return realize(moments)

    def scored_model(self, points: Points) -> StateSpace:
        return super().interpolate(points, compiled=False)

    def _of_samples(self, points: Points) -> Moments | None:
        """The moments, if the points are distinct frequencies of samples."""
        if is_traced(points) or has_repeats(points):
            return None
        from ..estimators import loewner

        both, plant = (
            sides(points, self._plant.inputs, self._plant.outputs),
            self._plant,
        )
        frequencies = 1j * plant.frequencies
        if plant.dt is not None:
            frequencies = np.exp(frequencies * plant.dt)
        given = np.concatenate([side.values for side in both])
        upper = np.real(given) + 1j * np.abs(np.imag(given))
        gaps = np.abs(upper[:, None] - frequencies)
        places = gaps.argmin(axis=1)
        if len(set(places)) < len(places) or np.any(
            gaps.min(axis=1) > 1e-9 * np.abs(given)
        ):
            return None
        if plant.weights is not None and not plant.weights[places].all():
            return None
        D, values = np.asarray(self.reference.stable.D), plant.values[places]
        values = np.where(np.imag(given)[:, None, None] < 0, values.conj(), values) - D
        first, second = np.split(values, [len(both[0].values)])
        direct, swapped = (
            side.pattern.real_columns(np.einsum("kpm,km->pk", x, side.directions))
            for side, x in zip(both, (first, second.swapaxes(1, 2)), strict=True)
        )
        generators = points.generators(plant.inputs, plant.outputs)
        direct, swapped = jnp.asarray(direct), jnp.asarray(swapped.T)
        return Moments(
            direct,
            swapped,
            loewner(direct, swapped, *generators),
            *generators,
            D,
            plant.dt,
        )
