"""Rational functions in bulk, as sums of sections of first and second order,
and the small solves that go with them.

Every array has the batch on its last axis, so that each line is one vectorized loop.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .linalg import eliminate


class Split(NamedTuple):
    """A complex array in two parts: XLA does not vectorize its own on the CPU."""

    re: Array
    im: Array

    def at(self, *index: object) -> "Split":
        return Split(self.re[index], self.im[index])

    def conj(self) -> "Split":
        return Split(self.re, -self.im)

    def size(self) -> Array:
        """The modulus, to within a factor of √2."""
        return jnp.abs(self.re) + jnp.abs(self.im)

    def plus(self, other: "Split") -> "Split":
        return Split(self.re + other.re, self.im + other.im)

    def minus(self, other: "Split") -> "Split":
        return Split(self.re - other.re, self.im - other.im)

    def times(self, other: "Split", product: Callable = operator.mul) -> "Split":
        """Elementwise, or by another real `product`."""
        (a, b), (c, d) = self, other
        return Split(product(a, c) - product(b, d), product(a, d) + product(b, c))

    def inverse(self) -> "Split":
        scale = 1 / (self.re**2 + self.im**2)
        return Split(self.re * scale, -self.im * scale)

    def over(self, other: "Split") -> "Split":
        return self.times(other.inverse())


class Sections(NamedTuple):
    """Polynomials c₂ s² + c₁ s + c₀."""

    c2: Array
    c1: Array
    c0: Array

    def __call__(self, s: Split) -> Split:
        x, y = s
        c2, c1, c0 = (jnp.expand_dims(c, range(x.ndim - c.ndim)) for c in self)
        return Split(c2 * (x * x - y * y) + c1 * x + c0, (2 * c2 * x + c1) * y)


def denominators(points: Split, real: np.ndarray) -> Sections:
    """(s − p)(s − p̄) for a pair, and s − p for a real point."""
    x, y = points
    ones = jnp.ones_like(x)
    return Sections(
        jnp.where(real, 0.0, ones),
        jnp.where(real, 1.0, -2 * x),
        jnp.where(real, -x, x * x + y * y),
    )


def numerators(points: Split, weights: Split, real: np.ndarray) -> Sections:
    """The numerator of w / (s − p) averaged with its conjugate section."""
    mixed = -(weights.re * points.re + weights.im * points.im)
    return Sections(
        jnp.zeros_like(mixed),
        jnp.where(real, 0.0, weights.re),
        jnp.where(real, weights.re, mixed),
    )


def expand(sections: Float[Array, "parts 3 entries sets"], order: int) -> list[Array]:
    """The denominator of Σ N/P / (1 + Σ D/P), then its numerator, in falling powers.

    `sections` holds P, D and, if the numerator is wanted, N: three coefficients each.
    """

    def multiply(padded: Array, section: Array) -> Array:
        c2, c1, c0 = section
        return c2 * padded[2:] + c1 * padded[1:-1] + c0 * padded[:-2]

    # The state holds the product of the P, and each sum times that product.
    def step(state: list[Array], entry: Array) -> tuple[list[Array], None]:
        # The barrier keeps padding and arithmetic in loops of their own, which XLA then
        # vectorizes.
        padded = [jnp.pad(polynomial, ((0, 2), (0, 0))) for polynomial in state]
        (product, *sums), (P, *terms) = jax.lax.optimization_barrier((padded, entry))
        sums = [
            multiply(total, P) + multiply(product, term)
            for total, term in zip(sums, terms, strict=True)
        ]
        return [multiply(product, P), *sums], None

    one = jnp.zeros((order + 1, sections.shape[-1])).at[-1].set(1.0)
    state = [one, one, 0 * one][: len(sections)]
    state = jax.lax.scan(step, state, jnp.moveaxis(sections, 2, 0))[0]
    return [state[1], *(numerator[1:] for numerator in state[2:])]


def routh(denominator: Array, numerator: Array | None = None) -> tuple[Array, Array]:
    """The squared H2 norm of a quotient, by Åström's recursion, and the first quotient
    of Routh's table that is not positive. That is 1 for a stable denominator."""
    size = (len(denominator) + 1) // 2

    def halves(polynomial: Array) -> tuple[Array, Array]:
        padded = jnp.pad(polynomial, ((0, 2 * size - len(polynomial)), (0, 0)))
        return padded[::2], padded[1::2]

    def eliminate(row: Array, pivot: Array) -> tuple[Array, Array]:
        ratio = row[0] / pivot[0]
        return ratio, jnp.pad(row[1:] - ratio * pivot[1:], ((0, 1), (0, 0)))

    def step(state: PyTree, _: None) -> tuple[PyTree, None]:
        (upper, lower), above, energy, entry = state
        alpha, upper = eliminate(upper, lower)
        if above is not None:
            beta, first = eliminate(above[0], lower)
            above, energy = (above[1], first), energy + beta**2 / (2 * alpha)
        entry = jnp.where((entry > 0) & ~(alpha > 0), alpha, entry)
        return ((lower, upper), above, energy, entry), None

    sets = denominator.shape[-1]
    above = None if numerator is None else halves(numerator)
    state = halves(denominator), above, jnp.zeros(sets), jnp.ones(sets)
    return jax.lax.scan(step, state, length=len(denominator) - 1)[0][2:]


def determinant(matrix: Split) -> Split:
    """Of small matrices on the first two axes, by elimination with no pivoting."""
    product = matrix.at(0, 0)
    while len(matrix.re) > 1:
        rest = slice(1, None)
        row = matrix.at(slice(1), rest).over(matrix.at(slice(1), slice(1)))
        change = matrix.at(rest, slice(1)).times(row)
        matrix = matrix.at(rest, rest).minus(change)
        product = product.times(matrix.at(0, 0))
    return product


def solve_stacked(
    augmented: Float[Array, "n columns batch"],
) -> Float[Array, "targets n batch"]:
    """Solve the systems [matrix | targets], by LU with partial pivoting."""
    size = len(augmented)
    columns = jnp.transpose(jax.vmap(eliminate, in_axes=2)(augmented), (2, 1, 0))

    def substitute(known: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        k, column = step
        value = known[:, k] / column[k]
        return known - column[None] * value[:, None], value

    steps = jnp.arange(size), columns[:size]
    solved = jax.lax.scan(substitute, columns[size:], steps, reverse=True)[1]
    return solved.swapaxes(0, 1)
