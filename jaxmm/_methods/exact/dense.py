"""Exact moments of a plant given by dense matrices."""

import copy
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._core.algebra import schur_form, split_unstable
from ..._core.arrays import all_finite, is_traced
from ..._core.cache import kept
from ..._core.errors import warn
from ..._core.factored import Factored, factor, own_series
from ..._core.gramians import model_error
from ..._core.h2 import relative_error
from ..._core.moments import Moments, singular_error
from ..._core.points import Points
from ..._core.resolvent import Resolvent, resolvent_of
from ..._core.statespace import StateSpace, without_mass
from ..._core.transfer import pole_error
from ..source import AbstractSource, Reference, comparable, unstable_plant_error

_moments, _project = jax.jit(Resolvent.moments), jax.jit(Resolvent.project)

_Value = TypeVar("_Value")


class DenseSource(AbstractSource):
    """A dense plant with no E, or an invertible one. It may be traced."""

    estimated = False

    def __init__(self, plant: StateSpace) -> None:
        # A copy, so that its Schur form, which is large, is dropped with the source.
        self._given, self.plant = plant, copy.copy(without_mass(plant))

    def _kept(self, key: str, build: Callable[[], _Value]) -> _Value:
        """`build()`, which a later call on the same plant will find done."""
        leaves = jax.tree.leaves(self._given)
        fixed = not is_traced(leaves) and all(isinstance(x, Array) for x in leaves)
        return kept(self._given, key, build) if fixed else build()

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
            return Reference(self.plant)
        return Reference(*split_unstable(self.plant))

    def factored(self) -> Factored:
        return self._kept("factored", lambda: factor(self.stable_reference()))

    def h2_error(self, model: StateSpace) -> Float[Array, ""]:
        plant = comparable(self.plant, model)
        if is_traced(model) and plant.order and model.order:
            return model_error(self._kept("series", lambda: own_series(plant)), model)
        error, stable = relative_error(plant, model)
        if not is_traced(stable) and not stable:
            raise unstable_plant_error()
        return error

    def _resolvent(self, points: Points) -> Resolvent:
        """The factored plant, once no point is known to be a pole."""
        plant = self.plant
        if is_traced(plant) or plant.order == 0:
            return Resolvent(plant)
        if not is_traced(points):
            poles = self._kept("poles", lambda: schur_form(plant).poles.copy())
            rounding = 1e-12 * np.abs(poles) + 1e-15 * np.abs(poles).max()
            for point in np.append(points.direct, points.swapped):
                if np.any(np.abs(poles - point) <= rounding):
                    raise pole_error(point)
        return self._kept("resolvent", lambda: resolvent_of(plant, schur_form(plant)))
