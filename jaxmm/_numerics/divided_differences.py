"""Divided differences of an analytic function, from its values alone.

Nodes that lie apart take Newton's recursion. Where they coincide, or the recursion
would cancel, the trapezoidal rule takes Cauchy's integral

    f[x₁, …, xₖ] = 1/(2πi) ∮ f(z) / ((z − x₁) ⋯ (z − xₖ)) dz

on a circle, where it converges geometrically. Finite differences would lose half of the
digits to the first derivative alone.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import EPS

# The recursion is enough while its relative error is below this.
_ACCURATE = 1e-11
# A circle is clean if its defect is below this share of the values. For a function with
# errors of its own, the best circle serves if its defect is below `_USABLE` times the
# variation of the values.
_CLEAN, _USABLE = 1e-13, 1e-4
# The radius is sought within this factor of the first one that is tried.
_RANGE = 1e9
# Nodes lie within this share of the radius, so that the rule has converged for them.
_INNER = 0.3
# The points on a circle. Derivatives above the second need many, on a circle that comes
# nearer to a singularity.
_FEW, _MANY = 32, 128
# For the lower ones, a circle is wide enough once the values vary by this share.
_VARIED = 0.02


class _Estimate(NamedTuple):
    value: np.ndarray
    error: float


class _Circle(NamedTuple):
    offsets: np.ndarray  # from the centre
    values: np.ndarray
    # The size of the terms that a function which is analytic well beyond it lacks.
    defect: float
    variation: float  # the size of the terms of first and higher order

    @property
    def is_clean(self) -> bool:
        return bool(self.defect <= _CLEAN * np.abs(self.values).max() < np.inf)


class DividedDifferences:
    """Those of one function, which is asked for each value once.

    Args:
        function: From a complex number to an array, which is NaN where it has no value.
        scale: A first radius for a circle about 0.
    """

    def __init__(self, function: Callable[[complex], np.ndarray], scale: float) -> None:
        self._function, self._scale = functools.cache(function), scale
        self._estimates: dict[tuple[complex, ...], _Estimate] = {}
        self._circles: dict[tuple[complex, int], _Circle | None] = {}

    def __call__(self, *nodes: complex) -> np.ndarray:
        """f[x₁, …, xₖ], or NaN if f lacks a value or a derivative that it needs."""
        ordered = sorted(nodes, key=lambda x: (x.real, x.imag))
        with np.errstate(all="ignore"):
            return self._estimate(tuple(ordered)).value

    def _estimate(self, nodes: tuple[complex, ...]) -> _Estimate:
        if nodes not in self._estimates:
            found = self._by_recursion(nodes)
            if not found.error <= _ACCURATE * np.abs(found.value).max():
                other = self._by_integral(nodes)
                found = found if other is None or found.error < other.error else other
            self._estimates[nodes] = found
        return self._estimates[nodes]

    def _by_recursion(self, nodes: tuple[complex, ...]) -> _Estimate:
        if nodes[0] == nodes[-1]:
            value = self._function(nodes[0]) * (1.0 if len(nodes) == 1 else np.nan)
            return _Estimate(value, EPS * np.abs(value).max())
        pairs = itertools.combinations(range(len(nodes)), 2)
        i, j = max(pairs, key=lambda pair: abs(nodes[pair[0]] - nodes[pair[1]]))
        first, second = (self._estimate(nodes[:k] + nodes[k + 1 :]) for k in (i, j))
        gap = nodes[j] - nodes[i]
        return _Estimate(
            (first.value - second.value) / gap, (first.error + second.error) / abs(gap)
        )

    def _by_integral(self, nodes: tuple[complex, ...]) -> _Estimate | None:
        """It also gives the value at a removable singularity, as of sin(z) / z at 0."""
        centre = nodes[0]
        key = centre, _FEW if len(nodes) < 4 else _MANY
        if key not in self._circles:
            self._circles[key] = self._widest_circle(*key)
        circle, shifts = self._circles[key], np.subtract(nodes, centre)
        if circle is None or np.abs(shifts).max() > _INNER * abs(circle.offsets[0]):
            return None
        kernel = circle.offsets / np.prod(circle.offsets[:, None] - shifts, axis=1)
        error = max(circle.defect, EPS * np.abs(circle.values).max())
        value = np.tensordot(kernel, circle.values, 1) / len(kernel)
        return _Estimate(value, error * np.abs(kernel).max())

    def _widest_circle(self, centre: complex, count: int) -> _Circle | None:
        """The widest on which the function is analytic, since that rounds least."""
        # The odd factor keeps the radius off round distances to a pole.
        first, ratio = 0.17 * (abs(centre) or self._scale), 4 ** (16 / count)
        steps = ratio ** np.arange(1, np.log(_RANGE) / np.log(ratio))
        tried = [self._circle(centre, first, count)]
        widening = tried[0].is_clean
        for radius in first * steps if widening else first / steps:
            last = tried[-1]
            varies = last.variation > _VARIED * np.abs(last.values).max()
            if last.is_clean != widening or (widening and varies and count == _FEW):
                break
            tried.append(self._circle(centre, radius, count))
        if clean := [circle for circle in tried if circle.is_clean]:
            return clean[-1]
        usable = [x for x in tried if x.defect < _USABLE * x.variation]
        return min(usable, key=lambda x: x.defect / x.variation, default=None)

    def _circle(self, centre: complex, radius: float, count: int) -> _Circle:
        offsets = radius * np.exp(2j * np.pi * (np.arange(count) + 0.5) / count)
        values = np.array([self._function(complex(centre + x)) for x in offsets])
        terms = np.abs(np.fft.fft(values, axis=0)) / count
        # The last terms are the tail of Taylor's series, and Laurent's negative powers.
        defect = terms[-count // 4 :].max()
        miss = np.abs(values.mean(axis=0) - self._function(centre)).max()
        defect = miss if miss > defect else defect
        return _Circle(offsets, values, defect, terms[1 : count // 2].max())
