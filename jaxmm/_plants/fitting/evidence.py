"""Whether a lower error is worth the parameters that it took."""

import numpy as np

from .regression import Solution
from .spectrum import Spectrum

# Below this share of the output's energy, one error is as good as another.
RESOLUTION = 1e-16


def independent_count(spectrum: Spectrum, solution: Solution) -> float:
    """The number of equations, discounted if the error sits in a few frequencies."""
    residuals = solution.residuals(spectrum)
    power = np.concatenate([np.abs(each.ravel()) ** 2 for each in residuals])
    power = power[power > 0] / (power.max() or 1.0)
    flatness = 2 * power.mean() ** 2 / np.mean(power**2) if len(power) else 1.0
    return max(spectrum.equations * float(np.clip(flatness, 0.01, 1.0)), 8.0)


def criterion(cost: float, parameters: float, count: float) -> float:
    """Schwarz's information criterion for `count` equations: lower is better."""
    return float(count * np.log(cost + RESOLUTION) + parameters * np.log(count))


def is_better(richer: float, plainer: float, parameters: float, count: float) -> bool:
    """Whether the error `richer` justifies `parameters` more than `plainer` took."""
    return criterion(richer, parameters, count) < criterion(plainer, 0, count)
