"""Frequency samples as the search sees them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import is_traced, to_device
from ..._core.axis import warped_axis
from ..._core.cache import kept
from ..._core.errors import InputError
from ..._core.moments import Moments, realize
from ..._core.points import Points, has_repeats, sides
from ..._core.statespace import StateSpace
from ..._numerics.stacks import root, squared
from ..._plants.frequency_response import FrequencyResponse, blank_system
from ..exact import DenseSource
from ..source import AbstractSource, Reference, comparable
from .fitter import SampleFitter
from .orders import held_out_order


class SamplesSource(AbstractSource):
    """Moments are the samples themselves where points lie on them. Elsewhere they are
    those of the reference: the model of the order that held-out samples choose.

    Attributes:
        like: A system without states, with the plant's channels and time step.
    """

    def __init__(self, plant: FrequencyResponse) -> None:
        self.samples = self.plant = plant
        self.like, axis = blank_system(plant), warped_axis(plant.frequencies, plant.dt)
        largest = float(np.linalg.norm(plant.values, 2, axis=(1, 2)).max())
        if not largest:
            raise InputError("Every sample is zero. Choose channels that respond.")
        self.fitter = SampleFitter(self.like, axis, plant.values, largest)

    @property
    def misfit(self) -> None:
        return None

    def _build_reference(self) -> Reference:
        def build() -> StateSpace:
            rough = held_out_order(self.fitter)[2]
            return self.fitter.model(self.fitter.finished(rough.pair))

        return Reference(kept(self.plant, "reference", build), notes=self.plant.notes)

    @functools.cached_property
    def _points(self) -> np.ndarray:
        s, dt = 1j * self.plant.frequencies, self.plant.dt
        return s if dt is None else np.exp(s * dt)

    def _of_samples(self, points: Points) -> Moments | None:
        """The moments, if the points are distinct frequencies of samples."""
        if is_traced(points) or has_repeats(points):
            return None
        from ...estimators import loewner

        both, plant = sides(points, self.plant.inputs, self.plant.outputs), self.plant
        given = np.concatenate([side.values for side in both])
        upper = np.real(given) + 1j * np.abs(np.imag(given))
        gaps = np.abs(upper[:, None] - self._points)
        places = gaps.argmin(axis=1)
        if len(set(places)) < len(places) or np.any(
            gaps.min(axis=1) > 1e-9 * np.abs(given)
        ):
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

    def _dense(self, order: int) -> DenseSource:
        """The reference, or a larger model if ΥΠ would be singular with it."""
        model, fitter = self.reference.stable, self.fitter
        if order > model.order:
            fitter.require(order)
            with jax.ensure_compile_time_eval():
                model = fitter.model(fitter.finished(fitter.rough(order)[0].pair))
        return DenseSource(model)

    def moments(self, points: Points) -> Moments:
        return self._of_samples(points) or self._dense(points.order).moments(points)

    def interpolate(self, points: Points) -> StateSpace:
        moments = self._of_samples(points)
        return self.scored_model(points) if moments is None else realize(moments)

    def scored_model(self, points: Points) -> StateSpace:
        return self._dense(points.order).interpolate(points)

    def h2_error(self, model: StateSpace) -> Float[Array, ""]:
        comparable(self.like, model)
        values, stable = self.plant.values, model.is_stable()
        if not is_traced(model) and not stable:
            return to_device(np.inf)
        found = model.transfer(self._points)
        found = found if is_traced(found) else np.asarray(found)
        error = root(squared(found - values).sum()) / np.linalg.norm(values)
        return (
            jnp.where(stable, error, jnp.inf) if is_traced(error) else to_device(error)
        )
