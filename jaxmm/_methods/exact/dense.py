"""Exact moments of a plant given by dense matrices."""

import copy
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._core.algebra import parallel, schur_form
from ..._core.arrays import all_finite, is_traced
from ..._core.cache import kept
from ..._core.errors import warn
from ..._core.factored import Factored, factor, own_series
from ..._core.gramians import model_error
from ..._core.h2 import relative_error
from ..._core.moments import Moments, singular_error
from ..._core.points import Points, has_repeats, sides
from ..._core.projection import Operators, project
from ..._core.resolvent import Resolvent, resolvent_of
from ..._core.splitting import Parts, split_unstable
from ..._core.statespace import StateSpace, with_matrices, without_mass
from ..._core.transfer import pole_error
from ..._numerics.sparse_lu import solve_equilibrated
from ..source import AbstractSource, Reference, comparable, unstable_plant_error

_moments, _project = jax.jit(Resolvent.moments), jax.jit(Resolvent.project)

_Value = TypeVar("_Value")


class DenseSource(AbstractSource):
    """A dense plant with no E, or an invertible one. It may be traced.

    `typed` is what it was derived from, if the user gave something else.
    """

    estimated = False

    def __init__(self, plant: StateSpace, typed: StateSpace | None = None) -> None:
        # A copy, so that its Schur form, which is large, is dropped with the source.
        self._given, self.plant = plant, copy.copy(without_mass(plant))
        self.typed = plant if typed is None else typed

    @functools.cached_property
    def _parts(self) -> Parts:
        given, terms = self._given, None
        if given.E is not None and given.order:
            inverse = np.abs(
                solve_equilibrated(np.asarray(given.E), np.eye(given.order))
            )
            A, E, folded = (
                np.abs(np.asarray(x)) for x in (given.A, given.E, self.plant.A)
            )
            terms = inverse @ (A + E @ folded)
        return split_unstable(self.plant, terms)

    @functools.cached_property
    def conditioned(self) -> StateSpace:
        """`plant`, in other states if its own would lose digits or hide a pole."""
        plant = self.plant
        if is_traced(plant) or plant.order == 0:
            return plant
        if self._parts.hidden:
            stable, unstable, _ = self._parts
            return stable if unstable is None else parallel(stable, unstable)
        form = schur_form(plant)
        return with_matrices(plant, form.scaled) if form.refined else plant

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know of the poles that are hidden."""
        return () if is_traced(self.plant) else self._parts.notes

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

    def interpolate_once(self, points: Points) -> StateSpace:
        """In NumPy, by solves in the Schur basis that the search has already."""
        plant = self.plant
        if has_repeats(points) or not 0 < points.order <= plant.order:
            return self.interpolate(points)
        form, bases = schur_form(plant), []
        both = sides(points, plant.inputs, plant.outputs)
        try:
            for side, swapped in zip(both, (False, True), strict=True):
                starts = np.asarray(side.directions) @ (form.C if swapped else form.B.T)
                pairs = zip(np.asarray(side.values), starts, strict=True)
                vectors = np.transpose([form.solve(*pair, swapped) for pair in pairs])
                basis = form.basis.conj() if swapped else form.basis
                bases.append(side.pattern.real_columns(basis @ vectors))
            matrices = project(Operators(*form.scaled), *bases).matrices
        except np.linalg.LinAlgError:
            raise singular_error() from None
        if not all_finite(matrices):
            raise singular_error()
        return with_matrices(plant, matrices)

    def _build_reference(self) -> Reference:
        if is_traced(self.plant):
            return Reference(self.plant)
        return Reference(*self._parts[:2], self.notes)

    def factored(self) -> Factored:
        return self._kept("factored", lambda: factor(self.stable_reference()))

    def h2_error(self, model: StateSpace) -> Float[Array, ""]:
        plant = comparable(self.plant, model)
        if not is_traced(plant, model):
            return super().h2_error(model)
        if is_traced(model) and plant.order and model.order:
            series = self._kept("series", lambda: own_series(self.conditioned))
            return model_error(series, model)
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
