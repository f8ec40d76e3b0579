"""Π and Υ of a dense plant, from one factorization that serves every point.

Their columns are the rational Krylov vectors (sI − A)⁻¹ B d and (sI − A)⁻ᵀ Cᵀ d. In a
Schur or modal basis each costs the square of the states, where an LU costs the cube.
"""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._numerics import EPS
from .._numerics.linalg import matmul, solve, solve_upper
from .arrays import to_device
from .generators import Side
from .moments import Moments
from .points import Points, sides
from .projection import Operators, project
from .statespace import StateSpace, dense_matrices, host_matrices, with_matrices

# A model is more than rounding noise while the bound on its relative error is below
# this, which is the accuracy that a sweep promises for its errors.
_RELIABLE = 1e-3


class _Frame(NamedTuple):
    """B in the coordinates of T, and the way back with its parts stacked."""

    gain: Complex[Array, "states channels"]
    back: Float[Array, "two_states states"]


def _frame(gain: np.ndarray, back: np.ndarray) -> _Frame:
    return _Frame(to_device(gain), to_device(np.vstack([np.real(back), np.imag(back)])))


class Resolvent(eqx.Module):
    """A dense system with A = basis · T · basis⁻¹, given as `factors` = (T, basis).

    T is upper triangular, or diagonal and then given as a vector. A traced system has
    no such factors, and takes an LU factorization for each point.
    """

    system: StateSpace
    T: Complex[Array, "states *columns"] | None
    frames: tuple[_Frame, ...]

    def __init__(self, system: StateSpace, *factors: np.ndarray) -> None:
        self.system, self.T, self.frames = system, None, ()
        if factors:
            (T, basis), (_, B, C) = factors, host_matrices(system)
            self.T, inverse = to_device(T), np.linalg.inv(basis)
            self.frames = _frame(inverse @ B, basis), _frame((C @ basis).T, inverse.T)

    def _krylov(self, side: Side, swapped: bool) -> Complex[Array, "states entries"]:
        T, identity = self.T, jnp.eye(self.system.order)
        if T is None:
            A, B, C = dense_matrices(self.system)
            A, gain = (A.T, C.T) if swapped else (A, B)
            return side.krylov(lambda s, b: solve(s * identity - A, b), gain)

        def resolve(s: Array, b: Array) -> Array:
            if T.ndim == 1:
                return b / (s - T)
            return solve_upper(s * identity - T, b, transposed=swapped)

        gain, back = self.frames[swapped]
        real, imaginary = jnp.split(matmul(back, side.krylov(resolve, gain)), 2)
        return real + 1j * imaginary

    def _columns(self, points: Points) -> Iterator[tuple[Array, Array]]:
        """Π, then Υᵀ, each with the length of the vector that each column is from."""
        both = sides(points, self.system.inputs, self.system.outputs)
        for side, swapped in zip(both, (False, True), strict=True):
            vectors, pattern = self._krylov(side, swapped), side.pattern
            lengths = jnp.linalg.norm(vectors, axis=0)[pattern.slots // 2]
            yield pattern.real_columns(vectors), lengths

    def moments(self, points: Points) -> Moments:
        """The exact moments at one set of points."""
        plant, ((right, _), (left, _)) = self.system, self._columns(points)
        products = Operators(*dense_matrices(plant)).products(right, left)
        generators = points.generators(plant.inputs, plant.outputs)
        return Moments(*products, *generators, plant.D, plant.dt)

    def project(self, points: Points) -> tuple[StateSpace, Bool[Array, ""]]:
        """The interpolating model, and whether it is more than rounding noise."""
        bases, lengths = zip(*self._columns(points), strict=True)
        found = project(Operators(*dense_matrices(self.system)), *bases)
        sine = jnp.min(jnp.append(*found.heights) / jnp.append(*lengths))
        reliable = jnp.less(EPS * points.order * found.obliqueness / sine, _RELIABLE)
        return with_matrices(self.system, found.matrices), reliable
