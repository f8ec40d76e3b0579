"""Exact moments of a large sparse plant, and the dense model that stands for it."""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._core.algebra import from_bilinear, host_error, parallel, schur_form
from ..._core.arrays import AnyArray, all_finite, is_traced
from ..._core.balancing import balance
from ..._core.errors import ReductionError, warn
from ..._core.moments import Moments, singular_error
from ..._core.points import Points, sides
from ..._core.poles import mirror
from ..._core.projection import Operators, project
from ..._core.splitting import split_unstable
from ..._core.statespace import StateSpace, with_matrices
from ..._numerics.sparse_lu import PARDISO_ADVICE
from ..source import AbstractSource, Optimum, Reference, Search, stable_order
from .intermediate import FARTHEST, Intermediate
from .pencil import Pencil
from .sparse_solves import Product, host_vectors, traced_vectors

# The relative error of the first reference, and the least that rounding lets it reach.
# The first serves models with errors above 1e-3; a better model has it refined.
_FIRST_TOLERANCE, _LEAST_TOLERANCE = 1e-6, 1e-12

# The reference's error is kept below this share of a model's, if it can be.
_SHARE = 1e-3
# The most states of the reference that the search sees, whose cost is their square.
_SEARCH_STATES = 300

# The most states that are made dense, which takes about a minute.
_MOST_MADE_DENSE = 2000
# The error of a reference from which no model is made.
_USELESS = 0.5

_SPOILT = (
    "No projection reproduces the samples of this sparse plant. Rounding spoils it "
    "where an undamped pole or an integrator is stored more than once, or where the "
    "poles span over 13 decades. Remove such states, or give dense matrices."
)
_UNRESOLVED = (
    "The plant is so ill-conditioned that rounding its matrices could move some of its "
    "resonances across the boundary of stability. They are kept as if unstable, and "
    "their frequencies are uncertain too. A coarser mesh would be more accurate."
)

_generators = jax.jit(Points.generators, static_argnums=(1, 2))


class SparseSource(AbstractSource):
    """A sparse plant, given with its pencil, which has no polynomial part but D.

    Moments are exact. H2 errors are against an intermediate model whose own error is
    estimated from samples, so they are estimates. Where rounding spoils that model, a
    plant that is small enough takes the reference of its matrices as `dense` ones.
    """

    def __init__(
        self, plant: StateSpace, pencil: Pencil, dense: Callable[[], Reference]
    ) -> None:
        self._dense_reference = functools.cache(dense)
        self.plant, self.typed, self._pencil = plant, plant, pencil
        self._solver = pencil.solver()
        self._tolerance, self._own_error = _FIRST_TOLERANCE, np.inf

    @property
    def misfit(self) -> float:
        return self._own_error

    def guess(self, point: complex) -> tuple[np.ndarray, np.ndarray] | None:
        # With a singular E, the pencil's B and C have lost their algebraic part.
        regular = self._pencil.radius == np.inf
        if not (found := regular and self._solver.iterate(point)):
            return None
        equations, states = self._pencil.scales
        return states[:, None] * found.right, equations[:, None] * found.left

    def moments(self, points: Points) -> Moments:
        products = self._operators(points).products(*self._vectors(points))
        direct, swapped = _generators(points, self.plant.inputs, self.plant.outputs)
        return Moments(*products, direct, swapped, self._pencil.D, self._pencil.dt)

    def interpolate(self, points: Points) -> StateSpace:
        try:
            matrices = project(self._operators(points), *self._vectors(points)).matrices
        except np.linalg.LinAlgError:
            raise singular_error() from None
        if not is_traced(matrices) and not all_finite(matrices):
            raise singular_error()
        return self._dense(matrices)

    def h2_error(self, model: StateSpace) -> Float[Array, ""]:
        error = super().h2_error(model)
        if is_traced(error):
            return error
        if self.tighten(float(error)):
            error = super().h2_error(model)
        for note in self._caveats(float(error)):
            warn(note)
        return error

    def optimum(self, order: int, search: Search) -> Optimum:
        self.tighten(self._expected_error(order))
        model, error = self._searched(order, search)
        # The model is optimal for the plant if the reference holds at its mirrored
        # poles, since the optimality conditions and the error involve no other point.
        poles, discrete = np.asarray(model.poles()), self.plant.dt is not None
        points = mirror(poles[np.imag(poles) >= 0], discrete, FARTHEST)
        miss = self._intermediate.check(points, self._tolerance)
        if miss > max(10 * _SHARE * error, _LEAST_TOLERANCE):
            tolerance = min(self._tolerance, _SHARE * error)
            self._tolerance = max(tolerance, _LEAST_TOLERANCE)
            del self.reference
            model, error = self._searched(order, search)
        caveats = self._caveats(error)
        reference = self.reference._replace(notes=self.reference.notes + caveats)
        total = float(np.hypot(error, self._own_error)) if caveats else None
        return Optimum(model, reference, total)

    @functools.cached_property
    def _intermediate(self) -> Intermediate:
        return Intermediate(self._pencil, self._solver)

    def _build_reference(self) -> Reference:
        parts = self._intermediate.refined(self._tolerance)
        stable, rest, self._own_error, unresolved = parts
        spoilt = self._own_error > max(30 * self._tolerance, _FIRST_TOLERANCE)
        if spoilt and not self._intermediate.is_full:
            if self.plant.order <= _MOST_MADE_DENSE:
                found, self._own_error = self._dense_reference(), 0.0
                self._balanced = balance(schur_form(found.stable, continuous=True))
                return found
            if self._own_error > _USELESS:
                raise ReductionError(_SPOILT)
        self._balanced = balance(schur_form(self._dense(stable), continuous=True))
        reference = self._truncated(0.01 * self._tolerance, len(self._balanced.A))
        unstable = with_matrices(self.plant, rest, D=None) if len(rest[0]) else None
        notes = (_UNRESOLVED,) * unresolved
        notes += (PARDISO_ADVICE,) * self._solver.wants_pardiso
        if unstable is not None:  # rounding may have drawn hidden poles into it
            parts = split_unstable(parallel(reference, unstable))
            if parts.hidden and parts.stable.order == reference.order:
                unstable, notes = parts.unstable, notes + parts.notes
        note = (
            f"Errors are measured against an intermediate model of {reference.order} "
            f"states, whose own relative error is about "
            f"{max(self._own_error, 0.01 * self._tolerance):.0e}."
        )
        return Reference(reference, unstable, (note, *notes))

    def _truncated(self, error: float, most: int) -> StateSpace:
        """The smallest balanced truncation within `error`, of at most `most` states."""
        balanced = self._balanced
        order = min(int(np.argmax(balanced.tails() <= error)), most)
        like = self._dense(balanced[:3])
        return from_bilinear(*balanced.truncate(order)[:3], like)

    def _expected_error(self, order: int) -> float:
        order = stable_order(self.reference, order)
        return float(self._balanced.tails()[min(order, len(self._balanced.A))])

    def _searched(self, order: int, search: Search) -> tuple[StateSpace, float]:
        """The best model of as much of the reference as matters at this order."""
        error = self._expected_error(order)
        order = stable_order(self.reference, order)
        target = self._truncated(_SHARE * error, max(_SEARCH_STATES, order + 50))
        model = search(target, order)
        return model, host_error(self.reference.stable, model)

    def tighten(self, error: float) -> bool:
        tolerance = max(_SHARE * error, _LEAST_TOLERANCE)
        if self._tolerance <= 3 * tolerance or self._intermediate.is_full:
            return False
        self._tolerance = tolerance
        del self.reference
        return True

    def _caveats(self, error: float) -> tuple[str, ...]:
        if self._own_error <= max(0.03 * error, 100 * _LEAST_TOLERANCE):
            return ()
        return (
            "The intermediate model that stands for this sparse plant could not be "
            f"made more accurate than about {self._own_error:.1g} and may lack sharp "
            "resonances, so the error is a rough figure. Compare the frequency "
            "responses in the band that you need.",
        )

    def _vectors(self, points: Points) -> tuple[AnyArray, AnyArray]:
        if points.order > self.plant.order:
            raise singular_error()
        both = sides(points, self.plant.inputs, self.plant.outputs)
        if is_traced(points):
            return traced_vectors(self._pencil, *both)
        return host_vectors(self._pencil, self._solver, *both)

    def _operators(self, points: Points) -> Operators:
        A, E, B, C, *_ = self._pencil
        A, E = map(Product, (A, E)) if is_traced(points) else (A, E)
        return Operators(A, B, C, E)

    def _dense(self, matrices: Sequence[AnyArray]) -> StateSpace:
        return with_matrices(self.plant, matrices, D=self._pencil.D)
