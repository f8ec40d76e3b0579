"""Weighted values on the frequency axis as samples for a fit, and its model back.

The common axis s is mapped on the circle by ζ = (rate + s)/(rate − s). A model whose D
is free has the same values on both. One that keeps the plant's D is strictly proper on
the circle, and differs by a factor a ζ + b, which goes into the weights.

Inputs and outputs are scaled so that their weights are alike, and a plant with more
outputs than inputs is transposed: the fewer rows C has, the fewer states `match` needs.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .._core.algebra import bilinear_transform, from_bilinear
from .._core.axis import from_warped, warped_poles
from .._core.channels import channel_sizes
from .._core.statespace import StateSpace, host_matrices, with_matrices
from .._numerics.cayley import cayley, inverse_cayley
from .._numerics.stacks import Weights
from .criterion import Ceiling
from .interpolation import Interpolation
from .output_normal import OutputNormalPair, output_normal
from .regression import Solution
from .samples import Samples, Weight, transfer_samples

# The fit's ridge charges 4/this of the squared error for each factor e in the model's
# squared H2 norm. That costs no accuracy, and settles what the bands leave open.
_EQUATIONS = 200
# A model's poles stay away from a matched point by this share of the distance of the
# plant's nearest, or by its square if the plant's are not known. Where the error does
# not count that frequency, a pole ever nearer to it would meet the value ever more
# cheaply, until rounding decided.
_CLEARANCE = 1e-5


@dataclasses.dataclass(frozen=True)
class Circle:
    """The way from a plant's own terms to those of the fit, and back.

    Attributes:
        like: A system with the plant's D, time step and channels.
        units: The size of each channel that the fit sees as 1.
        free: Whether the model's D is free.
    """

    like: StateSpace
    rate: float
    units: np.ndarray
    free: bool

    @property
    def transposed(self) -> bool:
        return self.like.outputs > self.like.inputs

    @property
    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """`units` as a product of the outputs' and the inputs' sizes."""
        return self.units[:, 0], self.units[0] / self.units[0, 0]

    @property
    def factor(self) -> tuple[float, float]:
        """a and b."""
        if self.free:
            return 0.0, 1.0
        if self.like.dt is None:
            return 0.5, 0.5
        return (1 - self.rate) / math.sqrt(8), (1 + self.rate) / math.sqrt(8)

    @property
    def offset(self) -> np.ndarray:
        """The D that is kept."""
        return np.asarray(self.like.D) * (not self.free)

    def _turned(self, matrices: np.ndarray) -> np.ndarray:
        return matrices.swapaxes(-1, -2) if self.transposed else matrices

    def points(self, frequencies: np.ndarray) -> np.ndarray:
        """ζ at warped frequencies."""
        return np.exp(2j * np.arctan(frequencies / self.rate))

    def frequencies(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `points`."""
        return self.rate * np.abs(np.tan(np.angle(points) / 2))

    def _factors(self, frequencies: np.ndarray) -> np.ndarray:
        """a ζ + b at warped frequencies, with no cancellation where ζ is near −1."""
        (a, b), finite = self.factor, np.isfinite(frequencies)
        plus_one = finite * 2 / (1 - 1j * np.where(finite, frequencies, 0) / self.rate)
        return (a * plus_one + (b - a))[:, None, None]

    def _oriented(self, weights: Weights, count: int) -> list[np.ndarray | None]:
        """Left, right and entry, for the error in the fit's units and orientation."""
        (rows, columns), ones = self.scales, np.ones((count, 1, 1))
        left, right, entry = (x if x is None else np.asarray(x) for x in weights)
        left = (ones * np.eye(len(rows)) if left is None else left) * rows
        right = columns[:, None] * (
            ones * np.eye(len(columns)) if right is None else right
        )
        if self.transposed:
            left, right = self._turned(right), self._turned(left)
        if entry is not None:  # so that no factor is tiny where another is huge
            above, beside = np.abs(left).max((0, 2))[:, None], np.abs(right).max((0, 1))
            above, beside = above + (above == 0), beside + (beside == 0)
            entry = ones * self._turned(entry) * above * beside
            return [left / above, right / beside, entry]
        if np.array_equal(left, left[:, :1, :1] * np.eye(left.shape[2])):
            return [None, right * left[:, :1, :1], None]
        return [left, right, None]

    def samples(
        self,
        frequencies: np.ndarray,
        values: np.ndarray,
        weights: Weights,
        shares: np.ndarray,
    ) -> tuple[Samples, float]:
        """Samples for `values` less `offset`, each with a share of the squared error,
        and the gain that was divided out."""
        z, factors = self.points(frequencies), self._factors(frequencies)
        values = self._turned(values / self.units / factors)
        left, right, entry = self._oriented(weights, len(z))
        right = right * factors * np.sqrt(shares)[:, None, None]
        samples, gain = transfer_samples(z, values, right, left, entry)
        [block] = samples.blocks
        # With a weight, samples are never merged.
        block = block._replace(weight=block.weight or Weight())
        return samples._replace(blocks=(block,), equations=_EQUATIONS), gain

    def exact(
        self, frequencies: np.ndarray, taylor: Sequence[np.ndarray], gain: float
    ) -> Interpolation:
        """The conditions for a model with these Taylor coefficients, in the plant's own
        s or z, at warped frequencies. The first of each holds D."""
        z, factors = self.points(frequencies), self._factors(frequencies)
        targets = []
        for point, factor, terms in zip(z, factors, taylor, strict=True):
            terms = np.concatenate([terms[:1] - self.offset, terms[1:]])
            terms = np.tensordot(self._substitution(point, len(terms)), terms, 1)
            targets.append(self._turned(terms / self.units / factor / gain))
        poles = np.asarray(warped_poles(self.like))[:, None]
        gaps = np.abs((self.rate + poles) / (self.rate - poles) - z)
        nearest = gaps.min(axis=0) if len(poles) else np.full(len(z), _CLEARANCE)
        return Interpolation(z, tuple(targets), _CLEARANCE * nearest)

    def _substitution(self, point: complex, count: int) -> np.ndarray:
        """From `count` Taylor coefficients of W in s or z to those in ζ of W over the
        factor a ζ + b, times that factor at the point."""
        if count == 1:
            return np.ones((1, 1))
        # The plant's variable is (p ζ + q)/(c ζ + d), and p d − q c is the determinant.
        rate, (a, b), powers = self.rate, self.factor, np.arange(count)
        c, d, determinant = 1.0, 1.0, 2 * rate
        if self.like.dt is not None:
            c, d, determinant = 1 - rate, 1 + rate, 4 * rate
        below = c * point + d
        change = np.append(0, determinant / below**2 * (-c / below) ** powers[:-1])
        columns = [(-a / (a * point + b)) ** powers]
        for _ in powers[1:]:
            columns.append(np.convolve(columns[-1], change)[:count])
        return np.column_stack(columns)

    def ceiling(
        self, limit: np.ndarray | float, gain: float, centre: float = 0.0
    ) -> Ceiling:
        """A bound of 1 on the gain of (model − centre · I) / limit, for a `limit` that
        is a number or a product like `units`."""
        ratios = self._turned(self.units * gain / limit)
        offset = self.offset - centre * np.eye(*self.units.shape)
        offset = self._turned(offset / self.units / gain)
        return Ceiling(ratios[:, 0], ratios[0] / ratios[0, 0], offset, *self.factor)

    def scaled(self, system: StateSpace) -> StateSpace:
        """A system in the fit's units."""
        (A, B, C), (rows, columns) = host_matrices(system), self.scales
        D = np.asarray(system.D) / self.units
        return with_matrices(system, (A, B / columns, C / rows[:, None]), D=D)

    def unscaled(self, system: StateSpace) -> StateSpace:
        """The inverse of `scaled`, for a system with the plant's D."""
        (A, B, C), (rows, columns) = host_matrices(system), self.scales
        return with_matrices(self.like, (A, B * columns, rows[:, None] * C))

    def pair(self, matrices: Sequence[np.ndarray]) -> OutputNormalPair:
        """The poles and directions of a scaled (A, B, C) on the common axis."""
        A, C = (matrices[0].T, matrices[1].T) if self.transposed else matrices[0:3:2]
        return output_normal(cayley(A, A[:, :0], self.rate)[0], C)

    def pair_of(self, model: StateSpace) -> OutputNormalPair:
        """`pair` for a model in the plant's own terms."""
        return self.pair(bilinear_transform(self.scaled(model)))

    def model(self, solution: Solution, gain: float) -> StateSpace:
        """A solution in the plant's own terms."""
        A, C = solution.pair
        A, resolvent = inverse_cayley(A, np.eye(len(A)), self.rate)
        B = gain * resolvent @ solution.B
        D = gain * solution.D - C @ B / math.sqrt(2 * self.rate)
        C = C @ resolvent if self.free else math.sqrt(self.rate / 2) * C
        if self.transposed:
            A, B, C, D = A.T, C.T, B.T, D.T
        rows, columns = self.scales
        B, C, like = B * columns, rows[:, None] * C, self.like
        if self.free:
            return from_warped((A, B, C, D * self.units), like)
        return from_bilinear(A, B, C, like)


def even_units(weights: Weights, shape: tuple[int, ...]) -> np.ndarray:
    """A size for each channel, such that the weights make all inputs and outputs
    alike."""
    left, right, entry = (x if x is None else np.abs(x) ** 2 for x in weights)
    rows = shape[0] if left is None else left.shape[1]
    squares = np.ones((1, rows, shape[1] if right is None else right.shape[2]))
    squares = squares if entry is None else squares * entry
    squares = squares if left is None else left.swapaxes(1, 2) @ squares
    squares = np.median(squares if right is None else squares @ right.swapaxes(1, 2), 0)
    return channel_sizes(np.where(squares > 0, squares**-0.5, 0.0))
