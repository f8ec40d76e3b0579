"""The models of many sets in barycentric form, from their Loewner matrices.

The model (S − GL, G, CΠ) is N(s) (I + D(s))⁻¹, where N = CΠ (sI − S)⁻¹ G and
D = L (sI − S)⁻¹ G are sums with one term for each direct point. G takes one solve with
ΥΠ. Sets are on the last axis, and every line is one vectorized loop over them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import select
from ..._core.generators import Pattern
from ..._numerics import EPS, sections
from ..._numerics.sections import Split
from .expansions import Kautz, Modes

# The size of the rounding errors that the Loewner matrix is taken to have.
_ROUNDING = 10 * EPS
_ALL = slice(None)


class Lanes(NamedTuple):
    """One side of many sets."""

    values: Split  # (entries, sets)
    directions: Split | None  # (channels, entries, sets); None for one channel
    pattern: Pattern
    # The points as they were given. Scaled, equal ones may be rounded differently.
    given: Split

    def lengths(self) -> Float[Array, "entries sets"]:
        """About those of the directions."""
        if self.directions is None:
            return jnp.ones_like(self.values.re)
        return sections.accumulate(Split.size, self.directions)

    def weighted(self, values: Split, *index: slice | None) -> Split:
        """The sum over the first axis of `values` times the directions, with `index`
        applied to their entries to make them broadcast."""
        if self.directions is None:
            return values.at(0)
        terms = values, self.directions.at(_ALL, *index)
        return sections.accumulate(lambda pair: pair[0].times(pair[1]), terms)


class Barycentric(NamedTuple):
    """Each of the first three has the shape (channels, entries, sets)."""

    gain: Split  # the rows of G for each direct point, as a complex number
    rounding: Split  # how far rounding may have moved them
    values: Split  # W(s) d


def _swapped(values: Split) -> Split:
    return Split(*(part.swapaxes(0, 1) for part in values))


def barycentric(plant: Modes | Kautz, direct: Lanes, swapped: Lanes) -> Barycentric:
    """The model of each set."""
    right, left = plant(direct.values), plant(swapped.values)
    at_s = direct.weighted(_swapped(right.values), None)
    at_q = swapped.weighted(left.values, None)
    floor = right.floor[None] + left.floor[:, None]
    floor *= direct.lengths()[None] * swapped.lengths()[:, None]
    matrix, sizes = _loewner(plant, direct, swapped, at_s, at_q, floor)
    matrix = jnp.stack([_rows(part, swapped.pattern) for part in matrix], axis=2)
    matrix = _keep(matrix.reshape(len(matrix), -1, sizes.shape[-1]), direct.pattern, 1)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(matrix), 1, 1))
    targets = _rows(_swapped(at_q), swapped.pattern), jnp.tile(signs, sizes.shape[-1])
    solved = _entries(sections.solve_stacked(jnp.hstack([matrix, *targets])), direct)
    gain, response = solved.at(slice(-1)), solved.at(slice(-1, None))
    noise = _ROUNDING * jnp.sum(sizes[None] * gain.size(), axis=1, keepdims=True)
    return Barycentric(gain, Split(noise * response.re, noise * response.im), at_s)


def _loewner(
    plant: Modes | Kautz,
    direct: Lanes,
    swapped: Lanes,
    at_s: Split,
    at_q: Split,
    floor: Float[Array, "entries entries sets"],
) -> tuple[tuple[Split, Split], Float[Array, "entries sets"]]:
    """The complex rows of ΥΠ for the real and the imaginary column of each direct
    point, and the size of the terms that cancel in those columns."""
    s, q = direct.values.at(None), swapped.values.at(_ALL, None)
    (x, y), (u, v) = direct.given.at(None), swapped.given.at(_ALL, None)
    common = [(x == u) & (sign * y == v) for sign in (1, -1)]

    def slope() -> Split:
        """−W′(s) d, which stands where a point is common to both sides."""
        back = Split(-jnp.ones_like(x[0]), jnp.zeros_like(x[0]))
        full = jax.jvp(plant, (direct.values,), (back,))[1].values
        return direct.weighted(_swapped(full), None)

    needed = (common[0] | common[1]).any()
    slopes = jax.lax.cond(needed, slope, lambda: at_s).at(_ALL, None)
    at_s, at_q = at_s.at(_ALL, None), at_q.at(_ALL, _ALL, None)

    def quotient(common: Array, conjugate: bool) -> tuple[Split, Array]:
        def turned(values: Split) -> Split:
            return values.conj() if conjugate else values

        first, limit = (swapped.weighted(turned(x), _ALL, None) for x in (at_s, slopes))
        second = turned(direct.weighted(turned(at_q), None))
        gap = q.minus(turned(s))
        value = first.minus(second).over(gap)
        size = (first.size() + second.size() + floor) / gap.size()
        limit_size = limit.size() * (1 + floor / (first.size() + EPS * floor + 1e-300))
        return select(common, (limit, limit_size), (value, size))

    (plain, size), (mirrored, other_size) = map(quotient, common, (False, True))
    real = Split((plain.re + mirrored.re) / 2, (plain.im + mirrored.im) / 2)
    imag = Split((plain.im - mirrored.im) / 2, (mirrored.re - plain.re) / 2)
    return (real, imag), jnp.mean(size + other_size, axis=0)


def _rows(values: Split, pattern: Pattern) -> Array:
    """Real and imaginary parts, interleaved on the first axis as in Q."""
    parts = jnp.stack(values, axis=1).reshape(-1, *values.re.shape[1:])
    return _keep(parts, pattern, 0)


def _keep(array: Array, pattern: Pattern, axis: int) -> Array:
    return jnp.take(array, pattern.slots, axis) if any(pattern.real) else array


def _entries(vectors: Float[Array, "targets order sets"], side: Lanes) -> Split:
    """The inverse of `_rows`, on the second axis."""
    if any(side.pattern.real):
        shape = len(vectors), 2 * len(side.pattern.real), vectors.shape[-1]
        vectors = jnp.zeros(shape).at[:, side.pattern.slots].set(vectors)
    return Split(vectors[:, ::2], vectors[:, 1::2])


def determinant_weights(direct: Lanes, weights: Split) -> Split:
    """The δ in det(I + D(s)) = 1 + Σ Re[δ / (s − sⱼ)], for D = Σ Re[d wᵀ / (s − sⱼ)].

    Each is the residue wᵀ adj(X) d, where X is the rest of I + D at that point. That
    is the determinant of X with d and −w as its border.
    """
    if direct.directions is None:
        return weights.at(0)
    s, d, inputs = direct.values, direct.directions, len(weights.re)

    entries, real = np.arange(len(s.re)), np.array(direct.pattern.real)

    def term(entry: tuple[Array, Split, Split, Split]) -> Split:
        index, point, d, w = entry
        residue = d.at(_ALL, None, None).times(w.at(None, _ALL, None))

        def half(point: Split, residue: Split, own: Array) -> Split:
            inverse = s.minus(point.at(None)).inverse()
            inverse = Split(*(jnp.where(own[:, None], 0.0, x / 2) for x in inverse))
            return residue.times(inverse.at(None, None))

        own = entries == index
        mirrored = half(point.conj(), residue.conj(), own & real)
        return half(point, residue, own).plus(mirrored)

    X = sections.accumulate(term, (entries, s, _swapped(d), _swapped(weights)))
    X = Split(X.re + np.eye(inputs)[:, :, None, None], X.im)

    def bordered(X: Array, d: Array, w: Array) -> Array:
        last = jnp.pad(-w, ((0, 1), (0, 0), (0, 0)))
        return jnp.vstack([jnp.hstack([X, d[:, None]]), last[None]])

    return sections.determinant(Split(*map(bordered, X, d, weights)))
