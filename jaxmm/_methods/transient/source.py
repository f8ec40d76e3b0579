"""The source behind `Experiment()`: one transient serves every set of points."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.algebra import host_error
from ..._core.arrays import AnyArray, Scalar, is_traced
from ..._core.checks import as_real, channel_names
from ..._core.errors import InputError, ReductionError
from ..._core.moments import Moments
from ..._core.points import Points
from ..._core.statespace import StateSpace, replace
from ..._plants.plant import Drivable
from ..._plants.simulator import Simulator
from ..exact import DenseSource, exact_source
from ..source import AbstractSource, Optimum, Reference, Search, comparable
from .distance import recorded_error
from .recording import record, unrecorded
from .reference import Candidate, fit_response
from .responses import AbstractResponse, ContinuousResponse
from .tracing import on_host
from .transforms import transient_moments

# A sparse plant is stepped as a dense one, at the cube of its states a step size.
_MOST_STATES = 2000
# The misfit of the reference at which the user is told, and at which it is refused.
_NOTABLE, _USELESS = 1e-4, 0.1
# Long stencils amplify noise at the ends of a chunk: (least SNR in dB, stencil).
_NOISY_STENCILS = ((140, 14), (80, 10), (40, 8), (-np.inf, 6))


class TransientSource(AbstractSource):
    """Moments and H2 errors from the response to a step on each input.

    The arguments are those of `Experiment`. `snr` is, for each output, the energy of
    its pulse responses over that of the white noise added to them, in dB. The samples
    are chosen before noise is added.
    """

    def __init__(
        self,
        plant: Drivable,
        duration: float | None = None,
        dt: float | None = None,
        snr: Scalar | None = None,
        key: PRNGKeyArray | None = None,
    ) -> None:
        self.plant = _steppable(plant)
        own = self._own_step = plant.dt if isinstance(plant, StateSpace) else None
        if dt and own and abs(dt - own) > 1e-9 * own:
            raise InputError(
                f"dt is {dt}, but this discrete plant steps by {own}. Leave dt out."
            )
        self._duration, self._dt = duration, dt or own
        if snr is not None and key is None:
            raise InputError("noise needs a random key. Add key=jax.random.key(0).")
        self._snr, self._key = None if snr is None else as_real(snr, "snr"), key

    @functools.cached_property
    def _recorded(self) -> tuple[AbstractResponse, Scalar]:
        """The response, and the mean variance of the noise on its samples."""
        snr, key = self._snr, self._key
        response = record(self.plant, self._duration, self._dt, snr is not None)
        if snr is None or key is None:
            return response, 0.0
        if is_traced(response, snr, key):
            return _with_noise(response, snr, key)
        return jax.device_get(on_host(lambda: _with_noise(response, snr, key)))

    @functools.cached_property
    def _fitted(self) -> Candidate:
        response, variance = self._recorded
        if is_traced(response):
            raise InputError(
                "The plant or the noise key is traced, and a search needs their "
                "values. Under jit, vmap and grad use jaxmm.moments, interpolate and "
                "h2_error."
            )
        like = self._static_gain(response.feedthrough)
        fitted = on_host(lambda: fit_response(response, like, float(variance)))
        if not fitted.misfit <= (1.0 if variance else _USELESS):
            raise ReductionError(
                "No stable linear model reproduces the recorded response: the best is "
                f"{fitted.misfit:.0%} off. Leave out dt and impulse_time if they are "
                "given, lower the noise, and check that the plant is time-invariant."
            )
        if self._duration is None or variance:
            return fitted
        return fitted._replace(misfit=np.hypot(fitted.misfit, unrecorded(response)))

    def _static_gain(self, D: AnyArray) -> StateSpace:
        empty = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
        return StateSpace(*empty, D, self._own_step, **channel_names(self.plant))

    def moments(self, points: Points) -> Moments:
        return transient_moments(self._recorded[0], points, self._own_step)

    def _build_reference(self) -> Reference:
        model, misfit, _ = self._fitted
        if misfit <= _NOTABLE:
            return Reference(model)
        note = (
            f"The recorded response fixes the plant only to a relative error of about "
            f"{misfit:.1e}, so smaller errors cannot be told apart."
        )
        return Reference(model, notes=(note,))

    def optimum(self, order: int, search: Search) -> Optimum:
        # A model cannot be known to be nearer the plant than the reference is.
        found = super().optimum(order, search)
        error = host_error(found.reference.stable, found.model)
        return found._replace(error=float(np.hypot(error, self._fitted.misfit)))

    def h2_error(self, model: StateSpace) -> Float[Array, ""]:
        response = self._recorded[0]
        if is_traced(response):
            comparable(self._static_gain(response.feedthrough), model)
            return recorded_error(response, model)
        error, misfit = super().h2_error(model), self._fitted.misfit
        return jnp.sqrt(error**2 + misfit**2) if misfit else error


def _steppable(plant: Drivable) -> Drivable:
    if isinstance(plant, Simulator):
        return plant
    if plant.is_sparse:
        if plant.order > _MOST_STATES:
            raise InputError(
                f"An Experiment steps at most {_MOST_STATES:,} states, and this sparse "
                f"plant has {plant.order:,}. Leave the method out, to get its exact "
                "moments by a sparse factorization."
            )
        plant = replace(plant, A=scipy.sparse.csc_array(plant.A).toarray())
    # Folding E in, or removing algebraic states, is part of simulating the plant.
    source = exact_source(plant)
    return source.plant if isinstance(source, DenseSource) else plant


@jax.jit
def _noisy(samples: Array, snr: Array, key: Array) -> tuple[Array, Array]:
    power = jnp.mean(samples**2, axis=(0, 1, 3), keepdims=True)
    variances = power * 10 ** (-snr / 10)
    deviations = jnp.sqrt(jnp.where(variances > 0, variances, 1)) * (variances > 0)
    noise = deviations * jax.random.normal(key, samples.shape)
    return samples + noise, variances.mean()


def _with_noise(
    response: AbstractResponse, snr: AnyArray, key: PRNGKeyArray
) -> tuple[AbstractResponse, Array]:
    samples, variance = _noisy(response.samples, snr, key)
    changes: dict[str, object] = {"samples": samples}
    if isinstance(response, ContinuousResponse):
        known = -np.inf if is_traced(snr) else snr
        changes["stencil"] = next(n for least, n in _NOISY_STENCILS if known >= least)
    return dataclasses.replace(response, **changes), variance
