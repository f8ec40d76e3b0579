"""The swapped interconnection with the filter outside the solver's error control.

The plant does not feel the filter. So a solver steps the plant alone, and under `vmap`
does so once for all sets of points. Over each step the filter's input is a polynomial,
from the solver's dense output, and ∫ e^(q (t₁ − t)) y(t) dt is exact for that
polynomial at any q: this is Filon's quadrature.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree
from numpy.polynomial import legendre

from .._core.arrays import AnyArray, Scalar
from ._systems import State

# Solvers whose dense output is as accurate as their error control.
SMOOTH_SOLVERS = diffrax.Dopri8, diffrax.Dopri5, diffrax.Tsit5
# Gauss's nodes on [−1, 1], enough for the polynomial of any of them.
_NODES = legendre.leggauss(8)[0]
# Below this |q| h / 2, a series of this many terms is exact to rounding. Above it,
# integration by parts loses three digits at most.
_SERIES_REACH, _TERMS = 2.0, 24


def _tables() -> tuple[np.ndarray, ...]:
    """The matrices that take p at the nodes to ∫ (−τ)ᵏ p / k!, p⁽ᵏ⁾(−1) and p⁽ᵏ⁾(1)."""
    count, (fine, weights) = len(_NODES), legendre.leggauss(_TERMS)
    basis = np.linalg.inv(legendre.legvander(_NODES, count - 1))
    powers = [weights * (-fine) ** k / math.factorial(k) for k in range(_TERMS)]
    slopes = [legendre.legder(basis, k) for k in range(count)]
    ends = ([legendre.legval(end, slope) for slope in slopes] for end in (-1.0, 1.0))
    return np.array(powers) @ legendre.legval(fine, basis).T, *map(np.array, ends)


_TABLES = _tables()


def filon(
    z: Complex[Array, " entries"], values: Float[Array, "nodes channels"]
) -> Complex[Array, "entries channels"]:
    """∫ e^(z (1 − τ)) p(τ) dτ over [−1, 1], from the values of p at the nodes."""
    moments, first, last = (jnp.matmul(table, values) for table in _TABLES)

    def series(coefficients: Array, x: Array) -> Array:
        def horner(total: Array, coefficient: Array) -> tuple[Array, None]:
            return total * x + coefficient[None], None

        zero = jnp.zeros((len(x), values.shape[1]), complex)
        highest_first = coefficients[::-1].astype(complex)
        return jax.lax.scan(horner, zero, highest_first, unroll=4)[0]

    z = z[:, None]
    small, growth = z.real**2 + z.imag**2 < _SERIES_REACH**2, jnp.exp(z)
    inverse = 1 / jnp.where(small, 1.0, z)
    by_parts = inverse * (growth**2 * series(first, inverse) - series(last, inverse))
    return jnp.where(small, growth * series(moments, jnp.where(small, z, 0)), by_parts)


def plant_norm(state: State) -> Array:
    """The root mean square of all but the filter, for the error control."""
    entries = jnp.concatenate([x.ravel() for x in jax.tree.leaves(state[:2])])
    return jnp.sqrt(jnp.mean(jax.lax.stop_gradient(entries) ** 2))


class FilonFilter(diffrax.AbstractAdaptiveSolver, diffrax.AbstractWrappedSolver):
    """`solver` for the plant, and Filon's rule for a filter whose Q is a `Rotation`.

    `args` is the interconnection and its disturbance. The state is known at the ends of
    the steps only.
    """

    solver: diffrax.AbstractSolver  # pyright: ignore[reportIncompatibleVariableOverride]

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., diffrax.LocalLinearInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )

    # DirectAdjoint reads this, and would set it on a solver that is not wrapped.
    scan_kind: ClassVar[str] = "bounded"

    def __init__(self, solver: diffrax.AbstractRungeKutta) -> None:
        self.solver = dataclasses.replace(solver, scan_kind=self.scan_kind)  # pyright: ignore[reportIncompatibleVariableOverride]

    def order(self, terms: PyTree) -> int | None:
        return self.solver.order(terms)

    def init(
        self, terms: PyTree, t0: Scalar, t1: Scalar, y0: State, args: PyTree
    ) -> PyTree:
        return self.solver.init(terms, t0, t1, y0._replace(filter=None), args)

    def step(
        self,
        terms: PyTree,
        t0: Scalar,
        t1: Scalar,
        y0: State,
        args: PyTree,
        solver_state: PyTree,
        made_jump: bool | AnyArray,
    ) -> tuple[State, State, dict[str, State], PyTree, diffrax.RESULTS]:
        y1, error, dense, solver_state, result = self.solver.step(
            terms, t0, t1, y0._replace(filter=None), args, solver_state, made_jump
        )
        path, half = self.solver.interpolation_cls(t0=t0, t1=t1, **dense), (t1 - t0) / 2
        system, disturbance = args
        intake = jax.vmap(lambda t: system._intake(t, path.evaluate(t), disturbance))
        Q, R = system.generator.Q, system.generator.R
        taken = half * filon(Q.values * half, intake(t0 + half * (1 + _NODES)))
        taken = jnp.sum(Q.pattern.complex_columns(R.T).T * taken, axis=1)
        kept = jnp.exp(Q.values * half) ** 2 * Q.pattern.complex_columns(y0.filter)
        y1 = y1._replace(filter=Q.pattern.real_columns(kept + taken))
        error = error._replace(filter=jnp.zeros_like(y0.filter))  # pyright: ignore[reportOptionalMemberAccess]
        return y1, error, dict(y0=y0, y1=y1), solver_state, result

    def func(self, terms: PyTree, t0: Scalar, y0: State, args: PyTree) -> State:
        return terms.vf(t0, y0, args)
