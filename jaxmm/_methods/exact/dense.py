"""Exact moments of a plant given by dense matrices."""

import copy

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._core.algebra import schur_form, split_unstable
from ..._core.arrays import all_finite, is_traced
from ..._core.errors import InputError, warn
from ..._core.h2 import relative_error
from ..._core.moments import Moments, singular_error
from ..._core.points import Points
from ..._core.resolvent import Resolvent
from ..._core.statespace import StateSpace, with_matrices
from ..._core.transfer import pole_error
from ..source import AbstractSource, Reference, comparable, unstable_plant_error

_moments, _project = jax.jit(Resolvent.moments), jax.jit(Resolvent.project)


class DenseSource(AbstractSource):
    """A dense plant without E. Everything but `reference` is traceable."""

    estimated = False

    def __init__(self, plant: StateSpace) -> None:
        # A copy, so that its Schur form is dropped with the source.
        self.plant = copy.copy(plant)

    def moments(self, points: Points) -> Moments:
        return _moments(self._resolvent(points), points)

    def interpolate(self, points: Points) -> StateSpace:
        if points.order > self.plant.order:
            raise singular_error()
        model, reliable = _project(self._resolvent(points), points)
        if is_traced(model):
            return model
        if not all_finite(model.A):
            raise singular_error()
        if not reliable:
            warn(
                "ΥΠ is singular to working precision, so rounding decides part of this "
                "model. Use fewer points, or move them apart."
            )
        return model

    def _build_reference(self) -> Reference:
        if is_traced(self.plant):
            raise InputError(
                "sweep, optimize and reduce factor the plant on the host, so its "
                "matrices cannot be traced. Build the plant outside jit, vmap and grad."
            )
        return Reference(*split_unstable(self.plant))

    def h2_error(self, model: StateSpace) -> Float[Array, ""]:
        error, stable = relative_error(comparable(self.plant, model), model)
        if not is_traced(stable) and not stable:
            raise unstable_plant_error()
        return error

    def _resolvent(self, points: Points) -> Resolvent:
        """The factored plant, once no point is known to be a pole."""
        if is_traced(self.plant) or self.plant.order == 0:
            return Resolvent(self.plant)
        form = schur_form(self.plant)
        if not is_traced(points):
            sizes = np.abs(form.poles)
            rounding = 1e-12 * sizes + 1e-15 * sizes.max()
            for point in np.append(points.direct, points.swapped):
                if np.any(np.abs(form.poles - point) <= rounding):
                    raise pole_error(point)
        return Resolvent(with_matrices(self.plant, form.scaled), form.T, form.basis)
