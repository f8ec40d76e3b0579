"""The transfer function of a plant's matrices as the user gave them.

The values come from fresh LU factorizations of sE − A, with no change of state or of
time axis. So they share no rounding with the search, and can check its results. For a
large sparse plant any solution serves whose residual in those matrices is negligible.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Complex, Float

from ..._core.statespace import StateSpace
from ..._numerics import EPS
from ..._numerics.compensated import sum_of_products
from ..._numerics.sparse_lu import SparseLU

# A guess serves if its residual moves each value by no more than rounding does, or
# by less than both this share of it and what is wanted. If not, the point is factored.
_UNSOLVED = 1e-10

# (a right-hand side, whether to transpose) -> the solution
_Solve = Callable[[np.ndarray, bool], np.ndarray]
# a point -> about (sE − A)⁻¹ B and (sE − A)⁻ᵀ Cᵀ, or None
Guess = Callable[[complex], tuple[np.ndarray, np.ndarray] | None]


class Value(NamedTuple):
    """W(s), with D. It is NaN at a pole."""

    value: Complex[np.ndarray, "*points outputs inputs"]
    uncertainty: Float[np.ndarray, "*points outputs inputs"]
    # How far rounding the plant's entries once more could move it.
    sensitivity: Float[np.ndarray, "*points outputs inputs"]


def typed_values(
    plant: StateSpace,
    points: np.ndarray,
    wanted: np.ndarray,
    guess: Guess | None = None,
) -> Value:
    """W at each point. For dense matrices it is refined in twice the precision where it
    would be less certain than `wanted`."""
    pencil = _Typed(plant)
    values = [pencil.value(*each, guess) for each in zip(points, wanted, strict=True)]
    return Value._make(map(np.array, zip(*values, strict=True)))


def _nearly_solves(matrix: Any, solution: np.ndarray, rhs: np.ndarray) -> bool:
    residual = np.linalg.norm(rhs - matrix @ solution, axis=0)
    return bool(np.all(residual <= 1e-8 * np.linalg.norm(rhs, axis=0)))


class _Typed:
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

    def value(self, s: complex, wanted: float, guess: Guess | None) -> Value:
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
            return Value(*np.full((3, *self.D.shape), np.nan))
        x, y = solve(self.B, False), solve(self.C.T, True)
        value, unsolved, sensitivity = judged(x, y)
        uncertainty = 4 * sensitivity + unsolved
        if not self.sparse and uncertainty.max() > wanted:
            value, uncertainty = self._refined(complex(s), solve, x + 0j, y)
        return self._with_d(value, uncertainty, sensitivity)

    def _with_d(
        self, value: np.ndarray, uncertainty: np.ndarray, sensitivity: np.ndarray
    ) -> Value:
        return Value(value + self.D, uncertainty + EPS * abs(self.D), sensitivity)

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
