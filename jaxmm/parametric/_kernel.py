"""Smooth functions over a box of parameters, by Hardy's multiquadric kernel.

A value is held as its shares of each parameter's range. Each share is warped to
[−1, 1], evenly or as the logarithm about some origin outside the range, and then mapped
by a matrix to z. The kernel is 1 − √(1 + ‖z − z′‖²). So the warps choose each
parameter's scale, and the matrix says how fast a function changes in each direction.

Unlike a Chebyshev series it can follow a direction that mixes the parameters, such as a
ratio of two conductivities, and its terms do not multiply with their number.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from .._core.arrays import AnyArray, namespace

# The size of a function's mean over the values, beside that of its changes. With more,
# a fit lets the scale of the states drift.
_CONSTANT = 0.1
# The first guess at the metric's diagonal, and the range that its entries may take.
# Lower ones leave the covariance singular.
_FIRST_RATE, _RATES = 0.4, (0.1, 20.0)
# The greatest warp, and how far a warp, the logarithm of a rate and a shear are
# expected to lie from their first guesses. Those are narrow, since the data of a
# likelihood are far from independent.
_GREATEST_WARP, _SPREADS = 14.0, (0.45, 0.3, 0.15)
# The kernels that one search for the likeliest tries.
_TRIED = 10
# A warp of zero is the limit of small ones.
_LEAST_WARP = 1e-6
# A variance below this is lost in rounding.
_JITTER = 1e-10
# The points of the box among which the next values are chosen.
_CANDIDATES = 1000
# Candidates are drawn from a box this much wider, and clipped, so that some lie on each
# face and corner.
_OVERHANG = 1.3


class Kernel(NamedTuple):
    """The kernel of a box.

    Attributes:
        warps: For each parameter, the logarithm of the ratio of its ends, counted from
            the origin of its scale.
        metric: The matrix that maps warped values to z.
    """

    warps: Float[AnyArray, " parameters"]
    metric: Float[AnyArray, "parameters parameters"]

    def __call__(self, shares: AnyArray, centres: AnyArray) -> np.ndarray:
        """The kernel between one value or several, and each of the centres."""
        xp = namespace(self, shares, centres)
        z, others = (self.warped(x) @ self.metric for x in (shares, centres))
        squares = sum((z[..., k, None] - others[:, k]) ** 2 for k in range(z.shape[-1]))
        return -squares / (1 + xp.sqrt(1 + squares))

    def warped(self, shares: AnyArray) -> np.ndarray:
        """From shares to [−1, 1]."""
        xp, warps = namespace(self, shares), self._nonzero_warps()
        return 2 * xp.log1p(xp.expm1(warps) * shares) / warps - 1

    def unwarped(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `warped`."""
        warps = self._nonzero_warps()
        return np.clip(np.expm1(warps * (x + 1) / 2) / np.expm1(warps), 0, 1)

    def covariance(self, centres: np.ndarray) -> Float[np.ndarray, "values values"]:
        """The kernel among the centres as a positive definite matrix: that of a
        Gaussian process whose changes from its mean have unit variance."""
        matrix = self(centres, centres)
        means = matrix.mean(axis=0)
        return (means + means[:, None] - matrix) / means.mean() - 1 + _CONSTANT**2

    def expansion(self, centres: np.ndarray, weights: np.ndarray) -> "Expansion":
        """The function that is `covariance(centres) @ weights` at the centres."""
        means = self(centres, centres).mean(axis=0)
        balanced = (weights.mean(axis=0) - weights) / means.mean()
        offset = _CONSTANT**2 * weights.sum(axis=0) - means @ balanced
        return Expansion(self, centres, offset, balanced)

    def most_telling(
        self, known: np.ndarray, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count parameters"]:
        """The values at which a function is least certain, each given those before it.

        A variance counts in proportion to the part of the box that its point stands
        for.
        """
        draws = rng.uniform(-1, 1, (_CANDIDATES + 2 * count, known.shape[1]))
        draws[::2] = np.clip(_OVERHANG * draws[::2], -1, 1)
        candidates = np.unique(self.unwarped(draws), axis=0)
        candidates = candidates[self(candidates, known).max(axis=1) < -_JITTER]
        volumes = np.prod(1 + np.expm1(self.warps) * candidates, axis=1)
        covariance = self.covariance(np.vstack([known, candidates]))
        variances, chosen = covariance.diagonal().copy(), []
        factor = np.zeros((len(known) + count, len(covariance)))
        for row in range(len(factor)):  # a pivoted Cholesky factorization
            pivot = row
            if row >= len(known):
                chosen.append(np.argmax(volumes * variances[len(known) :]))
                pivot = len(known) + chosen[-1]
            factor[row] = covariance[pivot] - factor[:row, pivot] @ factor[:row]
            factor[row] /= np.sqrt(abs(variances[pivot]) + _JITTER)
            variances -= factor[row] ** 2
            variances[pivot] = -np.inf
        return candidates[chosen]

    def _nonzero_warps(self) -> np.ndarray:
        xp = namespace(self)
        return xp.where(abs(self.warps) < _LEAST_WARP, _LEAST_WARP, self.warps)


class Expansion(NamedTuple):
    """The function offset + Σ kernel(p, centre) × weight, of the shares of p."""

    kernel: Kernel
    centres: Float[AnyArray, "values parameters"]
    offset: Float[AnyArray, " columns"]
    weights: Float[AnyArray, "values columns"]

    def __call__(self, shares: AnyArray) -> np.ndarray:
        terms = self.kernel(shares, self.centres)
        return cast(np.ndarray, self.offset + terms @ self.weights)


def natural_kernel(low: np.ndarray, high: np.ndarray) -> Kernel:
    """The kernel in which each parameter that keeps its sign is logarithmic."""
    signed = np.sign(low) == np.sign(high)
    warps = np.log(np.where(signed, high, 1) / np.where(signed, low, 1))
    metric = _FIRST_RATE * np.eye(len(warps))
    return Kernel(np.clip(warps, -_GREATEST_WARP, _GREATEST_WARP), metric)


def likeliest(
    unlikelihood: Callable[[Kernel], tuple[float, np.ndarray]],
    centres: np.ndarray,
    start: Kernel,
    expected: Kernel,
    data: int,
) -> Kernel:
    """A few steps of L-BFGS on the warps, the logarithms of the metric's diagonal, and
    the shears that mix the parameters.

    `unlikelihood` gives −log likelihood of so many `data`, and its gradient in the
    covariance of the centres.
    """
    import scipy.optimize  # which a model that is only loaded need not wait for

    count = len(start.warps)
    above = np.triu_indices(count, 1)
    sizes = count, count, len(above[0])

    def kernel_of(numbers: np.ndarray) -> Kernel:
        shear = np.eye(count)
        shear[above] = shear.T[above] = numbers[2 * count :]
        return Kernel(numbers[:count], np.exp(numbers[count : 2 * count, None]) * shear)

    def numbers_of(kernel: Kernel) -> np.ndarray:
        rates = np.diagonal(kernel.metric)
        shears = (np.asarray(kernel.metric) / rates[:, None])[above]
        return np.hstack([kernel.warps, np.log(rates), shears])

    def cost(numbers: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = unlikelihood(kernel_of(numbers))
        steps, spreads = 1e-4 * np.eye(len(numbers)), np.repeat(_SPREADS, sizes)
        ahead, behind = (
            np.array([np.sum(slopes * kernel_of(x).covariance(centres)) for x in moved])
            for moved in (numbers + steps, numbers - steps)
        )
        surprise = (numbers - numbers_of(expected)) / spreads
        gradient = (ahead - behind) / 2e-4 + surprise / spreads
        return float(value + surprise @ surprise / 2) / data, gradient / data

    bounds = np.array([(-_GREATEST_WARP, _GREATEST_WARP), np.log(_RATES), (-1, 1)])
    found = scipy.optimize.minimize(
        cost,
        numbers_of(start),
        jac=True,
        method="L-BFGS-B",
        bounds=np.repeat(bounds, sizes, axis=0),
        options={"maxfun": _TRIED, "ftol": 0.1 / data},
    )
    return kernel_of(found.x)


def regressed(kernel: Kernel, centres: np.ndarray, columns: np.ndarray) -> Expansion:
    """A function through these columns, each smoothed as much as best foresees the
    rows that are left out in turn. A constant column stays exactly so."""
    first, covariance = columns[0], kernel.covariance(centres)
    mean = first + (columns - first).mean(axis=0)
    gains, vectors = np.linalg.eigh(covariance)
    weights, misses = [], []
    for noise in 10.0 ** np.arange(-10, 1):
        inverse = vectors / (np.abs(gains) + noise) @ vectors.T
        weights.append(inverse @ (columns - mean))
        misses.append(np.abs(weights[-1] / inverse.diagonal()[:, None]).sum(axis=0))
    best = np.take_along_axis(np.array(weights), np.argmin(misses, 0)[None, None], 0)
    found = kernel.expansion(centres, best[0])
    return found._replace(offset=found.offset + mean)
