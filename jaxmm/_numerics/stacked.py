"""Small sums and linear systems in bulk, with the batch on the last axis."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .linalg import eliminate


def accumulate(term: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
    """Σ term(item) over the first axis of `items`.

    A loop of elementwise sums, which XLA vectorizes where it would not a reduction.
    """
    shapes = jax.eval_shape(lambda: term(jax.tree.map(lambda x: x[0], items)))
    zero = jax.tree.map(lambda shape: jnp.zeros(shape.shape), shapes)

    def add(total: PyTree, item: PyTree) -> tuple[PyTree, None]:
        # Fused with the slicing of `items`, the term would not vectorize either.
        item = jax.lax.optimization_barrier(item)
        return jax.tree.map(jnp.add, total, term(item)), None

    return jax.lax.scan(add, zero, items)[0]


def solve_stacked(
    augmented: Float[Array, "n columns batch"],
) -> Float[Array, "targets n batch"]:
    """Solve the systems [matrix | targets], by LU with partial pivoting."""
    size = len(augmented)
    columns = jnp.transpose(jax.vmap(eliminate, in_axes=2)(augmented), (2, 1, 0))

    def substitute(known: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        k, column = step
        value = known[:, k] / column[k]
        return known - column[None] * value[:, None], value

    steps = jnp.arange(size), columns[:size]
    solved = jax.lax.scan(substitute, columns[size:], steps, reverse=True)[1]
    return solved.swapaxes(0, 1)
