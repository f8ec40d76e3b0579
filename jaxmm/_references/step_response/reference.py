"""One recorded step response of a plant, and the reference that is fitted to it.

The fit runs on the host and has no derivative. If only the noise is traced, as under a
`vmap` over keys, the compiled program calls back for the fit. If the plant's parameters
are traced, no reference is fitted, and errors come straight from the samples.
"""

import dataclasses
import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from ..._core.algebra import bilinear_transform, from_bilinear
from ..._core.arrays import AnyArray, Scalar, is_traced, select
from ..._core.errors import NONLINEAR_REMEDY, InputError, ReductionError
from ..._core.h2 import as_series
from ..._core.metadata import Metadata
from ..._core.splitting import Parts
from ..._core.statespace import (
    StateSpace,
    metadata_of,
    replace,
    static_gain,
    with_matrices,
)
from ..._numerics.callback import call_host
from ..._numerics.stein import series_energy
from ..._plants.notes import notes_of
from ..._plants.plant import Drivable
from ..._plants.simulator import Simulator
from ..reference import Check, Data, Reference, Uncertainty, comparable
from .host import cached, on_host
from .identification import FittedResponse, channel_shares, checked_fit
from .preparation import prepared
from .recording import Recording, record, unrecorded
from .replay import SimulatorReplay
from .responses import AbstractResponse, OutputNoise, with_stencil_for
from .step_tests import linear_samples

# A noisy record shows fewer modes than a clean one, but for a few that are noise.
_SPARE_STATES = 8
# The user is told of a reference whose misfit is above this.
_NOTABLE_MISFIT = 1e-4

# A smaller share of a model's energy may be missing from its samples by quadrature.
_QUADRATURE_ERROR = 1e-6


def fitted_reference(
    fitted: FittedResponse,
    data: Data,
    metadata: Metadata,
    notes: tuple[str, ...],
    replayed: float = 0.0,
) -> Reference:
    """The reference that is a model of a recorded response.

    `replayed` is the relative H2 error that this model has shown in a replay.
    """
    model, misfit = fitted
    if replayed > max(_NOTABLE_MISFIT, 3 * misfit):
        notes += (
            f"The model of the step responses is {replayed:.2g} off in a run with a "
            "broadband input, and the error includes that. The plant may be nonlinear "
            "at this amplitude, vary with time, or respond again after it seemed to "
            "have settled: try a smaller amplitude, or a longer impulse_time. "
            + NONLINEAR_REMEDY,
        )
    misfit = max(misfit, replayed)
    if misfit > _NOTABLE_MISFIT:
        notes += (
            f"The recorded response fixes the plant only to a relative error of about "
            f"{misfit:.1e}, so smaller errors cannot be told apart.",
        )
    return Reference(
        lambda: Parts(model),
        data=data,
        uncertainty=Uncertainty(misfit),
        metadata=metadata,
        assumptions=notes,
        owner=model,
    )


class StepResponse(Data):
    """The response of a plant to a step on each input, recorded when first needed.

    `duration` and `dt` are those of `Experiment`. The samples are chosen before noise
    is added. The record and its model are kept with the plant.

    Attributes:
        plant: The plant as it is driven.
        own_step: Its time step, if it is in discrete time.
    """

    def __init__(
        self,
        plant: Drivable,
        duration: float | None = None,
        dt: float | None = None,
        noise: OutputNoise | None = None,
    ) -> None:
        self._given, (self.plant, self._notes) = plant, prepared(plant)
        own = self.own_step = plant.dt if isinstance(plant, StateSpace) else None
        if dt and own and abs(dt - own) > 1e-9 * own:
            raise InputError(
                f"dt is {dt}, but this discrete plant steps by {own}. Leave dt out."
            )
        self._duration, self._dt, self._noise = duration, dt or own, noise

    @property
    def response(self) -> AbstractResponse:
        """The recorded samples, with any noise."""
        return self._recorded[0]

    @functools.cached_property
    def fitted(self) -> FittedResponse:
        """The model of the record. It is refused if the record is traced."""
        if is_traced(self.response):
            raise InputError(
                "The plant or the noise is traced, and this needs the values of its "
                "recorded response. Call it outside jit, vmap and grad; or give the "
                "Experiment a time=, as a number, and exact_reference=True."
            )
        return cached(self.plant, ("fit", *self._options()), lambda: on_host(self._fit))

    def reference(self) -> Reference:
        """The reference, whose uncertainty is the misfit of its model."""
        notes = (*notes_of(self._given), *self._notes)
        if is_traced(self.response):
            return Reference(self._traced_parts, data=self, assumptions=notes)
        fitted, shown = self.fitted, 0.0
        if (replay := self._replay) is not None:
            shown = cached(
                self.plant,
                ("replayed", *self._options()),
                lambda: on_host(lambda: replay.unforeseen(fitted.model, fitted.model)),
            )
        return fitted_reference(fitted, self, self._metadata(), notes, replayed=shown)

    def check(self, reference: Reference, model: StateSpace, error: float) -> Check:
        """Run the model on any replay, and compare each channel with the samples,
        which show even a weak one."""
        if self._replay is not None:
            unforeseen = self._replay.unforeseen(model, reference.stable)
            error = max(error, reference.replayed_error(model, unforeseen))
        if model.D.size == 1:
            return Check(error)
        response, variance = self._recorded
        shares = channel_shares(
            bilinear_transform(model), response, noisy=bool(variance)
        )
        return Check(error, channels=shares)

    def traced_error(self, model: StateSpace) -> Float[Array, ""] | None:
        if not is_traced(self.response):
            return None
        comparable(self._without_states(), model)
        return _recorded_error(self.response, model)

    def _options(self) -> tuple[object, ...]:
        return self._duration, self._dt, self._noise and self._noise.identity()

    @property
    def _replay(self) -> SimulatorReplay | None:
        """None under noise, where a model may not be judged by clean outputs."""
        return self._clean.replay if self._noise is None else None

    @functools.cached_property
    def _clean(self) -> Recording:
        dense = self._noise is not None and self._noise.draws is None
        return record(self.plant, self._duration, self._dt, dense=dense)

    @functools.cached_property
    def _recorded(self) -> tuple[AbstractResponse, Scalar]:
        """The response, and an estimate of the variance of the noise on its samples."""
        response, noise = self._clean.response, self._noise
        if noise is None:
            return response, 0.0
        if is_traced(response, noise):
            return noise.add_to(response)
        return cached(
            self.plant,
            ("noisy", *self._options()),
            lambda: jax.device_get(on_host(lambda: noise.add_to(response))),
        )

    def _fit(self) -> FittedResponse:
        response, variance = self._recorded
        matrices, misfit = checked_fit(response, float(variance))
        if self._duration is not None and not variance:
            misfit = float(np.hypot(misfit, unrecorded(response)))
        return FittedResponse(from_bilinear(*matrices, self._without_states()), misfit)

    def _without_states(self) -> StateSpace:
        return static_gain(self.response.feedthrough, self.own_step, like=self.plant)

    def _traced_parts(self) -> Parts:
        """A fit by a call back to the host, if only the noise is traced."""
        if self._noise is None or is_traced(self._clean.response) or self.own_step:
            return Parts(self.fitted.model)  # this raises, with the remedy
        # Only the size of the arrays is taken from the response without noise.
        sized = StepResponse(self.plant, self._duration, self._dt).fitted.model
        response, variance = self._recorded
        states = sized.order + _SPARE_STATES
        matrices = _fit_by_callback(response, variance, self._noise.least_snr, states)
        return Parts(with_matrices(sized, matrices))

    def _metadata(self) -> Metadata:
        if isinstance(self._given, StateSpace):
            return metadata_of(self._given)
        plant = cast(Simulator, self.plant)
        y0 = on_host(lambda: np.asarray(plant.output(0.0, plant.x0, plant.u0)))
        return Metadata(u0=np.asarray(plant.u0), y0=y0)


def _fit_by_callback(
    response: AbstractResponse,
    variance: Scalar,
    snr: Scalar,
    states: int,
) -> tuple[Array, Array, Array]:
    """The fit of a response with traced noise, or NaN if it needs more than `states`.

    Its order is not known in advance, so it is padded with states that no input reaches
    and no output sees.
    """
    outputs, inputs = response.feedthrough.shape
    shapes = (states, states), (states, inputs), (outputs, states)
    # The samples are left out, so that the function below holds no tracer.
    blank = dataclasses.replace(response, samples=np.zeros(0))

    def on_values(values: tuple[np.ndarray, ...]) -> tuple[AnyArray, ...]:
        samples, variance, snr = values
        noisy = with_stencil_for(dataclasses.replace(blank, samples=samples), snr)
        try:
            A, B, C = checked_fit(noisy, float(variance))[0]
        except ReductionError:
            A = B = C = np.zeros(0)
        if not 0 < len(A) <= states:
            return tuple(np.full(shape, np.nan) for shape in shapes)
        spare = states - len(A)
        idle = -np.linalg.norm(A, 2) / 2 * np.eye(spare)
        A = np.asarray(scipy.linalg.block_diag(A, idle))
        return A, np.pad(B, ((0, spare), (0, 0))), np.pad(C, ((0, 0), (0, spare)))

    like = tuple(map(np.zeros, shapes))
    return call_host(on_values, like, (response.samples, variance, snr))


@jax.jit
def _recorded_error(response: AbstractResponse, model: StateSpace) -> Float[Array, ""]:
    """The relative H2 distance of a model from the record, or infinity if unstable.

    By Parseval's theorem its square is ∫ ‖h − hᵣ‖² dt over the impulse responses.
    """
    shift = np.sqrt(np.prod(response.band()))

    stable, *series = as_series(model, jnp.array(shift))
    stand_in = -shift * np.eye(model.order) if model.dt is None else 0.0
    model = replace(model, A=select(stable, model.A, stand_in))
    own = dataclasses.replace(response, samples=linear_samples(model, response.steps))
    difference = dataclasses.replace(response, samples=response.samples - own.samples)
    # What the model does after the record, or between its samples, is error too.
    whole = series_energy(*series, model.C)
    unseen = whole - own.energy()
    unseen = jnp.where(unseen > _QUADRATURE_ERROR * whole, unseen, 0)
    squared = difference.energy() + unseen
    return jnp.where(stable, jnp.sqrt(squared / response.energy()), jnp.inf)
