"""A plant's matrices on the host, scaled for solves with sE − A."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Inexact
from scipy.sparse import csc_array

from .._numerics import EPS
from .._numerics.shifted_sparse import ShiftedSolver, Solution, solved_by
from .._numerics.sparse_lu import SparseLU, equalizers, factor_shifted, scaled
from .matrices import Realization


class Sample(NamedTuple):
    """What a solve on each side tells of the plant at a point s."""

    point: complex  # s
    right: Inexact[np.ndarray, "states inputs"]  # (sE − A)⁻¹ B
    left: Inexact[np.ndarray, "states outputs"]  # (sE − A)⁻ᵀ Cᵀ
    value: Inexact[np.ndarray, "outputs inputs"]  # C (sE − A)⁻¹ B
    # How far rounding the entries of A and E could move each value.
    rounding: Float[np.ndarray, "outputs inputs"]


class Pencil(NamedTuple):
    """The plant C (sE − A)⁻¹ B + D, in SciPy and NumPy matrices."""

    A: csc_array
    E: csc_array
    B: Float[np.ndarray, "states inputs"]
    C: Float[np.ndarray, "outputs states"]
    D: Float[np.ndarray, "outputs inputs"]
    dt: float | None
    rate: float  # a typical ratio of A to E, in the units of s
    # The factors on the equations and on the states of the plant.
    scales: tuple[Float[np.ndarray, " states"], Float[np.ndarray, " states"]]
    # A circle about zero that holds every finite pole, if E is singular.
    radius: float = np.inf

    def factor(self, point: complex) -> SparseLU:
        """The factors of sE − A, in real arithmetic if s is real."""
        return factor_shifted(self.A, self.E, point)

    def solver(self) -> ShiftedSolver:
        """A solver for many points, which shares factorizations among them."""
        return ShiftedSolver(self.A, self.E, self.B, self.C, float(self.dt is not None))

    def factored_sample(self, point: complex) -> Sample:
        """The sample at a point, from a new factorization."""
        return self.sample(point, solved_by(self.factor(point), self.B, self.C))

    def sample(self, point: complex, solution: Solution) -> Sample:
        """The sample at a point, from the two solves there."""
        right, left, factors = solution
        value = self.C @ right
        if factors is None:
            # An iterate's small entries lack digits. This squares the error they cause.
            s = point if point.imag else point.real
            value += left.T @ (self.B - s * (self.E @ right) + self.A @ right)
        terms = factors.terms if factors else abs(point) * abs(self.E) + abs(self.A)
        rounding = EPS * np.abs(left).T @ (terms @ np.abs(right))
        return Sample(point, right, left, value, rounding)

    def pole_distance(self, factors: SparseLU) -> float:
        """Roughly how far a factored point is from a pole, by inverse iteration."""
        vector = np.random.default_rng(0).normal(size=len(self.B))
        for _ in range(6):
            vector = factors.solve(self.E @ (vector / np.linalg.norm(vector)))
        return 1 / float(np.linalg.norm(vector))

    def sensitivity(self, point: complex) -> float:
        """How near sE − A is to singular: about 1 or more if s is a pole."""
        try:
            return self.factor(point).sensitivity()
        except np.linalg.LinAlgError:
            return np.inf


def _typical_rate(A: csc_array, E: csc_array) -> float:
    stiffness, mass = abs(A).sum(axis=1), abs(E).sum(axis=1)
    both = (stiffness > 0) & (mass > 0)
    return float(np.median(stiffness[both] / mass[both])) if both.any() else 1.0


def pencil_of(plant: Realization) -> Pencil:
    """The plant, dense or sparse, with the units of its states and equations undone."""
    A = csc_array(plant.A)
    order = len(plant.B)
    E = scipy.sparse.eye_array(order) if plant.E is None else plant.E
    E, B, C = csc_array(E), plant.B, plant.C
    equations = states = np.ones(order)
    # Bad units spoil the first guess at the rate, but not the second.
    for _ in range(2):
        rows, columns = equalizers(abs(A) + _typical_rate(A, E) * abs(E))
        A, E = scaled(A, rows, columns), scaled(E, rows, columns)
        B, C = rows[:, None] * B, C * columns
        equations, states = equations * rows, states * columns
    rate = _typical_rate(A, E)
    return Pencil(A, E, B, C, plant.D, plant.dt, rate, (equations, states))
