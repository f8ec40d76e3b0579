"""The matrix exponential and its integral, which together are a zero-order hold.

Under a constant u, x′ = A x + B u moves in time h by (e^(Ah) − I) x + ∫ e^(At) dt B u.
Both matrices come from scaling and squaring: a Taylor series for a very short step,
which is then doubled. The identity is kept out of the squaring, so that the slow modes
of a stiff A are not rounded away against it; `jax.scipy.linalg.expm` can lose eight
digits. `zero_order_hold` compiles this, and `ZeroOrderHolds` runs it on the host.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

# Up to this norm of A h, three terms of the series are exact to rounding.
_SERIES_REACH = 1e-5
# The length of the compiled loop, which bounds the norm of A h at 1e19.
_MAX_DOUBLINGS = 80
# Steps whose matrices the host keeps, at n² numbers each. Callers use eight at a time.
_CACHED = 12

_Matrix = TypeVar("_Matrix", Array, np.ndarray)


def _series(
    A: _Matrix, B: _Matrix, norm: float | Array
) -> Callable[[float | Array], tuple[_Matrix, _Matrix]]:
    """Both matrices as a function of a short step, which takes no further products."""
    unit = A / norm
    square = unit @ unit
    terms = (unit, square, square @ unit), (B, unit @ B, square @ B)

    def at(step: float | Array) -> tuple[_Matrix, _Matrix]:
        size = norm * step
        change, gain = (a + size / 2 * b + size**2 / 6 * c for a, b, c in terms)
        return change * size, gain * step

    return at


def _doubled(change: _Matrix, gain: _Matrix) -> tuple[_Matrix, _Matrix]:
    return 2 * change + change @ change, 2 * gain + change @ gain


@jax.jit
def zero_order_hold(
    A: Float[Array, "n n"], B: Float[Array, "n m"], dt: float | Array
) -> tuple[Float[Array, "n n"], Float[Array, "n m"]]:
    """e^(A dt) and ∫ e^(At) dt B from 0 to dt, differentiably."""
    norm = jax.lax.stop_gradient(jnp.abs(A).sum(axis=0).max(initial=0.0))
    excess = norm * jnp.abs(jax.lax.stop_gradient(dt)) / _SERIES_REACH
    doublings = jnp.ceil(jnp.log2(jnp.maximum(excess, 1.0)))

    def double(pair: tuple[Array, Array], index: Array) -> tuple[PyTree, None]:
        return jax.lax.cond(index < doublings, _doubled, lambda *x: x, *pair), None

    start = _series(A, B, jnp.where(norm > 0, norm, 1.0))(dt / 2**doublings)
    change, gain = jax.lax.scan(double, start, jnp.arange(float(_MAX_DOUBLINGS)))[0]
    return jnp.eye(len(A)) + change, gain


def exponential(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """exp(matrix), differentiably."""
    return zero_order_hold(matrix, np.zeros((len(matrix), 0)), 1.0)[0]


class ZeroOrderHolds:
    """e^(Ah) − I and ∫₀ʰ e^(At) dt B for many h, each from those of half the step."""

    def __init__(self, A: np.ndarray, B: np.ndarray) -> None:
        self._norm = float(np.abs(A).sum(axis=0).max(initial=0)) or 1.0
        self._series = _series(A, B, self._norm)
        self._known: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    def __call__(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        if (pair := self._known.pop(step, None)) is None:
            long = self._norm * step > _SERIES_REACH
            pair = _doubled(*self(step / 2)) if long else self._series(step)
        self._known[step] = pair
        if len(self._known) > _CACHED:
            del self._known[next(iter(self._known))]
        return pair
