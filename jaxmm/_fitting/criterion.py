"""Costs of singular values: the p-norm of the misfit, and a ceiling on the gain.

Both are sums of a convex f(σ). In the bases of a matrix's singular vectors such a sum
has a simple curvature (Lewis): the Hermitian part of a change counts by the divided
differences of f′, and the skew part by (f′ᵢ + f′ⱼ)/(σᵢ + σⱼ). So a Newton step is a
weighted least-squares fit. Lawson's reweighting is the same without that curvature.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Complex, Float

from .regression import AbstractCriterion, Solution
from .samples import EXACT, Block, Samples, Weight

# The factor on the squared excess over a ceiling. An excess of 5% then resists as much
# as a fivefold relative change in the error; more would shorten the steps.
STIFFNESS = 100.0
# The excess enters as (1 + excess/k)ᵏ: like its exponential, but within range.
_POWER = 8
# Where a model's gain is sampled: at these many widths from each pole, and in between.
_BESIDE = np.array([-2.0, -1.0, -0.4, 0.0, 0.4, 1.0, 2.0])

# A singular value is near a ceiling if it is under it by less than this many times what
# the largest is over.
_NEAR = 3.0

_TINY = 1e-300

# From σ to f′/2 and f″/2.
_Derivatives = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# From a damping, which is added to f″/2, to the block for a step.
_Damped = Callable[[float], Block]


class Ceiling(NamedTuple):
    """A bound of 1 on the gain of diag(rows) (offset + (a z + b) W) diag(columns)."""

    rows: Float[np.ndarray, " outputs"]
    columns: Float[np.ndarray, " inputs"]
    offset: Float[np.ndarray, "outputs inputs"]
    a: float
    b: float
    stiffness: float = STIFFNESS
    # What W is divided by at each z, if the bound is to follow data over many decades.
    profile: Callable[[np.ndarray], np.ndarray] | None = None

    def block(self, z: np.ndarray) -> Block:
        """Samples whose weighted misfit is minus that matrix."""
        u = np.diag(self.columns)[..., None] * (self.a * z + self.b)
        u = u if self.profile is None else u / self.profile(z)
        y = -(self.offset * self.columns)[..., None] * np.ones_like(z)
        return Block(z, u, y, Weight(np.diag(self.rows)[..., None] * np.ones(len(z))))


def _near_poles(solution: Solution) -> Complex[np.ndarray, " points"]:
    """Points that follow the poles, so that no resonance can slip between them."""
    poles = solution.pair.poles()
    poles = poles[np.imag(poles) >= 0]
    angles = np.angle(poles)[:, None] + (1 - np.abs(poles))[:, None] * _BESIDE
    return np.exp(1j * np.append(angles, np.linspace(0, np.pi, 24)))


def misfit_of(solution: Solution, block: Block) -> np.ndarray:
    """Y − W U in a block without transients, not yet weighted."""
    return solution.misfit(block, solution.B, solution.pair.responses(block.z))


def _picked(block: Block, kept: np.ndarray) -> Block:
    z, u, y = (x[..., kept] for x in block[:3])
    return Block(z, u, y, block.weight and block.weight.at(kept))


def _singular_values(matrices: np.ndarray) -> Float[np.ndarray, "bands values"]:
    if min(matrices.shape[:2]) == 1:
        return np.linalg.norm(matrices, axis=(0, 1))[:, None]
    # Only the large ones count, and their squares are quicker to find.
    stack = np.moveaxis(matrices, -1, 0)
    stack = stack.mT if stack.shape[1] > stack.shape[2] else stack
    return np.sqrt(np.abs(np.linalg.eigvalsh(stack @ stack.mT.conj())[:, ::-1]))


def _by_singular_values(
    block: Block, misfit: np.ndarray, derivatives: _Derivatives, rank: int | None = None
) -> _Damped:
    """The block that models Σ f(σ) of the misfit, under a weight with no `entry`.

    With a `rank`, it sees only the singular vectors of that many values.
    """
    left = (block.weight or Weight()).left
    U, sigma, Vh = np.linalg.svd(np.moveaxis(block.weighted(misfit), -1, 0))
    if rank is not None and rank < sigma.shape[1]:
        U, sigma, Vh = U[..., :rank], sigma[:, :rank], Vh[:, :rank]
    turn, rows, columns = U.conj().swapaxes(1, 2), U.shape[2], Vh.shape[1]
    turn = np.moveaxis(turn if left is None else turn @ np.moveaxis(left, -1, 0), 0, -1)
    u, y, misfit = (
        np.einsum("skb,bjk->sjb", x, Vh.conj(), order="C")
        for x in (*block[1:3], misfit)
    )
    sigma = np.pad(sigma.T, ((0, abs(rows - columns)), (0, 0)))
    slope, curvature = derivatives(sigma)
    first, second = np.s_[:rows, None], np.s_[None, :columns]
    gaps, sums = sigma[first] - sigma[second], sigma[first] + sigma[second]
    close = np.abs(gaps) <= 1e-13 * sums
    differences = np.abs((slope[first] - slope[second]) / np.where(close, 1.0, gaps))
    hermitian = np.where(close, (curvature[first] + curvature[second]) / 2, differences)
    skew = (slope[first] + slope[second]) / (sums + (sums == 0))

    def damped(damping: float) -> Block:
        along, across = (np.sqrt(x + damping) / 2 for x in (hermitian, skew))
        share = slope / (sigma * (curvature + damping) + _TINY)
        weight = Weight(turn.copy(), along + across, along - across, crossed=True)
        return Block(block.z, u, y - misfit * (1 - share[:columns]), weight)

    return damped


def _by_entries(block: Block, misfit: np.ndarray, derivatives: _Derivatives) -> _Damped:
    """The same for the sizes of its entries."""
    left, entry, *_ = block.weight or Weight()
    weighted, undo = block.weighted(misfit), Weight()
    if left is not None:
        undo = Weight(np.moveaxis(np.linalg.pinv(np.moveaxis(left, -1, 0)), 0, -1))
    sizes, mixed = np.abs(weighted), Weight(left)(misfit)
    slope, curvature = derivatives(sizes)
    turn = np.exp(-1j * np.angle(weighted)) * (1 if entry is None else entry)

    def damped(damping: float) -> Block:
        both = curvature, slope / (sizes + _TINY)
        along, across = (np.sqrt(x + damping) / 2 for x in both)
        share = slope / (sizes * (curvature + damping) + _TINY)
        weight = Weight(left, turn * (along + across), turn.conj() * (along - across))
        return block._replace(y=block.y - misfit + undo(share * mixed), weight=weight)

    return damped


def _by_squares(block: Block, misfit: np.ndarray, factor: float) -> _Damped:
    """The same for `factor` times the sum of squares."""
    left, entry, *_ = block.weight or Weight()

    def damped(damping: float) -> Block:
        y, root = (
            block.y - damping / (factor + damping) * misfit,
            np.sqrt(factor + damping),
        )
        return Block(block.z, root * block.u, root * y, Weight(left, entry))

    return damped


class _Excess(NamedTuple):
    """Samples at which a model passes a ceiling."""

    block: Block
    misfit: np.ndarray
    sigma: Float[np.ndarray, "bands values"]
    stiffness: float
    rank: int | None = None


def _by_rank(excess: _Excess) -> Iterator[_Excess]:
    """The samples in groups, by how many singular values are near enough to the ceiling
    to bend the cost. A step's work goes with the square of that."""
    block, misfit, sigma, stiffness, _ = excess
    near = np.sum(sigma > 1 - _NEAR * (sigma[:, :1] - 1), axis=1)
    if sigma.shape[1] <= 2:
        yield excess
        return
    ranks = 2 ** np.ceil(np.log2(near)).astype(int)
    for rank in np.unique(ranks).tolist():
        kept = np.flatnonzero(ranks == rank)
        yield _Excess(
            _picked(block, kept), misfit[..., kept], sigma[kept], stiffness, rank
        )


@dataclasses.dataclass(frozen=True)
class PowerNorm(AbstractCriterion):
    """The squared p-norm of the misfit's singular values, or of its entries, on samples
    of one block without transients; raised where the model passes a ceiling."""

    power: float = 2.0
    entrywise: bool = False
    ceilings: tuple[Ceiling, ...] = ()
    # Where the ceilings are checked, beside the points that follow the poles.
    watched: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))

    @property
    def is_squares(self) -> bool:
        return self.power == 2

    def _sizes(self, block: Block, misfit: np.ndarray) -> tuple[np.ndarray, float]:
        """What the norm is of, for each band, and the squared norm."""
        weighted = block.weighted(misfit)
        if self.entrywise or self.power == 2:
            sizes = np.abs(weighted).reshape(-1, len(block.z)).T
        else:
            sizes = _singular_values(weighted)
        largest = sizes.max() or 1.0
        total = np.sum((sizes / largest) ** self.power)
        return sizes, float(largest**2 * total ** (2 / self.power)) + EXACT

    def _excess(self, solution: Solution) -> tuple[list[_Excess], float]:
        """The samples that pass each ceiling, and the factor on the cost."""
        found, total = [], 0.0
        z = np.append(_near_poles(solution), self.watched) if self.ceilings else None
        for ceiling in self.ceilings:
            misfit = misfit_of(solution, block := ceiling.block(cast(np.ndarray, z)))
            weighted = block.weighted(misfit)
            over = np.flatnonzero(np.linalg.norm(weighted, axis=(0, 1)) > 1)
            sigma = _singular_values(weighted[..., over])
            over, sigma = over[sigma[:, 0] > 1], sigma[sigma[:, 0] > 1]
            if len(over):
                passing = _picked(block, over), misfit[..., over]
                found.append(_Excess(*passing, sigma, ceiling.stiffness))
                total += ceiling.stiffness * np.sum(np.maximum(sigma - 1, 0) ** 2)
        return found, 1 + min(total, 1e20) / _POWER

    def is_passed(self, solution: Solution) -> bool:
        """Whether a model is above any of the ceilings."""
        return bool(self._excess(solution)[0])

    def cost(self, samples: Samples, solution: Solution) -> float:
        [block] = samples.blocks
        squared = self._sizes(block, misfit_of(solution, block))[1]
        return squared * self._excess(solution)[1] ** _POWER

    def about(self, samples: Samples, solution: Solution) -> Callable[[float], Samples]:
        [block], (over, factor) = samples.blocks, self._excess(solution)
        misfit, power = misfit_of(solution, block), self.power
        sizes, squared = self._sizes(block, misfit)
        cost = squared * factor**_POWER

        def of_norm(sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            ratio = cost / squared * (sigma / np.sqrt(squared)) ** (power - 2)
            return ratio * sigma, ratio * (power - 1)

        def of_excess(stiffness: float) -> _Derivatives:
            slope = stiffness * cost / factor
            return lambda sigma: (slope * np.maximum(sigma - 1, 0), slope * (sigma > 1))

        if power == 2:
            norm = _by_squares(block, misfit, cost / squared)
        elif self.entrywise or misfit[..., 0].size == 1:
            norm = _by_entries(block, misfit, of_norm)
        else:
            norm = _by_singular_values(block, misfit, of_norm)
        excess = [
            _by_singular_values(x.block, x.misfit, of_excess(x.stiffness), x.rank)(0.0)
            for each in over
            for x in _by_rank(each)
        ]
        total = np.sum(sizes**2) + EXACT
        return lambda damping: samples._replace(blocks=(norm(damping / total), *excess))
