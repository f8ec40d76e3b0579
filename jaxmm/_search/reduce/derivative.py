"""The derivatives, in the plant, of the H2-optimal model that the host found.

They follow from the implicit function theorem. Matrices (A, B, C) are no coordinates
for this, as a change of state leaves the error alone and so makes its Hessian singular.
The steps K of `descent` are: they reach each model near an input-normal pair once, with
no eigenvectors, so poles may coincide. The optimum is the root of the error's gradient
g(K, plant), and dK = −(∂g/∂K)⁻¹ ∂g/∂plant.

The plant enters as the series (M, G, C) of `_numerics.stein`, which serves both time
axes. A discrete model is the Cayley transform of its pair.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float

from ..._core.algebra import bilinear_transform, schur_form
from ..._core.arrays import is_traced, select
from ..._core.balancing import balance
from ..._core.errors import InputError
from ..._core.statespace import StateSpace, dense_matrices, without_mass
from ..._core.status import Status
from ..._numerics.batching import unbatched
from ..._numerics.cayley import cayley
from ..._numerics.linalg import solve
from ..._numerics.sparse_lu import is_singular
from ..._numerics.stein import series_energy, solve_cross
from ..._numerics.undefined import undefined_zero
from ..result import Result
from .descent import InputNormal, move, truncation

# Newton's steps, as shares of the model's error: the size at which they stop, the size
# that rounding may keep them at, and their sum, beyond which the search had not ended.
_SETTLED, _CONVERGED, _STRAYED = 1e-7, 1e-4, 0.1
_NEWTON_STEPS = 8
# The least curvature, as a share of the Gauss–Newton one. The model's derivative grows
# with its inverse, and below this a flat valley cannot be told from a minimum.
_LEAST_CURVATURE = 1e-5

_Series = tuple[Array, Array, Array]

# A, B, C and D of the model, and its error.
Outcome = tuple[Array, Array, Array, Array, Array]

# Rounding spoils derivatives below this relative error, or if the model's least Hankel
# singular value is below this share of its largest. Up to both, those of a beam, a heat
# equation and the CD player agree with finite differences to 4e-4; beyond, only to 0.1.
_LEAST_ERROR, _WEAKEST_STATE = 1e-9, 1e-8


class Minimum(NamedTuple):
    """An optimum, polished by Newton's method, and the inverse Hessian in K there."""

    pair: InputNormal
    shift: Float[Array, ""]  # of the Cayley transform
    inverse_hessian: Float[Array, "order inputs order inputs"]
    # Whether it is converged and isolated, and so has a derivative.
    regular: Bool[Array, ""]


def _series(plant: StateSpace, shift: Array) -> _Series:
    A, B, C = dense_matrices(without_mass(plant))
    return (*cayley(A, B, shift), C) if plant.dt is None else (A, B, C)


def _fit(series: _Series, pair: InputNormal, shift: Array) -> tuple[_Series, Array]:
    """The series of the pair with its best C, and the G of the residual's series."""
    (M, G, C), (step, start) = series, cayley(*pair, shift)
    cross = solve_cross(M, step.T, G @ start.T)
    explained = cross @ pair.B / jnp.sqrt(2 * shift)
    return (step, start, C @ cross), G - explained - M @ explained


def _downhill(
    series: _Series, pair: InputNormal, shift: Array
) -> tuple[Array, _Series]:
    """−1/2 of the gradient of the squared error in K, and the model's series."""
    model, residual = _fit(series, pair, shift)
    (M, _, C), (step, _, gain) = series, model
    probe = (gain + gain @ step) / jnp.sqrt(2 * shift)
    return solve_cross(M.T, step, C.T @ probe).T @ residual, model


def _newton(
    series: _Series, pair: InputNormal, shift: Array, weights: Array
) -> tuple[Array, ...]:
    """Newton's step, the inverse Hessian, the least curvature and the model's norm."""
    order, inputs = pair.B.shape
    downhill, slope, model = jax.linearize(
        lambda K: _downhill(series, move(pair, K), shift),
        jnp.zeros_like(pair.B),
        has_aux=True,
    )
    # One input at a time, to bound the memory.
    units = jnp.eye(order * inputs).reshape(order, inputs, order, inputs).swapaxes(0, 1)
    hessian = -jax.lax.map(jax.vmap(slope), units).swapaxes(0, 1)
    scale = jnp.repeat(weights, inputs)
    scale = jnp.outer(scale, scale)
    scaled = hessian.reshape(scale.shape) / scale
    # It is inverted as computed. Its rounding errors are those of ∂g/∂plant, with which
    # they cancel; made symmetric, it would spoil the derivatives of weak modes.
    inverse = (solve(scaled, jnp.eye(len(scale))) / scale).reshape(hessian.shape)
    curvature = unbatched(jnp.linalg.eigvalsh, scaled)[0]
    return jnp.tensordot(inverse, downhill), inverse, curvature, jnp.sum(model[2] ** 2)


@jax.jit
def polish(
    plant: StateSpace, pair: InputNormal, hankel: Float[Array, " order"], error: Array
) -> Minimum:
    """Newton's method from a balanced model's input-normal pair.

    Its Hankel singular values squared are the Gauss–Newton matrix, so they scale the
    Hessian, and turn a step into the H2 distance that it moves the model.
    """
    size = unbatched(jnp.linalg.slogdet, pair.A)[1] / len(pair.A)
    shift = jnp.exp(size) if plant.dt is None else jnp.ones(())
    series = _series(plant, shift)

    def unfinished(state: tuple) -> Array:
        count, *_, length, _ = state
        return (count < _NEWTON_STEPS) & (length > _SETTLED)

    def advance(state: tuple) -> tuple:
        count, pair, step, *_, path = state
        pair = move(pair, step)
        step, inverse, curvature, energy = _newton(series, pair, shift, hankel)
        length = jnp.linalg.norm(hankel[:, None] * step) / (error * jnp.sqrt(energy))
        return count + 1, pair, step, inverse, curvature, length, path + length

    # The last step is not taken, so that the Hessian belongs to the pair.
    blank = jnp.zeros(pair.B.shape), jnp.zeros(2 * pair.B.shape), 0.0
    _, pair, _, inverse, curvature, length, path = jax.lax.while_loop(
        unfinished, advance, (0, pair, *blank, jnp.inf, 0.0)
    )
    regular = (curvature > _LEAST_CURVATURE) & (length < _CONVERGED) & (path < _STRAYED)
    return Minimum(pair, shift, inverse, jnp.asarray(regular))


def follow(plant: StateSpace, minimum: Minimum) -> tuple[_Series, Float[Array, ""]]:
    """(A, B, C) of the optimum and its relative error, as functions of the plant.

    Derivatives of any order are right at the plant that `minimum` was polished for.
    """
    pair, shift, inverse, _ = minimum
    series = _series(plant, shift)

    def divide(slope: Callable[[Array], Array], b: Array) -> Array:
        return jax.lax.custom_linear_solve(
            slope,
            b,
            solve=lambda _, b: -jnp.tensordot(inverse, b),
            transpose_solve=lambda _, b: -jnp.tensordot(b, inverse),
        )

    step = jax.lax.custom_root(
        lambda K: _downhill(series, move(pair, K), shift)[0],
        jnp.zeros_like(pair.B),
        solve=lambda _, K: K,
        tangent_solve=divide,
    )
    pair = move(pair, step)
    model, residual = _fit(series, pair, shift)
    # The model's states are orthonormal, and its error is orthogonal to it.
    missed = series_energy(series[0], residual, series[2])
    error = jnp.sqrt(missed / (missed + jnp.sum(model[2] ** 2)))
    return ((pair.A, pair.B, model[2]) if plant.dt is None else model), error


class Frame(NamedTuple):
    """A model in the input-normal states x in which it is differentiated."""

    pair: InputNormal
    hankel: Float[Array, " order"]
    # The model's own states are basis · x.
    basis: Float[Array, "order order"]
    inverse: Float[Array, "order order"]


def frame_of(plant: StateSpace, result: Result) -> Frame:
    """The frame of a result's model, on the host.

    Raises:
        InputError: If the result has no derivative.
    """
    model = result.model
    if result.status == Status.UNSTABLE_PART_KEPT:
        raise InputError(
            "reduce has no derivative for a plant with unstable poles or integrators. "
            "Reduce its stable part alone, and add the rest to the model."
        )
    if plant.E is not None and is_singular(np.asarray(plant.E)):
        raise InputError(
            "reduce has no derivative for a plant with a singular E. Eliminate the "
            "algebraic states, or give each degree of freedom some mass."
        )
    system = balance(schur_form(model, continuous=True))
    resolved = np.sum(system.hankel >= _WEAKEST_STATE * system.hankel.max(initial=0))
    if result.error < _LEAST_ERROR or resolved < model.order:
        raise InputError(
            f"The model of order {model.order} is all but exact, with an error of "
            f"{result.error:.1e}, so rounding would decide the derivative of reduce. "
            "Ask for a lower order, or differentiate the plant itself."
        )
    (A, B, _), pair = bilinear_transform(model), truncation(system, model.order)[:2]
    basis = scipy.linalg.solve_sylvester(A, pair[0].T, -B @ pair[1].T)
    arrays = system.hankel, basis, np.linalg.inv(basis)
    return Frame._make((InputNormal._make(pair), *arrays))


@jax.custom_jvp
def differentiable(plant: StateSpace, outcome: Outcome, frame: Frame) -> Outcome:
    """`outcome`, with derivatives in `plant`; they are NaN if `frame` is."""
    return outcome


@differentiable.defjvp
def _differentiable_jvp(
    primals: tuple[StateSpace, Outcome, Frame], tangents: tuple[StateSpace, ...]
) -> tuple[Outcome, Outcome]:
    plant, outcome, frame = jax.lax.stop_gradient(primals)
    minimum = polish(plant, frame.pair, frame.hankel, outcome[-1])
    if not is_traced(minimum.regular) and not minimum.regular:
        raise InputError(
            f"The optimum of order {len(frame.hankel)} is degenerate: models near it "
            "are as good or better, so reduce has no derivative here. One cause is an "
            "order that parts the equal modes of a symmetric plant. Try another order."
        )
    _, change = jax.jvp(lambda p: _moved(p, minimum, frame), primals[:1], tangents[:1])
    return differentiable(*primals), change


@jax.jit
def _moved(plant: StateSpace, minimum: Minimum, frame: Frame) -> Outcome:
    """A function of the plant with the derivatives of the outcome."""
    regular, fixed = minimum.regular, jax.lax.stop_gradient(plant)
    # Each branch is cut off at both ends, so that its NaN cannot reach the other.
    (A, B, C), error = follow(select(regular, plant, fixed), minimum)
    failure = undefined_zero(select(regular, fixed, plant), None)
    basis, inverse = frame.basis, frame.inverse
    outcome = basis @ A @ inverse, basis @ B, C @ inverse, plant.D, error
    return jax.tree.map(lambda x: jnp.where(regular, x, failure), outcome)
