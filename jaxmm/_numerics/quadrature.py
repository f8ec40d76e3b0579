"""Integrals of e^(−zx) f(x), and divided differences, for sampled functions.

The quadrature is Filon's: f is replaced by a polynomial, which is integrated against
the exponential exactly. A plain Gauss rule would need nodes in proportion to |z|.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from numpy.polynomial import legendre

# Up to this |z| a Gauss rule of this many nodes integrates e^(−zx) times a polynomial
# to rounding. Beyond it, the terms of an integration by parts fall from the first.
_GAUSS_REACH, _GAUSS_NODES = 160.0, 96


@functools.cache
def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def legendre_values(x: np.ndarray, terms: int) -> Float[np.ndarray, "*x terms"]:
    """The first Legendre polynomials of the interval [0, 1], at x."""
    return legendre.legvander(2 * x - 1, terms - 1)


@functools.cache
def slope_projection(
    intervals: int, panels: int, terms: int, stencil: int
) -> Float[np.ndarray, "panels terms intervals"]:
    """From a function's increments over unit intervals to its slope's Legendre series.

    On each interval the function is interpolated at the `stencil` nearest samples, and
    the slope of that is projected on each panel. Unlike one polynomial through all of a
    panel's samples, this neither rings nor amplifies noise.
    """
    width = intervals // panels
    nodes, weights = gauss_rule((terms + stencil) // 2)
    span = stencil - 1
    fit = np.linalg.inv(legendre_values(np.arange(stencil) / span, stencil))
    slopes = legendre.legder(fit @ np.tri(stencil, span, -1), scl=2 / span)
    projection = np.zeros((panels, terms, intervals))
    for k in range(intervals):
        first = min(max(k - span // 2, 0), intervals - span)
        values = legendre_values((k - first + nodes) / span, span) @ slopes
        tests = legendre_values((k % width + nodes) / width, terms).T * weights
        projection[k // width, :, first : first + span] += tests @ values
    return projection * ((2 * np.arange(terms) + 1) / width)[:, None]


@functools.cache
def _weight_tables(count: int) -> tuple[np.ndarray, ...]:
    """Each Lagrange polynomial at the fine rule, and its derivatives at 0 and at 1."""
    nodes, weights = gauss_rule(count)
    degrees = np.arange(count)
    series = (2 * degrees + 1)[:, None] * legendre_values(nodes, count).T * weights
    fine, fine_weights = gauss_rule(_GAUSS_NODES + count)
    at_one = np.array(
        [[float(math.perm(n + k, k) * math.comb(n, k)) for n in range(count)]
         for k in range(count)]
    )  # fmt: skip
    at_zero = at_one * (-1.0) ** (degrees[:, None] + degrees)
    inside = fine_weights[:, None] * legendre_values(fine, count)
    return fine, inside @ series, at_zero @ series, at_one @ series


def exponential_weights(z: Array | np.ndarray, count: int) -> Array | np.ndarray:
    """w with Σ wⱼ f(xⱼ) = ∫₀¹ e^(−zx) f(x) dx, at the nodes of `gauss_rule(count)`.

    The rule is exact for polynomials of degree below `count` and any z with Re z ≥ 0,
    however fast the exponential turns."""
    fine, inside, at_zero, at_one = _weight_tables(count)
    z, xp = z[..., None], np if isinstance(z, np.ndarray) else jnp
    near = abs(z) <= _GAUSS_REACH
    small, large = xp.where(near, z, 0), xp.where(near, _GAUSS_REACH, z)
    powers = xp.exp(-xp.log(large) * np.arange(1.0, count + 1))
    by_parts = powers @ at_zero - xp.exp(-large) * (powers @ at_one)
    return xp.where(near, xp.exp(-small * fine) @ inside, by_parts)


def divided_difference(
    nodes: Complex[Array, " nodes"],
    taylor: Complex[Array, "nodes terms"],
    radii: Float[Array, " nodes"],
    used: Int[Array, " nodes"],
) -> Complex[Array, ""]:
    """f[z₀, …, zₖ] over the nodes at which `used` is 1, by Newton's table.

    `taylor` holds f⁽ᵏ⁾/k! at each node. Nodes within `radii` of each other count as
    one; the mean of their coefficients is then right to second order in the distance,
    so that derivatives in the nodes are right too.
    """
    size = len(nodes)
    same = (jnp.abs(nodes[:, None] - nodes) <= radii[:, None]) & (used > 0)
    cluster = jnp.where(used > 0, jnp.argmax(same, axis=1), size)
    order = jnp.argsort(cluster)
    nodes, taylor, cluster = nodes[order], taylor[order], cluster[order]
    table = taylor[:, 0]
    firsts = [table[0]]
    for k in range(1, size):
        gaps = nodes[k:] - nodes[:-k]
        merged = (cluster[k:] == cluster[:-k]) | (gaps == 0)
        window = np.arange(size - k)[:, None] + np.arange(k + 1)
        quotients = jnp.diff(table) / jnp.where(merged, 1, gaps)
        table = jnp.where(merged, taylor[window, k].mean(axis=1), quotients)
        firsts.append(table[0])
    return jnp.stack(firsts)[used.sum() - 1]
