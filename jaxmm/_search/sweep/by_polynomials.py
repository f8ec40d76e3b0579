"""The fast route of `sweep`: many models in barycentric form, from Loewner matrices.

The model (S − GL, G, CΠ) is N(s) (I + D(s))⁻¹, where N = CΠ (sI − S)⁻¹ G and
D = L (sI − S)⁻¹ G are sums with one term for each direct point. G takes one solve with
ΥΠ. Sets are on the last axis, and every line is one vectorized loop over them.

The barycentric form of a model gives its characteristic polynomial, and Routh's table
then its stability in O(order²). That settles most random sets, which are unstable. With
one input and one output the table gives the model's H2 norm too, and so its error if
the plant is in modal form.

Polynomials lose digits. So each set is scored twice, the second time with rounding
errors added on purpose, and is handed on as uncertain if the two differ.
"""

import functools
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import select, to_device
from ..._core.cache import kept
from ..._core.factored import Factored
from ..._core.generators import Pattern, Side
from ..._core.points import Points, is_plain, sides
from ..._core.status import Status
from ..._numerics import EPS, sections
from ..._numerics.sections import Sections, Split, denominators, numerators
from .by_projection import Score
from .expansions import Kautz, PartialFractions, expand

# The size of the rounding errors that the Loewner matrix is taken to have.
_ROUNDING = 10 * EPS
_ALL = slice(None)

# Polynomials lose digits with their degree, and a set that is handed on costs twice.
_MAX_ORDER = 40
# The time grows with the square of the inputs, and past these projection is faster.
_MAX_INPUTS, _MAX_CHANNELS = 8, 64
# How closely the two squared errors must agree, and the two entries of Routh's table
# that show a model to be unstable. Looser limits would hand on fewer sets, and risk the
# promised 0.1%.
_AGREEMENT, _SAME_ENTRY = 3e-5, 0.05

_total = functools.partial(jnp.sum, axis=0)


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
        return _total(self.directions.size())

    def weighted(self, values: Split, *index: slice | None) -> Split:
        """The sum over the first axis of `values` times the directions, with `index`
        applied to their entries to make them broadcast."""
        if self.directions is None:
            return values.at(0)
        # There are few channels, and XLA vectorizes a sum that is written out.
        terms = values.times(self.directions.at(_ALL, *index))
        return functools.reduce(Split.plus, map(terms.at, range(len(terms.re))))


class Barycentric(NamedTuple):
    """Each of the first three has the shape (channels, entries, sets)."""

    gain: Split  # the rows of G for each direct point, as a complex number
    rounding: Split  # how far rounding may have moved them
    values: Split  # W(s) d


def _swapped(values: Split) -> Split:
    return Split(*(part.swapaxes(0, 1) for part in values))


def barycentric(
    plant: PartialFractions | Kautz, direct: Lanes, swapped: Lanes
) -> Barycentric:
    """The model of each set."""
    both = plant(
        Split(*map(jnp.vstack, zip(direct.values, swapped.values, strict=True)))
    )
    count = len(direct.values.re)
    right = jax.tree.map(lambda x: x[..., :count, :], both)
    left = jax.tree.map(lambda x: x[..., count:, :], both)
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
    plant: PartialFractions | Kautz,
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
    # The mean is a product, since XLA does not vectorize what it fuses with a sum.
    shares = np.full(len(size), 1 / len(size))
    return (real, imag), jnp.tensordot(shares, size + other_size, 1)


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


def _with_conjugates(values: Split) -> Split:
    """The entries, and then their conjugates."""
    pairs = zip(values, values.conj(), strict=True)
    return Split(*(jnp.concatenate(pair, axis=-2) for pair in pairs))


def determinant_weights(direct: Lanes, weights: Split) -> Split:
    """The δ in det(I + D(s)) = 1 + Σ Re[δ / (s − sⱼ)], for D = Σ Re[d wᵀ / (s − sⱼ)].

    Each is the residue wᵀ adj(X) d, where X is the rest of I + D at that point. That
    is the determinant of X with d and −w as its border.
    """
    if direct.directions is None:
        return weights.at(0)
    s, d, inputs = direct.values, direct.directions, len(weights.re)

    own, real = np.eye(len(s.re), dtype=bool), np.array(direct.pattern.real)
    # A term for each point and for its conjugate, but for a point's own.
    skipped = np.vstack([own, own & real])[..., None]
    inverse = s.at(None).minus(_with_conjugates(s).at(_ALL, None)).inverse()
    inverse = Split(*(jnp.where(skipped, 0.0, x / 2) for x in inverse))
    residues = _with_conjugates(d.at(_ALL, None).times(weights.at(None)))
    X = residues.times(inverse, functools.partial(jnp.einsum, "abjk,jek->abek"))
    X = Split(X.re + np.eye(inputs)[:, :, None, None], X.im)

    def bordered(X: Array, d: Array, w: Array) -> Array:
        last = jnp.pad(-w, ((0, 1), (0, 0), (0, 0)))
        return jnp.vstack([jnp.hstack([X, d[:, None]]), last[None]])

    return sections.determinant(Split(*map(bordered, X, d, weights)))


class PolynomialScorer(eqx.Module):
    """A plant in continuous time, as W(rate · s) and scaled to ‖W‖ = 1.

    If `discrete`, that is the bilinear transform of the plant, and points follow it.
    Without `with_error` it settles only the sets that are unstable.
    """

    plant: PartialFractions | Kautz
    rate: Float[Array, ""]
    rounding: Float[Array, ""]  # of ‖W‖², which both passes share
    channels: tuple[int, ...] = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)
    with_error: bool = eqx.field(static=True)

    def __call__(self, points: Points) -> Score:
        outputs, inputs = self.channels
        both = jax.vmap(lambda one: sides(one, inputs, outputs))(points)
        direct, swapped = map(self._lanes, both)
        gain, rounding, values = barycentric(self.plant, direct, swapped)

        def score(trial: Array) -> tuple[Array, Array]:
            moved = gain.plus(Split(trial * rounding.re, trial * rounding.im))
            weight = determinant_weights(direct, moved.conj())
            value = values.at(0) if self.with_error else None
            return self._score(direct, weight, value, 1 + trial * 2**-0.5)

        (squared, again), (entry, other) = jax.vmap(score)(jnp.array([0.0, 1.0]))
        stable = entry > 0
        agree = jnp.abs(squared - again) + self.rounding < _AGREEMENT * squared
        same = jnp.abs(entry - other) < _SAME_ENTRY * jnp.abs(entry)
        small = _total(rounding.size().sum(0)) < 1e-2 * _total(gain.size().sum(0))
        trusted = same & small & (agree | ~stable)
        status = jnp.where(stable, Status.OK, Status.UNSTABLE).astype(jnp.int8)
        return Score(jnp.where(stable, jnp.sqrt(squared), jnp.inf), status, ~trusted)

    def _lanes(self, side: Side) -> Lanes:
        s = given = Split(side.values.real.T, side.values.imag.T)
        if self.discrete:
            s = Split(s.re - 1, s.im).over(Split(s.re + 1, s.im))
        lines = Split(side.directions.real.T, side.directions.imag.T)
        s = Split(s.re / self.rate, s.im / self.rate)
        return Lanes(s, lines if len(lines.re) > 1 else None, side.pattern, given)

    def _score(
        self, direct: Lanes, weight: Split, value: Split | None, stretch: Array
    ) -> tuple[Array, Array]:
        """The squared error of Wr = Σ N/P / (1 + Σ D/P), or NaN without its `value` at
        the points, and the first entry of Routh's table that is not positive, or 1.

        The polynomials are formed in `stretch` · s, which changes only their rounding.
        """
        s, real = direct.values, np.array(direct.pattern.real)[:, None]
        P, D = denominators(s, real), numerators(s, weight, real)
        N = None if value is None else numerators(s, weight.times(value), real)
        given = filter(None, (P, D, N))
        parts = [[c2 * stretch**2, c1 * stretch, c0] for c2, c1, c0 in given]
        polynomials = sections.expand(jnp.array(parts), direct.pattern.order)
        energy, entry = sections.routh(*polynomials)
        entry = jnp.where(entry > 0, 1.0, entry / stretch)
        if N is None:
            return jnp.full_like(entry, jnp.nan), entry
        return 1 - 2 * self._inner(P, N, D) + energy * stretch, entry

    def _inner(self, P: Sections, N: Sections, D: Sections) -> Array:
        """⟨W, Wr⟩, from Wr at the mirror images of the plant's poles."""
        poles, residues = cast(PartialFractions, self.plant)
        mirrors = Split(-poles.re, -poles.im).at(None, None)
        # The sums over the entries are a product of matrices for each set.
        basis = Sections(*(c.T[..., None] for c in P))(mirrors).inverse()
        weights = jnp.stack([N.c1.T, D.c1.T, N.c0.T, D.c0.T], axis=1)
        sums = Split(weights @ basis.re, weights @ basis.im)
        sums = mirrors.times(sums.at(_ALL, slice(2))).plus(sums.at(_ALL, slice(2, 4)))
        above, below = sums.at(_ALL, 0), sums.at(_ALL, 1)
        values = above.over(Split(1 + below.re, below.im))
        return values.re @ residues.re[:, 0, 0] - values.im @ residues.im[:, 0, 0]


def polynomial_scorer(
    plant: Factored, points: Points, in_h2: bool = True
) -> PolynomialScorer | None:
    """The fast scorer for these sets, or None where the route does not apply."""
    system, resolvent = plant.system, plant.resolvent
    if resolvent.modes is None and not resolvent.frames:  # the plant is traced
        return None
    if points.order > _MAX_ORDER or not is_plain(points):
        return None
    if system.inputs > _MAX_INPUTS or system.D.size > _MAX_CHANNELS:
        return None
    if (found := kept(resolvent, "expansion", lambda: expand(plant))) is None:
        return None
    expansion, rate = found
    return PolynomialScorer(
        plant=expansion,
        rate=to_device(rate),
        rounding=plant.series.rounding,
        channels=system.D.shape,
        discrete=system.dt is not None,
        with_error=in_h2 and system.D.size == 1 and resolvent.modes is not None,
    )
