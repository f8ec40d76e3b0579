"""Coordinates in which every point is a stable system.

    A = S (J − R Rᵀ − ε I) S,    B = g S B̃,    C = C̃ S,

with J skew, R lower triangular, and S a positive diagonal. Then A + Aᵀ is negative
definite, whatever the numbers are. The gain g and the rates S² are held as logarithms,
so all coordinates are of about unit size, also where poles span many decades.

There are far more coordinates than a transfer function has freedoms. That is meant: no
canonical form is smooth where modes cross or a pair of poles turns real, and the spare
coordinates let a fit find a realization that is.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._core.arrays import AnyArray, Matrices

# Saved models depend on the next three constants.
# ε, which is about the least damping ratio of a model. Less could be lost in rounding.
_LEAST_DAMPING = 1e-10
# The units of the logarithms that all states share, and of each state's own. A fit
# keeps changes of the coordinates small, so it prefers to scale a model as a whole.
_SHARED_UNIT, _OWN_UNIT = 10.0, 3.0


class Form(NamedTuple):
    """The sizes of a system in continuous time, without D.

    Its coordinates are log g, a logarithm that all rates share, one for each state, a
    square with J above its diagonal and R on and below it, B̃ and C̃.
    """

    order: int
    inputs: int
    outputs: int

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return 2 + self.order * (1 + self.order + self.inputs + self.outputs)

    @property
    def freedoms(self) -> int:
        """The number of ways in which they can move the transfer function."""
        return self.order * (self.inputs + self.outputs)

    def matrices(self, x: AnyArray) -> Matrices:
        """A, B and C at some coordinates, which may be traced."""
        gain, S, square, B, C = self._parts(x)
        lower, identity = _masks(self.order)
        R = square * lower
        upper = square - R
        A = upper - upper.T - R @ R.T - _LEAST_DAMPING * identity
        return S[:, None] * A * S, gain * S[:, None] * B, C * S

    def pulled_back(
        self, x: np.ndarray, of_a: np.ndarray, of_b: np.ndarray, of_c: np.ndarray
    ) -> Float[np.ndarray, "rows coordinates"]:
        """Stacks of gradients in A, B and C, as gradients in the coordinates."""
        (gain, S, square, *_), (A, B, C) = self._parts(x), self.matrices(x)
        by_a, by_b = of_a * A, (of_b * B).sum(2)
        rates = (by_a.sum(1) + by_a.sum(2) + by_b + (of_c * C).sum(1)) / 2
        inner, lower = S[:, None] * of_a * S, _masks(self.order)[0]
        turned = inner.swapaxes(1, 2)
        parts = (
            _SHARED_UNIT * by_b.sum(1),
            _SHARED_UNIT * rates.sum(1),
            _OWN_UNIT * rates,
            np.where(lower, -(inner + turned) @ (square * lower), inner - turned),
            gain * S[:, None] * of_b,
            of_c * S,
        )
        return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)

    def coordinates(self, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        """Those of a system whose A + Aᵀ is never positive, as a balanced one's is.

        A system that has too few states gets more, which are fast and next to hidden.
        """
        S, spare = np.ones(len(A)), self.order - len(A)
        for _ in range(20):  # Ruiz's equilibration
            squares = (A / np.outer(S, S)) ** 2
            S *= ((squares.sum(0) + squares.sum(1)) / 2) ** (1 / 4)
        rates = np.append(2 * np.log(S), 2 * np.log(S.max()) + 1 + np.arange(spare))
        A = np.pad(A / np.outer(S, S), (0, spare))
        A -= np.diag(np.arange(self.order) >= len(S))
        B, C = B / S[:, None], C / S
        sizes = np.linalg.norm(B, axis=1).max(), np.linalg.norm(C, axis=0).max()
        B = np.pad(B / sizes[0], ((0, spare), (0, 0)), constant_values=1e-3)
        C = np.pad(C / sizes[1], ((0, 0), (0, spare)), constant_values=1e-3)
        # This is Cholesky's factor, for a matrix that may be singular.
        values, vectors = np.linalg.eigh(-(A + A.T) / 2)
        root = vectors * np.sqrt(np.maximum(values, 0))
        R = np.transpose(np.linalg.qr(root.T, "r"))
        square = np.triu(A - A.T, 1) / 2 + R * np.where(R.diagonal() < 0, -1, 1)
        gain = np.log(sizes).sum() / _SHARED_UNIT
        parts = gain, 0.0, rates / _OWN_UNIT, square.ravel(), B.ravel(), C.ravel()
        return np.hstack(parts)

    def _parts(self, x: AnyArray) -> tuple[np.ndarray, ...]:
        """g, the diagonal of S, the square, B̃ and C̃."""
        exp, order = np.exp if isinstance(x, np.ndarray) else jnp.exp, self.order
        first = 2 + order
        second, third = first + order**2, self.size - order * self.outputs
        return (  # pyright: ignore[reportReturnType]
            exp(_SHARED_UNIT * x[0]),
            exp((_SHARED_UNIT * x[1] + _OWN_UNIT * x[2:first]) / 2),
            x[first:second].reshape(order, order),
            x[second:third].reshape(order, self.inputs),
            x[third:].reshape(self.outputs, order),
        )


@functools.cache
def _masks(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower triangle, and the identity."""
    return np.tri(order, dtype=bool), np.eye(order)
