"""A plant as a series C Mᵏ G, with all that its distances to models have in common.

As in `h2`, M is A in discrete time and its Cayley transform otherwise. A plant with
values is prepared by NumPy, which has nothing to compile, and a traced one by JAX.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float

from .._numerics import EPS
from .._numerics.powers import Powers, as_table, host_powers, powers_of
from .._numerics.stein import series_factor, solve_stein
from .arrays import AnyArray, to_device
from .h2 import OFF_MEAN, as_series, natural_shift
from .resolvent import Resolvent
from .statespace import StateSpace, host_matrices


class Series(NamedTuple):
    """If the plant is not `stable`, M and G are zero."""

    shift: Float[Array, ""]  # of the Cayley transform
    step: Powers
    start: Float[Array, "states inputs"]
    C: Float[Array, "outputs states"]
    stable: Bool[Array, ""]
    energy: Float[Array, ""]  # the squared H2 norm
    # The rest have no derivative. With another start G, the norm is ‖observe · G‖.
    observe: Float[Array, "states states"]
    reach: Float[Array, " states"]  # the root of the Gramian's diagonal
    rounding: Float[Array, ""]  # how far off `energy` may be, as a share of it


def _rounding(observe: AnyArray, gramian: AnyArray, energy: AnyArray) -> AnyArray:
    """It grows with the mean k of the series, weighted by energy."""
    horizon = ((observe @ gramian) * observe).sum() / (energy + (energy == 0))
    return EPS * (1e2 + horizon)


def with_derivative(value: Array, function: Array) -> Array:
    """`value` with the derivatives of `function`, which equals it but for rounding."""
    return jax.lax.stop_gradient(value) + (function - jax.lax.stop_gradient(function))


@jax.jit
def traced_series(plant: StateSpace) -> Series:
    """The series of a dense plant without E, differentiably."""
    shift = natural_shift(plant)
    stable, step, start = as_series(plant, shift)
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
        scaled = shift * np.eye(len(step))
        joint = np.hstack([scaled + step, np.sqrt(2 * shift) * start])
        step, start = np.hsplit(np.linalg.solve(scaled - step, joint), [len(step)])
    store = np.asarray if plant.modes is None else scipy.sparse.csr_array
    powers = host_powers(store(step))
    if not (stable := bool(powers)):
        powers, start = [store(np.zeros_like(step))], 0 * start
    observe, P = C, start @ start.T
    for power in powers:
        observe = np.linalg.qr(np.vstack([observe, observe @ power]), "r")
        P = P + power @ (power @ P).T
    observe = np.pad(observe, ((0, len(P) - len(observe)), (0, 0)))
    energy = np.sum((observe @ start) ** 2)
    fixed = (
        observe,
        np.sqrt(np.abs(np.diag(P))),
        _rounding(observe, P, np.asarray(energy)),
    )
    fields = shift, as_table(powers), start, C, stable, energy, *fixed
    return jax.tree.map(to_device, Series._make(fields))
