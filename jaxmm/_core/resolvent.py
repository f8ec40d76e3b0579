"""Π and Υ of a dense plant, from one factorization that serves every point.

Their columns are the rational Krylov vectors (sI − A)⁻¹ B d and (sI − A)⁻ᵀ Cᵀ d. Each
costs the number of states in a modal basis, its square in a Schur basis, and its cube
by an LU factorization.
"""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._numerics import EPS
from .._numerics.block_diagonal import BlockDiagonal
from .._numerics.linalg import matmul, solve
from .._numerics.shifted import Triangular, in_panels
from .arrays import to_device
from .generators import Side
from .modal import diagonalize
from .moments import Moments
from .points import Points, generators_of, sides
from .projection import Operators, project
from .schur import SchurForm
from .statespace import StateSpace, dense_matrices, with_matrices
from .transfer import traced_transfer

# A model is more than rounding noise while the bound on its relative error is below
# this, which is the accuracy that a sweep promises for its errors.
_RELIABLE = 1e-3
# Eigenvectors worse conditioned than this give way to Schur vectors, which lose no
# digits and are slower.
_MODAL_CONDITION = 1e3


class _Frame(NamedTuple):
    """One side in a Schur basis: T, B, and the way back with its parts stacked."""

    T: Triangular
    gain: Complex[Array, "states channels"]
    back: Float[Array, "two_states states"]


def _frame(T: np.ndarray, gain: np.ndarray, back: np.ndarray) -> _Frame:
    parts = np.vstack([np.real(back), np.imag(back)])
    return _Frame(Triangular(to_device(in_panels(T))), *map(to_device, (gain, parts)))


class Resolvent(eqx.Module):
    """A dense system without E, and its factors: `modes` or `frames`.

    A traced system has neither, and takes an LU factorization for each point.
    """

    system: StateSpace
    modes: BlockDiagonal | None = None  # the system's A
    frames: tuple[_Frame, ...] = ()

    @property
    def operators(self) -> Operators:
        A, B, C = dense_matrices(self.system)
        return Operators(A if self.modes is None else self.modes, B, C)

    def transfer(self, points: Array) -> Complex[Array, "points outputs inputs"]:
        """C (sI − A)⁻¹ B at each point, differentiably."""
        A, B, C = dense_matrices(self.system)
        if self.frames:
            T, B, back = self.frames[0]
            real, imaginary = jnp.split(back, 2)
            resolve, C = T.resolve, C @ real + 1j * (C @ imaginary)
        elif self.modes is not None:
            resolve, B = self.modes.resolve, B + 0j
        else:
            return traced_transfer(A, B, C, None, points)
        states = jax.vmap(jax.vmap(resolve, (None, 1)), (0, None))(points, B)
        values = matmul(states.reshape(-1, len(A)), C.T)
        return values.reshape(len(points), -1, len(C)).swapaxes(1, 2)

    def _krylov(self, side: Side, swapped: bool) -> Complex[Array, "states entries"]:
        if self.frames and not side.pattern.infinite:
            T, gain, back = self.frames[swapped]
            real, imaginary = jnp.split(matmul(back, side.krylov(T.resolve, gain)), 2)
            return real + 1j * imaginary
        A, B, C = dense_matrices(self.system)
        A, gain = (A.T, C.T) if swapped else (A, B)
        if side.pattern.infinite:
            vectors = self._krylov(side.finite(), swapped)
            return jnp.asarray(side.with_markov(vectors, A + 0j, gain + 0j))
        if self.modes is not None:
            return side.krylov((self.modes.T if swapped else self.modes).resolve, gain)
        return side.krylov(lambda s, b: solve(s * jnp.eye(len(A)) - A, b), gain)

    def _columns(self, points: Points) -> Iterator[tuple[Array, Array]]:
        """Π, then Υᵀ, each with the length of the vector that each column is from."""
        both = sides(points, self.system.inputs, self.system.outputs)
        for side, swapped in zip(both, (False, True), strict=True):
            vectors, pattern = self._krylov(side, swapped), side.pattern
            lengths = jnp.sqrt(jnp.sum(vectors.real**2 + vectors.imag**2, axis=0))
            yield pattern.real_columns(vectors), lengths[pattern.slots // 2]

    def bases(self, points: Points) -> tuple[Array, Array]:
        """Π and Υᵀ at one set of points, in the states of `system`."""
        (right, _), (left, _) = self._columns(points)
        return right, left

    def moments(self, points: Points) -> Moments:
        """The exact moments at one set of points."""
        plant = self.system
        generators = generators_of(points, plant.inputs, plant.outputs)
        return self.operators.moments(self.bases(points), generators, plant.D, plant.dt)

    def project(self, points: Points) -> tuple[StateSpace, Bool[Array, ""]]:
        """The interpolating model, and whether it is more than rounding noise."""
        bases, lengths = zip(*self._columns(points), strict=True)
        found = project(self.operators, *bases)
        sine = jnp.min(jnp.append(*found.heights) / jnp.append(*lengths))
        reliable = jnp.less(EPS * points.order * found.obliqueness / sine, _RELIABLE)
        return with_matrices(self.system, found.matrices), reliable


def resolvent_of(system: StateSpace, form: SchurForm) -> Resolvent:
    """The resolvent of a system like `system`, whose matrices are those of `form`."""
    modal = diagonalize(*form.scaled)
    if modal.condition < _MODAL_CONDITION:
        diagonal, across, B, C = modal.in_real_blocks()
        A = np.diag(diagonal) + np.diag(across)[:, ::-1]
        modes = BlockDiagonal(to_device(diagonal), to_device(across))
        return Resolvent(with_matrices(system, (A, B, C)), modes)
    # Reversed, the transpose of T is upper triangular too.
    swapped = form.T.T[::-1, ::-1], form.C.T[::-1], form.basis.conj()[:, ::-1]
    frames = _frame(form.T, form.B, form.basis), _frame(*swapped)
    return Resolvent(with_matrices(system, form.scaled), frames=frames)
