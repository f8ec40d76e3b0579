"""A measure as a problem for `_fitting`, whose models have poles in the unit circle.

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

from ..._core.algebra import bilinear_transform, from_bilinear
from ..._core.channels import channel_sizes
from ..._core.schur import real_schur
from ..._core.statespace import StateSpace, host_matrices, with_matrices
from ..._fitting.criterion import Ceiling
from ..._fitting.output_normal import OutputNormalPair, output_normal
from ..._fitting.regression import Solution
from ..._fitting.samples import Block, Samples, Weight, transfer_samples
from ..._objectives.axis import from_warped
from ..._objectives.level_sets import transposed
from ..._objectives.measure import Measure, response
from ..._objectives.peaks import typical_frequency

# The fit's ridge charges 4/this of the squared error for each factor e in the model's
# squared H2 norm. That costs no accuracy, and settles what the bands leave open.
_EQUATIONS = 200


@dataclasses.dataclass(frozen=True)
class Circle:
    """The way from a plant's own terms to those of the fit, and back.

    Attributes:
        units: The size of each channel that the fit sees as 1.
        free: Whether the model's D is free.
    """

    measure: Measure
    rate: float
    units: np.ndarray
    free: bool

    @property
    def transposed(self) -> bool:
        return self.measure.system.outputs > self.measure.system.inputs

    @property
    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """`units` as a product of the outputs' and the inputs' sizes."""
        return self.units[:, 0], self.units[0] / self.units[0, 0]

    @property
    def factor(self) -> tuple[float, float]:
        """a and b."""
        if self.free:
            return 0.0, 1.0
        if self.measure.system.dt is None:
            return 0.5, 0.5
        return (1 - self.rate) / math.sqrt(8), (1 + self.rate) / math.sqrt(8)

    @property
    def offset(self) -> np.ndarray:
        """The D that is kept."""
        return np.asarray(self.measure.system.D) * (not self.free)

    def _turned(self, matrices: np.ndarray) -> np.ndarray:
        return matrices.swapaxes(-1, -2) if self.transposed else matrices

    def _targets(
        self, frequencies: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ζ, the factor there, and the fit's targets for `values` less `offset`."""
        z = np.exp(2j * np.arctan(frequencies / self.rate))
        ratio = 1j * np.where(np.isfinite(frequencies), frequencies, 0) / self.rate
        (a, b), rising = self.factor, np.isfinite(frequencies) * 2 / (1 - ratio)
        factors = (a * rising + (b - a))[:, None, None]  # ζ + 1 without cancellation
        return z, factors, self._turned(values / self.units / factors)

    def _weights(self, frequencies: np.ndarray) -> list[np.ndarray | None]:
        """Left, right and entry, for the error in the fit's units and orientation."""
        (rows, columns), measure = self.scales, self.measure
        left, right, entry = _every_factor(measure, frequencies)
        left, right = left * rows, columns[:, None] * right
        if self.transposed:
            left, right, entry = (self._turned(x) for x in (right, left, entry))
        if measure.equalize:  # so that no factor is tiny where another is huge
            above, beside = np.abs(left).max((0, 2))[:, None], np.abs(right).max((0, 1))
            above, beside = above + (above == 0), beside + (beside == 0)
            return [left / above, right / beside, entry * above * beside]
        if left[0].size == 1:
            return [None, right * left, None]
        return [left, right, None]

    def samples(
        self, frequencies: np.ndarray, weights: np.ndarray
    ) -> tuple[Samples, float]:
        """The weighted plant at some nodes, and the gain that was divided out."""
        values = np.asarray(response(self.measure.plant, frequencies, self.free))
        z, factors, values = self._targets(frequencies, values)
        left, right, entry = self._weights(frequencies)
        right = right * factors * np.sqrt(weights)[:, None, None]
        samples, gain = transfer_samples(z, values, right, left, entry)
        [block] = samples.blocks
        # With a weight, samples are never merged.
        block = block._replace(weight=block.weight or Weight())
        return samples._replace(blocks=(block,), equations=_EQUATIONS), gain

    def exact(self, frequencies: np.ndarray, values: np.ndarray, gain: float) -> Block:
        """The samples that a model must meet; `values` are without the plant's D."""
        z, _, values = self._targets(frequencies, values)
        u = np.eye(values.shape[2])[..., None] * np.ones_like(z)
        return Block(z, u, np.moveaxis(values / gain, 0, -1).copy())

    def ceiling(self, limit: np.ndarray, gain: float) -> Ceiling:
        """A bound of 1 on the model's gain over `limit`, a product like `units`."""
        ratios = self._turned(self.units * gain / limit)
        offset = self._turned(self.offset / self.units / gain)
        return Ceiling(ratios[:, 0], ratios[0] / ratios[0, 0], offset, *self.factor)

    def scaled(self, system: StateSpace) -> StateSpace:
        """A system in the fit's units."""
        (A, B, C), (rows, columns) = host_matrices(system), self.scales
        D = np.asarray(system.D) / self.units
        return with_matrices(system, (A, B / columns, C / rows[:, None]), D=D)

    def unscaled(self, system: StateSpace) -> StateSpace:
        """The inverse of `scaled`, for a system with the plant's D."""
        (A, B, C), (rows, columns) = host_matrices(system), self.scales
        return with_matrices(self.measure.system, (A, B * columns, rows[:, None] * C))

    def pair(self, matrices: Sequence[np.ndarray]) -> OutputNormalPair:
        """The poles and directions of a scaled (A, B, C) on the common axis."""
        A, C = (matrices[0].T, matrices[1].T) if self.transposed else matrices[0:3:2]
        identity = np.eye(len(A))
        return output_normal(2 * np.linalg.inv(identity - A / self.rate) - identity, C)

    def pair_of(self, model: StateSpace) -> OutputNormalPair:
        """`pair` for a model in the plant's own terms."""
        return self.pair(bilinear_transform(self.scaled(model)))

    def model(self, solution: Solution, gain: float) -> StateSpace:
        """A solution in the plant's own terms."""
        # Triangular, so that a very fast pole cannot spoil the slow ones.
        A, basis = real_schur(solution.pair.A)
        identity, (rows, columns) = np.eye(len(A)), self.scales
        inverse = np.linalg.inv(identity + A)
        B, C = gain * inverse @ basis.T @ solution.B, solution.pair.C @ basis
        A, D = self.rate * inverse @ (A - identity), gain * solution.D - C @ B
        C = C @ (2 * inverse) if self.free else C
        B, C = math.sqrt(self.rate) * B, math.sqrt(self.rate) * C
        if self.transposed:
            A, B, C, D = transposed((A, B, C, D))
        B, C, like = B * columns, rows[:, None] * C, self.measure.system
        if self.free:
            return from_warped((A, B, C, D * self.units), like)
        return from_bilinear(A, B, C, like)


def _every_factor(measure: Measure, frequencies: np.ndarray) -> list[np.ndarray]:
    """The measure's left, right and entry with its scale; ones for those it lacks."""
    (left, right, entry), plant = measure.at(frequencies)[0], measure.system
    ones = np.ones((len(frequencies), 1, 1))
    left = ones * np.eye(plant.outputs) if left is None else left
    right = ones * np.eye(plant.inputs) if right is None else right
    ones = ones * np.ones((left.shape[1], right.shape[2]))
    entry = (ones if entry is None else entry) / (measure.scale + (measure.scale == 0))
    return [np.asarray(x) for x in (left, right, entry)]


def circle_for(measure: Measure, free: bool) -> Circle:
    """The circle centred on the poles, in units that the measure weighs alike."""
    frequencies = np.asarray(measure.quadrature(measure.counted())[0])
    left, right, entry = (np.abs(x) ** 2 for x in _every_factor(measure, frequencies))
    squares = np.median(left.swapaxes(1, 2) @ entry @ right.swapaxes(1, 2), axis=0)
    units = channel_sizes(np.where(squares > 0, squares**-0.5, 0.0))
    return Circle(measure, float(typical_frequency(measure)), units, free)
