"""The fast route of `sweep`, for one input and one output.

With one input, S − GL is block diagonal plus rank one, so the model is a quotient of
sums of sections. Routh's table then gives its stability and its H2 norm in O(order²).
Every array has the sets on its last axis, so that each line is one vectorized loop.

The route is less robust than `scoring`. So each set is scored twice, the second time
with rounding errors added on purpose, and is handed on as doubtful if the two differ.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.generators import Pattern
from .._core.matrices import to_device
from .._core.points import Points, patterns
from .._core.status import Status
from .._numerics.stacked import accumulate, solve_stacked
from .scoring import Factored, Score

_MAX_ORDER = 40
_ROUNDING = 10 * float(np.finfo(float).eps)
_AGREEMENT = 3e-5


def total(terms: Array) -> Array:
    return terms.sum(axis=0)


class _Complex(NamedTuple):
    """Separate parts: XLA does not vectorize its own complex numbers on the CPU."""

    re: Array
    im: Array

    def at(self, *index: object) -> "_Complex":
        return _Complex(self.re[index], self.im[index])

    def times(self, other: "_Complex") -> "_Complex":
        (a, b), (c, d) = self, other
        return _Complex(a * c - b * d, a * d + b * c)

    def inverse(self) -> "_Complex":
        scale = 1 / (self.re**2 + self.im**2)
        return _Complex(self.re * scale, -self.im * scale)


class _Sections(NamedTuple):
    """Polynomials c₂ s² + c₁ s + c₀."""

    c2: Array
    c1: Array
    c0: Array

    def __call__(self, s: _Complex) -> _Complex:
        (c2, c1, c0), (x, y) = (c[None] for c in self), s
        return _Complex(c2 * (x * x - y * y) + c1 * x + c0, (2 * c2 * x + c1) * y)


def _denominators(points: _Complex, real: np.ndarray) -> _Sections:
    """(s − p)(s − p̄) for a pair, and s − p for a real point."""
    x, y = points
    ones = jnp.ones_like(x)
    return _Sections(
        jnp.where(real, 0.0, ones),
        jnp.where(real, 1.0, -2 * x),
        jnp.where(real, -x, x * x + y * y),
    )


def _numerators(points: _Complex, weights: _Complex, real: np.ndarray) -> _Sections:
    """The numerator of Re[w / (s − p)], the real part taken coefficient by
    coefficient."""
    mixed = -(weights.re * points.re + weights.im * points.im)
    return _Sections(
        jnp.zeros_like(mixed),
        jnp.where(real, 0.0, weights.re),
        jnp.where(real, weights.re, mixed),
    )


class FastScorer(eqx.Module):
    """A plant W(rate · s) = Σ Re[residue / (s − pole)], scaled to ‖W‖ = 1."""

    poles: _Complex
    residues: _Complex
    rate: Float[Array, ""]
    hermite: bool = eqx.field(static=True)

    def __call__(self, points: Points) -> Score:
        first, second = patterns(points)
        s, q = (
            _Complex(side.real.T / self.rate, side.imag.T / self.rate)
            for side in (points.direct, points.swapped)
        )
        at_s, at_q = self._transfer(s), self._transfer(q)
        matrix, sizes = self._loewner(s, q, at_s, at_q)
        matrix = jnp.stack([_rows(part, second) for part in matrix], axis=2)
        matrix = _columns(matrix, first)
        order, sets = len(matrix), s.re.shape[-1]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (order, 1))
        targets = _rows(at_q.at(slice(None), None), second)[:, 0], jnp.tile(signs, sets)
        gain, response = solve_stacked(jnp.hstack([matrix, jnp.stack(targets, 1)]))
        gain, response = _entries(gain, first), _entries(response, first)
        noise = _ROUNDING * total(sizes * (jnp.abs(gain.re) + jnp.abs(gain.im)))
        shaken = _Complex(*(g + noise * r for g, r in zip(gain, response, strict=True)))

        def both(one: _Complex, other: _Complex) -> _Complex:
            return _Complex(
                *(jnp.hstack(pair) for pair in zip(one, other, strict=True))
            )

        stretch = np.repeat([1.0, 1.0 + 2**-0.5], sets)
        squared, stable = self._score(
            both(s, s), both(gain, shaken), both(at_s, at_s), stretch, first
        )
        (squared, again), (stable, still) = (
            squared.reshape(2, -1),
            stable.reshape(2, -1),
        )
        size, shake = (total(jnp.abs(x.re) + jnp.abs(x.im)) for x in (gain, response))
        agree = jnp.abs(squared - again) + 1e-14 < _AGREEMENT * squared
        trusted = (stable == still) & (noise * shake < 1e-2 * size) & (agree | ~stable)
        status = jnp.where(stable, Status.OK, Status.UNSTABLE).astype(jnp.int8)
        return Score(jnp.where(stable, jnp.sqrt(squared), jnp.inf), status, ~trusted)

    def _transfer(self, s: _Complex, derivative: bool = False) -> _Complex:
        """W at each point, or −W′."""
        pairs = np.zeros((1, 1), bool)
        poles, residues = (x.at(slice(None), None) for x in (self.poles, self.residues))
        above, below = _numerators(poles, residues, pairs), _denominators(poles, pairs)

        def evaluate(s: _Complex) -> _Complex:
            return accumulate(
                lambda k: k[0](s).times(k[1](s).inverse()), (above, below)
            )

        if derivative:
            back = _Complex(-jnp.ones_like(s.re), jnp.zeros_like(s.im))
            return jax.jvp(evaluate, (s,), (back,))[1]
        return evaluate(s)

    def _loewner(
        self, s: _Complex, q: _Complex, at_s: _Complex, at_q: _Complex
    ) -> tuple[tuple[_Complex, _Complex], Array]:
        """The complex rows of ΥΠ for the real and the imaginary column of each direct
        point, and the size of the terms that cancel in those columns."""
        slope = self._transfer(s, derivative=True).at(None) if self.hermite else None
        s, at_s = s.at(None), at_s.at(None)
        q, at_q = q.at(slice(None), None), at_q.at(slice(None), None)
        height = sum(jnp.abs(part) for part in (*at_s, *at_q))

        def quotient(sign: float) -> tuple[_Complex, Array]:
            gap = _Complex(q.re - s.re, q.im - sign * s.im)
            rise = _Complex(at_s.re - at_q.re, sign * at_s.im - at_q.im)
            value = rise.times(gap.inverse())
            size = height / (jnp.abs(gap.re) + jnp.abs(gap.im))
            if slope is None:
                return value, size
            common = (gap.re == 0) & (gap.im == 0)
            re = jnp.where(common, slope.re, value.re)
            im = jnp.where(common, sign * slope.im, value.im)
            return _Complex(re, im), jnp.where(common, jnp.abs(re) + jnp.abs(im), size)

        (plain, size), (mirrored, other_size) = quotient(1.0), quotient(-1.0)
        real = _Complex((plain.re + mirrored.re) / 2, (plain.im + mirrored.im) / 2)
        imag = _Complex((plain.im - mirrored.im) / 2, (mirrored.re - plain.re) / 2)
        return (real, imag), total(size + other_size) / len(size)

    def _score(
        self,
        s: _Complex,
        gain: _Complex,
        at_s: _Complex,
        stretch: np.ndarray,
        pattern: Pattern,
    ) -> tuple[Array, Array]:
        """The squared error and the stability of Wr = Σ N/P / (1 + Σ D/P).

        The polynomials are formed in `stretch` · s, which changes only their rounding.
        """
        real = np.array(pattern.real)[:, None]
        weight = _Complex(gain.re, -gain.im)
        P = _denominators(s, real)
        D, N = _numerators(s, weight, real), _numerators(s, weight.times(at_s), real)
        mirrors = _Complex(-self.poles.re[:, None], -self.poles.im[:, None])

        def fractions(entry: tuple[_Sections, ...]) -> tuple[_Complex, _Complex]:
            inverse = entry[0](mirrors).inverse()
            return entry[1](mirrors).times(inverse), entry[2](mirrors).times(inverse)

        above, below = accumulate(fractions, (P, N, D))
        values = above.times(_Complex(1 + below.re, below.im).inverse())
        inner = total(self.residues.at(slice(None), None).times(values).re)
        sections = jnp.array(
            [[c2 * stretch**2, c1 * stretch, c0] for c2, c1, c0 in (P, D, N)]
        )
        energy, stable = _routh(*_expand(sections, pattern.order))
        return 1 - 2 * inner + energy * stretch, stable


def _rows(values: _Complex, pattern: Pattern) -> Array:
    """Real and imaginary parts, interleaved on the first axis as in Q."""
    return _keep(
        jnp.stack(values, axis=1).reshape(-1, *values.re.shape[1:]), pattern, 0
    )


def _columns(matrix: Array, pattern: Pattern) -> Array:
    return _keep(matrix.reshape(len(matrix), -1, matrix.shape[-1]), pattern, 1)


def _keep(array: Array, pattern: Pattern, axis: int) -> Array:
    return jnp.take(array, pattern.slots, axis) if any(pattern.real) else array


def _entries(vector: Array, pattern: Pattern) -> _Complex:
    """The inverse of `_rows`."""
    if any(pattern.real):
        padded = jnp.zeros((2 * len(pattern.real), vector.shape[1]))
        vector = padded.at[pattern.slots].set(vector)
    return _Complex(vector[::2], vector[1::2])


def _expand(
    sections: Float[Array, "3 3 entries sets"], order: int
) -> tuple[Array, Array]:
    """Wr's numerator and denominator in falling powers, from the sections P, D and
    N."""

    def multiply(polynomials: Array, section: Array) -> Array:
        c2, c1, c0 = (c[..., None, :] for c in section)
        return (
            c2 * polynomials[:, 2:]
            + c1 * polynomials[:, 1:-1]
            + c0 * polynomials[:, :-2]
        )

    def include(state: Array, entry: Array) -> tuple[Array, None]:
        """`state` is the product of the P so far, the denominator and the numerator."""
        padded = jnp.pad(state, ((0, 0), (0, 2), (0, 0)))
        padded, P, added = jax.lax.optimization_barrier(
            (padded, entry[0, :, None], entry.at[0].set(0).swapaxes(0, 1))
        )
        return multiply(padded, P) + multiply(padded[:1], added), None

    state = jnp.zeros((3, order + 1, sections.shape[-1])).at[:2, -1].set(1.0)
    state, _ = jax.lax.scan(include, state, jnp.moveaxis(sections, 2, 0))
    return state[2, 1:], state[1]


def _routh(numerator: Array, denominator: Array) -> tuple[Array, Array]:
    """The squared H2 norm of a quotient and its stability, by Åström's recursion."""
    size = (len(denominator) + 1) // 2

    def halves(polynomial: Array) -> tuple[Array, Array]:
        padded = jnp.pad(polynomial, ((0, 2 * size - len(polynomial)), (0, 0)))
        return padded[::2], padded[1::2]

    def eliminate(row: Array, pivot: Array) -> tuple[Array, Array]:
        ratio = row[0] / pivot[0]
        return ratio, jnp.pad(row[1:] - ratio * pivot[1:], ((0, 1), (0, 0)))

    def step(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        upper, lower, first, second, energy, stable = state
        alpha, upper = eliminate(upper, lower)
        beta, first = eliminate(first, lower)
        energy += beta**2 / (2 * alpha)
        return (lower, upper, second, first, energy, stable & (alpha > 0)), None

    sets = numerator.shape[-1]
    state = (
        *halves(denominator),
        *halves(numerator),
        jnp.zeros(sets),
        jnp.ones(sets, bool),
    )
    *_, energy, stable = jax.lax.scan(step, state, length=len(numerator))[0]
    return energy, stable


def fast_scorer(plant: Factored, points: Points) -> FastScorer | None:
    """The fast scorer for these sets, or None where the route does not apply."""
    system = plant.system
    simple = (
        plant.is_modal and system.dt is None and system.inputs == system.outputs == 1
    )
    if (
        not simple
        or points.order > _MAX_ORDER
        or any(p.repeats for p in patterns(points))
    ):
        return None
    poles, rate = np.asarray(plant.resolvent.T), float(plant.shift)
    residues = (
        np.asarray(plant.C)[0]
        * (np.asarray(plant.resolvent.inverse) @ np.asarray(system.B))[:, 0]
    )
    residues = (
        residues
        * np.where(np.imag(poles) > 0, 2, 1)
        / np.sqrt(rate * float(plant.energy))
    )
    poles, residues = (
        _Complex(to_device(np.real(x)), to_device(np.imag(x)))
        for x in (poles[np.imag(poles) >= 0] / rate, residues[np.imag(poles) >= 0])
    )
    hermite = np.isin(np.asarray(points.direct)[0], np.asarray(points.swapped)[0]).any()
    return FastScorer(poles, residues, plant.shift, bool(hermite))
