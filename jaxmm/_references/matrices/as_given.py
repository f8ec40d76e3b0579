"""Check a model and its error against the plant's matrices as the user gave them.

The plant's values come from fresh LU factorizations of sE − A, with no change of state
or of time axis, so they share no rounding with the search. For a large sparse plant any
solution serves whose residual in those matrices is negligible.

A stable F has ‖F‖ ≥ |F(s)| √(2 Re s) at every s right of the axis. Several points give
a sharper bound through their Pick matrix, and it is the norm itself if they mirror all
the poles of F. So those values bound the model's error from below, and show whether the
reference that the search saw is the plant.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..._core.algebra import schur_form
from ..._core.errors import ReductionError
from ..._core.poles import kernel_norm, outward, stability_margin
from ..._core.statespace import StateSpace, host_matrices
from ..._numerics import EPS, OFF_ROUND
from ..._numerics.compensated import sum_of_products
from ..._numerics.sparse_lu import SparseLU
from ..reference import Channels, Check, Data, Reference, Values

# A guess serves if its residual moves each value by no more than rounding does, or
# by less than both this share of it and what is wanted. If not, the point is factored.
_UNSOLVED = 1e-10
# Errors are not resolved below this, and may be this factor off.
_RESOLVED, _AGREEMENT = 1e-11, 1.02
# Up to this, a miss is put down to rounding, and becomes part of the error.
_ROUNDING = 1e-6
# A corrected error gets a note from this size on.
_NOTABLE = 1e-8

# (a right-hand side, whether to transpose) -> the solution
_Solve = Callable[[np.ndarray, bool], np.ndarray]
# a point -> about (sE − A)⁻¹ B and (sE − A)⁻ᵀ Cᵀ, or None
Guess = Callable[[complex], tuple[np.ndarray, np.ndarray] | None]


class GivenMatrices(Data):
    """The plant's matrices, with a `guess` at their solutions if one comes cheaply."""

    def __init__(self, matrices: StateSpace, guess: Guess | None = None) -> None:
        self.matrices = self.plant = matrices
        self._guess = guess

    def values(self, points: np.ndarray, tolerance: float | np.ndarray) -> Values:
        """For dense matrices, a value is refined in twice the precision where it would
        be less certain than `tolerance`."""
        solver, tolerances = _Solver(self.plant), tolerance + np.zeros(len(points))
        found = [
            solver.value(point, wanted, self._guess)
            for point, wanted in zip(points, tolerances, strict=True)
        ]
        return Values._make(map(np.array, zip(*found, strict=True)))

    def check(self, reference: Reference, model: StateSpace, error: float) -> Check:
        """Raises `ReductionError` if dense matrices do not bear the result out."""
        return _verify(self, reference, model, error)


def _nearly_solves(matrix: Any, solution: np.ndarray, rhs: np.ndarray) -> bool:
    residual = np.linalg.norm(rhs - matrix @ solution, axis=0)
    return bool(np.all(residual <= 1e-8 * np.linalg.norm(rhs, axis=0)))


class _Solver:
    """Values of the transfer function, each with a bound on its rounding."""

    def __init__(self, plant: StateSpace) -> None:
        self.sparse = plant.is_sparse
        store: Callable[..., Any] = (
            scipy.sparse.csc_array if self.sparse else np.asarray
        )
        identity = scipy.sparse.eye_array if self.sparse else np.eye
        self.A: Any = store(plant.A)
        self.E: Any = store(identity(plant.order) if plant.E is None else plant.E)
        self.B, self.C, self.D = map(np.asarray, (plant.B, plant.C, plant.D))
        self.sizes = abs(self.E), abs(self.A)

    def value(self, s: complex, wanted: float, guess: Guess | None) -> Values:
        s = s if s.imag else s.real
        matrix, terms = s * self.E - self.A, abs(s) * self.sizes[0] + self.sizes[1]

        def judged(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
            """The value less D, and how far the residual and rounding may move it."""
            residual = self.B - matrix @ x
            sensitivity = EPS * (abs(y).T @ (terms @ abs(x)) + abs(self.C) @ abs(x))
            return self.C @ x + y.T @ residual, abs(y).T @ abs(residual), sensitivity

        guessed = guess(s) if guess else None
        # Each solution weighs the other's residual, so both must be about right.
        sides = zip((matrix, matrix.T), guessed or (), (self.B, self.C.T), strict=False)
        if guessed and all(_nearly_solves(*side) for side in sides):
            value, unsolved, sensitivity = judged(*guessed)
            allowed = 4 * sensitivity + np.minimum(_UNSOLVED * abs(value), wanted)
            if np.all(unsolved <= allowed):
                return self._with_d(value, 4 * sensitivity + unsolved, sensitivity)
        try:
            solve = SparseLU(matrix, terms).solve if self.sparse else _lu(matrix, terms)
        except np.linalg.LinAlgError:
            return Values(*np.full((3, *self.D.shape), np.nan))
        x, y = solve(self.B, False), solve(self.C.T, True)
        value, unsolved, sensitivity = judged(x, y)
        uncertainty = 4 * sensitivity + unsolved
        if not self.sparse and uncertainty.max() > wanted:
            value, uncertainty = self._refined(complex(s), solve, x + 0j, y)
        return self._with_d(value, uncertainty, sensitivity)

    def _with_d(
        self, value: np.ndarray, uncertainty: np.ndarray, sensitivity: np.ndarray
    ) -> Values:
        return Values(value + self.D, uncertainty + EPS * abs(self.D), sensitivity)

    def _refined(
        self, s: complex, solve: _Solve, x: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """C x + yᵀ (B − (sE − A) x), whose error is the product of those of x and y."""
        times_s = np.kron(np.eye(x.shape[1]), [[s.real, s.imag], [-s.imag, s.real]])
        B, values = np.ascontiguousarray(self.B + 0j).view(float), []
        for _ in range(3):
            parts = np.ascontiguousarray(x).view(float)
            masses = ((part, -times_s) for part in sum_of_products((self.E, parts)))
            residual = sum_of_products((self.A, parts), *masses, start=B)[0]
            output = sum_of_products((self.C, parts))[0]
            values.append(output.view(complex) + y.T @ residual.view(complex))
            x = x + solve(residual.view(complex), False)
        changes = np.abs(np.diff(values, axis=0)).max(axis=0)
        return values[-1], 4 * (changes + EPS * np.abs(values[-1]))


def _lu(matrix: np.ndarray, terms: np.ndarray) -> _Solve:
    rows = np.ldexp(1.0, -np.frexp(terms.max(axis=1, keepdims=True))[1])
    lapack = scipy.linalg.lapack
    factors, pivots, singular = lapack.zgetrf(rows * matrix)  # pyright: ignore[reportAttributeAccessIssue]
    if singular:
        raise np.linalg.LinAlgError("A pivot is zero.")

    def solve(right: np.ndarray, transposed: bool) -> np.ndarray:
        before, after = (1.0, rows) if transposed else (rows, 1.0)
        return after * lapack.zgetrs(factors, pivots, before * right, transposed)[0]  # pyright: ignore[reportAttributeAccessIssue]

    return solve


def _spread(poles: np.ndarray, count: int, discrete: bool) -> np.ndarray:
    """Up to `count` poles, one of each pair: the least damped, and a range of sizes."""
    poles = poles[np.imag(poles) >= 0]
    if len(poles) <= count:
        return poles
    poles = poles[np.argsort(np.abs(poles - discrete))]
    chosen = np.linspace(0, len(poles) - 1, max(count - 1, 0)).round().astype(int)
    least_damped = np.argsort(stability_margin(poles, discrete))[: min(count, 1)]
    return poles[np.union1d(chosen, least_damped)]


def _points(plant: StateSpace, reference: Reference, model: StateSpace) -> np.ndarray:
    """Beside the mirror images of the poles of plant and model, as many as keep the
    factorizations under a tenth of the time of the search."""
    count = 1 if plant.is_sparse else min(max(2400 // (plant.order + 1), 8), 64)
    discrete, stable = plant.dt is not None, schur_form(reference.stable).poles
    poles = _spread(schur_form(model).poles, count // 2, discrete)
    poles = np.append(poles, _spread(stable, count - len(poles), discrete))
    # Just off the images, where an unstable pole with round numbers may lie.
    across = (1 + OFF_ROUND) * stability_margin(poles, discrete)
    points = poles + across * outward(poles, discrete)
    if reference.unstable is not None and not plant.is_sparse:
        poles = _spread(schur_form(reference.unstable).poles, 4, discrete)
        gaps = np.abs(poles[:, None] - stable).min(axis=1, initial=np.inf)
        gaps = np.where(np.isfinite(gaps), gaps, np.abs(poles).max() or 1.0)
        points = np.append(
            points, poles + OFF_ROUND / 2 * gaps * outward(poles, discrete)
        )
    return points


def _values(system: StateSpace | None, points: np.ndarray) -> np.ndarray | float:
    """Those of a model, as it is returned."""
    if system is None:
        return 0.0
    A, B, C = host_matrices(system)
    states = [np.linalg.solve(s * np.eye(len(A)) - A, B) for s in points]
    return C @ np.reshape(states, (len(points), *B.shape)) + np.asarray(system.D)


def _least_norm(
    points: np.ndarray, values: np.ndarray, noise: np.ndarray, discrete: bool
) -> float:
    """A lower bound on the H2 norm of a real function, from its `values` times
    `kernel_norm`. Each point counts for less as its `noise` passes 1."""
    s, values = np.append(points, points.conj()), np.vstack([values, values.conj()])
    weights, ahead = kernel_norm(s, discrete), s[:, None]
    below = ahead * s.conj() - 1 if discrete else ahead + s.conj()
    pick = np.outer(weights, weights) / below + np.diag(1e-5 + np.tile(noise, 2) ** 2)
    values = values.reshape(len(s), -1)
    return float(np.sqrt(abs(np.vdot(values, np.linalg.solve(pick, values)))))


def _verify(
    data: GivenMatrices, reference: Reference, model: StateSpace, error: float
) -> Check:
    plant = data.plant
    norm = schur_form(reference.stable, continuous=True).norm()
    discrete, points = plant.dt is not None, _points(plant, reference, model)
    if not len(points):
        return Check(error)
    if not norm:  # a stable part of zero is checked against the size of the whole
        whole = data.values(points, np.inf)
        sizes = np.nan_to_num(abs(whole.value) + whole.uncertainty).max(axis=(1, 2))
        norm = float(np.max(sizes * kernel_norm(points, discrete))) or 1.0
    weights = (kernel_norm(points, discrete) / norm)[:, None, None]
    scale = max(error, _RESOLVED)
    found = data.values(points, 1e-3 * scale / weights.ravel())
    kept = _values(reference.unstable, points)
    # Whatever was split off or found hidden was so to within the entries' rounding.
    split = reference.stable.order < plant.order
    slack = found.uncertainty + 1e-10 * abs(kept) + split * 100 * found.sensitivity
    values, slack = np.nan_to_num(found.value - kept), np.nan_to_num(slack, nan=1e100)

    def beyond(difference: np.ndarray, slack: np.ndarray) -> np.ndarray:
        return weights * np.maximum(np.abs(difference) - slack, 0)

    def largest(sizes: np.ndarray) -> float:
        return float(np.linalg.norm(sizes, axis=(1, 2)).max())

    miss = values - _values(model, points)
    noise = 100 * np.sqrt(len(points)) * np.linalg.norm(weights * slack, axis=(1, 2))
    least = _least_norm(points, weights * miss, noise / scale, discrete)
    least = max(least, largest(beyond(miss, slack)))
    searched = schur_form(reference.stable).transfer(points)
    deviation = largest(beyond(values - searched - np.asarray(model.D), slack))
    notes = _on_sensitivity(largest(weights * np.nan_to_num(found.sensitivity)), error)
    if not plant.is_sparse:
        allowed = _ROUNDING + (_AGREEMENT - 1) * error
        if (off := max(deviation, least - error)) > allowed:
            raise _unconfirmed_error(off)
    if least > _AGREEMENT * error + _RESOLVED:
        if least > _NOTABLE:
            notes += (
                f"The search gave an error of {error:.2g}, but solves with the plant's "
                f"own matrices show at least {least:.2g}, which is the figure "
                "reported.",
            )
        error = least
    unresolved = slack + 100 * np.nan_to_num(found.sensitivity)
    sizes = beyond(values - np.asarray(model.D), unresolved).max(axis=0)
    if not (model.order or sizes.any()):  # the terms cancel, and the norm is rounding
        error, notes = 0.0, ()
    gain, steady = None, np.array([float(discrete)])
    if plant.is_sparse and reference.unstable is None:
        gain = data.values(steady, 1.0).value[0]
    channels = Channels(sizes, beyond(miss, slack).max(axis=0))
    return Check(error, True, channels, gain, notes)


def _on_sensitivity(change: float, error: float) -> tuple[str, ...]:
    if change <= max(0.1 * error, 1e-4):
        return ()
    return (
        "Rounding the plant's entries once more could move its response by "
        f"{change:.1g} of its norm, so a smaller error means little. Zeros and poles, "
        "or matrices in modal form, would fix it better than coefficients do.",
    )


def _unconfirmed_error(off: float) -> ReductionError:
    return ReductionError(
        "Solves with the plant's own matrices do not bear the result out: they differ "
        f"from it by {off:.2g} of the H2 norm. The plant is too ill-conditioned as it "
        "is written. Give it by its zeros and poles or in modal form, without states "
        "that are far faster than the rest."
    )
