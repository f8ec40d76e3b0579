"""Variable projection: the B, D and transients that go best with a pair (A, C).

These enter the model linearly, so a linear least-squares problem eliminates them, and
the descent has the pair alone to move (Golub and Pereyra). It is solved by normal
equations, which are summed block by block in bounded memory. The orthonormal responses
of the pair keep them well conditioned, and the error is taken from the residual itself.

Two cases are solved otherwise. Plain samples of a transfer function fall apart into one
small problem for each input. Weights that span many decades undo the conditioning, and
get a QR factorization.
"""

import abc
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .grams import Term, gram, gram_factor, real_products, regressors
from .interpolation import Interpolation
from .least_squares import eliminate, factor_within, solve_gram, triangular
from .output_normal import OutputNormalPair, resolvent
from .samples import EXACT, Block, Samples, combined, energy
from .symmetry import symmetric_gains


class PenaltyMatrix(NamedTuple):
    """A penalty's M at one pair, and its derivatives in that pair's coordinates."""

    matrix: Float[np.ndarray, "order order"]
    slopes: Callable[[], Float[np.ndarray, "coordinates order order"]]


class AbstractPenalty(abc.ABC):
    """A caller's terms a ‖M B‖² + b ‖M‖² in the error, where M depends on the pair.

    It is also a constraint, as it may rule a pair out.
    """

    @abc.abstractmethod
    def at(self, pair: OutputNormalPair) -> PenaltyMatrix | None:
        """M, or None if the pair is not allowed."""

    @abc.abstractmethod
    def repaired(self, pair: OutputNormalPair) -> OutputNormalPair:
        """A nearby pair that has a better chance of being allowed."""

    @abc.abstractmethod
    def multipliers(self, cost: float, gain: float) -> tuple[float, float]:
        """a and b for a model of this squared error and this ‖B‖² + ‖D‖²."""

    @abc.abstractmethod
    def infeasible_error(self) -> Exception:
        """What to raise if no start leads to a pair that is allowed."""


class Multipliers(NamedTuple):
    """The factors on ‖B‖² + ‖D‖², and on the ‖M B‖² and ‖M‖² of a penalty."""

    ridge: float = 0.0
    driven: float = 0.0
    undriven: float = 0.0


class AbstractCriterion(abc.ABC):
    """A cost other than the sum of squares, with a sum of squares that models it."""

    @property
    @abc.abstractmethod
    def is_squares(self) -> bool:
        """Whether it is the sum of squares after all, but for any penalty."""

    @abc.abstractmethod
    def cost(self, samples: Samples, solution: "Solution") -> float:
        """What stands for the squared error."""

    @abc.abstractmethod
    def about(
        self, samples: Samples, solution: "Solution"
    ) -> Callable[[float], Samples]:
        """For a damping, samples whose squared error has the cost's slope and curvature
        at a solution. A change as large as the misfit adds the damping to it."""


class Problem(NamedTuple):
    """The data, whether the model has a D, and any penalty or other criterion."""

    samples: Samples
    feedthrough: bool = True
    penalty: AbstractPenalty | None = None
    exact: Interpolation | None = None
    criterion: AbstractCriterion | None = None
    symmetric: bool = False  # whether W is to equal its transpose
    on_step: Callable[["Solution"], None] | None = None  # told of each step downhill

    def terms(self, block: Block, response: np.ndarray) -> list[Term]:
        """The regressors for t, B and D."""
        inputs, outputs = self.samples.inputs, self.samples.outputs
        terms = [Term(response, np.concatenate([block.u[inputs:], block.u[:inputs]]))]
        if self.feedthrough:
            identity = np.eye(outputs)[..., None] * np.ones_like(block.z)
            terms.append(Term(identity, block.u[:inputs]))
        return terms

    def gram(self, block: Block, response: np.ndarray, *more: Term) -> np.ndarray:
        """Inner products of `terms`, of `more`, and then of the block's Y."""
        return gram(block.weight, [*self.terms(block, response), *more], block.y)

    def shared_regressors(self, pair: OutputNormalPair) -> np.ndarray | None:
        """The weighted regressors for one input's columns of B and D, if all inputs
        have the same and nothing ties them together. Each is then a small problem of
        its own, as for plain samples of a transfer function."""
        (block, *others), inputs = self.samples.blocks, self.samples.inputs
        tied = others or self.penalty or self.exact or self.symmetric
        if tied or self.samples.graded or not block.weight:
            return None
        scalar = np.eye(inputs)[..., None] * block.u[0, 0]
        if block.weight.entry is not None or not np.array_equal(block.u, scalar):
            return None
        terms = self.terms(block, pair.responses(block.z))
        rows = np.concatenate([term.response for term in terms]) * block.u[0, 0]
        return block.weight(rows[:, :, None])[:, :, 0]

    def rows(self, pair: OutputNormalPair) -> np.ndarray:
        """Rows with the inner products of the regressors of all blocks, and then of Y.
        There may be no transients."""
        blocks = self.samples.blocks
        terms = (self.terms(block, pair.responses(block.z)) for block in blocks)
        parts = zip(blocks, terms, strict=True)
        return np.hstack([gram_factor(x.weight, each, x.y) for x, each in parts])

    def without_transients(
        self, order: int, grams: Iterable[np.ndarray]
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The sum over the blocks of `eliminate`, each for its own t."""
        count = order * (len(self.samples.blocks[0].u) - self.samples.inputs)
        matrices, maps = zip(*(eliminate(each, count) for each in grams), strict=True)
        return functools.reduce(np.add, matrices), list(maps)

    def penalty_form(
        self, order: int, term: PenaltyMatrix | None, factors: Multipliers
    ) -> np.ndarray:
        """The penalties as a quadratic form in the entries of B and D."""
        inputs, outputs = self.samples.inputs, self.samples.outputs
        form = factors.ridge * np.eye(inputs * (order + outputs * self.feedthrough))
        if term is not None:
            M, count = term.matrix, inputs * order
            form[:count, :count] += np.kron(np.eye(inputs), factors.driven * M.T @ M)
        return form

    def solve(
        self, gram: np.ndarray, form: np.ndarray, allowed: np.ndarray | None = None
    ) -> tuple[np.ndarray, ...]:
        """The best entries of B and D under a `penalty_form`, and those as matrices.

        `allowed` is from `allowed_gains`.
        """
        count = len(form)
        used = np.append(np.arange(count), -1)
        matrix = gram.copy() if len(used) == len(gram) else gram[np.ix_(used, used)]
        matrix[:-1, :-1] += form
        if allowed is not None:
            matrix = allowed.T @ matrix @ allowed
        gains = solve_gram(matrix[:-1, :-1], matrix[:-1, -1:])[:, 0]
        if allowed is not None:
            gains = allowed[:count] @ np.append(gains, -1.0)
        return gains, *self.matrices(gains)

    def matrices(self, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B and D, from their entries."""
        inputs, outputs = self.samples.inputs, self.samples.outputs
        padded = gains if self.feedthrough else np.pad(gains, (0, inputs * outputs))
        B, D = padded[: -inputs * outputs], padded[-inputs * outputs :]
        return B.reshape(inputs, -1).T, D.reshape(inputs, outputs).T


class Solution(NamedTuple):
    """A model, each block's transient t, the squared error, and a penalty's M there."""

    pair: OutputNormalPair
    B: Float[np.ndarray, "order inputs"]
    D: Float[np.ndarray, "outputs inputs"]
    transients: list[np.ndarray]
    cost: float
    penalty: AbstractPenalty | None
    term: PenaltyMatrix | None

    def scaled(self, factor: float) -> "Solution":
        """The model times a factor, as samples of another gain need it."""
        return self._replace(B=factor * self.B, D=factor * self.D)

    def penalized(self, factors: Multipliers) -> float:
        """The squared error with its penalties."""
        total = factors.ridge * (energy(self.B) + energy(self.D))
        if self.term is not None:
            M = self.term.matrix
            total += factors.driven * energy(M @ self.B) + factors.undriven * energy(M)
        return self.cost + total

    def multipliers(self, samples: Samples) -> Multipliers:
        """Factors in proportion to the error, so that an exact fit stays exact.

        The ridge is worth four equations: it only settles what no input excites.
        """
        gain = energy(self.B) + energy(self.D)
        ridge = 4 * self.cost / samples.equations / (gain + samples.energy)
        others = self.penalty.multipliers(self.cost, gain) if self.penalty else ()
        return Multipliers(ridge, *others)

    def merit(self, samples: Samples) -> float:
        """What candidates are ranked by: `penalized` at the model's own multipliers."""
        return self.penalized(self.multipliers(samples))

    def gains(self, index: int) -> Float[np.ndarray, "order drives"]:
        """B, and beside it the t of one block."""
        return np.hstack([self.B, self.transients[index].reshape(-1, len(self.B)).T])

    def drive(self, index: int, block: Block) -> np.ndarray:
        """B U, and what t adds to it, in one block."""
        return combined(self.gains(index), block.u)

    def states(self, samples: Samples) -> Iterator[np.ndarray]:
        """The samples of the state in each block."""
        for index, block in enumerate(samples.blocks):
            yield resolvent(self.pair.A, block.z, self.drive(index, block))

    def covariance(self, samples: Samples) -> Float[np.ndarray, "order order"]:
        """The sum of x xᵀ over the samples: the input-weighted Gramian."""
        total = np.zeros(self.pair.A.shape)
        for block, x in zip(samples.blocks, self.states(samples), strict=True):
            x = x if block.spacing is None else x * np.sqrt(block.spacing)
            total += real_products(x, x)
        return total

    def residual(self, block: Block, states: np.ndarray) -> np.ndarray:
        """Y − W U in one block, not yet weighted."""
        direct = combined(self.D, block.u[: self.D.shape[1]])
        return block.y - combined(self.pair.C, states) - direct

    def misfit(
        self, block: Block, gains: np.ndarray, responses: np.ndarray
    ) -> np.ndarray:
        """The same from the pair's `responses`, which saves a solve for the states."""
        transfer = combined(gains.T, responses)
        transfer[: self.D.shape[1]] += self.D.T[..., None]
        return block.y - np.einsum("spb,skb->pkb", transfer, block.u)

    def residuals(self, samples: Samples) -> list[np.ndarray]:
        """The weighted misfit in each block."""
        pairs = zip(samples.blocks, self.states(samples), strict=True)
        return [block.weighted(self.residual(block, x)) for block, x in pairs]

    def error(self, samples: Samples) -> float:
        """The squared error on these samples, computed anew."""
        return samples.floor + sum(map(energy, self.residuals(samples)))


def substitution(rows: np.ndarray, count: int) -> np.ndarray | None:
    """The combinations of regressors that vanish on exact samples, as columns.

    `rows` are the regressors there, of which the first `count` are to absorb the rest:
    first come their own combinations, then one for each other regressor. None if they
    cannot.
    """
    left, values, right = np.linalg.svd(rows[:count])
    rank = int(np.sum(values > 1e-13 * values[0]))
    absorbed = left[:, :rank] / values[:rank] @ right[:rank] @ rows[count:].T
    misses = rows[count:] - absorbed.T @ rows[:count]
    if np.linalg.norm(misses) > 1e-10 * np.linalg.norm(rows[count:]):
        return None
    below = np.eye(len(rows) - count, len(rows) - rank, count - rank)
    return np.vstack([np.hstack([left[:, rank:], -absorbed]), below])


def narrowed(
    allowed: np.ndarray | None, rows: np.ndarray, others: int
) -> np.ndarray | None:
    """A substitution within `allowed` that also meets the exact samples of `rows`, of
    which the last `others` are no gains."""
    rows = rows if allowed is None else allowed.T @ rows
    found = substitution(rows, len(rows) - others)
    return found if found is None or allowed is None else allowed @ found


def allowed_gains(problem: Problem, pair: OutputNormalPair) -> np.ndarray | None:
    """The `substitution` for the entries of B and D that the problem allows. None if it
    allows all, or if none meets its exact samples."""
    allowed, exact = None, problem.exact
    if problem.symmetric:
        allowed = np.pad(symmetric_gains(pair, problem.feedthrough), (0, 1))
        allowed[-1, -1] = 1
    if exact is None:
        return allowed
    if not exact.admits(pair):
        return None

    def rows(block: Block) -> np.ndarray:
        return regressors(None, problem.terms(block, pair.responses(block.z)), block.y)

    return narrowed(allowed, exact.rows(pair, rows), 1)


# From the factors on the penalties to the entries of B and D, and to each block's t.
_Solve = Callable[[Multipliers], tuple[np.ndarray, list[np.ndarray]]]


def _by_grams(
    problem: Problem,
    pair: OutputNormalPair,
    grams: Iterable[np.ndarray],
    term: PenaltyMatrix | None,
    allowed: np.ndarray | None,
) -> _Solve:
    matrix, maps = problem.without_transients(pair.order, grams)

    def solve(factors: Multipliers) -> tuple[np.ndarray, list[np.ndarray]]:
        form = problem.penalty_form(pair.order, term, factors)
        gains = problem.solve(matrix, form, allowed)[0]
        return gains, [each @ np.append(-gains, 1.0) for each in maps]

    return solve


def _by_inputs(problem: Problem, pair: OutputNormalPair, rows: np.ndarray) -> _Solve:
    [block] = problem.samples.blocks
    targets = block.weighted(block.y).swapaxes(0, 1)
    matrix, right = real_products(rows, rows), real_products(rows, targets)

    def solve(factors: Multipliers) -> tuple[np.ndarray, list[np.ndarray]]:
        gains = solve_gram(matrix, right, factors.ridge)
        return np.append(gains[: pair.order].T, gains[pair.order :].T), [np.zeros(0)]

    return solve


def _by_factor(
    problem: Problem, pair: OutputNormalPair, allowed: np.ndarray | None
) -> _Solve:
    rows = triangular(problem.rows(pair)).T

    def solve(factors: Multipliers) -> tuple[np.ndarray, list[np.ndarray]]:
        factor = factor_within(rows, allowed, factors.ridge, np.zeros(len(rows) - 1))
        gains = np.linalg.solve(factor[:-1, :-1], factor[:-1, -1])
        if allowed is not None:
            gains = allowed[:-1] @ np.append(gains, -1.0)
        return gains, [np.zeros(0)] * len(problem.samples.blocks)

    return solve


def regress(
    problem: Problem, pair: OutputNormalPair, factors: Multipliers | None = None
) -> Solution | None:
    """The best model with this pair, or None if the problem does not allow the pair."""
    samples, penalty = problem.samples, problem.penalty
    term = None if penalty is None else penalty.at(pair)
    if penalty is not None and term is None:
        return None
    allowed = allowed_gains(problem, pair)
    if allowed is None and problem.exact is not None:
        return None
    blocks = [(block, pair.responses(block.z)) for block in samples.blocks]
    if samples.graded:
        solve = _by_factor(problem, pair, allowed)
    elif (rows := problem.shared_regressors(pair)) is not None:
        solve = _by_inputs(problem, pair, rows)
    else:
        grams = (problem.gram(block, shape) for block, shape in blocks)
        solve = _by_grams(problem, pair, grams, term, allowed)

    def solved(factors: Multipliers) -> Solution:
        gains, transients = solve(factors)
        B, D = problem.matrices(gains)
        solution = Solution(pair, B, D, transients, 0.0, penalty, term)
        cost = samples.floor + EXACT
        for index, (block, shape) in enumerate(blocks):
            misfit = solution.misfit(block, solution.gains(index), shape)
            cost += energy(block.weighted(misfit))
        return solution._replace(cost=cost)

    return solved(factors or solved(Multipliers()).multipliers(samples))
