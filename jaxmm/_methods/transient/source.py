"""The source behind `Experiment()`: one transient serves every set of points."""

import functools

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._core.algebra import bilinear_transform, from_bilinear
from ..._core.arrays import AnyArray, Scalar, is_traced
from ..._core.checks import channel_names
from ..._core.errors import InputError
from ..._core.moments import Moments
from ..._core.points import Points
from ..._core.statespace import StateSpace, with_matrices
from ..._plants.plant import Drivable
from ..._plants.simulator import Simulator
from ..exact import DenseSource
from ..source import (
    Channels,
    OperatingPoint,
    Reference,
    comparable,
)
from .cache import cached
from .callback import fit_by_callback
from .distance import recorded_error
from .fitted import AbstractFittedSource, FittedResponse, checked_fit
from .noise import OutputNoise
from .preparation import prepared
from .recording import record, unrecorded
from .reference import channel_shares
from .responses import AbstractResponse
from .tracing import on_host
from .transforms import transient_moments

# A noisy record shows fewer modes than a clean one, but for a few that are noise.
_SPARE_STATES = 8


class TransientSource(AbstractFittedSource):
    """Moments and H2 errors from the response to a step on each input.

    `duration` and `dt` are those of `Experiment`, and `notes` go into every result. The
    samples are chosen before noise is added.
    """

    def __init__(
        self,
        plant: Drivable,
        duration: float | None = None,
        dt: float | None = None,
        noise: OutputNoise | None = None,
        notes: tuple[str, ...] = (),
    ) -> None:
        self.plant, remarks = prepared(plant)
        own = self._own_step = plant.dt if isinstance(plant, StateSpace) else None
        if dt and own and abs(dt - own) > 1e-9 * own:
            raise InputError(
                f"dt is {dt}, but this discrete plant steps by {own}. Leave dt out."
            )
        self._duration, self._dt = duration, dt or own
        self._noise, self._notes = noise, notes + remarks

    def _options(self) -> tuple[object, ...]:
        return self._duration, self._dt, self._noise and self._noise.identity()

    @functools.cached_property
    def _clean(self) -> AbstractResponse:
        dense = self._noise is not None and self._noise.draws is None
        return record(self.plant, self._duration, self._dt, dense)

    @functools.cached_property
    def _recorded(self) -> tuple[AbstractResponse, Scalar]:
        """The response, and an estimate of the variance of the noise on its samples."""
        response, noise = self._clean, self._noise
        if noise is None:
            return response, 0.0
        if is_traced(response, noise):
            return noise.add_to(response)
        return cached(
            self.plant,
            ("noisy", *self._options()),
            lambda: jax.device_get(on_host(lambda: noise.add_to(response))),
        )

    def _build_fitted(self) -> FittedResponse:
        if is_traced(self._recorded[0]):
            raise InputError(
                "The plant or the noise is traced, and this needs the values of its "
                "recorded response. Call it outside jit, vmap and grad; or give the "
                "Experiment a time=, as a number, and exact_reference=True."
            )
        return cached(self.plant, ("fit", *self._options()), lambda: on_host(self._fit))

    def _fit(self) -> FittedResponse:
        response, variance = self._recorded
        matrices, misfit = checked_fit(response, float(variance))
        if self._duration is not None and not variance:
            misfit = float(np.hypot(misfit, unrecorded(response)))
        like = self._static_gain(response.feedthrough)
        return FittedResponse(from_bilinear(*matrices, like), misfit)

    def _static_gain(self, D: AnyArray) -> StateSpace:
        empty = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
        return StateSpace(*empty, D, self._own_step, **channel_names(self.plant))

    @property
    def operating_point(self) -> OperatingPoint | None:
        plant = self.plant
        if not isinstance(plant, Simulator) or is_traced(plant):
            return None
        y0 = plant.output(0.0, plant.x0, plant.u0)
        return (
            None if is_traced(y0) else OperatingPoint(*map(np.asarray, (plant.u0, y0)))
        )

    def sampled_channels(self, model: StateSpace) -> Channels:
        response, variance = self._recorded
        return channel_shares(bilinear_transform(model), response, bool(variance))

    def moments(self, points: Points) -> Moments:
        return transient_moments(self._recorded[0], points, self._own_step)

    def scored_model(self, points: Points) -> StateSpace:
        # That of the record differs by the misfit, which can make it unstable.
        return DenseSource(self.reference.stable).interpolate(points)

    def _build_reference(self) -> Reference:
        noise, clean = self._noise, self._clean
        if noise and is_traced(noise) and not (is_traced(clean) or self._own_step):
            # Only the size of the arrays is taken from the response without noise.
            sized = TransientSource(self.plant, self._duration, self._dt).fitted.model
            matrices = fit_by_callback(
                lambda *record: checked_fit(*record)[0],
                *self._recorded,
                noise.snr,
                sized.order + _SPARE_STATES,
            )
            return Reference(with_matrices(sized, matrices), notes=self._notes)
        return self._fitted_reference(self._notes)

    def h2_error(self, model: StateSpace) -> Float[Array, ""]:
        response = self._recorded[0]
        if is_traced(response):
            comparable(self._static_gain(response.feedthrough), model)
            return recorded_error(response, model)
        return super().h2_error(model)
