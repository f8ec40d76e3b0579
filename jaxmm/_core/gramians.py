"""The H2 error of many small models against one plant, from their Gramians.

Each system is a series C Mᵏ G, as in `h2`. With P the model's Gramian and X the one
that it shares with the plant, there are three forms of the squared error. A model takes
the first whose rounding is far below its value.

1. ‖W‖² − 2 tr(C X Cᵣᵀ) + tr(Cᵣ P Cᵣᵀ). This one gives all derivatives.
2. By Pythagoras, with T = X P⁻¹: what the model's poles cannot fit, which is the plant
   with G − (I + M) T (I + Mᵣ)⁻¹ Gᵣ for G, and what its C misses, (C T − Cᵣ) √P. Both
   are sums of squares, so errors of 1e-8 are still resolved.
3. The norm of the difference as one system, which costs the cube of the plant's states.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._numerics import EPS
from .._numerics.batching import rarely, unbatched
from .._numerics.blocks import Blocks
from .._numerics.linalg import solve
from .._numerics.stein import series_energy, solve_stein
from .h2 import as_series
from .series import Series, with_derivative
from .statespace import StateSpace

# The share of a squared error that the estimate of its rounding may be, in the first
# and the second form. On the SLICOT plants the estimates are over ten and a hundred
# times the truth, so these keep seven digits. Less would hand more models on.
_PLAIN, _PYTHAGORAS = 1e-6, 1e-4


class _Model(NamedTuple):
    step: Array
    start: Array
    C: Array


def _by_pythagoras(
    plant: Series, model: _Model, P: Array, X: Array, noise: Array
) -> tuple[Array, Array]:
    """The second form, and how far it moves if X is off by `noise` of its scale."""
    inputs, outputs = plant.start.shape[1], len(plant.C)
    scale = jnp.sqrt(jnp.diag(P))
    P, X = P / jnp.outer(scale, scale), X / scale[None]
    gain = solve(jnp.eye(len(P)) + model.step, model.start) / scale[:, None]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], X.shape)
    trials = X, X + noise * plant.reach[:, None] * signs
    solved = solve(P, jnp.hstack([gain, *((plant.C @ X).T for X in trials)]))
    weights, *fitted = jnp.split(solved, [inputs, inputs + outputs], axis=1)

    def squared(X: Array, fitted: Array) -> Array:
        reached, miss = X @ weights, fitted - (model.C * scale[None]).T
        residual = plant.start - reached - plant.step.matrix @ reached
        return jnp.sum((plant.observe @ residual) ** 2) + jnp.sum((P @ miss) * miss)

    value, again = map(squared, trials, fitted)
    return value, jnp.abs(again - value)


def _by_series(plant: Series, model: _Model) -> Array:
    step = plant.step.matrix
    step = block_diag(step.dense() if isinstance(step, Blocks) else step, model.step)
    ends = jnp.vstack([plant.start, model.start]), jnp.hstack([plant.C, -model.C])
    return series_energy(step, *ends)


def _refined(
    plant: Series, model: _Model, P: Array, X: Array, plain: Array, wanted: Array
) -> Array:
    """The squared error by the first form that resolves it; `plain` is the first."""
    # Squaring a matrix that is far from normal magnifies rounding by its size squared.
    noise = plant.rounding + EPS * jnp.sum(model.step**2)
    terms = jnp.sum((jnp.abs(model.C) @ jnp.sqrt(jnp.abs(jnp.diag(P)))) ** 2)
    rounding = noise * jnp.maximum(terms, plant.energy)
    wanted &= ~(rounding < _PLAIN * plain)

    def second_form(wanted: Array, *arguments: Array) -> tuple[Array, Array]:
        nothing = jnp.zeros(()), jnp.zeros(())
        return jax.lax.cond(wanted, _by_pythagoras, lambda *_: nothing, *arguments)

    value, change = unbatched(
        second_form,
        *(wanted, plant, model, P, X, noise),
        accelerator=lambda _, *arguments: _by_pythagoras(*arguments),
    )
    resolved = (change < _PYTHAGORAS * value) & (abs(value - plain) < 1e2 * rounding)
    value = jnp.where(wanted, value, plain)
    size = 64 * (len(X) + len(P)) ** 2
    return rarely(wanted & ~resolved, _by_series, value, (plant, model), size)


@jax.jit
def model_error(
    plant: Series, model: StateSpace, wanted: Array | bool = True
) -> Float[Array, ""]:
    """‖W − Wr‖ / ‖W‖ of the strictly proper parts; infinite if either is unstable.

    It is infinite too, and costs little, if it is not `wanted`.
    """
    stable, step, start = as_series(model, plant.shift, wanted & plant.stable)
    small = _Model(step, start, jnp.where(stable, model.C, 0.0))
    P, X = solve_stein(step, start @ start.T, plant.step, plant.start @ start.T)
    X = cast(Array, X)
    fit = small.C @ P - 2 * plant.C @ X
    plain = plant.energy + jnp.sum(fit * small.C)
    fixed = jax.lax.stop_gradient((plant, small, P, X, plain))
    squared = with_derivative(_refined(*fixed, stable), plain)
    regular = stable & (squared > 0) & (plant.energy > 0)
    ratio = jnp.where(regular, squared, 1.0) / jnp.where(regular, plant.energy, 1.0)
    exact = stable & (squared == 0)
    return jnp.where(regular, jnp.sqrt(ratio), jnp.where(exact, 0.0, jnp.inf))
