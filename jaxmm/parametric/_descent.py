"""The fit of a model to the plants at all values at once.

The coordinates at the values are x = x₀ + K a, with K the kernel's covariance. The cost
is the sum of the squared errors there and λ aᵀ K a, which asks for smoothness. Each
Levenberg–Marquardt step is solved in the dual, whose unknowns are the freedoms at the
values. Its matrix is K times the inner products of the Jacobians, entry by entry, so
the number of coordinates hardly matters.

That linear problem is a Gaussian process, and its likelihood chooses the kernel.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._fitting.levenberg_marquardt import Stepper, Trial, levenberg_marquardt
from ._form import Form
from ._kernel import Expansion, Kernel, likeliest
from ._misfit import Misfit, Target

# A typical coordinate's variance over the box. λ is the noise in a freedom over that.
_VARIANCE = 0.02
# The spare coordinates move along curves, so a step that keeps less than this share of
# its promise gets second-order corrections, up to this many.
_KEPT_PROMISE, _CORRECTIONS = 0.7, 2
# The rows of the dual that the likelihood sees. Its time grows with their cube.
_LIKELIHOOD_ROWS = 800


class _State(NamedTuple):
    weights: np.ndarray
    misfits: list[Misfit]
    roughness: float  # the penalty's part of the cost
    cost: float


def _linear_problem(misfits: Sequence[Misfit]) -> tuple[np.ndarray, ...]:
    """The Jacobians, the residuals, and the inner products of the Jacobians' rows."""
    jacobians, residuals, _ = zip(*(x.linearized for x in misfits), strict=True)
    jacobians, residuals = np.array(jacobians), np.array(residuals)
    rows = jacobians.reshape(residuals.size, -1)
    return jacobians, residuals, (rows @ rows.T).reshape(2 * residuals.shape)


def _dual_factor(
    products: np.ndarray, covariance: np.ndarray, shift: float
) -> np.ndarray:
    """The lower Cholesky factor of the dual's matrix, with `shift` on its diagonal."""
    size = products.shape[0] * products.shape[1]
    matrix = (products * covariance[:, None, :, None]).reshape(size, size)
    matrix.flat[:: size + 1] += shift + 1e-13 * matrix.diagonal()
    return scipy.linalg.cholesky(matrix.T, True, True, check_finite=False)


def _descend(
    form: Form,
    targets: Sequence[Target],
    covariance: np.ndarray,
    centre: np.ndarray,
    weights: np.ndarray,
    *,
    penalty: float,
    steps: int,
    tolerance: float,
) -> _State:
    """Descend from the weights a, for x₀ as `centre` and λ as `penalty`."""

    def roughness(weights: np.ndarray) -> float:
        return penalty * abs(np.sum(weights * (covariance @ weights)))

    def judged(weights: np.ndarray) -> _State:
        pairs = zip(targets, centre + covariance @ weights, strict=True)
        misfits, rough = [Misfit(form, *pair) for pair in pairs], roughness(weights)
        return _State(weights, misfits, rough, rough + sum(m.cost for m in misfits))

    def linearized(now: _State, _: int) -> Stepper[_State] | None:
        if not np.isfinite(now.cost):
            return None
        jacobians, residuals, products = _linear_problem(now.misfits)
        held = np.einsum("vfx,vx->vf", jacobians, covariance @ now.weights)
        # With a slight penalty, the smoothing may go on while the cost hardly falls.
        notable = tolerance * min(now.cost, 10 * now.roughness or np.inf)

        def stepped(damping: float) -> Trial[_State] | None:
            shift = penalty + damping
            try:
                factor = _dual_factor(products, covariance, shift), True
            except np.linalg.LinAlgError:
                return None

            def solved(right: np.ndarray) -> np.ndarray:
                found = scipy.linalg.cho_solve(factor, right.ravel(), False, False)
                return found.reshape(right.shape)

            def moved(dual: np.ndarray) -> _State:
                pulls = np.einsum("vfx,vf->vx", jacobians, dual)
                return judged(damping / shift * now.weights + pulls)

            best = moved(dual := solved(residuals + penalty / shift * held))
            promised = np.sum(residuals**2 - (shift * dual) ** 2)
            promised += now.roughness - best.roughness
            for _ in range(_CORRECTIONS if np.isfinite(best.cost) else 0):
                if now.cost - best.cost > _KEPT_PROMISE * promised:
                    break
                pairs = zip(now.misfits, best.misfits, strict=True)
                left = np.array([old.residual_at(new) for old, new in pairs])
                dual = dual + solved(left - shift * dual)
                if not (corrected := moved(dual)).cost < best.cost:
                    break
                best = corrected
            gain = now.cost - best.cost
            return Trial(best, gain, float(promised), gain < notable)

        return stepped

    start = judged(weights)
    return levenberg_marquardt(start, linearized, damping=penalty, steps=steps)


@dataclasses.dataclass(frozen=True, eq=False)
class FamilyFit:
    """A model over the box.

    Attributes:
        form: Its sizes.
        kernel: The kernel.
        shares: The values that it is fitted at.
        centre: x₀.
        weights: a.
        smoothing: The squared error at each value that is put down to noise. It sets λ.
        misfits: Those at the values, once it has descended.
    """

    form: Form
    kernel: Kernel
    shares: Float[np.ndarray, "values parameters"]
    centre: Float[np.ndarray, " coordinates"]
    weights: Float[np.ndarray, "values coordinates"]
    smoothing: float
    misfits: Sequence[Misfit] = ()

    @functools.cached_property
    def coordinates(self) -> Expansion:
        """The model's coordinates, as a function of the shares."""
        found = self.kernel.expansion(self.shares, self.weights)
        return found._replace(offset=found.offset + self.centre)

    @property
    def costs(self) -> Float[np.ndarray, " values"]:
        """The squared error at each value."""
        return np.array([misfit.cost for misfit in self.misfits])

    def through(
        self, kernel: Kernel, shares: np.ndarray, x: np.ndarray, noise: float = 1e-9
    ) -> "FamilyFit":
        """The fit on another kernel or other values, with the coordinates `x` there."""
        covariance = kernel.covariance(shares) + noise * np.eye(len(shares))
        weights = np.linalg.solve(covariance, x - self.centre)
        return FamilyFit(
            self.form, kernel, shares, self.centre, weights, self.smoothing
        )

    def descended(
        self, targets: Sequence[Target], smoothing: float, steps: int, tolerance: float
    ) -> "FamilyFit":
        """The fit to a target for each value."""
        state = _descend(
            self.form,
            targets,
            self._covariance,
            self.centre,
            self.weights,
            penalty=self._penalty(smoothing),
            steps=steps,
            tolerance=tolerance,
        )
        return dataclasses.replace(
            self, weights=state.weights, smoothing=smoothing, misfits=state.misfits
        )

    def likeliest_kernel(self, expected: Kernel) -> Kernel:
        """The kernel of greatest likelihood for the linear problem about this fit."""
        count = max(_LIKELIHOOD_ROWS // self.form.freedoms, 4 * len(expected.warps))
        misfits, shares = self.misfits[:count], self.shares[:count]
        jacobians, residuals, products = _linear_problem(misfits)
        moves = np.array([misfit.x for misfit in misfits]) - self.centre
        data = (residuals + np.einsum("vfx,vx->vf", jacobians, moves)).ravel()
        penalty = self._penalty(self.smoothing)

        def unlikelihood(kernel: Kernel) -> tuple[float, np.ndarray]:
            """−log likelihood at the best variance, and its gradient in K."""
            factor = _dual_factor(products, kernel.covariance(shares), penalty)
            inverse = scipy.linalg.lapack.dpotri(factor, lower=True)[0]  # pyright: ignore[reportAttributeAccessIssue]
            inverse += np.tril(inverse, -1).T
            solved = inverse @ data
            variance = solved @ data / len(data)
            value = np.log(factor.diagonal()).sum() + len(data) * np.log(variance) / 2
            slopes = (inverse - np.outer(solved, solved / variance)) / 2
            slopes = slopes.reshape(products.shape)
            return value, np.einsum("afbg,afbg->ab", slopes, products)

        try:
            return likeliest(unlikelihood, shares, self.kernel, expected, len(data))
        except np.linalg.LinAlgError:
            return self.kernel

    @functools.cached_property
    def _covariance(self) -> np.ndarray:
        return self.kernel.covariance(self.shares)

    def _penalty(self, smoothing: float) -> float:
        return smoothing / (self.form.freedoms * _VARIANCE)
