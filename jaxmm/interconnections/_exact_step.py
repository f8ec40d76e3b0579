"""A diffrax solver that makes no error on linear systems: an exponential integrator."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._core.arrays import AnyArray, Scalar
from .._numerics import EPS
from .._numerics.exponential import zero_order_hold

# Steps that differ by this share of the time are equal but for rounding.
_ROUNDING = 16 * EPS


class _Propagator(NamedTuple):
    """y(t + step) = transition · y(t) + integral · b, for y′ = matrix · y + b."""

    matrix: Float[Array, "n n"]
    step: Float[Array, ""]
    transition: Float[Array, "n n"]
    integral: Float[Array, "n n"]


def _propagator(matrix: Array, step: Scalar) -> _Propagator:
    step = jnp.asarray(step, float)
    matrices = zero_order_hold(matrix, jnp.eye(len(matrix)), step)
    return _Propagator(matrix, step, *matrices)


class _ExactInterpolation(diffrax.AbstractLocalInterpolation):
    t0: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    y0: PyTree
    y1: PyTree
    matrix: Float[Array, "n n"]
    forcing: Float[Array, " n"]

    def evaluate(
        self, t0: Scalar, t1: Scalar | None = None, left: bool = True
    ) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))

        def inside() -> PyTree:
            start, restore = ravel_pytree(self.y0)
            forcing, elapsed = self.forcing[:, None], t0 - self.t0
            free, forced = zero_order_hold(self.matrix, forcing, elapsed)
            return restore(free @ start + forced[:, 0])

        return jax.lax.cond(t0 == self.t1, lambda: self.y1, inside)


class ExactStep(diffrax.AbstractSolver):
    """Steps y′ = M y + b(t) by the matrix exponential, however stiff M is.

    M must be constant, and b constant within each step; nothing checks this. M is read
    off the vector field once, and its exponential is computed again only when the
    length of the step changes. There is no error estimate: use fixed steps, or
    `diffrax.StepTo`.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., _ExactInterpolation]] = (
        _ExactInterpolation
    )

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: PyTree,
        args: PyTree,
    ) -> _Propagator:
        start, restore = ravel_pytree(y0)

        def rate(state: Array) -> Array:
            return ravel_pytree(terms.vf_prod(t0, restore(state), args, sign))[0]

        # diffrax runs backwards in time by negating the control.
        sign = jnp.sign(terms.contr(t0, t1))
        return _propagator(jax.jacfwd(rate)(jnp.zeros_like(start)), t1 - t0)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: PyTree,
        args: PyTree,
        solver_state: _Propagator,
        made_jump: bool | AnyArray,
    ) -> tuple[PyTree, None, dict[str, PyTree], _Propagator, diffrax.RESULTS]:
        rounding = _ROUNDING * jnp.maximum(jnp.abs(t0), jnp.abs(t1))
        propagator = jax.lax.cond(
            jnp.abs(t1 - t0 - solver_state.step) <= rounding,
            lambda: solver_state,
            lambda: _propagator(solver_state.matrix, t1 - t0),
        )
        start, restore = ravel_pytree(y0)
        origin, sign = restore(jnp.zeros_like(start)), jnp.sign(terms.contr(t0, t1))
        forcing = ravel_pytree(terms.vf_prod((t0 + t1) / 2, origin, args, sign))[0]
        y1 = restore(propagator.transition @ start + propagator.integral @ forcing)
        dense = dict(y0=y0, y1=y1, matrix=propagator.matrix, forcing=forcing)
        return y1, None, dense, propagator, diffrax.RESULTS.successful

    def func(
        self, terms: diffrax.AbstractTerm, t0: Scalar, y0: PyTree, args: PyTree
    ) -> PyTree:
        return terms.vf(t0, y0, args)
