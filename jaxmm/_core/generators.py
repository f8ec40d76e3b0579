"""The signal generators (S, L) and (Q, R), and how points become them."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .arrays import AnyArray, ArrayT, MatrixLike, Operator, namespace, to_device
from .batches import batch_shape
from .checks import as_shaped
from .errors import InputError
from .matrices import channel_matrix, square_matrix
from .printing import with_values


class DirectGenerator(eqx.Module):
    """The generator ω′ = S ω, u = L ω, which drives the plant.

    F is None, but in `Moments` at infinity, where F ω′ = S ω and F is singular.
    """

    S: Float[Array, "order order"]
    L: Float[Array, "inputs order"]
    F: Float[Array, "order order"] | None = None

    def __init__(self, S: MatrixLike, L: MatrixLike, F: Array | None = None) -> None:
        self.S = cast(Array, square_matrix(S, "S", sparse=False))
        self.L = channel_matrix(L, "L", len(self.S), axis=1)
        self.F = None if F is None else as_shaped(F, "F", self.S.shape)

    def __repr__(self) -> str:
        return with_values(self)


class SwappedGenerator(eqx.Module):
    """The filter ϖ′ = Q ϖ + R y, which the plant drives. F is as in the direct one."""

    Q: Float[Array, "order order"]
    R: Float[Array, "order outputs"]
    F: Float[Array, "order order"] | None = None

    def __init__(self, Q: MatrixLike, R: MatrixLike, F: Array | None = None) -> None:
        self.Q = cast(Array, square_matrix(Q, "Q", sparse=False))
        self.R = channel_matrix(R, "R", len(self.Q), axis=0)
        self.F = None if F is None else as_shaped(F, "F", self.Q.shape)

    def __repr__(self) -> str:
        return with_values(self)


_Generator = TypeVar("_Generator", DirectGenerator, SwappedGenerator)


def require_generator(generator: object, kind: type[_Generator]) -> _Generator:
    """`generator`, once it is known to be one of this kind, with finite points."""
    if not isinstance(generator, kind):
        raise InputError(
            f"A {kind.__name__} is needed, and this is a {type(generator).__name__}. "
            "Take it from direct, swapped = points.generators(inputs, outputs)."
        )
    if shape := batch_shape(generator):
        raise InputError(
            f"This is a batch of {'×'.join(map(str, shape))} generators, where one is "
            "needed. Map the call over the batch with jax.vmap."
        )
    if generator.F is not None:
        raise infinity_error()
    return generator


def infinity_error() -> InputError:
    """The error for a point at infinity, in a call that cannot take one."""
    return InputError(
        "A point is at infinity. No signal generator or data reach there, so it takes "
        "a two-sided set and the exact moments of a plant with matrices. Give those, "
        "with no method, or give a large finite point instead."
    )


class Pattern(NamedTuple):
    """What fixes the shapes on one side, and so must be known before tracing."""

    # For each entry, whether it is a real point rather than a pair.
    real: tuple[bool, ...]
    # For each entry, the index of the earlier entry it repeats, or −1.
    parents: tuple[int, ...]
    # The indices of the entries at infinity, which count as real.
    infinite: tuple[int, ...] = ()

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

    An entry at infinity has the vector B dⱼ, or A v of its parent, and 1 for its value.
    Then A Π F + B L = Π S.
    """

    values: Complex[Array, " entries"]
    directions: Complex[Array, "entries channels"]
    pattern: Pattern = eqx.field(static=True)

    def matrix(self) -> Float[Array, "order order"]:
        """S: a block [[a, b], [−b, a]] for a ± ib, and −I from parent to repeat."""
        chains, finite = self._chains()
        return self._real_form(jnp.diag(self.values) - chains * finite)

    def mass(self) -> Float[Array, "order order"] | None:
        """F: the identity, but for a nilpotent block at infinity; or None."""
        if not self.pattern.infinite:
            return None
        chains, finite = self._chains()
        return self._real_form(jnp.asarray(np.diag(finite) + chains * ~finite + 0j))

    def _chains(self) -> tuple[np.ndarray, np.ndarray]:
        """A matrix with 1 from each parent to its repeat; and the finite entries."""
        entries = np.arange(len(self.pattern.parents))
        chains = entries[:, None] == np.array(self.pattern.parents)
        return chains.astype(float), ~np.isin(entries, self.pattern.infinite)

    def _real_form(self, matrix: Array) -> Array:
        # Each column acts on the real and the imaginary part of each vector.
        rows, identity = self.pattern.real_columns, np.eye(len(matrix), dtype=complex)
        embedding = rows(identity) + 1j * rows(1j * identity)
        return rows(cast(Array, embedding.T @ matrix))

    def gain(self) -> Float[Array, "channels order"]:
        """L: the block [Re d, Im d] for a direction d, and zero for a repeat."""
        first = np.array(self.pattern.parents) < 0
        return self.pattern.real_columns(self.directions.T * first[None])

    def finite(self) -> "Side":
        """The side without its entries at infinity."""
        if not self.pattern.infinite:
            return self
        kept = np.flatnonzero(self._chains()[1]).tolist()
        renumbered = {old: new for new, old in enumerate(kept)} | {-1: -1}
        real = tuple(self.pattern.real[k] for k in kept)
        parents = tuple(renumbered[self.pattern.parents[k]] for k in kept)
        xp, arrays = namespace(self), (self.values, self.directions)
        values, directions = (to_device(xp.asarray(x)[kept, ...]) for x in arrays)
        return Side(values, directions, Pattern(real, parents))

    def with_markov(
        self,
        vectors: Complex[AnyArray, "states finite"],
        A: Operator,
        B: AnyArray,
        divide: Callable[[Any], AnyArray] = lambda vector: vector,
    ) -> Complex[AnyArray, "states entries"]:
        """The Krylov vectors, given those of `finite`, and `divide(b)` = E⁻¹ b."""
        if not self.pattern.infinite:
            return vectors
        xp, columns = namespace(self, vectors), list(vectors.T)
        for k in self.pattern.infinite:
            if (parent := self.pattern.parents[k]) < 0:
                columns.insert(k, divide(B @ xp.asarray(self.directions)[k]))
            else:
                columns.insert(k, divide((A @ columns[parent][:, None])[:, 0]))
        return namespace(columns).stack(columns, axis=1)

    def krylov(
        self,
        solve: Callable[[Array, Array], Array],
        B: AnyArray,
        mass: Operator | None = None,
    ) -> Complex[Array, "states entries"]:
        """The Krylov vectors of finite entries, given `solve(s, b)` = (sE − A)⁻¹ b and
        E as `mass`."""
        starts = self.directions @ B.T
        if len(starts) == 0:
            return starts.T
        if not self.pattern.repeats:
            return jax.vmap(solve)(self.values, starts).T

        def step(vectors: Array, entry: tuple[Array, ...]) -> tuple[Array, None]:
            index, parent = entry
            previous = vectors[parent] if mass is None else mass @ vectors[parent]
            start = jnp.where(parent < 0, starts[index], previous)
            return vectors.at[index].set(solve(self.values[index], start)), None

        entries = jnp.arange(len(starts)), jnp.array(self.pattern.parents)
        return jax.lax.scan(step, jnp.zeros_like(starts), entries)[0].T
