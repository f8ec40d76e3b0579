"""(sI − T)⁻¹ b for one triangular T and many shifts s.

Back substitution runs on all shifts at once, a few rows at a time. So most of it is
products with T, and no shift has a matrix of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Complex, Float, PyTree

# Rows in a panel. More make the products more efficient, and compile for longer.
_PANEL = 4


class Triangular(NamedTuple):
    """A complex upper triangular matrix in panels of rows, padded with zeros.

    Each entry a + ib stands as the block [[a, −b], [b, a]].
    """

    panels: Float[Array, "panels two_rows two_n"]

    def __matmul__(self, x: Complex[Array, " n"]) -> Complex[Array, " n"]:
        size = 2 * len(x)
        matrix = self.panels.reshape(-1, self.panels.shape[-1])[:size, :size]
        return _joined(matrix @ _interleaved(x))

    def resolve(
        self, s: Complex[Array, ""], b: Complex[Array, " n"]
    ) -> Complex[Array, " n"]:
        """(sI − self)⁻¹ b, differentiably in s and b."""

        def solve(_: object, b: Array) -> Array:
            return _substitute(self.panels, s[None], b[:, None])[:, 0]

        def solve_transposed(_: object, b: Array) -> Array:
            # Reversed, the transpose is upper triangular too.
            matrix = self.panels.reshape(-1, self.panels.shape[-1])
            size, padding = 2 * len(b), len(matrix) - 2 * len(b)
            turned = jnp.pad(matrix[:size, :size].T[::-1, ::-1], (0, padding))
            turned = turned.reshape(self.panels.shape)
            return _substitute(turned, s[None], b[::-1, None])[::-1, 0]

        return jax.lax.custom_linear_solve(
            lambda x: s * x - self @ x, b, solve, solve_transposed
        )


def in_panels(T: np.ndarray) -> np.ndarray:
    """The field of a `Triangular`."""
    T = np.pad(T, (0, -len(T) % _PANEL))
    real = np.kron(np.real(T), np.eye(2)) + np.kron(np.imag(T), [[0, -1], [1, 0]])
    return real.reshape(-1, 2 * _PANEL, len(real))


def _interleaved(x: Array) -> Array:
    return jnp.stack([x.real, x.imag], axis=1).reshape(-1, *x.shape[1:])


def _joined(parts: Array) -> Array:
    return jax.lax.complex(parts[::2], parts[1::2])


@custom_vmap
def _substitute(
    panels: Array, shifts: Complex[Array, " lanes"], b: Complex[Array, "n lanes"]
) -> Complex[Array, "n lanes"]:
    rows, size = panels.shape[1:]
    known = jnp.pad(_interleaved(b), ((0, size - 2 * len(b)), (0, 0)))

    def one_panel(x: Array, entry: tuple[Array, ...]) -> tuple[Array, None]:
        start, panel, known = entry
        T = jax.lax.dynamic_slice_in_dim(panel, start, rows, axis=1)
        rest = known + panel @ x
        for k in reversed(range(0, rows, 2)):
            p, q = shifts.real - T[k, k], shifts.imag - T[k + 1, k]
            scale = jnp.where(start + k < 2 * len(b), 1 / (p * p + q * q), 0.0)
            u, v = rest[k] * scale, rest[k + 1] * scale
            re, im = u * p + v * q, v * p - u * q
            x = jax.lax.dynamic_update_slice(x, jnp.stack([re, im]), (start + k, 0))
            rest = rest[:k] + T[:k, k, None] * re + T[:k, k + 1, None] * im
        return x, None

    entries = jnp.arange(0, size, rows), panels, known.reshape(len(panels), rows, -1)
    x, _ = jax.lax.scan(one_panel, jnp.zeros_like(known), entries, reverse=True)
    return _joined(x[: 2 * len(b)])


@_substitute.def_vmap
def _more_lanes(count: int, batched: PyTree, *operands: Array) -> tuple[Array, bool]:
    """A batch joins the lanes, which are on the last axis, where they vectorize."""
    panels, shifts, b = (
        x if is_batched or k == 0 else jnp.broadcast_to(x, (count, *x.shape))
        for k, (is_batched, x) in enumerate(zip(batched, operands, strict=True))
    )
    if batched[0]:
        return jax.lax.map(lambda each: _substitute(*each), (panels, shifts, b)), True
    b = b.swapaxes(0, 1)
    x = _substitute(panels, shifts.ravel(), b.reshape(len(b), -1))
    return x.reshape(b.shape).swapaxes(0, 1), True
