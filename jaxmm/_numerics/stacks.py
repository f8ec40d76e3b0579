"""Stacks of small complex matrices, such as a frequency response, in NumPy or JAX.

Under tracing all is elementwise, so no batched LAPACK call is made.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_Stack = Array | np.ndarray

# Squarings of a Gram matrix. Two singular values that they do not tell apart agree to
# seven digits.
_SQUARINGS = 22


def product(left: _Stack, right: _Stack) -> _Stack:
    """`left @ right`, which XLA would make a loop of tiny complex products."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    return (left[..., None] * right[..., None, :, :]).sum(-2)


class Weights(NamedTuple):
    """The map from M to entry ⊙ (left · M · right); None stands for no factor."""

    left: _Stack | None = None
    right: _Stack | None = None
    entry: _Stack | None = None

    def __call__(self, values: _Stack) -> _Stack:
        values = values if self.left is None else product(self.left, values)
        values = values if self.right is None else product(values, self.right)
        return values if self.entry is None else self.entry * values

    def times(self, factors: _Stack, rows: int) -> "Weights":
        """These weights on matrices of `rows` rows, with a factor on each matrix or on
        each of its entries."""
        if factors.shape[1:] != (1, 1):
            return self._replace(
                entry=factors * (1 if self.entry is None else self.entry)
            )
        return self._replace(
            left=factors * (np.eye(rows) if self.left is None else self.left)
        )


def error_factors(weights: np.ndarray | None) -> np.ndarray | None:
    """The factors on errors for weights on their squares: one for each matrix, if its
    entries weigh alike."""
    if weights is None:
        return None
    alike = np.all(weights == weights[:, :1, :1])
    return np.sqrt((weights[:, :1, :1] if alike else weights) / weights.max())


def root(squares: _Stack) -> _Stack:
    """The square root, whose derivative at zero is taken as zero."""
    if isinstance(squares, np.ndarray | np.generic):
        return np.sqrt(squares)
    return jnp.where(squares == 0, 0.0, jnp.sqrt(jnp.where(squares == 0, 1.0, squares)))


def squared(values: _Stack) -> _Stack:
    """The squared magnitudes."""
    return np.real(values) ** 2 + np.imag(values) ** 2


def largest_singular_values(stack: _Stack) -> _Stack:
    """The spectral norm of each matrix, with its first derivative."""
    if min(stack.shape[-2:]) == 1:
        return root(squared(stack).sum((-2, -1)))
    if isinstance(stack, np.ndarray):
        return np.linalg.norm(stack, 2, axis=(-2, -1))
    if stack.shape[-2] > stack.shape[-1]:
        stack = stack.swapaxes(-2, -1)
    gram = product(stack, stack.conj().swapaxes(-2, -1))

    def of_unit_trace(matrices: _Stack) -> _Stack:
        traces = jnp.trace(jnp.real(matrices), axis1=-2, axis2=-1)[..., None, None]
        return matrices / jnp.where(traces > 0, traces, 1.0)

    start = of_unit_trace(jax.lax.stop_gradient(gram))
    projector = jax.lax.fori_loop(
        0, _SQUARINGS, lambda _, x: of_unit_trace(product(x, x)), start
    )
    return root(jnp.real(projector.conj() * gram).sum((-2, -1)))


def whitening(stack: _Stack) -> _Stack:
    """For each matrix M of independent rows, an L for which L M has orthonormal ones.

    It is modified Gram–Schmidt, so loses the condition number of M and not its square.
    """
    xp, (rows, columns) = stack.__array_namespace__(), stack.shape[-2:]
    identity = xp.broadcast_to(np.eye(rows), (*stack.shape[:-1], rows))
    joint = xp.concatenate([stack, identity], axis=-1)
    for k in range(rows):
        row = joint[..., k, None, :]
        row = row / root(squared(row[..., :columns]).sum(-1, keepdims=True))
        rest = joint[..., k + 1 :, :]
        along = (rest[..., :columns] * row[..., :columns].conj()).sum(-1, keepdims=True)
        joint = xp.concatenate([joint[..., :k, :], row, rest - along * row], axis=-2)
    return joint[..., columns:]
