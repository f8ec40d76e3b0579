"""The relative H2 error of a model against a dense plant.

Each system is a series C Mᵏ G, where M is A in discrete time and its Cayley transform
otherwise. The usual ‖W‖² − 2⟨W, Wr⟩ + ‖Wr‖² cannot resolve relative errors below about
1e-7, so no route relies on it alone.

`host_error` and `traced_error` score one model by the norm of the difference as one
system. The first works in the Schur forms and has nothing to compile, and the second
sums the series and is differentiable.

`model_error` scores many small models against one plant, whose `Series` holds all that
they share. With P the model's Gramian and X the one that it shares with the plant,
there are three forms of the squared error. A model takes the first whose rounding is
far below its value.

1. ‖W‖² − 2 tr(C X Cᵣᵀ) + tr(Cᵣ P Cᵣᵀ). This one gives all derivatives.
2. By Pythagoras, with T = X P⁻¹: what the model's poles cannot fit, which is the plant
   with G − (I + M) T (I + Mᵣ)⁻¹ Gᵣ for G, and what its C misses, (C T − Cᵣ) √P. Both
   are sums of squares, so errors of 1e-8 are still resolved.
3. The norm of the difference as one system, which costs the cube of the plant's states.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from .._numerics import EPS
from .._numerics.batching import as_one_loop, rarely, unbatched
from .._numerics.block_diagonal import BlockDiagonal
from .._numerics.cayley import cayley
from .._numerics.linalg import solve, whitened
from .._numerics.stein import (
    Powers,
    as_table,
    contractive_powers,
    host_factor,
    log_spectral_radius,
    powers_of,
    series_energy,
    series_factor,
    solve_stein,
)
from .algebra import schur_form
from .arrays import AnyArray, to_device, with_derivative
from .gramians import OFF_MEAN, natural_shift, series_of
from .resolvent import Resolvent
from .statespace import StateSpace, dense_matrices, host_matrices, realization_of

# The share of a squared error that the estimate of its rounding may be, in the first
# and the second form. On the SLICOT plants the estimates are over ten and a hundred
# times the truth, so these keep seven digits. Less would hand more models on.
_PLAIN, _PYTHAGORAS = 1e-6, 1e-4


def as_series(
    system: StateSpace, shift: Array, wanted: Array | bool = True
) -> tuple[Array, Array, Array]:
    """`series_of` a dense system without E."""
    return series_of(realization_of(system), shift, wanted)


def growth_rate(system: StateSpace, shift: Array) -> Float[Array, ""]:
    """The logarithm of M's spectral radius, for a system in continuous time. It is
    below zero if that is stable."""
    A = dense_matrices(system)[0]
    return log_spectral_radius(cayley(A, A[:, :0], shift)[0])


class _Terms(NamedTuple):
    """The series C Mᵏ G of one system, with M as `step` and G as `start`."""

    step: Array
    start: Array
    C: Array


def _squared_distance(plant: _Terms, model: _Terms) -> Array:
    """The squared norm of the difference, as one system."""
    ends = jnp.vstack([plant.start, model.start]), jnp.hstack([plant.C, -model.C])
    return series_energy(block_diag(plant.step, model.step), *ends)


def _relative(squared: Array, energy: Array, stable: Array) -> Float[Array, ""]:
    """√(squared / energy), with finite derivatives where it is zero or infinite."""
    regular = stable & (squared > 0) & (energy > 0)
    ratio = jnp.where(regular, squared, 1.0) / jnp.where(regular, energy, 1.0)
    exact = stable & (squared == 0)
    return jnp.where(regular, jnp.sqrt(ratio), jnp.where(exact, 0.0, jnp.inf))


def host_error(plant: StateSpace, model: StateSpace) -> float:
    """The relative H2 error against a stable plant, with nothing to compile."""
    if not model.is_stable():
        return np.inf
    full, small = (schur_form(each, continuous=True) for each in (plant, model))
    distance, norm = full.distance(small), full.norm()
    return distance / norm if norm else (np.inf if distance else 0.0)


@jax.jit
def traced_error(
    plant: StateSpace, model: StateSpace
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """‖W − Wr‖ / ‖W‖ of the strictly proper parts, and whether the plant is stable.

    The error is infinite if either is unstable. Neither may have an E.
    """
    shift = natural_shift(dense_matrices(plant)[0])
    plant_stable, step, start = series_of(realization_of(plant), shift, raw=True)
    full = _Terms(step, start, plant.C)
    model_stable, step, start = as_series(model, shift)
    small = _Terms(step, start, jnp.where(model_stable, model.C, 0.0))
    squared, energy = _squared_distance(full, small), series_energy(*full)
    return _relative(squared, energy, plant_stable & model_stable), plant_stable


class Series(NamedTuple):
    """A plant's series, and all that its distances to models have in common.

    If the plant is not `stable`, M and G are zero.
    """

    shift: Float[Array, ""]  # of the Cayley transform
    step: Powers
    start: Float[Array, "states inputs"]
    C: Float[Array, "outputs states"]
    stable: Bool[Array, ""]
    energy: Float[Array, ""]  # the squared H2 norm
    # The other fields have no derivative. With another start G, the norm is ‖observe ·
    # G‖.
    observe: Float[Array, "states states"]
    reach: Float[Array, " states"]  # the root of the Gramian's diagonal
    rounding: Float[Array, ""]  # how far off `energy` may be, as a share of it


def _rounding(observe: AnyArray, gramian: AnyArray, energy: AnyArray) -> AnyArray:
    """The relative rounding of the energy. It grows with the length of the response,
    which is the mean k of the series, weighted by energy."""
    horizon = ((observe @ gramian) * observe).sum() / (energy + (energy == 0))
    return EPS * (1e2 + horizon)


@jax.jit
def traced_series(plant: StateSpace) -> Series:
    """The series of a dense plant without E, differentiably."""
    shift = natural_shift(dense_matrices(plant)[0])
    stable, step, start = series_of(realization_of(plant), shift, raw=True)
    gramian, _ = solve_stein(step, start @ start.T)
    M, G, C, P = jax.lax.stop_gradient((step, start, plant.C, gramian))
    observe = series_factor(M.T, C.T)
    energy = jnp.sum((observe @ G) ** 2)
    fixed = observe, jnp.sqrt(jnp.abs(jnp.diag(P))), _rounding(observe, P, energy)
    energy = with_derivative(energy, jnp.sum((plant.C @ gramian) * plant.C))
    return Series._make(
        (shift, powers_of(step), start, plant.C, stable, energy, *fixed)
    )


def host_series(plant: Resolvent) -> Series:
    """The series of a plant with values, in the coordinates of its resolvent."""
    (step, start, C), shift = host_matrices(plant.system), 1.0
    if plant.system.dt is None:
        shift = OFF_MEAN * (np.exp(np.linalg.slogdet(step)[1] / len(step)) or 1.0)
        step, start = cayley(step, start, shift)
    store = np.asarray if plant.modes is None else scipy.sparse.csr_array
    powers = contractive_powers(store(step))
    if not (stable := bool(powers)):
        powers, start = [store(np.zeros_like(step))], 0 * start
    observe, P = host_factor(powers, C), start @ start.T
    for power in powers:
        P = P + power @ (power @ P).T
    energy = np.sum((observe @ start) ** 2)
    fixed = (
        observe,
        np.sqrt(np.abs(np.diag(P))),
        _rounding(observe, P, np.asarray(energy)),
    )
    fields = shift, as_table(powers), start, C, stable, energy, *fixed
    return jax.tree.map(to_device, Series._make(fields))


class _Model(NamedTuple):
    """A model, and what its first form leaves for the later ones."""

    terms: _Terms
    gain: Array | None  # (I + M)⁻¹ G, where that takes no solve
    P: Array
    X: Array
    plain: Array  # the squared error by the first form
    reach: Array  # the root of P's diagonal
    noise: Array  # the relative rounding of P and X
    rounding: Array  # how far off `plain` may be


def _by_pythagoras(plant: Series, model: _Model) -> tuple[Array, Array]:
    """The second form, and whether it is resolved: whether it hardly moves when X is
    given errors as large as its rounding."""
    (step, start, C), P, X = model.terms, model.P, model.X
    (states, order), inputs = X.shape, start.shape[1]
    gain = solve(np.eye(order) + step, start) if model.gain is None else model.gain
    # Both trials are in each array, on the axis before its last: X, and X with errors.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], X.shape)
    errors = model.noise * plant.reach[:, None] * model.reach[None]
    trials = X[:, None] + np.stack([0 * signs, signs], axis=1) * errors[:, None]
    seen = (plant.C @ trials.reshape(states, -1)).reshape(-1, 2, order)
    misses = (seen - (C @ P)[:, None]).reshape(-1, order)
    # With P = L Lᵀ, these rows times L⁻ᵀ hold all that is needed of P⁻¹.
    rows = whitened(P, jnp.vstack([trials.reshape(-1, order), gain.T, misses]))
    trials, gain, misses = jnp.split(rows, [2 * states, 2 * states + inputs])
    reached = (trials @ gain.T).reshape(states, -1)
    residual = jnp.tile(plant.start, 2) - reached - plant.step.matrix @ reached
    parts = (
        (plant.observe @ residual).reshape(-1, 2, inputs),
        misses.reshape(-1, 2, order),
    )
    both = jnp.vstack([part.swapaxes(1, 2).reshape(-1, 2) for part in parts])
    (value, _), (_, again) = both.T @ both
    steady = jnp.abs(again - value) < _PYTHAGORAS * value
    return value, steady & (abs(value - model.plain) < 1e2 * model.rounding)


def _by_series(plant: Series, model: _Terms) -> Array:
    step = plant.step.matrix
    step = step.dense() if isinstance(step, BlockDiagonal) else step
    return _squared_distance(_Terms(step, plant.start, plant.C), model)


def _refined(
    plant: Series,
    terms: _Terms,
    gain: Array | None,
    first: tuple[Array, Array, Array],
    wanted: Array,
) -> Array:
    """The squared error by the first form that resolves it."""
    plain, P, X = first
    # Squaring a matrix that is far from normal magnifies rounding by its size squared.
    noise = plant.rounding + EPS * jnp.sum(terms.step**2)
    reach = jnp.sqrt(jnp.abs(jnp.diag(P)))
    largest = jnp.sum(jnp.sum(jnp.abs(terms.C) * reach[None], axis=1) ** 2)
    rounding = noise * jnp.maximum(largest, plant.energy)
    wanted &= ~(rounding < _PLAIN * plain)
    model = _Model(terms, gain, P, X, plain, reach, noise, rounding)
    return unbatched(
        _later_forms_in_turn, plant, model, wanted, accelerator=_later_forms_at_once
    )


def _later_forms_in_turn(plant: Series, model: _Model, wanted: Array) -> Array:
    def refine() -> Array:
        value, resolved = _by_pythagoras(plant, model)
        third = functools.partial(_by_series, plant, model.terms)
        return jax.lax.cond(resolved, lambda: value, third)

    return jax.lax.cond(wanted, refine, lambda: model.plain)


def _later_forms_at_once(plant: Series, model: _Model, wanted: Array) -> Array:
    """On an accelerator the whole batch takes the second form, which costs little."""
    value, resolved = _by_pythagoras(plant, model)
    value, size = jnp.where(wanted, value, model.plain), 64 * sum(model.X.shape) ** 2
    return rarely(wanted & ~resolved, _by_series, value, (plant, model.terms), size)


@jax.custom_jvp
@jax.jit
def _first_form(plant: Series, model: _Terms) -> tuple[Array, Array, Array]:
    """The squared error, then P and X."""
    M, G, C = model
    P, X = solve_stein(M, G @ G.T, plant.step, plant.start @ G.T)
    X = cast(Array, X)
    return plant.energy + jnp.sum((C @ P - 2 * plant.C @ X) * C), P, X


@_first_form.defjvp
def _first_form_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Wilson's gradient, from P and X and their counterparts Q and Y for the outputs.

    The derivatives of P and X are left out, so a caller must hold those fixed.
    """
    (plant, model), (d_plant, d_model) = primals, tangents
    (M, G, C), (value, P, X) = model, _first_form.fun(plant, model)
    Q, Y = solve_stein(M.T, C.T @ C, plant.step.T, plant.C.T @ C)
    Y = cast(Array, Y)
    gradients = _Terms(
        step=Q @ M @ P - Y.T @ (plant.step.matrix @ X),
        start=Q @ G - Y.T @ plant.start,
        C=C @ P - plant.C @ X,
    )
    own = sum(jnp.sum(g * d) for g, d in zip(gradients, d_model, strict=True))
    moved = d_plant.step.matrix @ (X @ M.T) + d_plant.start @ G.T
    shared = jnp.sum(Y * moved) + jnp.sum(C * (d_plant.C @ X))
    return (value, P, X), (d_plant.energy + 2 * (own - shared), 0 * P, 0 * X)


def model_error(
    plant: Series, model: StateSpace, wanted: Array | bool = True
) -> Float[Array, ""]:
    """‖W − Wr‖ / ‖W‖ of the strictly proper parts; infinite if either is unstable.

    It is infinite too, and costs little, if it is not `wanted`.
    """
    return as_one_loop(_model_error)(plant, model, wanted)


@jax.jit
def _model_error(plant: Series, model: StateSpace, wanted: Array) -> Float[Array, ""]:
    stable, step, start = as_series(model, plant.shift, wanted & plant.stable)
    small = _Terms(step, start, jnp.where(stable, model.C, 0.0))
    gain = None if model.dt else model.B / jnp.sqrt(2 * plant.shift)
    first = _first_form(plant, small)
    fixed = jax.lax.stop_gradient((plant, small, gain, first))
    squared = with_derivative(_refined(*fixed, stable), first[0])
    return _relative(squared, plant.energy, stable)
