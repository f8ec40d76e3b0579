"""A diffrax solver that makes no error on linear systems: an exponential integrator.

y′ = M y + b is the homogeneous system [b; y]′ = [[0, 0], [I, M]] [b; y], so a step is a
product with the exponential of a block-triangular matrix. `simulate` gives its state as
`Blocks`, which says that the system is homogeneous and block triangular as it stands.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._core.arrays import AnyArray, Scalar
from .._numerics import EPS
from .._numerics.batching import batch_maximum
from .._numerics.block_matrices import Blocks, lower_jacobian, stacked
from .._numerics.exponential import expm1

# Steps that differ by this share of the time are equal but for rounding.
_ROUNDING = 16 * EPS
# Derivatives in time are exact up to this order. Each costs a product with M a step.
_TIME_DERIVATIVES = 4


class _Propagator(NamedTuple):
    """change = exp(matrix · step) − I, where derivatives take the step as fixed."""

    matrix: Blocks
    step: Float[Array, ""]
    change: Blocks


@jax.custom_jvp
def _shifted(matrix: Blocks, state: Blocks, shift: Array) -> Blocks:
    """exp(matrix · shift) · state, for a shift that is zero but has a derivative."""
    return state


@_shifted.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Blocks, Blocks]:
    def series(matrix: Blocks, state: Blocks, shift: Array) -> Blocks:
        total = state
        for degree in range(_TIME_DERIVATIVES, 0, -1):
            total = state + matrix @ (total * (shift / degree))
        return total

    return _shifted(*primals), jax.jvp(series, primals, tangents)[1]


def _lifted(y: PyTree, forcing: Array | None) -> tuple[Blocks, Callable]:
    """The state of the homogeneous system, and the function that takes it back to y."""
    if forcing is None:
        return y, lambda state: state
    flat, restore = ravel_pytree(y)
    return stacked([forcing, flat]), lambda state: restore(state.parts[1])


def _only_derivative(time: Scalar) -> Array:
    """Zero, with the derivative of `time`."""
    return jnp.asarray(time - jax.lax.stop_gradient(time), float)


def _is_adjoint(terms: diffrax.AbstractTerm) -> bool:
    """Whether this is the backward pass of `diffrax.BacksolveAdjoint`.

    Its state is y, y's cotangent, and those of the parameters, which are not linear.
    """
    return type(getattr(terms, "term", None)).__name__ == "AdjointTerm"


class _ExactInterpolation(diffrax.AbstractLocalInterpolation):
    t0: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    y0: PyTree
    y1: PyTree
    matrix: Blocks  # without the block of the forcing
    forcing: Float[Array, " n"] | None

    def evaluate(
        self, t0: Scalar, t1: Scalar | None = None, left: bool = True
    ) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        matrix, one = self.matrix, None
        if self.forcing is not None:
            rows = [None, None], [self.forcing[:, None], *matrix.parts]
            matrix, one = Blocks(rows), jnp.ones(1)
        (start, restore), (end, _) = _lifted(self.y0, one), _lifted(self.y1, one)
        state = jax.lax.cond(
            batch_maximum(jnp.asarray(t0 != self.t1)),
            lambda: start + expm1(matrix, t0 - self.t0) @ start,
            lambda: _shifted(matrix, end, _only_derivative(t0 - self.t1)),
        )
        return restore(state)


class ExactStep(diffrax.AbstractSolver):
    """Steps y′ = M y + b(t) by the matrix exponential, however stiff M is.

    M must be constant, and b constant within each step; nothing checks this. M is read
    off the vector field once, and its exponential is computed again only when the
    length of the step changes. There is no error estimate: use fixed steps, or
    `diffrax.StepTo`. Derivatives are exact too, those in time up to the fourth.
    `diffrax.BacksolveAdjoint` needs another `solver=` for its backward pass, or it
    gives NaN for the parameters of the vector field.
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
        # diffrax runs backwards in time by negating the control.
        sign = jnp.sign(jax.lax.stop_gradient(terms.contr(t0, t1)))
        origin = jax.tree.map(jnp.zeros_like, y0)
        if isinstance(y0, Blocks):
            matrix = lower_jacobian(lambda y: terms.vf_prod(t0, y, args, sign), origin)
        else:
            flat, restore = ravel_pytree(origin)

            def rate(y: Array) -> Array:
                return ravel_pytree(terms.vf_prod(t0, restore(y), args, sign))[0]

            rows = [None, None], [jnp.eye(len(flat)), jax.jacfwd(rate)(flat)]
            matrix = Blocks(rows)
        # The first step computes the exponential, so that it is compiled only once.
        return _Propagator(matrix, jnp.zeros(()), jax.tree.map(jnp.zeros_like, matrix))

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
        matrix, shift = solver_state.matrix, _only_derivative(t1 - t0)
        t0, t1 = jax.lax.stop_gradient((t0, t1))
        step = jnp.asarray(t1 - t0, float)
        rounding = _ROUNDING * jnp.maximum(jnp.abs(t0), jnp.abs(t1))
        step, change = jax.lax.cond(
            batch_maximum(jnp.abs(step - solver_state.step) > rounding),
            lambda: (step, expm1(matrix, step)),
            lambda: solver_state[1:],
        )
        forcing, own = None, matrix
        if not isinstance(y0, Blocks):
            origin = jax.tree.map(jnp.zeros_like, y0)
            sign = jnp.sign(terms.contr(t0, t1))
            forcing = ravel_pytree(terms.vf_prod((t0 + t1) / 2, origin, args, sign))[0]
            own = matrix[1:, 1:]
        start, restore = _lifted(y0, forcing)
        y1 = restore(_shifted(matrix, start + change @ start, shift))
        if _is_adjoint(terms):
            y1 = *y1[:2], *jax.tree.map(lambda x: x * jnp.nan, y1[2:])
        dense = dict(y0=y0, y1=y1, matrix=own, forcing=forcing)
        propagator = _Propagator(matrix, step, change)
        return y1, None, dense, propagator, diffrax.RESULTS.successful

    def func(
        self, terms: diffrax.AbstractTerm, t0: Scalar, y0: PyTree, args: PyTree
    ) -> PyTree:
        return terms.vf(t0, y0, args)
