"""A source whose reference is a model of a recorded response, and so has a misfit."""

import abc
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.algebra import host_error
from ..._core.arrays import Matrices
from ..._core.errors import ReductionError
from ..._core.statespace import StateSpace
from ..source import AbstractSource, Optimum, Reference, Search
from .reference import STATE_COST, fit_response
from .responses import AbstractResponse

# The misfit of the reference at which the user is told, and at which it is refused.
_NOTABLE, _USELESS = 1e-4, 0.1


class FittedResponse(NamedTuple):
    """A stable model of a record, and about its relative H2 distance from the plant."""

    model: StateSpace
    misfit: float


class AbstractFittedSource(AbstractSource):
    """Its errors include the misfit: no model is known to be nearer the plant."""

    @functools.cached_property
    def fitted(self) -> FittedResponse:
        """The model of the record, which is the reference."""
        return self._build_fitted()

    @abc.abstractmethod
    def _build_fitted(self) -> FittedResponse: ...

    @property
    def misfit(self) -> float:
        return self.fitted.misfit

    def _fitted_reference(self, notes: tuple[str, ...]) -> Reference:
        model, misfit = self.fitted
        note = (
            f"The recorded response fixes the plant only to a relative error of about "
            f"{misfit:.1e}, so smaller errors cannot be told apart."
        )
        return Reference(model, notes=notes + (note,) * (misfit > _NOTABLE))

    def optimum(self, order: int, search: Search) -> Optimum:
        found = super().optimum(order, search)
        error = host_error(found.reference.stable, found.model)
        return found._replace(error=float(np.hypot(error, self.fitted.misfit)))

    def h2_error(self, model: StateSpace) -> Float[Array, ""]:
        error, misfit = super().h2_error(model), self.fitted.misfit
        return jnp.sqrt(error**2 + misfit**2) if misfit else error


def checked_fit(
    response: AbstractResponse, variance: float, state_cost: float = STATE_COST
) -> tuple[Matrices, float]:
    """The matrices and the misfit of `fit_response`, unless they are of no use."""
    matrices, misfit, *_ = fit_response(response, variance, state_cost)
    if variance and not len(matrices[0]):
        misfit = np.inf
    if not misfit <= (1.0 if variance else _USELESS):
        raise ReductionError(
            "No stable linear model reproduces the recorded response: the best is "
            f"{min(misfit, 1):.0%} off. Leave out dt and impulse_time if they are "
            "given, lower the noise, and check that the plant is time-invariant."
        )
    return matrices, misfit
