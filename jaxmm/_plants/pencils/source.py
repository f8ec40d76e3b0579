"""Exact moments of a large sparse plant, and the dense model that stands for it."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.algebra import from_twin, host_error, schur_form
from ..._core.balancing import balance
from ..._core.checks import is_traced
from ..._core.errors import ModelWarning
from ..._core.moments import Moments, singular_error
from ..._core.points import Points, sides
from ..._core.schur import Matrices
from ..._core.statespace import StateSpace, replace
from ..._numerics import linalg
from ..source import AbstractSource, Optimum, Reference, Search, stable_order
from .intermediate import Intermediate
from .pencil import Pencil
from .ritz import mirror
from .sparse_krylov import Product, host_vectors, traced_vectors

# The relative error of the first reference, and the least that rounding lets it reach.
_FIRST_TOLERANCE = 1e-6
_LEAST_TOLERANCE = 1e-12

# The reference's error is kept below this share of a model's, if it can be.
_SHARE = 1e-3
_SEARCH_STATES = 300

_BLURRED = (
    "The plant is so ill-conditioned that rounding its matrices could move some of its "
    "resonances across the boundary of stability. They are kept as if unstable, and "
    "their frequencies are uncertain too. A coarser mesh would be more accurate."
)

_generators = jax.jit(Points.generators, static_argnums=(1, 2))


class SparseSource(AbstractSource):
    """A sparse plant, given with its pencil, which has no polynomial part but D.

    Moments are exact. H2 errors are against an intermediate model whose own error is
    estimated from samples, so they are estimates.
    """

    def __init__(self, plant: StateSpace, pencil: Pencil) -> None:
        self.plant, self._pencil = plant, pencil
        self._tolerance, self._own_error = _FIRST_TOLERANCE, np.inf

    def moments(self, points: Points) -> Moments:
        pencil = self._pencil
        right, left = self._vectors(points)
        mass: Any = Product(pencil.E) if is_traced(points) else pencil.E
        products = pencil.C @ right, left.T @ pencil.B, left.T @ (mass @ right)
        direct, swapped = _generators(points, self.plant.inputs, self.plant.outputs)
        return Moments(*products, direct, swapped, pencil.D, pencil.dt)

    def interpolate(self, points: Points) -> StateSpace:
        pencil, vectors = self._pencil, self._vectors(points)
        if is_traced(points):
            xp, qr, solve = jnp, linalg.qr, linalg.solve
            A, E = Product(pencil.A), Product(pencil.E)
        else:
            xp, qr, solve = np, np.linalg.qr, _host_solve
            A, E = pencil.A, pencil.E
        V, W = (qr(columns)[0] for columns in vectors)
        mass: Any = W.T @ (E @ V)
        solved: Any = solve(mass, W.T @ xp.hstack([A @ V, pencil.B]))
        order = points.order
        return self._dense((solved[:, :order], solved[:, order:], pencil.C @ V))

    def h2_error(self, model: StateSpace) -> Float[Array, ""]:
        error = super().h2_error(model)
        if is_traced(error):
            return error
        if self._tighten(float(error)):
            error = super().h2_error(model)
        for note in self._doubts(float(error)):
            warnings.warn(note, ModelWarning, stacklevel=3)
        return error

    def optimum(self, order: int, search: Search) -> Optimum:
        self._tighten(self._expected_error(order))
        model, error = self._searched(order, search)
        # The model is optimal for the plant if the reference holds at its mirrored
        # poles, since the optimality conditions and the error involve no other point.
        poles = np.asarray(model.poles())
        points = mirror(poles[np.imag(poles) >= 0], self.plant.dt is not None)
        miss = self._intermediate.check(points, self._tolerance)
        if miss > max(10 * _SHARE * error, _LEAST_TOLERANCE):
            self._tolerance = max(
                min(self._tolerance, _SHARE * error), _LEAST_TOLERANCE
            )
            del self.reference
            model, error = self._searched(order, search)
        doubts = self._doubts(error)
        reference = self.reference._replace(notes=self.reference.notes + doubts)
        total = float(np.hypot(error, self._own_error)) if doubts else None
        return Optimum(model, reference, total)

    @functools.cached_property
    def _intermediate(self) -> Intermediate:
        return Intermediate(self._pencil)

    def _build_reference(self) -> Reference:
        parts = self._intermediate.refined(self._tolerance)
        stable, lasting, self._own_error, blurred = parts
        self._balanced = balance(schur_form(self._dense(stable), twin=True))
        reference = self._truncated(0.01 * self._tolerance, len(self._balanced.A))
        unstable = replace(self._dense(lasting), D=None) if len(lasting[0]) else None
        note = (
            f"Errors are measured against an intermediate model of {reference.order} "
            f"states, whose own relative error is about "
            f"{max(self._own_error, 0.01 * self._tolerance):.0e}."
        )
        return Reference(reference, unstable, (note, _BLURRED) if blurred else (note,))

    def _truncated(self, error: float, most: int) -> StateSpace:
        """The smallest balanced truncation within `error`, of at most `most` states."""
        balanced = self._balanced
        order = min(int(np.argmax(balanced.tails() <= error)), most)
        like = self._dense(balanced[:3])
        return from_twin(*balanced.truncate(order)[:3], like)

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

    def _tighten(self, error: float) -> bool:
        """Rebuild the reference if it is too coarse to judge so small an error."""
        tolerance = max(_SHARE * error, _LEAST_TOLERANCE)
        if self._tolerance <= 3 * tolerance or self._intermediate.is_full:
            return False
        self._tolerance = tolerance
        del self.reference
        return True

    def _doubts(self, error: float) -> tuple[str, ...]:
        if self._own_error <= max(0.03 * error, 100 * _LEAST_TOLERANCE):
            return ()
        return (
            "The intermediate model that stands for this sparse plant could not be "
            f"made more accurate than about {self._own_error:.1g} and may lack sharp "
            "resonances, so the error is a rough figure. Compare the frequency "
            "responses in the band that you need.",
        )

    def _vectors(self, points: Points) -> tuple[Any, Any]:
        if points.order > self.plant.order:
            raise singular_error()
        vectors = traced_vectors if is_traced(points) else host_vectors
        both = sides(points, self.plant.inputs, self.plant.outputs)
        return vectors(self._pencil, *both)

    def _dense(self, matrices: Matrices) -> StateSpace:
        A, B, C = matrices
        return replace(self.plant, A=A, B=B, C=C, D=self._pencil.D, E=None)


def _host_solve(matrix: Any, rhs: Any) -> np.ndarray:
    try:
        solved = np.linalg.solve(matrix, rhs)
    except np.linalg.LinAlgError:
        raise singular_error() from None
    if not np.isfinite(solved).all():
        raise singular_error()
    return solved
