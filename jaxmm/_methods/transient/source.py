"""The source behind `Experiment()`: one transient serves every set of points."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.algebra import bilinear_transform, from_bilinear, host_error
from ..._core.arrays import AnyArray, Matrices, Scalar, is_traced
from ..._core.checks import channel_names
from ..._core.errors import InputError, ReductionError
from ..._core.moments import Moments
from ..._core.points import Points
from ..._core.statespace import StateSpace, with_matrices
from ..._plants.plant import Drivable
from ..exact import DenseSource
from ..source import AbstractSource, Channels, Optimum, Reference, Search, comparable
from .cache import cached
from .callback import fit_by_callback
from .distance import recorded_error
from .noise import OutputNoise
from .preparation import prepared
from .recording import record, unrecorded
from .reference import channel_shares, fit_response
from .responses import AbstractResponse
from .tracing import on_host
from .transforms import transient_moments

# The misfit of the reference at which the user is told, and at which it is refused.
_NOTABLE, _USELESS = 1e-4, 0.1
# A noisy record shows fewer modes than a clean one, but for a few that are noise.
_SPARE_STATES = 8


class FittedResponse(NamedTuple):
    """A stable model of a record, and about its relative H2 distance from the plant."""

    model: StateSpace
    misfit: float


class TransientSource(AbstractSource):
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

    @functools.cached_property
    def fitted(self) -> FittedResponse:
        """The model of the record, which is the reference."""
        if is_traced(self._recorded[0]):
            raise InputError(
                "The plant or the noise is traced, and this needs the values of its "
                "recorded response. Call it outside jit, vmap and grad; or give the "
                "Experiment a time=, as a number, and exact_reference=True."
            )
        return cached(self.plant, ("fit", *self._options()), lambda: on_host(self._fit))

    def _fit(self) -> FittedResponse:
        response, variance = self._recorded
        matrices, misfit = _checked_fit(response, float(variance))
        if self._duration is not None and not variance:
            misfit = float(np.hypot(misfit, unrecorded(response)))
        like = self._static_gain(response.feedthrough)
        return FittedResponse(from_bilinear(*matrices, like), misfit)

    def _static_gain(self, D: AnyArray) -> StateSpace:
        empty = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
        return StateSpace(*empty, D, self._own_step, **channel_names(self.plant))

    @property
    def misfit(self) -> float:
        return self.fitted.misfit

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
                lambda *record: _checked_fit(*record)[0],
                *self._recorded,
                noise.snr,
                sized.order + _SPARE_STATES,
            )
            return Reference(with_matrices(sized, matrices), notes=self._notes)
        model, misfit = self.fitted
        if misfit <= _NOTABLE:
            return Reference(model, notes=self._notes)
        note = (
            f"The recorded response fixes the plant only to a relative error of about "
            f"{misfit:.1e}, so smaller errors cannot be told apart."
        )
        return Reference(model, notes=(*self._notes, note))

    def optimum(self, order: int, search: Search) -> Optimum:
        # A model cannot be known to be nearer the plant than the reference is.
        found = super().optimum(order, search)
        error = host_error(found.reference.stable, found.model)
        return found._replace(error=float(np.hypot(error, self.fitted.misfit)))

    def h2_error(self, model: StateSpace) -> Float[Array, ""]:
        response = self._recorded[0]
        if is_traced(response):
            comparable(self._static_gain(response.feedthrough), model)
            return recorded_error(response, model)
        error, misfit = super().h2_error(model), self.fitted.misfit
        return jnp.sqrt(error**2 + misfit**2) if misfit else error


def _checked_fit(response: AbstractResponse, variance: float) -> tuple[Matrices, float]:
    matrices, misfit, *_ = fit_response(response, variance)
    if variance and not len(matrices[0]):
        misfit = np.inf
    if not misfit <= (1.0 if variance else _USELESS):
        raise ReductionError(
            "No stable linear model reproduces the recorded response: the best is "
            f"{min(misfit, 1):.0%} off. Leave out dt and impulse_time if they are "
            "given, lower the noise, and check that the plant is time-invariant."
        )
    return matrices, misfit
