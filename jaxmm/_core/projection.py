"""Π and Υ of a dense plant, and the model that projection on them gives."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex

from .._numerics.linalg import matmul, qr, solve, solve_upper
from .generators import Side
from .points import Points, patterns, sides
from .statespace import StateSpace, replace

_EPS = float(np.finfo(float).eps)


class Resolvent(eqx.Module):
    """A dense system with A = basis · T · inverse, so that (sI − A)⁻¹ is cheap.

    T is upper triangular, or diagonal and then stored as a vector. A traced system has
    no such factors, and takes an LU factorization for each point.
    """

    system: StateSpace
    T: Complex[Array, "states *columns"] | None = None
    basis: Complex[Array, "states states"] | None = None
    inverse: Complex[Array, "states states"] | None = None

    def _krylov(self, side: Side, swapped: bool) -> Complex[Array, "states entries"]:
        system, T = self.system, self.T
        A, gain = (system.A.T, system.C.T) if swapped else (system.A, system.B)
        identity = jnp.eye(system.order)
        if T is None or self.basis is None or self.inverse is None:
            return side.krylov(lambda s, b: solve(s * identity - A, b), gain)

        def resolve(s: Array, b: Array) -> Array:
            if T.ndim == 1:
                return b / (s - T)
            return solve_upper(s * identity - T, b, transposed=swapped)

        into, back = (
            (self.basis.T, self.inverse.T) if swapped else (self.inverse, self.basis)
        )
        return matmul(back, side.krylov(resolve, matmul(into, gain)))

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
