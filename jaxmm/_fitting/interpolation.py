"""Values and derivatives that a fit meets exactly.

They are linear conditions on B and D, which each regression eliminates. A derivative of
the regressors is taken by Cauchy's integral formula, as a mean over a small circle, so
the code that evaluates them at points serves for it too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._core.errors import ReductionError
from .output_normal import OutputNormalPair
from .samples import Block

# The circle's radius, as a share of the distance to the nearest pole, and its points.
# The trapezoidal rule is then off by the first to the power of the second: rounding.
_RADIUS, _POINTS = 0.25, 28


class Interpolation(NamedTuple):
    """Points on the unit circle, and the first Taylor coefficients of W at each."""

    z: Complex[np.ndarray, " points"]
    taylor: tuple[Complex[np.ndarray, "terms outputs inputs"], ...]
    clearance: Float[np.ndarray, " points"]  # how far poles stay from each

    def admits(self, pair: OutputNormalPair) -> bool:
        """Whether the pair's poles are clear of the points."""
        gaps = np.abs(np.linalg.eigvals(pair.A)[:, None] - self.z)
        return bool(np.all(gaps > self.clearance))

    def rows(
        self, pair: OutputNormalPair, regressors: Callable[[Block], np.ndarray]
    ) -> np.ndarray:
        """The conditions as real rows, from those that `regressors` gives at points."""
        rows = [regressors(_block(self.z, np.array([x[0] for x in self.taylor])))]
        for z, taylor in zip(self.z, self.taylor, strict=True):
            if len(taylor) > 1:
                radius = _RADIUS * np.abs(np.linalg.eigvals(pair.A) - z).min()
                count = _POINTS + len(taylor)
                turns = np.exp(2j * np.pi * np.arange(count) / count)
                powers = turns[:, None] ** np.arange(len(taylor))
                scaled = powers * radius ** np.arange(len(taylor))
                around = _block(z + radius * turns, np.tensordot(scaled, taylor, 1))
                values = regressors(around).view(complex)
                terms = values.reshape(len(values), -1, count) @ powers[:, 1:].conj()
                rows.append((terms / count).reshape(len(values), -1).view(float))
        return np.hstack(rows)


def _block(z: np.ndarray, values: np.ndarray) -> Block:
    u = np.eye(values.shape[2])[..., None] * np.ones_like(z)
    return Block(z, u, np.moveaxis(values + 0j, 0, -1).copy())


def infeasible_error() -> ReductionError:
    """The error for conditions that no start can meet."""
    return ReductionError(
        "No model of this order can be exact at all the frequencies of match. Ask for "
        "a higher order, or for fewer frequencies, further apart."
    )
