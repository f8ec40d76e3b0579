"""Matrices held as a grid of blocks, in which None is a block of zeros.

Products skip the zeros. And under `vmap`, a block that is the same for the whole batch
stays unbatched, as does whatever is computed from such blocks alone.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array


def _total(terms: Iterable[Array | None]) -> Array | None:
    present = [term for term in terms if term is not None]
    return functools.reduce(operator.add, present) if present else None


class Blocks(eqx.Module):
    """A block matrix. A block vector is one with a single column of blocks."""

    rows: tuple[tuple[Array | None, ...], ...]

    def __init__(self, rows: Iterable[Iterable[Array | None]]) -> None:
        self.rows = tuple(map(tuple, rows))

    def __add__(self, other: "Blocks") -> "Blocks":
        pairs = zip(self.rows, other.rows, strict=True)
        return Blocks(map(_total, zip(*pair, strict=True)) for pair in pairs)

    def __mul__(self, factor: Array | float) -> "Blocks":
        return jax.tree.map(lambda block: block * factor, self)

    def __matmul__(self, other: "Blocks") -> "Blocks":
        def entry(row: Sequence, column: Sequence) -> Array | None:
            pairs = zip(row, column, strict=True)
            return _total(a @ b for a, b in pairs if a is not None and b is not None)

        columns = list(zip(*other.rows, strict=True))
        return Blocks([entry(row, column) for column in columns] for row in self.rows)

    def __getitem__(self, index: tuple[slice, slice]) -> "Blocks":
        return Blocks(row[index[1]] for row in self.rows[index[0]])

    @property
    def T(self) -> "Blocks":
        return jax.tree.map(jnp.transpose, Blocks(zip(*self.rows, strict=True)))

    @property
    def parts(self) -> list[Array]:
        """The blocks that are not zero, row by row."""
        return jax.tree.leaves(self)


def stacked(parts: Iterable[Array]) -> Blocks:
    """The block vector of these parts."""
    return Blocks([part] for part in parts)


def lower_jacobian(function: Callable[[Blocks], Blocks], point: Blocks) -> Blocks:
    """The Jacobian of a map of block vectors where no part depends on a later one."""
    parts = point.parts

    def column(index: int) -> list[Array | None]:
        def moved(part: Array) -> list[Array]:
            return function(stacked([*parts[:index], part, *parts[index + 1 :]])).parts

        return [None] * index + jax.jacfwd(moved)(parts[index])[index:]

    return Blocks(zip(*map(column, range(len(parts))), strict=True))
