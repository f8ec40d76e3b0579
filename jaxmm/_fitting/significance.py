"""Whether a lower error is worth the parameters that it took.

The test is the Bayesian information criterion (BIC), N log(error) + parameters · log N.
Akaike's charges less for a parameter, and so keeps states that fit the noise.
"""

import numpy as np

from .regression import Solution
from .samples import Samples

# Below this share of the output's energy, one squared error is as good as another. Less
# would spend states on rounding, and more would drop true modes of exact data.
RESOLUTION = 1e-16
# Errors tie if they are within one standard error of each other (Breiman's rule), and
# the plainer model then wins. This factor is the widest tie, and serves where there is
# no standard error.
TIE = 1.1
# All errors below this tie, as exact data reach it.
NEGLIGIBLE_ERROR = 1e-6
# A search for the order goes on while the error is above this, even if it does not
# fall: a long delay hides from low orders.
POOR_ERROR = 0.2


def effective_equations(samples: Samples, solution: Solution) -> float:
    """N, discounted by the kurtosis of the residual: noise that sits in a few
    frequencies holds fewer independent values than white noise does."""
    residuals = solution.residuals(samples)
    power = np.concatenate([np.abs(each.ravel()) ** 2 for each in residuals])
    power = power[power > 0] / (power.max() or 1.0)
    flatness = 2 * power.mean() ** 2 / np.mean(power**2) if len(power) else 1.0
    return max(samples.equations * float(np.clip(flatness, 0.01, 1.0)), 8.0)


def independent_samples(residual: np.ndarray, cost: float, lag: int = 1) -> float:
    """N for a residual in time, whose mean square is taken to be `cost`. Samples that
    err like those `lag` before them are not independent evidence."""
    alike = np.clip(np.mean(residual[lag:] * residual[:-lag]) / cost, 0, 0.9)
    return max(float(len(residual) * (1 - alike) / (1 + alike)), 8.0)


def bic(cost: float, parameters: float, count: float) -> float:
    """The criterion for `count` equations: lower is better."""
    return float(count * np.log(cost + RESOLUTION) + parameters * np.log(count))


def is_better(richer: float, plainer: float, parameters: float, count: float) -> bool:
    """Whether the error `richer` justifies `parameters` more than `plainer` took."""
    return bic(richer, parameters, count) < bic(plainer, 0, count)
