"""The stability and H2 error of one set of points, with no eigensolver.

The plant is factored once, on the host. What is left for each set is traceable and
differentiable, and is the inner loop of `sweep` and `optimize`.
"""

import weakref
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._core.algebra import from_twin, schur_form
from .._core.balancing import balance
from .._core.errors import ReductionError
from .._core.h2 import as_series, relative_error
from .._core.matrices import to_device
from .._core.moments import realize
from .._core.points import Points
from .._core.projection import Resolvent
from .._core.schur import complex_schur
from .._core.statespace import StateSpace, host_matrices
from .._core.status import Status
from .._numerics.linalg import matmul, solve
from .._numerics.stein import solve_stein
from .._plants.source import AbstractSource, Replay

_EPS = float(np.finfo(float).eps)
# Eigenvectors worse conditioned than this give way to Schur vectors.
_MODAL_CONDITION = 1e3


class Factored(eqx.Module):
    """A stable plant in balanced coordinates, factored as its `resolvent` says.

    Attributes:
        step: With `start` and `C`, the series of `as_series` in the coordinates of the
            resolvent's T; a vector if T is.
        energy: The squared H2 norm.
    """

    resolvent: Resolvent
    shift: Float[Array, ""]
    step: Complex[Array, "states *columns"]
    start: Complex[Array, "states inputs"]
    C: Complex[Array, "outputs states"]
    energy: Float[Array, ""]

    @property
    def system(self) -> StateSpace:
        return self.resolvent.system

    @property
    def is_modal(self) -> bool:
        return self.step.ndim == 1


def factor(plant: StateSpace) -> Factored:
    """Factor a stable dense plant."""
    balanced = balance(schur_form(plant, twin=True))
    if len(balanced.A) == 0:
        raise ReductionError(
            "The plant's strictly proper part is zero, so there is nothing to "
            "interpolate. Check B and C; jaxmm.reduce returns the model without states."
        )
    system = from_twin(*balanced[:3], plant)
    A, B, C = host_matrices(system)
    poles, basis = np.linalg.eig(A)
    modal = np.linalg.cond(basis) < _MODAL_CONDITION
    T, basis = (np.diag(poles), basis) if modal else complex_schur(A)
    B, C = np.linalg.solve(basis, B), C @ basis
    shift, step, start = np.sqrt(np.abs(poles).min() * np.abs(poles).max()), T, B
    if plant.dt is None:
        resolvent = np.linalg.inv(shift * np.eye(len(A)) - T)
        step = resolvent @ (shift * np.eye(len(A)) + T)
        start = np.sqrt(2 * shift) * resolvent @ B
    T, step = (np.diag(T), np.diag(step)) if modal else (T, step)
    step, start, C = (to_device(x.astype(complex)) for x in (step, start, C))
    energy = to_device(np.sum(balanced.hankel * balanced.C**2))
    resolvent = Resolvent(system, T, basis)
    return Factored(resolvent, to_device(shift), step, start, C, energy)


class Score(NamedTuple):
    """The verdict on a set. `doubtful` asks for a more careful route."""

    error: Float[Array, "*sets"]
    status: Int[Array, "*sets"]
    doubtful: Bool[Array, "*sets"]


def all_finite(tree: Any) -> Bool[Array, ""]:
    """Whether no array in a pytree holds NaN or infinity."""
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()


def _squared_error(plant: Factored, model: StateSpace) -> tuple[Array, Array, Array]:
    """1 − 2⟨W, Wr⟩ + ‖Wr‖² for ‖W‖ = 1, its rounding error, and Wr's stability."""
    stable, step, start = as_series(model, plant.shift)
    C = jnp.where(stable, model.C, 0.0)
    gramian, cross = solve_stein(
        step, start @ start.T, plant.step, matmul(plant.start, start.T)
    )
    inner = jnp.sum(matmul(plant.C, cross).real * C)
    squared = 1 + (jnp.sum((C @ gramian) * C) - 2 * inner) / plant.energy
    terms = jnp.sum((jnp.abs(C) @ jnp.abs(gramian)) * jnp.abs(C)) / plant.energy
    # Squaring a matrix that is far from normal magnifies rounding by its size squared.
    growth = jnp.maximum(1e2, jnp.sum(step**2))
    return squared, _EPS * growth * jnp.maximum(terms, 1.0), stable


class Scorer(eqx.Module):
    """Scores sets against a plant, with its exact moments or with those of `replay`.

    If `precise`, an error too small for a difference of squares is computed again from
    square roots. That is slow to compile, and on an accelerator is paid for every set.
    """

    plant: Factored
    replay: Replay | None = None
    precise: bool = eqx.field(static=True, default=False)

    def _model(self, points: Points) -> tuple[StateSpace, Array, Array]:
        """The model, whether its data are finite, and whether it is more than noise."""
        if self.replay is None:
            model, sound = self.plant.resolvent.project(points)
            return model, all_finite(points), sound
        moments = self.replay(points)
        matrix = jax.lax.stop_gradient(moments.two_sided)
        matrix /= jnp.linalg.norm(matrix, axis=0, keepdims=True)
        matrix /= jnp.linalg.norm(matrix, axis=1, keepdims=True)
        # One step of inverse iteration gives the condition number's magnitude.
        probe = np.random.default_rng(0).normal(size=len(matrix))
        condition = jnp.linalg.norm(solve(matrix, probe))
        return realize(moments), all_finite(moments), condition < 1e12

    def __call__(self, points: Points) -> Score:
        model, finite, sound = self._model(points)
        squared, rounding, stable = _squared_error(self.plant, model)
        doubtful = stable & sound & ~(squared > 1e5 * rounding)
        error = jnp.sqrt(jnp.where(squared > rounding, squared, rounding))
        if self.precise:
            error = jax.lax.cond(
                doubtful,
                lambda: relative_error(self.plant.system, model)[0],
                lambda: error,
            )
            doubtful = jnp.zeros((), bool)
        status = jnp.where(stable & jnp.isfinite(error), Status.OK, Status.UNSTABLE)
        status = jnp.where(sound, status, Status.ILL_CONDITIONED)
        status = jnp.where(finite, status, Status.INVALID).astype(jnp.int8)
        return Score(jnp.where(status == Status.OK, error, jnp.inf), status, doubtful)


_SCORERS: weakref.WeakKeyDictionary[AbstractSource, Scorer] = (
    weakref.WeakKeyDictionary()
)


def scorer_of(source: AbstractSource) -> Scorer:
    """The scorer for a plant and its method, made once for each source."""
    if source not in _SCORERS:
        _SCORERS[source] = Scorer(factor(source.stable_reference()), source.replay())
    return _SCORERS[source]
