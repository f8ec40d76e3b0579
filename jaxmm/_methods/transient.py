"""Every moment of a plant from one recorded step response: `Experiment()`.

For Re s ≥ 0, W(s) = ∫ e^(−st) h(t) dt, with h the impulse response. That is the limit
of the paper's swapped estimate, so one experiment serves every set of points.

An entry of ΥΠ is c (q − A)⁻¹ (s − A)⁻¹ b = −W[q, s], as in a Loewner matrix, and each
repeat of a point adds a node. So values and derivatives of W give every moment.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._core.arrays import AnyArray, is_traced, namespace
from .._core.errors import InputError
from .._core.generators import Pattern, Side
from .._core.moments import Moments
from .._core.points import Points, patterns, side_values, sides
from .._core.poles import stability_margin
from .._core.statespace import StateSpace
from .._numerics.quadrature import divided_difference
from .._references.reference import Reference
from .._references.step_response import AbstractResponse, DiscreteResponse, StepResponse
from .bound import BoundMethod
from .exact import exact_method

# Points this close, relative to the distance over which W varies, count as one. Both
# the rounding in a difference quotient and the bias of a mean slope are then 1e-10.
_MERGE = 1e-5
# A point within this share of its size of the boundary of stability lies on it.
_ROUNDING = 1e-12


class Transient(BoundMethod):
    """The moments that a step response gives."""

    def __init__(self, response: StepResponse) -> None:
        self._response = response

    def _build_reference(self) -> Reference:
        return self._response.reference()

    def moments(self, points: Points) -> Moments:
        recorded = self._response
        return transient_moments(recorded.response, points, recorded.own_step)

    def scored_model(self, points: Points) -> StateSpace:
        # That of the record differs by the misfit, which can make it unstable.
        return exact_method(self.reference.stable).interpolate(points)


class _Chains(NamedTuple):
    """For each entry of a side, itself and those it repeats, padded to one length."""

    nodes: Complex[Array, "entries depth"]
    taylor: Complex[Array, "entries depth terms outputs inputs"]
    radii: Float[Array, "entries depth"]
    used: Int[Array, "entries depth"]
    direction: Complex[Array, "entries channels"]


def transient_moments(
    response: AbstractResponse, points: Points, dt: float | None
) -> Moments:
    """The moments at one set of points; NaN if a traced point is out of reach."""
    sides(points, *response.feedthrough.shape[::-1])
    terms = sum(len(_ancestry(pattern)[0][0]) for pattern in patterns(points))
    if not is_traced(points):
        _check_reach(response, np.append(points.direct, points.swapped), dt)
    series = _traced_series if is_traced(response, points) else _series
    return _assemble(*series(response, points, terms), response.feedthrough, points, dt)


def _check_reach(
    response: AbstractResponse, values: np.ndarray, dt: float | None
) -> None:
    inside = stability_margin(values, dt is not None) > _ROUNDING * abs(values)
    if inside.any():
        where = "left of the imaginary axis" if dt is None else "inside the unit circle"
        raise InputError(
            f"The point {complex(values[inside][0]):.6g} lies {where}, where a "
            "recorded response does not give the transfer function. Use its mirror "
            "image, or exact moments."
        )


def _series(
    response: AbstractResponse, points: Points, terms: int
) -> tuple[AnyArray, AnyArray]:
    """The Taylor coefficients at each point, and the radius within which it merges."""
    xp = namespace(response, points)
    values = xp.append(*side_values(points))
    margin = -stability_margin(values, isinstance(response, DiscreteResponse))
    rounding = _ROUNDING * abs(values)
    poison = xp.where(margin < -rounding, np.nan, 1.0)[:, None, None, None]
    radii = _MERGE * (margin + 1 / response.horizon()) + rounding
    return response.taylor(values, terms) * poison, radii


_traced_series = jax.jit(_series, static_argnums=2)


def _ancestry(pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """The indices in each entry's chain, root first, and which are not padding."""
    chains: list[list[int]] = []
    for index, parent in enumerate(pattern.parents):
        chains.append([*(chains[parent] if parent >= 0 else []), index])
    lengths = np.array([len(chain) for chain in chains])
    padded = [chain + chain[:1] * (lengths.max() - len(chain)) for chain in chains]
    return np.array(padded), (np.arange(lengths.max()) < lengths[:, None]).astype(int)


def _chains(side: Side, taylor: Array, radii: Array) -> _Chains:
    index, used = _ancestry(side.pattern)
    roots = side.directions[index[:, 0]]
    nodes = side.values[index], taylor[index], radii[index]
    return _Chains(*nodes, jnp.asarray(used), roots)


def _resolvents(nodes: Array, taylor: Array, radii: Array, used: Array) -> Array:
    """c (z₀ − A)⁻¹ ⋯ (zₖ − A)⁻¹ b, which is (−1)ᵏ W[z₀, …, zₖ]."""
    sign = jnp.where(used.sum() % 2 == 1, 1, -1)
    return sign * divided_difference(nodes, taylor, radii, used)


def _one_sided(chain: _Chains) -> Complex[Array, " outputs"]:
    along = chain.taylor @ chain.direction
    each_output = jax.vmap(_resolvents, (None, 2, None, None))
    return each_output(chain.nodes, along, chain.radii, chain.used)


def _two_sided(left: _Chains, right: _Chains) -> Complex[Array, ""]:
    nodes, taylor, radii, used = (jnp.append(left[k], right[k], 0) for k in range(4))
    return _resolvents(nodes, taylor @ right.direction @ left.direction, radii, used)


@jax.jit(static_argnums=4)
def _assemble(
    taylor: Array, radii: Array, feedthrough: Array, points: Points, dt: float | None
) -> Moments:
    outputs, inputs = feedthrough.shape
    direct, swapped = sides(points, inputs, outputs)
    split = len(direct.values)
    right = _chains(direct, taylor[:split], radii[:split])
    left = _chains(swapped, taylor[split:], radii[split:])
    columns, rows = direct.pattern.real_columns, swapped.pattern.real_columns

    # With a row of Υ and its conjugate, the real and imaginary parts can be told apart.
    both = jax.tree.map(lambda part: jnp.concatenate([part, part.conj()]), left)
    products = jax.vmap(jax.vmap(_two_sided, (None, 0)), (0, None))(both, right)
    plain, conjugate = jnp.split(products, 2)
    mixed = columns((plain + conjugate) / 2) + 1j * columns((plain - conjugate) / 2j)

    transposed = left._replace(taylor=jnp.swapaxes(left.taylor, -1, -2))
    first, second = (jax.vmap(_one_sided)(side).T for side in (right, transposed))
    moments = columns(first), rows(second).T, rows(mixed.T).T
    return Moments(*moments, *points.generators(inputs, outputs), feedthrough, dt)
