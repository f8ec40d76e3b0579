"""The default solver of a simulator: Dopri8, with stages that are quick in a batch."""

import functools
from collections.abc import Callable
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.arrays import AnyArray, Scalar


def _weighted(weights: np.ndarray, slopes: PyTree) -> PyTree:
    """Σ weightₖ slopeₖ, elementwise and without the many zeros of the tableau."""

    def total(stack: Array) -> Array:
        terms = (weight * stack[k] for k, weight in enumerate(weights) if weight)
        return sum(terms, jnp.zeros_like(stack[0]))

    return jax.tree.map(total, slopes)


class _Interpolation(diffrax.AbstractLocalInterpolation):
    """Dopri8's dense output, which scales the slopes by the step only if it is read."""

    t0: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    y0: PyTree
    slopes: PyTree
    step: Scalar

    def evaluate(
        self, t0: Scalar, t1: Scalar | None = None, left: bool = True
    ) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        origin = jax.tree.map(jnp.zeros_like, self.y0)
        mean = diffrax.Dopri8.interpolation_cls(
            t0=self.t0, t1=self.t1, y0=origin, y1=None, k=self.slopes
        ).evaluate(t0)
        return jax.tree.map(lambda y, k: y + self.step * k, self.y0, mean)


class BatchDopri8(diffrax.Dopri8):
    """`diffrax.Dopri8` for one `ODETerm`: the same steps, and the same dense output.

    Under `vmap`, diffrax's sum over the stages is a product that transposes them all,
    and takes longer than a small plant does. Here each stage has its own sum, while the
    vector field is still compiled once.
    """

    interpolation_cls: ClassVar[Callable[..., _Interpolation]] = _Interpolation  # pyright: ignore[reportIncompatibleMethodOverride]

    def init(
        self, terms: PyTree, t0: Scalar, t1: Scalar, y0: PyTree, args: PyTree
    ) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: PyTree,
        t0: Scalar,
        t1: Scalar,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: bool | AnyArray,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], PyTree, diffrax.RESULTS]:
        tableau, step = self.tableau, terms.contr(t0, t1)
        # The last slope of a step is the first of the next, unless the field may jump.
        first = 1 if made_jump is False else 0
        rows, nodes = (np.zeros(0), *tableau.a_lower), np.append(0.0, tableau.c)
        sums = [functools.partial(_weighted, row) for row in rows[first:]]

        def stored(slopes: PyTree, slope: PyTree, index: Array | int) -> PyTree:
            update = functools.partial(jax.lax.dynamic_update_index_in_dim, axis=0)
            return jax.tree.map(lambda k, new: update(k, new, index), slopes, slope)

        def stage(state: tuple, entry: tuple[Array, Array]) -> tuple[tuple, None]:
            slopes, (index, node) = state[1], entry
            mean = jax.lax.switch(index - first, sums, slopes)
            y = jax.tree.map(lambda y, k: y + step * k, y0, mean)
            slope = terms.vf(jnp.where(node == 1, t1, t0 + node * (t1 - t0)), y, args)
            return (y, stored(slopes, slope, index)), None

        empty = jax.tree.map(lambda y: jnp.zeros((len(rows), *y.shape)), y0)
        entries = jnp.arange(first, len(rows)), jnp.asarray(nodes[first:])
        start = y0, stored(empty, solver_state, index=0)
        (y1, slopes), _ = jax.lax.scan(stage, start, entries)
        error = jax.tree.map(lambda k: step * k, _weighted(tableau.b_error, slopes))
        dense = dict(y0=y0, slopes=slopes, step=step)
        last = jax.tree.map(lambda k: k[-1], slopes)
        return y1, error, dense, last, diffrax.RESULTS.successful
