"""Frequencies that resolve a rational function, chosen from its poles alone.

The all-pass with those poles has a phase φ(ω) that rises by π across each resonance.
At nodes spaced evenly in φ, the midpoint rule integrates the squared magnitude exactly
(Szegő's rational quadrature), with one node for a resonance however sharp. And no peak
hides between them: by Bernstein's inequality, with k nodes for each π of phase the
largest value is at least cos(π/2k) of the supremum.

A band from a to b is first mapped on the whole axis, by t² = (ω² − a²)/(1 − ω²/b²),
which keeps the function rational. The code serves NumPy and JAX alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._core.arrays import AnyArray, is_traced, namespace, repeat_while
from .._core.axis import Band

# Phase, in units of π, that is spread evenly over the logarithm of t. It takes care of
# the factor dω/dt, which is not rational, to about 1e-7.
_BACKGROUND = 40
# Nodes for each π of phase on a grid for peaks, which then misses at most 8%.
_PEAK_DENSITY = 4
# The local maxima that are refined, and the rounds of that. A round takes six values,
# and makes the miss twelve times smaller.
_REFINED, _ROUNDS = 8, 4

# From frequencies to the gains of some curves there, of shape (frequencies, curves).
Gains = Callable[[AnyArray], AnyArray]


class Poles(NamedTuple):
    """Poles with their conjugates, and how many times each is to count."""

    values: AnyArray
    counts: np.ndarray

    def plus(self, values: AnyArray, count: int = 1) -> "Poles":
        both = namespace(self.values, values).concatenate([self.values, values])
        return Poles(both, np.append(self.counts, np.full(len(values), count)))


NO_POLES = Poles(np.zeros(0, complex), np.zeros(0, int))


class _Phase(NamedTuple):
    """φ(t): that of the poles, and the background between `start` and `stop`."""

    centres: AnyArray
    widths: AnyArray
    counts: np.ndarray
    start: AnyArray
    stop: AnyArray
    background: AnyArray

    def __call__(self, t: AnyArray) -> tuple[AnyArray, AnyArray]:
        """φ and its slope."""
        xp = namespace(self, t)
        offsets = (t[:, None] - self.centres) / self.widths
        phase = xp.arctan(offsets) @ self.counts
        slope = (1 / (1 + offsets**2)) @ (self.counts / self.widths)
        # Like log t between the two, and odd in t below them and in 1/t above.
        beyond = xp.hypot(t, self.stop)
        rising = xp.arcsinh(t / self.start) - xp.log((beyond / self.stop + 1) / 2)
        rate = 1 / xp.hypot(t, self.start) - t / beyond / (beyond + self.stop)
        return phase + self.background * rising, slope + self.background * rate


def _phase(poles: Poles, band: Band, total: int) -> _Phase:
    """The phase in the band's t, which rises to `total` times π."""
    (low, high), values = band, poles.values
    xp = namespace(values)
    values = jax.lax.stop_gradient(values) if is_traced(values) else values
    roots = xp.sqrt((values**2 + low**2) / (1 + (values * (1 / high)) ** 2))
    edges = np.array([edge for edge in band if 0 < edge < np.inf])
    sizes = xp.concatenate([abs(roots), edges if len(edges) + len(roots) else [1.0]])
    # Toward an edge the integrand falls like t², and this far it has fallen enough.
    start = sizes.min() * (3e-4 if low else 0.03)
    stop = sizes.max() * (3e3 if high < np.inf else 30.0)
    background = np.pi * (total - poles.counts.sum() / 2) / xp.log(4 * stop / start)
    widths = xp.maximum(roots.real, 1e-15 * abs(roots))
    return _Phase(roots.imag, widths, poles.counts * 1.0, start, stop, background)


def _invert(phase: _Phase, targets: np.ndarray, tolerance: float) -> AnyArray:
    """The t at which the phase has each value, by Newton's method within brackets."""
    xp, centres, widths = namespace(phase), phase.centres, phase.widths
    spread = xp.geomspace(1e-7 * phase.start, 1e7 * phase.stop, 64)
    table = xp.concatenate([spread, abs(centres + widths), abs(centres + 9 * widths)])
    table = xp.sort(table)
    values = phase(table)[0]
    above = xp.clip(xp.searchsorted(values, targets), 1, len(table) - 1)

    def step(state: tuple) -> tuple:
        t, lower, upper, count, _ = state
        value, slope = phase(t)
        miss = value - targets
        lower, upper = xp.where(miss < 0, t, lower), xp.where(miss < 0, upper, t)
        newton = t - miss / slope
        unsettled = (abs(miss) > tolerance) & (abs(newton - t) > 1e-15 * t)
        inside = (lower < newton) & (newton < upper)
        moved = xp.where(inside, newton, xp.sqrt(lower * upper))
        return xp.where(unsettled, moved, t), lower, upper, count + 1, unsettled.any()

    first = xp.interp(targets, values, table), table[above - 1], table[above]
    state = *first, xp.asarray(0), xp.asarray(True)
    return repeat_while(lambda state: state[4] & (state[3] < 60), step, state)[0]


def _frequencies(t: AnyArray, band: Band) -> AnyArray:
    low, high = band
    return ((low**2 + t**2) / (1 + (t * (1 / high)) ** 2)) ** 0.5


def quadrature(poles: Poles, band: Band, density: int = 1) -> tuple[AnyArray, AnyArray]:
    """Rising frequencies and weights for an integral over the band."""
    total = _BACKGROUND + int(poles.counts.sum()) // 2
    phase, (low, high) = _phase(poles, band, total), band
    t = _invert(phase, np.pi * (np.arange(density * total) + 0.5) / density, 1e-9)
    frequencies = _frequencies(t, band)
    stretch = (1 - (low / high) ** 2) * t / (1 + (t * (1 / high)) ** 2) ** 2
    return frequencies, np.pi / density / phase(t)[1] * stretch / frequencies


def grid(poles: Poles, band: Band, density: int = _PEAK_DENSITY) -> AnyArray:
    """Rising frequencies for a search of peaks, from edge to edge but for rounding."""
    total = _BACKGROUND // 3 + int(poles.counts.sum()) // 2
    phase, xp = _phase(poles, band, total), namespace(poles)
    t = _invert(phase, np.pi * np.arange(1, density * total) / density, 0.1 / density)
    ends = 1e-6 * phase.start[None], 1e6 * phase.stop[None]
    return _frequencies(xp.concatenate([ends[0], t, ends[1]]), band)


def near_the_top(gains: Gains, frequencies: np.ndarray) -> np.ndarray:
    """From a `grid` for one curve, frequencies that miss at most 0.5% of its peak.

    The node next to the peak has at least cos(π/2k) of it. Around each node that could
    be that one, the grid is made four times as dense; the others are dropped.
    """
    values = gains(frequencies)[:, 0]
    high = np.flatnonzero(values >= np.cos(np.pi / 2 / _PEAK_DENSITY) * values.max())
    places = np.unique(high[:, None] + np.arange(-4, 5) / 4)
    places = places[(places >= 0) & (places <= len(values) - 1)]
    return np.exp(np.interp(places, np.arange(len(values)), np.log(frequencies)))


def summits(gains: Gains, frequencies: AnyArray, count: int = _REFINED) -> AnyArray:
    """Where each curve has its highest local maxima, best first, from a `grid`.

    The shape is (count, curves).
    """
    values = gains(frequencies)
    xp, size = namespace(frequencies, values), len(frequencies)
    padded = xp.pad(values, ((1, 1), (0, 0)))
    local = (values >= padded[:-2]) & (values >= padded[2:])
    tops = xp.argsort(xp.where(local, -values, 1.0), axis=0)[:count]
    curves, frequencies = np.arange(values.shape[1]), xp.asarray(frequencies)
    around = xp.clip(tops[..., None] + np.arange(-1, 2), 0, size - 1)
    shares = np.arange(1, 4) / 4

    def refine(state: tuple) -> tuple:
        triples, heights, rounds = state
        left, middle, right = (triples[..., k, None] for k in range(3))
        parts = left * (middle / left) ** shares, middle * (right / middle) ** shares
        inner = xp.concatenate(parts, -1)
        found = gains(inner.ravel()).reshape(*inner.shape, -1)
        found = xp.take_along_axis(found, curves[None, :, None, None], -1)[..., 0]
        places = xp.concatenate([left, parts[0], middle, parts[1], right], -1)
        found = xp.concatenate([found[..., :3], heights[..., None], found[..., 3:]], -1)
        best = xp.argmax(found, -1)[..., None] + np.arange(3)
        return xp.take_along_axis(places, best, -1), found.max(-1), rounds + 1

    state = frequencies[around], xp.take_along_axis(values, tops, 0), xp.asarray(0)
    triples, heights, _ = repeat_while(lambda state: state[2] < _ROUNDS, refine, state)
    return xp.take_along_axis(triples[..., 1], xp.argsort(-heights, axis=0), 0)
