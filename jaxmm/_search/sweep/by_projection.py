"""The stability and H2 error of one set of points: the general route of `sweep`.

The model is the Petrov–Galerkin projection. Its error ‖W‖² − 2⟨W, Wr⟩ + ‖Wr‖² comes
from two Gramians, by the squared Smith iteration. That converges only for a stable
model, so it is the test of stability too. The plant is factored once, on the host.
What is left for each set is differentiable, and is the inner loop of `optimize`.
"""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.algebra import from_bilinear, schur_form
from ..._core.arrays import all_finite, to_device
from ..._core.balancing import balance
from ..._core.errors import ReductionError
from ..._core.h2 import as_series, relative_error
from ..._core.moments import realize
from ..._core.points import Points
from ..._core.poles import diagonalize
from ..._core.resolvent import Resolvent
from ..._core.schur import complex_schur
from ..._core.statespace import StateSpace, host_matrices
from ..._core.status import Status
from ..._methods.source import AbstractSource, MomentFunction
from ..._numerics import EPS
from ..._numerics.linalg import matmul, solve
from ..._numerics.stein import solve_stein

# Eigenvectors worse conditioned than this give way to Schur vectors, which lose no
# digits but cost the square of the states for each point.
_MODAL_CONDITION = 1e3


class Factored(eqx.Module):
    """A stable plant in balanced coordinates, factored as its `resolvent` says."""

    resolvent: Resolvent
    shift: Float[Array, ""]
    # With `start` and `C`, the series of `as_series` in the coordinates of the
    # resolvent's T; a vector if T is.
    step: Complex[Array, "states *columns"]
    start: Complex[Array, "states inputs"]
    C: Complex[Array, "outputs states"]
    energy: Float[Array, ""]  # the squared H2 norm

    @property
    def system(self) -> StateSpace:
        return self.resolvent.system

    @property
    def is_modal(self) -> bool:
        return self.step.ndim == 1


def factor(plant: StateSpace) -> Factored:
    """Factor a stable dense plant."""
    balanced = balance(schur_form(plant, continuous=True))
    if len(balanced.A) == 0:
        raise ReductionError(
            "The plant's strictly proper part is zero, so there is nothing to "
            "interpolate. Check B and C; jaxmm.reduce returns the model without states."
        )
    system = from_bilinear(*balanced[:3], plant)
    A, B, C = host_matrices(system)
    poles, modal_B, modal_C, basis, condition = diagonalize(A, B, C)
    if modal := condition < _MODAL_CONDITION:
        T, B, C = np.diag(poles), modal_B, modal_C
    else:
        T, basis = complex_schur(A)
        B, C = basis.conj().T @ B, C @ basis
    shift, step, start = np.sqrt(np.abs(poles).min() * np.abs(poles).max()), T, B
    if plant.dt is None:
        resolvent = np.linalg.inv(shift * np.eye(len(A)) - T)
        step = resolvent @ (shift * np.eye(len(A)) + T)
        start = np.sqrt(2 * shift) * resolvent @ B
    T, step = (np.diag(T), np.diag(step)) if modal else (T, step)
    arrays = shift, step, start, C, np.sum(balanced.hankel * balanced.C**2)
    return Factored(Resolvent(system, T, basis), *map(to_device, arrays))


class Score(NamedTuple):
    """The verdict on a set. `uncertain` asks for a more careful route."""

    error: Float[Array, "*sets"]
    status: Int[Array, "*sets"]
    uncertain: Bool[Array, "*sets"]


def _squared_error(plant: Factored, model: StateSpace) -> tuple[Array, Array, Array]:
    """1 − 2⟨W, Wr⟩ + ‖Wr‖² for ‖W‖ = 1, its rounding error, and Wr's stability."""
    stable, step, start = as_series(model, plant.shift)
    C = jnp.where(stable, model.C, 0.0)
    mixed = matmul(plant.start, start.T)
    gramian, cross = solve_stein(step, start @ start.T, plant.step, mixed)
    inner = jnp.sum(matmul(plant.C, cast(Array, cross)).real * C)
    squared = 1 + (jnp.sum((C @ gramian) * C) - 2 * inner) / plant.energy
    terms = jnp.sum((jnp.abs(C) @ jnp.abs(gramian)) * jnp.abs(C)) / plant.energy
    # Squaring a matrix that is far from normal magnifies rounding by its size squared.
    growth = jnp.maximum(1e2, jnp.sum(step**2))
    return squared, EPS * growth * jnp.maximum(terms, 1.0), stable


class Scorer(eqx.Module):
    """Scores sets against a plant, by its exact moments or by the function `moments`.

    If `precise`, an error too small for a difference of squares is computed again from
    square roots. That is slow to compile, and on an accelerator is paid for every set.
    """

    plant: Factored
    moments: MomentFunction | None = None
    precise: bool = eqx.field(static=True, default=False)

    def _model(self, points: Points) -> tuple[StateSpace, Array, Array]:
        """The model, whether its data are finite, and whether it is more than noise."""
        if self.moments is None:
            model, reliable = self.plant.resolvent.project(points)
            return model, all_finite(points), reliable
        moments = self.moments(points)
        matrix = jax.lax.stop_gradient(moments.two_sided)
        matrix /= jnp.linalg.norm(matrix, axis=0, keepdims=True)
        matrix /= jnp.linalg.norm(matrix, axis=1, keepdims=True)
        # One step of inverse iteration gives the condition number's magnitude.
        probe = np.random.default_rng(0).normal(size=len(matrix))
        condition = jnp.linalg.norm(solve(matrix, probe))
        return realize(moments), all_finite(moments), condition < 1e12

    def __call__(self, points: Points) -> Score:
        model, finite, reliable = self._model(points)
        squared, rounding, stable = _squared_error(self.plant, model)
        uncertain = stable & reliable & ~(squared > 1e5 * rounding)
        error = jnp.sqrt(jnp.where(squared > rounding, squared, rounding))
        if self.precise:
            error = jax.lax.cond(
                uncertain,
                lambda: relative_error(self.plant.system, model)[0],
                lambda: error,
            )
            uncertain = jnp.zeros((), bool)
        status = jnp.where(stable & jnp.isfinite(error), Status.OK, Status.UNSTABLE)
        status = jnp.where(reliable, status, Status.ILL_CONDITIONED)
        status = jnp.where(finite, status, Status.INVALID).astype(jnp.int8)
        return Score(jnp.where(status == Status.OK, error, jnp.inf), status, uncertain)


def scorer_of(source: AbstractSource) -> Scorer:
    """The scorer for a plant and its method."""
    return Scorer(factor(source.stable_reference()), source.moment_function())
