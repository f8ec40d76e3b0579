"""S or Q for distinct points, applied block by block in place of a dense product."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.generators import Pattern, Side
from ._systems import Swapped, TwoSided


class Rotation(eqx.Module):
    """The matrix that multiplies each block x₁ + i x₂ by one of `values`."""

    diagonal: Float[Array, " order"]
    coupling: Float[Array, " order"]  # of each state to the other one in its block
    pattern: Pattern = eqx.field(static=True)

    def __init__(self, values: Array, pattern: Pattern) -> None:
        self.pattern, pairs = pattern, np.logical_not(pattern.real)
        self.diagonal = pattern.real_columns(values.real * (1 + 1j))
        self.coupling = pattern.real_columns(values.imag * pairs * (-1 + 1j))

    @property
    def values(self) -> Complex[Array, " entries"]:
        """Each block's factor. As a complex field, it would make diffrax warn."""
        parts = map(self.pattern.complex_columns, (self.diagonal, -self.coupling))
        return jax.lax.complex(*(part.real for part in parts))

    def __len__(self) -> int:
        return self.pattern.order

    def __matmul__(self, vector: Float[Array, " order"]) -> Float[Array, " order"]:
        pairs = np.logical_not(self.pattern.real)
        offsets = self.pattern.real_columns(pairs * (1 - 1j)).astype(int)
        others = jnp.take(vector, np.arange(len(self)) + offsets, mode="clip")
        return self.diagonal * vector + self.coupling * others


def with_rotations(
    system: Swapped | TwoSided, direct: Side, swapped: Side
) -> Swapped | TwoSided:
    """The same interconnection, whose generators were made from these sides."""
    Q = Rotation(swapped.values, swapped.pattern)
    if isinstance(system, Swapped):
        return eqx.tree_at(lambda s: s.generator.Q, system, Q)
    S = Rotation(direct.values.conj(), direct.pattern)
    return eqx.tree_at(
        lambda s: (s.direct.generator.S, s.swapped_generator.Q), system, (S, Q)
    )
