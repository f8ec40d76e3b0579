"""B, D and the initial states that go best with a pair, by linear least squares."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .pairs import Pair, Ripple, resolvent, ripple_of
from .spectrum import Block, Spectrum, energy

# Errors below this share of the output's energy are rounding.
EXACT = 1e-22

# The ripple between samples may grow to the size of the response itself only if that
# lowers the squared error by this share.
_RIPPLE_PRICE = 0.01
# The ripple of states that no input drives counts too, by this much.
_IDLE = 1e-3


class Problem(NamedTuple):
    """The data, which models may be fitted to them, and any extra price on ripple."""

    spectrum: Spectrum
    feedthrough: bool = True
    continuous: bool = False
    calm: float = 0.0


class Weights(NamedTuple):
    """The prices of ‖B‖² + ‖D‖², of ‖M B‖² and of ‖M‖², with M as in `Ripple`."""

    size: float = 0.0
    ripple: float = 0.0
    idle: float = 0.0


class Solution(NamedTuple):
    """A discrete-time model, each experiment's transient t, and the squared error."""

    pair: Pair
    B: Float[np.ndarray, "order inputs"]
    D: Float[np.ndarray, "outputs inputs"]
    transients: list[np.ndarray]
    cost: float
    ripple: Ripple | None
    calm: float

    @property
    def swings(self) -> bool:
        """Whether the ripple between samples is as large as the response itself."""
        ripple = self.ripple
        return ripple is not None and energy(ripple.matrix @ self.B) > 2 * energy(
            self.B
        )

    def penalty(self, weights: Weights) -> float:
        total = weights.size * (energy(self.B) + energy(self.D))
        if self.ripple is not None:
            M = self.ripple.matrix
            total += weights.ripple * energy(M @ self.B) + weights.idle * energy(M)
        return total

    def weights(self, spectrum: Spectrum) -> Weights:
        """Prices in proportion to the error, so that an exact fit stays exact.

        That of size is worth a few samples: it only settles what no input excites.
        """
        gain = energy(self.B) + energy(self.D)
        size = 4 * self.cost / spectrum.equations / (gain + spectrum.energy)
        ripple = _RIPPLE_PRICE * self.cost + self.calm
        return Weights(size, ripple / max(gain, 1e-6), _IDLE * ripple)

    def merit(self, spectrum: Spectrum) -> float:
        """What candidates are ranked by: the error with its penalties."""
        return self.cost + self.penalty(self.weights(spectrum))

    def drive(
        self, index: int, block: Block
    ) -> Complex[np.ndarray, "order rows bands"]:
        """B U + z t in one experiment."""
        gains = np.column_stack(
            [self.B, *self.transients[index].reshape(-1, len(self.B))]
        )
        return np.tensordot(gains, block.u, 1)

    def states(self, spectrum: Spectrum) -> Iterator[np.ndarray]:
        """The spectrum of the state in each experiment."""
        for index, block in enumerate(spectrum.blocks):
            yield resolvent(self.pair.A, block.z, self.drive(index, block))

    def covariance(self, spectrum: Spectrum) -> Float[np.ndarray, "order order"]:
        """The mean of x xᵀ over the record."""
        flats = (x.reshape(len(x), -1).view(float) for x in self.states(spectrum))
        return np.sum([flat @ flat.T for flat in flats], axis=0)

    def residual(self, block: Block, states: np.ndarray) -> np.ndarray:
        direct = np.tensordot(self.D, block.u[: self.D.shape[1]], 1)
        return block.y - np.tensordot(self.pair.C, states, 1) - direct

    def residuals(self, spectrum: Spectrum) -> list[np.ndarray]:
        return list(map(self.residual, spectrum.blocks, self.states(spectrum)))


def responses(pair: Pair, block: Block) -> Complex[np.ndarray, "order outputs bands"]:
    """C (z − A)⁻¹, transposed."""
    return resolvent(pair.A.T, block.z, pair.C.T[..., None])


def products(
    response: Complex[np.ndarray, "order outputs bands"],
    signals: Complex[np.ndarray, "signals rows bands"],
) -> Complex[np.ndarray, "columns outputs rows bands"]:
    """The regressor for each signal passed through each response."""
    columns = response[None, :, :, None] * signals[:, None, None]
    return columns.reshape(-1, *columns.shape[2:])


def gram(
    problem: Problem, block: Block, response: np.ndarray, *extra: np.ndarray
) -> np.ndarray:
    """Inner products of the regressors for t, B and D, and then of `extra`."""
    inputs, outputs = problem.spectrum.inputs, problem.spectrum.outputs
    columns = [products(response, np.roll(block.u, -inputs, axis=0))]
    if problem.feedthrough:
        columns.append(products(np.eye(outputs)[..., None], block.u[:inputs]))
    stacked = np.concatenate([*columns, *extra])
    flat = stacked.reshape(len(stacked), -1).view(float)
    return flat @ flat.T


def solve_gram(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve normal equations that may be singular to rounding."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.maximum(scale, 1e-6 * scale.max(initial=0) + 1e-100)[:, None]
    unit = matrix / scale / scale.T + 1e-13 * np.eye(len(matrix))
    return np.linalg.solve(unit, right / scale) / scale


def eliminate(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A Gram matrix less its first `count` regressors, and the weights they take."""
    weights = solve_gram(matrix[:count, :count], matrix[:count, count:])
    return matrix[count:, count:] - matrix[count:, :count] @ weights, weights


def without_transients(
    problem: Problem, order: int, grams: Iterable[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The sum over experiments of `eliminate`, each for its own t."""
    count = order * (len(problem.spectrum.blocks[0].u) - problem.spectrum.inputs)
    matrices, weights = zip(*(eliminate(each, count) for each in grams), strict=True)
    return np.sum(matrices, axis=0), list(weights)


def prices(
    problem: Problem, order: int, ripple: Ripple | None, weights: Weights
) -> np.ndarray:
    """The penalties as a quadratic form in the entries of B and D."""
    inputs, outputs = problem.spectrum.inputs, problem.spectrum.outputs
    form = weights.size * np.eye(inputs * (order + outputs * problem.feedthrough))
    if ripple is not None:
        M, count = ripple.matrix, inputs * order
        form[:count, :count] += np.kron(np.eye(inputs), weights.ripple * M.T @ M)
    return form


def unpack(problem: Problem, order: int, gains: np.ndarray) -> tuple[np.ndarray, ...]:
    """B and D from the weights of their regressors."""
    inputs, outputs = problem.spectrum.inputs, problem.spectrum.outputs
    B, D = np.split(gains, [inputs * order])
    D = D if problem.feedthrough else np.zeros(inputs * outputs)
    return B.reshape(inputs, order).T, D.reshape(inputs, outputs).T


def regress(
    problem: Problem, pair: Pair, weights: Weights | None = None
) -> Solution | None:
    """The best model with this pair, or None if the problem does not allow the pair."""
    ripple = ripple_of(pair) if problem.continuous else None
    if problem.continuous and ripple is None:
        return None
    spectrum = problem.spectrum
    shapes = [responses(pair, block) for block in spectrum.blocks]
    grams = (
        gram(problem, block, shape, block.y[None])
        for block, shape in zip(spectrum.blocks, shapes, strict=True)
    )
    matrix, maps = without_transients(problem, pair.order, grams)

    def solved(weights: Weights) -> Solution:
        form = matrix[:-1, :-1] + prices(problem, pair.order, ripple, weights)
        gains = solve_gram(form, matrix[:-1, -1:])[:, 0]
        transients = [each @ np.append(-gains, 1.0) for each in maps]
        B, D = unpack(problem, pair.order, gains)
        solution = Solution(pair, B, D, transients, 0.0, ripple, problem.calm)
        # From the residual itself: the normal equations keep half the digits.
        cost = spectrum.floor + EXACT
        for index, block in enumerate(spectrum.blocks):
            fitted = np.einsum(
                "npb,nrb->prb", shapes[index], solution.drive(index, block)
            )
            cost += energy(block.y - fitted - np.tensordot(D, block.u[: D.shape[1]], 1))
        return solution._replace(cost=cost)

    return solved(weights or solved(Weights()).weights(spectrum))
