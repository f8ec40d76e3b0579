"""The Cayley transform z = (σ + s)/(σ − s), from the left half-plane to the unit disc.

It is also called the bilinear transform. With R = (σI − A)⁻¹, it takes the pair (A, B)
to M = R (σI + A) and G = √(2σ) R B. That keeps the Gramian, so A X + X Aᵀ + B Bᵀ = 0
reads X = M X Mᵀ + G Gᵀ. With C as it is, the system keeps its H2 norm. With
√(2σ) C R for C and D + C R B for D, it keeps its values along the axis.

NumPy does the work on its own arrays, and JAX on any others.
"""

from typing import Any, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .linalg import left_inverse

_Matrix = TypeVar("_Matrix", bound=Array | np.ndarray)


def cayley(
    A: _Matrix, B: _Matrix, shift: Array | float = 1.0
) -> tuple[_Matrix, _Matrix]:
    """(M, G) for the shift σ. With the identity for B, G is √(2σ) R."""
    if isinstance(A, np.ndarray) and isinstance(B, np.ndarray):
        scaled = shift * np.eye(len(A))
        solved = np.linalg.solve(scaled - A, np.hstack([scaled + A, B]))
        found = solved[:, : len(A)], np.sqrt(2 * shift) * solved[:, len(A) :]
    else:
        R = left_inverse(shift * jnp.eye(len(A)) - A)
        found = 2 * shift * R - np.eye(len(A)), jnp.sqrt(2 * shift) * (R @ B)
    return cast(tuple[_Matrix, _Matrix], found)


def inverse_cayley(
    M: _Matrix, G: _Matrix, shift: float = 1.0
) -> tuple[_Matrix, _Matrix]:
    """(A, B) from (M, G). With the identity for G, B is √(2σ) (I + M)⁻¹."""
    A, B = cayley(cast(Any, -M), G)
    return -shift * A, shift**0.5 * B
