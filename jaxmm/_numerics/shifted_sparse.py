"""Solve (sE − A) X = B and (sE − A)ᵀ Y = Cᵀ at many points, with few factorizations.

On a mesh in three dimensions a factorization costs hundreds of solves, and a complex
one three times that. So a few real ones are kept, each with its Krylov spaces
(`ShiftInvertArnoldi`), and a point is factored only if iterating would cost more. An
iterate counts only if its true residual shows it to be as good as a direct solution.

For a real shift σ, let M = (σE − A)⁻¹ E and R = (σE − A)⁻¹ B. Then the system is
(I + (s − σ) M) X = R. Its block Krylov space, that of M and R, is the same for every s.
So one run of Arnoldi's method in real arithmetic serves all points, real or complex,
and each takes only a small dense solve: the shifted full orthogonalization method.

Costs are counted from the size of the factors, not timed, so that results repeat.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Inexact
from scipy.sparse import csc_array, csr_array

from .sparse_lu import SparseLU, factor_shifted, is_symmetric

# What is left of a unit vector outside the basis is dropped if it is shorter than this.
# Keeping it would spend solves on rounding; dropping it leaves a residual of its size.
_DEFLATED = 1e-14

# Iteration aims at the first residual, relative to the solution. The true one must then
# be within the second of the terms that cancel in it, a normwise backward error, and
# within the third of the right-hand side, which it cannot be beside a pole.
_AIM, _BACKWARD_ERROR, _RESIDUAL = 2e-15, 1e-13, 1e-9

# The cost of a complex factorization, in real ones.
_COMPLEX = 3.0
# Iteration needs some tens of steps, which several points share. It is not tried where
# a real factorization costs fewer steps than this, as on a small plane mesh.
_LEAST_STEPS = 5
# The steps from which a rate of convergence is first read, and between two readings.
_STRIDE = 4
# Within this factor in distance from the origin, one real shift is as good as another.
_NEAR = 3.0
# More shifts and vectors save factorizations, and take memory. Beyond the bytes given,
# only the newest shift is kept.
_MOST_SHIFTS, _MOST_VECTORS, _MOST_BYTES = 5, 320, 6e9


class ShiftInvertArnoldi:
    """An orthonormal basis V with M V[:, :k] = V H, grown one block at a time.

    Args:
        solve: Multiplies by (σE − A)⁻¹.
        E: The matrix of that name.
        B: The right-hand sides.
        room: The most vectors that V may have.
    """

    def __init__(
        self,
        solve: Callable[[np.ndarray], np.ndarray],
        E: csc_array | csr_array,
        B: Float[np.ndarray, "n columns"],
        room: int,
    ) -> None:
        self._solve, self._E = solve, E
        # As rows, so that those in use are contiguous, and the rest take no memory.
        self._rows, self._H = np.empty((room, len(B))), np.zeros((room, room))
        self.size = self._multiplied = self.steps = 0
        self._start = self._append(solve(B))

    @property
    def width(self) -> int:
        """The solves that the next step takes; none once the space is invariant."""
        return self.size - self._multiplied

    @property
    def steps_left(self) -> int:
        """The steps for which there is room."""
        return (len(self._rows) - self.size) // self.width if self.width else 0

    def step(self) -> None:
        """Multiply the newest block by M."""
        block = slice(self._multiplied, self.size)
        coefficients = self._append(self._solve(self._E @ self._rows[block].T))
        self._H[: self.size, block] = coefficients
        self._multiplied, self.steps = block.stop, self.steps + 1

    def coordinates(
        self, offset: complex
    ) -> tuple[Inexact[np.ndarray, "k columns"], float]:
        """X in the basis for s = σ + offset, and its worst residual relative to it."""
        k, H = self._multiplied, offset * self._H[: self.size, : self._multiplied]
        start = np.zeros((self.size, self._start.shape[1]))
        start[: len(self._start)] = self._start
        try:
            found = np.linalg.solve(np.eye(k) + H[:k], start[:k])
        except np.linalg.LinAlgError:
            return start[:k], np.inf
        residuals = np.linalg.norm(start[k:] - H[k:] @ found, axis=0)
        return found, float(np.max(residuals / _lengths(found)))

    def lift(self, coordinates: np.ndarray) -> Inexact[np.ndarray, "n columns"]:
        """V times `coordinates`, without a complex copy of V."""
        parts = np.ascontiguousarray(coordinates).view(float)
        return (self._rows[: len(parts)].T @ parts).view(coordinates.dtype)

    def _append(self, block: np.ndarray) -> np.ndarray:
        """Add what is new in `block`, and give its coordinates in the grown basis.

        This is block Gram–Schmidt done twice, with a rank-revealing QR in between.
        """
        basis, lengths = self._rows[: self.size], _lengths(block)
        rest = (block / lengths).T
        old = rest @ basis.T
        Q, R, order = map(
            np.asarray,
            scipy.linalg.qr(
                (rest - old @ basis).T,
                mode="economic",
                pivoting=True,
                check_finite=False,
            ),
        )
        kept = np.abs(np.diag(R)) > _DEFLATED
        rest, R = Q[:, kept].T, R[kept][:, np.argsort(order)]
        again = rest @ basis.T
        Q, T = np.linalg.qr((rest - again @ basis).T)
        self._rows[self.size : self.size + len(T)] = Q.T
        self.size += len(T)
        return np.vstack([old.T + again.T @ R, T @ R]) * lengths


def _lengths(columns: np.ndarray) -> np.ndarray:
    return np.maximum(np.linalg.norm(columns, axis=0), 1e-300)


class Solution(NamedTuple):
    """X and Y, with the factors at their point unless they came from iteration."""

    right: Inexact[np.ndarray, "n inputs"]
    left: Inexact[np.ndarray, "n outputs"]
    factors: SparseLU | None


def solved_by(factors: SparseLU, B: np.ndarray, C: np.ndarray) -> Solution:
    """X and Y from the factors of sE − A."""
    return Solution(factors.solve(B), factors.solve(C.T, transposed=True), factors)


class _Shift(NamedTuple):
    point: float
    factors: SparseLU
    spaces: list[ShiftInvertArnoldi]  # empty until they are needed


class ShiftedSolver:
    """The two solves of one pencil, whose eigenvalues lie mostly left of `origin`."""

    def __init__(
        self,
        A: csc_array,
        E: csc_array,
        B: Float[np.ndarray, "n inputs"],
        C: Float[np.ndarray, "outputs n"],
        origin: float,
    ) -> None:
        self._A, self._E, self._B, self._C, self._origin = A, E, B, C, origin
        self._shifts: list[_Shift] = []
        # The cost of one step of iteration, in real factorizations.
        self._step_cost = np.inf
        # What may yet be spent on iteration, in the same unit. It grows by most of what
        # is saved, so a plant on which iteration fails loses little more than this.
        self._credit = 2.0
        # The first note of a factorization, on why it was not PARDISO's.
        self.note: str | None = None

    def solve(self, point: complex) -> Solution:
        """X and Y by the cheaper route.

        Raises:
            numpy.linalg.LinAlgError: If sE − A is exactly singular.
        """
        return self.iterate(point) or self.direct(point)

    def direct(self, point: complex) -> Solution:
        """X and Y from the factors at the point."""
        return solved_by(self.factor(point), self._B, self._C)

    def factor(self, point: complex) -> SparseLU:
        """The factors of sE − A. Real ones are kept, if they can serve other points."""
        for shift in self._shifts:
            if shift.point == point:
                return shift.factors
        factors = factor_shifted(self._A, self._E, point)
        self.note = self.note or factors.note
        # Orthogonalizing a vector costs about as much as 200 entries in each row.
        columns = self._B.shape[1] + len(self._C)
        self._step_cost = columns * (factors.fill + 200) / factors.work
        if not point.imag and self._step_cost * _LEAST_STEPS <= 1:
            each = len(self._B) * (factors.bytes_per_row + 16 * _MOST_VECTORS)
            most = int(np.clip(_MOST_BYTES // each, 1, _MOST_SHIFTS))
            self._shifts = [*self._shifts, _Shift(point.real, factors, [])][-most:]
        return factors

    def iterate(self, point: complex) -> Solution | None:
        """X and Y from the real shifts, or None if the point had better be factored."""
        known = any(shift.point == point for shift in self._shifts)
        if known or self._step_cost * _LEAST_STEPS > 1:
            return None
        price = _COMPLEX if point.imag else 1.0
        distance = abs(point - self._origin)
        near = any(
            distance / _NEAR <= shift.point - self._origin <= distance * _NEAR
            for shift in self._shifts
        )
        # A new shift costs a factorization, and then about as much in steps.
        found = self._converged(point, price if near else 1.5)
        if found is None and point.imag and not near and self._credit >= 2:
            self._credit -= 1
            try:
                self.factor(self._origin + distance)
            except np.linalg.LinAlgError:
                return None
            found = self._converged(point, price)
        self._credit += price * (0.02 if found is None else 0.8)
        return found

    def _converged(self, point: complex, budget: float) -> Solution | None:
        """Step on at whichever shift seems nearest to the aim, within the budget."""
        point = point if point.imag else point.real
        needs = {
            shift.point: self._steps_needed(shift, point) for shift in self._shifts
        }
        while needs:
            shift = min(self._shifts, key=lambda one: needs.get(one.point, np.inf))
            steps = min(needs.values())
            if steps * self._step_cost > max(min(budget, self._credit), 0):
                return None
            if steps:
                budget -= self._advance(shift, int(min(steps, _STRIDE)))
                needs[shift.point] = self._steps_needed(shift, point)
            elif (found := self._checked(shift, point)) is not None:
                # The shift that has gone unused for longest is the first to be dropped.
                self._shifts.sort(key=lambda one: one is shift)
                return found
            else:
                del needs[shift.point]
        return None

    def _steps_needed(self, shift: _Shift, point: complex) -> float:
        """The further steps that reach the aim, at the rate of convergence so far."""
        if not shift.spaces:
            if self._credit <= 0:
                return np.inf
            shift.spaces.extend(self._spaces(shift.factors))
            self._advance(shift, _STRIDE)
        needs = [0.0]
        for space in shift.spaces:
            residual = space.coordinates(point - shift.point)[1]
            if not residual < 1:
                return np.inf
            if residual > _AIM:
                steps = np.ceil(space.steps * (np.log(_AIM) / np.log(residual) - 1))
                needs.append(max(steps, 1) if steps < space.steps_left else np.inf)
        return max(needs)

    def _advance(self, shift: _Shift, steps: int) -> float:
        for space in shift.spaces:
            for _ in range(min(steps, space.steps_left)):
                if space.width:
                    space.step()
        self._credit -= steps * self._step_cost
        return steps * self._step_cost

    @functools.cached_property
    def _symmetric(self) -> bool:
        return is_symmetric(self._A) and is_symmetric(self._E)

    def _spaces(self, factors: SparseLU) -> list[ShiftInvertArnoldi]:
        """One for each side, or one for both if the pencil is symmetric."""
        E, B, C = self._E, self._B, self._C
        room = max(_MOST_VECTORS, B.shape[1] + len(C))
        if self._symmetric:
            return [ShiftInvertArnoldi(factors.solve, E, np.hstack([B, C.T]), room)]
        transposed = functools.partial(factors.solve, transposed=True)
        return [
            ShiftInvertArnoldi(factors.solve, E, B, room),
            ShiftInvertArnoldi(transposed, E.T, C.T, room),
        ]

    def _checked(self, shift: _Shift, point: complex) -> Solution | None:
        offset = point - shift.point
        both = [space.lift(space.coordinates(offset)[0]) for space in shift.spaces]
        right, left = np.hsplit(np.hstack(both), [self._B.shape[1]])
        matrix = point * self._E - self._A
        terms = abs(point) * abs(self._E) + abs(self._A)
        sides = (matrix, terms, right, self._B), (matrix.T, terms.T, left, self._C.T)
        for matrix, terms, solution, rhs in sides:
            residual, cancelled, size = (
                np.linalg.norm(columns, axis=0)
                for columns in (rhs - matrix @ solution, terms @ abs(solution), rhs)
            )
            allowed = np.minimum(_BACKWARD_ERROR * cancelled, _RESIDUAL * size)
            if not np.all(residual <= allowed):
                return None
        return Solution(right, left, None)
