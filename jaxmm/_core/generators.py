"""The signal generators (S, L) and (Q, R), and how points become them."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .arrays import AnyArray, ArrayT, MatrixLike, Operator
from .matrices import channel_matrix, square_matrix


class DirectGenerator(eqx.Module):
    """The generator ω′ = S ω, u = L ω, which drives the plant."""

    S: Float[Array, "order order"]
    L: Float[Array, "inputs order"]

    def __init__(self, S: MatrixLike, L: MatrixLike) -> None:
        self.S = cast(Array, square_matrix(S, "S", sparse=False))
        self.L = channel_matrix(L, "L", len(self.S), axis=1)


class SwappedGenerator(eqx.Module):
    """The filter ϖ′ = Q ϖ + R y, which the plant drives."""

    Q: Float[Array, "order order"]
    R: Float[Array, "order outputs"]

    def __init__(self, Q: MatrixLike, R: MatrixLike) -> None:
        self.Q = cast(Array, square_matrix(Q, "Q", sparse=False))
        self.R = channel_matrix(R, "R", len(self.Q), axis=0)


class Pattern(NamedTuple):
    """What fixes the shapes on one side, and so must be known before tracing."""

    # For each entry, whether it is a real point rather than a pair.
    real: tuple[bool, ...]
    # For each entry, the index of the earlier entry it repeats, or −1.
    parents: tuple[int, ...]

    @property
    def order(self) -> int:
        return 2 * len(self.real) - sum(self.real)

    @property
    def repeats(self) -> bool:
        return any(parent >= 0 for parent in self.parents)

    @property
    def slots(self) -> np.ndarray:
        """Which of the interleaved real and imaginary parts are states."""
        pairs = np.logical_not(self.real)
        return np.flatnonzero(np.column_stack([np.ones_like(pairs), pairs]))

    def real_columns(self, columns: ArrayT) -> ArrayT:
        """Turn a complex column per entry into [Re, Im] for a pair, [Re] for a real."""
        xp: ModuleType = np if isinstance(columns, np.ndarray) else jnp
        parts = xp.stack([xp.real(columns), xp.imag(columns)], axis=-1)
        parts = xp.reshape(parts, (*columns.shape[:-1], 2 * len(self.real)))
        return cast(ArrayT, parts[..., self.slots] if any(self.real) else parts)

    def complex_columns(self, columns: Array) -> Array:
        """The inverse of `real_columns`."""
        pair = np.logical_not(self.real)
        if pair.all():
            return columns[..., ::2] + 1j * columns[..., 1::2]
        first = np.cumsum(1 + pair) - 1 - pair
        unit = np.array(1j * pair, ndmin=columns.ndim)
        return columns[..., first] + columns[..., first + pair] * unit

    def with_conjugates(self, columns: Array) -> Array:
        """A column for each entry, then the conjugate column for each pair."""
        pairs = np.flatnonzero(np.logical_not(self.real))
        mirrored = columns[..., pairs] if any(self.real) else columns
        return jnp.concatenate([columns, mirrored.conj()], axis=-1)

    @property
    def shares(self) -> np.ndarray:
        """The weights that turn a sum over `with_conjugates` into one of real parts."""
        return np.append(np.where(self.real, 1.0, 0.5), [0.5] * self.real.count(False))


class Side(eqx.Module):
    """One side of a set of points, in the complex form that the solves use.

    Entry j has the Krylov vector vⱼ = (sⱼ − A)⁻¹ B dⱼ, or (sⱼ − A)⁻¹ v of its parent if
    it is a repeat. Π is `pattern.real_columns` of those vectors. The swapped side is
    the direct side of the transposed plant: Q, R and Υ are its S, L and Π, transposed.
    """

    values: Complex[Array, " entries"]
    directions: Complex[Array, "entries channels"]
    pattern: Pattern = eqx.field(static=True)

    def matrix(self) -> Float[Array, "order order"]:
        """S: a block [[a, b], [−b, a]] for a ± ib, and −I from parent to repeat."""
        parents = np.array(self.pattern.parents)
        chains = (np.arange(len(parents))[:, None] == parents).astype(float)
        triangular = jnp.diag(self.values) - chains
        # Column j of the complex S acts on the real and imaginary part of each vector.
        rows = self.pattern.real_columns
        embedding = rows(np.eye(len(parents), dtype=complex))
        embedding = embedding + 1j * rows(1j * np.eye(len(parents)))
        return rows(embedding.T @ triangular)

    def gain(self) -> Float[Array, "channels order"]:
        """L: the block [Re d, Im d] for a direction d, and zero for a repeat."""
        first = np.array(self.pattern.parents) < 0
        return self.pattern.real_columns(self.directions.T * first[None])

    def krylov(
        self,
        solve: Callable[[Array, Array], Array],
        B: AnyArray,
        mass: Operator | None = None,
    ) -> Complex[Array, "states entries"]:
        """The Krylov vectors, given `solve(s, b)` = (sE − A)⁻¹ b and E as `mass`."""
        starts = self.directions @ B.T
        if not self.pattern.repeats:
            return jax.vmap(solve)(self.values, starts).T

        def step(vectors: Array, entry: tuple[Array, ...]) -> tuple[Array, None]:
            index, parent = entry
            previous = vectors[parent] if mass is None else mass @ vectors[parent]
            start = jnp.where(parent < 0, starts[index], previous)
            return vectors.at[index].set(solve(self.values[index], start)), None

        entries = jnp.arange(len(starts)), jnp.array(self.pattern.parents)
        return jax.lax.scan(step, jnp.zeros_like(starts), entries)[0].T
