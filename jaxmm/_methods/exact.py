"""Exact moments, by solves with a plant's own matrices."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from .._core.algebra import schur_form
from .._core.arrays import AnyArray, all_finite, is_traced
from .._core.cache import kept
from .._core.errors import pole_error, warn
from .._core.moments import Moments, singular_error
from .._core.points import Points, generators_of, has_infinity, is_plain, sides
from .._core.projection import Operators, project
from .._core.resolvent import Resolvent, resolvent_of
from .._core.schur import equilibrate
from .._core.staging import Staged, staged
from .._core.statespace import StateSpace, dense_matrices, with_matrices
from .._numerics.compilation import program
from .._references.matrices import DensePlant, SparsePlant, prepared_matrices
from .._references.reference import Reference
from .bound import BoundMethod
from .sparse_solves import Product, host_vectors, traced_vectors

_moments, _project = program(Resolvent.moments), program(Resolvent.project)
_generators = jax.jit(generators_of, static_argnums=(1, 2))
_Value = TypeVar("_Value")


def exact_method(plant: StateSpace) -> BoundMethod:
    """The exact moments of dense, sparse or descriptor matrices."""
    prepared = prepared_matrices(plant)
    return _Dense(prepared) if isinstance(prepared, DensePlant) else _Sparse(prepared)


class _Dense(BoundMethod):
    """From one factorization of the plant, which serves every point."""

    reaches_infinity = True

    def __init__(self, plant: DensePlant) -> None:
        self._plant, self._system = plant, plant.system

    def _build_reference(self) -> Reference:
        return self._plant.reference()

    def moments(self, points: Points) -> Moments:
        return _moments(self._resolvent(points), points)

    def interpolate(self, points: Points, compiled: bool = True) -> StateSpace:
        if points.order > self._system.order:
            raise singular_error()
        if is_plain(points) and not (compiled or is_traced(self._system, points)):
            return self._in_schur_basis(points)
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

    def _in_schur_basis(self, points: Points) -> StateSpace:
        """The projection in NumPy, by the Schur form that a search has already."""
        plant, form, bases = self._system, schur_form(self._system), []
        both = sides(points, plant.inputs, plant.outputs)
        try:
            for side, swapped in zip(both, (False, True), strict=True):
                starts = np.asarray(side.directions) @ (form.C if swapped else form.B.T)
                pairs = zip(np.asarray(side.values), starts, strict=True)
                vectors = np.transpose([form.solve(*pair, swapped) for pair in pairs])
                basis = form.basis.conj() if swapped else form.basis
                bases.append(side.pattern.real_columns(basis @ vectors))
        except np.linalg.LinAlgError:
            raise singular_error() from None
        return with_matrices(plant, _projected(Operators(*form.scaled), bases))

    def _kept(self, key: str, build: Callable[[], _Value]) -> _Value:
        return kept(self._plant.owner, key, build)

    def _resolvent(self, points: Points) -> Resolvent:
        """The factored plant, once no point is known to be a pole."""
        plant = self._system
        if plant.order == 0:
            return Resolvent(plant)
        if is_traced(plant):  # orthonormal bases lose digits in states of unlike size
            return Resolvent(with_matrices(plant, equilibrate(*dense_matrices(plant))))
        if not is_traced(points):
            poles = self._kept("poles", lambda: schur_form(plant).poles.copy())
            rounding = 1e-12 * np.abs(poles) + 1e-15 * np.abs(poles).max()
            for point in np.append(points.direct, points.swapped):
                if np.any(np.abs(poles - point) <= rounding):
                    raise pole_error(point)
        return self._kept("resolvent", lambda: resolvent_of(plant, schur_form(plant)))


class _Sparse(BoundMethod):
    """From shifted sparse solves, whose factorizations the reference shares."""

    reaches_infinity = True

    def __init__(self, plant: SparsePlant) -> None:
        self._plant, self._given, self._pencil = plant, plant.plant, plant.pencil

    def _build_reference(self) -> Reference:
        return self._plant.reference()

    def moments(self, points: Points) -> Moments:
        pencil, vectors = self._pencil, self._vectors(points)
        generators = _generators(points, self._given.inputs, self._given.outputs)
        return self._operators(points).moments(vectors, generators, pencil.D, pencil.dt)

    def moment_function(self, like: Points, rehearsal: bool = False) -> Staged | None:
        # The reference is close in the H2 norm, which does not bound Markov parameters.
        if not has_infinity(like):
            return None
        return staged(self.moments, like, _Sparse, "the plant's moments")

    def interpolate(self, points: Points, compiled: bool = True) -> StateSpace:
        try:
            vectors = self._vectors(points)
        except np.linalg.LinAlgError:
            raise singular_error() from None
        matrices = _projected(self._operators(points), vectors)
        return with_matrices(self._given, matrices, D=self._pencil.D)

    def _vectors(self, points: Points) -> tuple[AnyArray, AnyArray]:
        if points.order > self._given.order:
            raise singular_error()
        both = sides(points, self._given.inputs, self._given.outputs)
        if is_traced(points):
            return traced_vectors(self._pencil, *both)
        return host_vectors(self._pencil, self._plant.solver, *both)

    def _operators(self, points: Points) -> Operators:
        A, E, B, C, *_ = self._pencil
        A, E = map(Product, (A, E)) if is_traced(points) else (A, E)
        return Operators(A, B, C, E)


def _projected(operators: Operators, bases: Sequence[AnyArray]) -> Sequence[AnyArray]:
    """The matrices of the projection on Π and Υᵀ, unless ΥΠ is known to be singular."""
    try:
        matrices = project(operators, *bases).matrices
    except np.linalg.LinAlgError:
        raise singular_error() from None
    if not is_traced(matrices) and not all_finite(matrices):
        raise singular_error()
    return matrices
