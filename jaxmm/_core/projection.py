"""Π and Υ of a dense plant, and the model that projection on them gives."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._numerics.linalg import matmul, qr, solve, solve_upper
from .generators import Side
from .matrices import to_device
from .points import Points, patterns, sides
from .statespace import StateSpace, host_matrices, replace

_EPS = float(np.finfo(float).eps)


class _Frame(NamedTuple):
    """B in the coordinates of T, and the way back with its parts stacked."""

    gain: Complex[Array, "states channels"]
    back: Float[Array, "two_states states"]


class Resolvent(eqx.Module):
    """A dense system with A = basis · T · basis⁻¹, so that (sI − A)⁻¹ is cheap.

    T is upper triangular, or diagonal and then given as a vector. A traced system has
    no such factors, and takes an LU factorization for each point.
    """

    system: StateSpace
    T: Complex[Array, "states *columns"] | None
    frames: tuple[_Frame, ...]

    def __init__(self, system: StateSpace, T: Any = None, basis: Any = None) -> None:
        self.system, self.T, self.frames = system, None, ()
        if T is not None:
            basis = basis.astype(complex)
            inverse, (_, B, C) = np.linalg.inv(basis), host_matrices(system)
            self.T = to_device(T.astype(complex))
            self.frames = tuple(
                _Frame(
                    to_device(gain),
                    to_device(np.vstack([np.real(back), np.imag(back)])),
                )
                for gain, back in ((inverse @ B, basis), ((C @ basis).T, inverse.T))
            )

    def _krylov(self, side: Side, swapped: bool) -> Complex[Array, "states entries"]:
        system, T, identity = self.system, self.T, jnp.eye(self.system.order)
        if T is None:
            A, gain = (system.A.T, system.C.T) if swapped else (system.A, system.B)
            return side.krylov(lambda s, b: solve(s * identity - A, b), gain)

        def resolve(s: Array, b: Array) -> Array:
            if T.ndim == 1:
                return b / (s - T)
            return solve_upper(s * identity - T, b, transposed=swapped)

        gain, back = self.frames[swapped]
        real, imaginary = jnp.split(matmul(back, side.krylov(resolve, gain)), 2)
        return real + 1j * imaginary

    def vectors(self, points: Points) -> tuple[Array, Array]:
        """The complex Krylov vectors whose real columns are Π and Υᵀ."""
        direct, swapped = sides(points, self.system.inputs, self.system.outputs)
        return self._krylov(direct, swapped=False), self._krylov(swapped, swapped=True)

    def project(self, points: Points) -> tuple[StateSpace, Bool[Array, ""]]:
        """The interpolating model, and whether it is more than rounding noise.

        It is the model of `realize`, in coordinates where Π and Υ are orthonormal.
        Forming ΥΠ would multiply their condition numbers.
        """
        bases, sines = [], []
        for vectors, pattern in zip(
            self.vectors(points), patterns(points), strict=True
        ):
            basis, triangular = qr(pattern.real_columns(vectors))
            lengths = jnp.linalg.norm(vectors, axis=0)[pattern.slots // 2]
            bases.append(basis)
            sines.append(jnp.min(jnp.abs(jnp.diag(triangular)) / lengths))
        (V, W), system = bases, self.system
        left = solve(W.T @ V, W.T)
        model = replace(
            system, A=left @ system.A @ V, B=left @ system.B, C=system.C @ V
        )
        doubt = _EPS * points.order * jnp.linalg.norm(left) / jnp.minimum(*sines)
        return model, doubt < 1e-3
