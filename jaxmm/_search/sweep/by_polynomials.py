"""The fast route of `sweep`, for one input and one output.

The Loewner matrix and one solve give G. With one input, S − GL is block diagonal plus
rank one, so the model is in barycentric form: a quotient of sums of sections. Routh's
table then gives its stability and its H2 norm in O(order²). Sets are on the last axis.

Polynomials lose digits. So each set is scored twice, the second time with rounding
errors added on purpose, and is handed on as uncertain if the two differ.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import to_device
from ..._core.generators import Pattern
from ..._core.points import Points, has_repeats, patterns
from ..._core.status import Status
from ..._numerics import EPS, sections
from ..._numerics.sections import (
    Sections,
    Split,
    denominators,
    numerators,
)
from .by_projection import Factored, Score

# Polynomials lose digits with their degree, and a set that is handed on costs twice.
_MAX_ORDER = 40
# The size of the rounding errors added on purpose, and how closely the two squared
# errors must agree. Looser limits would hand on fewer sets, and risk the promised 0.1%.
_ROUNDING, _AGREEMENT = 10 * EPS, 3e-5
_total = functools.partial(jnp.sum, axis=0)


class PolynomialScorer(eqx.Module):
    """A plant W(rate · s) = Σ Re[residue / (s − pole)], scaled to ‖W‖ = 1.

    If `hermite`, W′ is computed too, for points common to both sides.
    """

    poles: Split
    residues: Split
    rate: Float[Array, ""]
    hermite: bool = eqx.field(static=True)

    def __call__(self, points: Points) -> Score:
        first, second = patterns(points)
        s, q = (
            Split(side.real.T / self.rate, side.imag.T / self.rate)
            for side in (points.direct, points.swapped)
        )
        at_s, at_q = self._transfer(s), self._transfer(q)
        matrix, sizes = self._loewner(s, q, at_s, at_q)
        matrix = jnp.stack([_rows(part, second) for part in matrix], axis=2)
        matrix = _columns(matrix, first)
        order, sets = len(matrix), s.re.shape[-1]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (order, 1))
        targets = _rows(at_q.at(slice(None), None), second)[:, 0], jnp.tile(signs, sets)
        solved = sections.solve_stacked(jnp.hstack([matrix, jnp.stack(targets, 1)]))
        gain, response = (_entries(vector, first) for vector in solved)
        noise = _ROUNDING * _total(sizes * (jnp.abs(gain.re) + jnp.abs(gain.im)))

        def score(trial: Array) -> tuple[Array, Array]:
            parts = zip(gain, response, strict=True)
            perturbed = Split(*(g + trial * noise * r for g, r in parts))
            return self._score(s, perturbed, at_s, 1 + trial * 2**-0.5, first)

        (squared, again), (stable, still) = jax.lax.map(score, np.array([0.0, 1.0]))
        size, change = (_total(abs(x.re) + abs(x.im)) for x in (gain, response))
        agree = jnp.abs(squared - again) + 1e-14 < _AGREEMENT * squared
        small = noise * change < 1e-2 * size
        trusted = (stable == still) & small & (agree | ~stable)
        status = jnp.where(stable, Status.OK, Status.UNSTABLE).astype(jnp.int8)
        return Score(jnp.where(stable, jnp.sqrt(squared), jnp.inf), status, ~trusted)

    def _transfer(self, s: Split, derivative: bool = False) -> Split:
        """W at each point, or −W′."""
        pairs = np.zeros((1, 1), bool)
        poles, residues = (x.at(slice(None), None) for x in (self.poles, self.residues))
        above, below = numerators(poles, residues, pairs), denominators(poles, pairs)

        def evaluate(s: Split) -> Split:
            return sections.accumulate(lambda k: k[0](s).over(k[1](s)), (above, below))

        if derivative:
            back = Split(-jnp.ones_like(s.re), jnp.zeros_like(s.im))
            return jax.jvp(evaluate, (s,), (back,))[1]
        return evaluate(s)

    def _loewner(
        self, s: Split, q: Split, at_s: Split, at_q: Split
    ) -> tuple[tuple[Split, Split], Array]:
        """The complex rows of ΥΠ for the real and the imaginary column of each direct
        point, and the size of the terms that cancel in those columns."""
        slope = self._transfer(s, derivative=True).at(None) if self.hermite else None
        s, at_s = s.at(None), at_s.at(None)
        q, at_q = q.at(slice(None), None), at_q.at(slice(None), None)
        height = sum(jnp.abs(part) for part in (*at_s, *at_q))

        def quotient(sign: float) -> tuple[Split, Array]:
            gap = Split(q.re - s.re, q.im - sign * s.im)
            rise = Split(at_s.re - at_q.re, sign * at_s.im - at_q.im)
            value = rise.over(gap)
            size = height / (jnp.abs(gap.re) + jnp.abs(gap.im))
            if slope is None:
                return value, size
            common = (gap.re == 0) & (gap.im == 0)
            re = jnp.where(common, slope.re, value.re)
            im = jnp.where(common, sign * slope.im, value.im)
            return Split(re, im), jnp.where(common, jnp.abs(re) + jnp.abs(im), size)

        (plain, size), (mirrored, other_size) = quotient(1.0), quotient(-1.0)
        real = Split((plain.re + mirrored.re) / 2, (plain.im + mirrored.im) / 2)
        imag = Split((plain.im - mirrored.im) / 2, (mirrored.re - plain.re) / 2)
        return (real, imag), _total(size + other_size) / len(size)

    def _score(
        self, s: Split, gain: Split, at_s: Split, stretch: Array, pattern: Pattern
    ) -> tuple[Array, Array]:
        """The squared error and the stability of Wr = Σ N/P / (1 + Σ D/P).

        The polynomials are formed in `stretch` · s, which changes only their rounding.
        """
        real = np.array(pattern.real)[:, None]
        weight = Split(gain.re, -gain.im)
        P = denominators(s, real)
        D, N = numerators(s, weight, real), numerators(s, weight.times(at_s), real)
        mirrors = Split(-self.poles.re[:, None], -self.poles.im[:, None])

        def fractions(entry: tuple[Sections, ...]) -> tuple[Split, Split]:
            inverse = entry[0](mirrors).inverse()
            return entry[1](mirrors).times(inverse), entry[2](mirrors).times(inverse)

        above, below = sections.accumulate(fractions, (P, N, D))
        values = above.over(Split(1 + below.re, below.im))
        inner = _total(self.residues.at(slice(None), None).times(values).re)
        parts = jnp.array(
            [[c2 * stretch**2, c1 * stretch, c0] for c2, c1, c0 in (P, D, N)]
        )
        energy, stable = sections.routh(*sections.expand(parts, pattern.order))
        return 1 - 2 * inner + energy * stretch, stable


def _rows(values: Split, pattern: Pattern) -> Array:
    """Real and imaginary parts, interleaved on the first axis as in Q."""
    parts = jnp.stack(values, axis=1).reshape(-1, *values.re.shape[1:])
    return _keep(parts, pattern, 0)


def _columns(matrix: Array, pattern: Pattern) -> Array:
    return _keep(matrix.reshape(len(matrix), -1, matrix.shape[-1]), pattern, 1)


def _keep(array: Array, pattern: Pattern, axis: int) -> Array:
    return jnp.take(array, pattern.slots, axis) if any(pattern.real) else array


def _entries(vector: Array, pattern: Pattern) -> Split:
    """The inverse of `_rows`."""
    if any(pattern.real):
        padded = jnp.zeros((2 * len(pattern.real), vector.shape[1]))
        vector = padded.at[pattern.slots].set(vector)
    return Split(vector[::2], vector[1::2])


def polynomial_scorer(plant: Factored, points: Points) -> PolynomialScorer | None:
    """The fast scorer for these sets, or None where the route does not apply."""
    system, resolvent = plant.system, plant.resolvent
    if not plant.is_modal or system.dt is not None or system.D.size > 1:
        return None
    if points.order > _MAX_ORDER or has_repeats(points):
        return None
    rate, poles = float(plant.shift), np.asarray(resolvent.T)
    gains = np.asarray(resolvent.frames[0].gain)
    residues = np.ravel(plant.C) * gains.ravel() / np.sqrt(rate * float(plant.energy))
    residues *= np.where(np.imag(poles) > 0, 2, 1)

    def upper_half(values: np.ndarray) -> Split:
        values = values[np.imag(poles) >= 0]
        return Split(to_device(np.real(values)), to_device(np.imag(values)))

    # Judged by the first set: in another, a common point only makes that set uncertain.
    hermite = np.isin(np.asarray(points.direct)[0], np.asarray(points.swapped)[0]).any()
    return PolynomialScorer(
        upper_half(poles / rate), upper_half(residues), plant.shift, bool(hermite)
    )
