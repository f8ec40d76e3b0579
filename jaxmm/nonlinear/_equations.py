"""The equations of a nonlinear model, and one step of them in time.

With z = (x, u) in deviations from the operating point, the model is

    (x′, y) = M (z, s),    s = σ(V z + b) − σ(b).

The first columns of M are the linear part, whose A is stable. Each unit σ is the first,
second or third power of tanh in turn. Near zero those give the quadratic and cubic
terms of which most plants are made, and further out they saturate. So s is a bounded
input to a stable linear system, and bounded inputs give bounded outputs.

A continuous model is stepped by the exponential Runge–Kutta method ETDRK4 (Cox and
Matthews, 2002). That is exact for the linear part, so the bound holds for any step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import AnyArray
from .._numerics.exponential import exponential

# The matrices of one ETDRK4 step, or None for a model in discrete time.
Scheme = Float[AnyArray, "7 states states"] | None


class Weights(NamedTuple):
    """M, V and b of the equations above."""

    M: Float[AnyArray, "states+outputs states+inputs+units"]
    V: Float[AnyArray, "units states+inputs"]
    b: Float[AnyArray, " units"]


def times(matrix: AnyArray, vector: AnyArray) -> Array:
    """The product, in a form that XLA fuses. At these sizes that beats a library."""
    return jnp.sum(matrix * vector, axis=-1)


def activation(arguments: AnyArray) -> Array:
    """σ of each unit."""
    t, kind = jnp.tanh(arguments), np.arange(arguments.shape[-1]) % 3
    return t * jnp.where(kind > 0, t, 1.0) * jnp.where(kind > 1, t, 1.0)


def regressors(
    weights: Weights, x: AnyArray, u: AnyArray, shift: AnyArray | float = 0.0
) -> Array:
    """(z, s). `shift` is added to V z, for the derivative in V."""
    z = jnp.concatenate([x, u])
    units = activation(times(weights.V, z) + weights.b + shift) - activation(weights.b)
    return jnp.concatenate([z, units])


def scheme_for(A: AnyArray, step: AnyArray | float) -> Array:
    """The matrices with which `advance` takes a step of this length."""
    order = len(A)
    # The first block row of this matrix's exponential is e^(Ah), φ₁, φ₂ and φ₃.
    chain = jnp.eye(4 * order, k=order).at[:order, :order].set(step * A)
    half = exponential(chain / 2)
    E, first, second, third = jnp.split((half @ half)[:order], 4, axis=1)
    half_E, half_first = jnp.split(half[:order], 4, axis=1)[:2]
    gains = first - 3 * second + 4 * third, 2 * second - 4 * third, 4 * third - second
    return jnp.stack([A, E, half_E, step * half_first, *(step * g for g in gains)])


def advance(
    field: Callable[[int, Array], Array], scheme: Scheme, x: Array
) -> tuple[Array, Array]:
    """The next state, and the output now. `field(stage, x)` gives (x′, y)."""
    order, now = len(x), field(0, x)
    if scheme is None:
        return now[:order], now[order:]
    A, E, half_E, half_gain, first, middle, last = scheme

    def forcing(stage: int, state: Array) -> Array:
        return field(stage, state)[:order] - times(A, state)

    start, free = now[:order] - times(A, x), times(half_E, x)
    halfway = free + times(half_gain, start)
    early = forcing(1, halfway)
    late = forcing(2, free + times(half_gain, early))
    end = forcing(3, times(half_E, halfway) + times(half_gain, 2 * late - start))
    forced = times(first, start) + times(middle, early + late) + times(last, end)
    return times(E, x) + forced, now[order:]


def response(
    weights: Weights,
    scheme: Scheme,
    x0: AnyArray,
    u: Float[AnyArray, "samples inputs"],
    substeps: int = 1,
) -> tuple[Float[Array, "samples outputs"], Float[Array, "samples states"]]:
    """The outputs and the states, for inputs that are each held for `substeps`."""

    def sample(x: Array, held: Array) -> tuple[Array, tuple[Array, Array]]:
        def field(_: int, state: Array) -> Array:
            return times(weights.M, regressors(weights, state, held))

        def substep(_: int, state: Array) -> Array:
            return advance(field, scheme, state)[0]

        after, y = advance(field, scheme, x)
        if substeps > 1:
            after = jax.lax.fori_loop(1, substeps, substep, after)
        return after, (y, x)

    return jax.lax.scan(sample, jnp.asarray(x0), jnp.asarray(u))[1]
