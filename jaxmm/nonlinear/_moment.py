"""The moment of a nonlinear plant, and the model that matches it.

A plant that the generator ω′ = S ω, u = L ω drives settles to y = h(π(ω)), and that
function of ω is its moment (Astolfi, 2010). For a linear plant it is CΠ ω. Scarciotti
and Astolfi (2017) estimate it by least squares in a basis, and match it with linear
dynamics that have it for their output map.
"""

import functools
import itertools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .._core.arrays import MatrixLike, Scalar, has_values
from .._core.batches import require_single
from .._core.checks import as_count, as_real, require_x64
from .._core.errors import InputError, warn
from .._core.families import free_parameter
from .._core.generators import DirectGenerator, require_generator
from .._core.matrices import feedthrough_matrix
from .._core.statespace import Input, StateSpace
from .._numerics.linalg import basic_least_squares
from ..estimators._window import regress

# A function of one state of the generator, which returns a vector.
StateFunction = Callable[[Array], Array]

# A basis function is left out if those before it give all but this share of it. With
# less, the fit would use the solver's error in ω to tell equal functions apart; with
# more, it would lose monomials of a degree under 20.
_DEPENDENT = 1e-6


class Monomials(eqx.Module):
    """The products of 1 to `degree` entries of a state, by rising degree.

    For two entries they are ω₁, ω₂, ω₁², ω₁ω₂, ω₂², ω₁³ and so on. There is no
    constant, since the moment is zero where the plant is not driven.
    """

    degree: int = eqx.field(static=True)

    def __call__(self, state: Float[Array, " order"]) -> Float[Array, " functions"]:
        # Each row lists the factors of one monomial. Index −1 is a factor of 1.
        factors = [
            entries + (-1,) * (self.degree - count)
            for count in range(1, self.degree + 1)
            for entries in itertools.combinations_with_replacement(
                range(len(state)), count
            )
        ]
        return jnp.append(state, 1.0)[np.array(factors)].prod(axis=1)


class Moment(eqx.Module):
    """The steady-state output as a function of the generator's state.

    `moment(ω)` is `coefficients @ basis(ω)`. It takes one state, or a row for each.

    Attributes:
        basis: The functions of ω.
        coefficients: The weight of each function in each output.
    """

    # `jax.jit(moment)` hashes the moment, and arrays have no hash.
    __hash__ = object.__hash__

    basis: StateFunction
    coefficients: Float[Array, "outputs functions"]

    def __call__(self, states: ArrayLike) -> Float[Array, "*times outputs"]:
        require_single(self.coefficients)
        values = _at_each(self.basis, jnp.atleast_1d(as_real(states, "The state")))
        if values.shape[-1] != self.coefficients.shape[1]:
            raise InputError(
                f"The states have shape {np.shape(states)}. Give each as a row, with "
                "as many entries as the generator has states."
            )
        return values @ self.coefficients.T


def _at_each(function: StateFunction, states: Array) -> Array:
    """The function's values as a vector, for each state along the last axis."""
    return jnp.vectorize(
        lambda state: jnp.ravel(jnp.asarray(function(state))), signature="(n)->(m)"
    )(states)


def _as_pytree(function: StateFunction) -> StateFunction:
    """The function in a form that `jit` and `vmap` can take and return."""
    is_plain = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_plain else function


def estimate_moment(
    generator_states: Float[ArrayLike, "window order"],
    outputs: Float[ArrayLike, "window outputs"],
    basis: int | StateFunction = 3,
) -> Moment:
    """Estimate a nonlinear moment from the direct interconnection, by least squares.

    The estimate holds where the snapshots lie. One run stays on a torus, on which
    monomials depend on each other (ω₁² + ω₂² is constant), so a function that those
    before it already give is left out, with a coefficient of zero. For a moment that
    holds at other amplitudes too, stack the snapshots of runs from several starts.

    Args:
        generator_states: Snapshots of ω, taken once the transient has died out.
        outputs: y at the same times; a vector for one output.
        basis: The highest degree of the monomials in ω, which are ordered ω₁, ω₂, ω₁²,
            ω₁ω₂, ω₂², and so on. Or a JAX function from one ω to a vector of any other
            functions, the simplest first.
    """
    require_x64()
    states = jnp.asarray(as_real(generator_states, "generator_states"))
    if states.ndim != 2:
        raise InputError(
            f"generator_states has shape {states.shape}. Give a matrix with one row "
            "for each time, and stack the rows of several runs."
        )
    if not callable(basis):
        basis = _monomials(as_count(basis, "basis"), *states.shape)
    values = as_real(_at_each(basis, states), "The basis at the snapshots")
    solver = functools.partial(basic_least_squares, tolerance=_DEPENDENT)
    targets = as_real(outputs, "outputs")
    targets = targets[:, None] if targets.ndim == 1 else targets
    return Moment(_as_pytree(basis), regress(values, targets, solver=solver))


def _monomials(degree: int, window: int, order: int) -> Monomials:
    """The basis, once it is known to be small enough for the snapshots."""
    if (count := math.comb(order + degree, degree) - 1) > window:
        raise InputError(
            f"There are {count:,} monomials of degree {degree} or less in {order} "
            f"states, and {window:,} snapshots cannot fix as many unknowns. Give more "
            "snapshots, a lower degree or a basis of your own."
        )
    return Monomials(degree)


class MomentModel(eqx.Module):
    """ξ′ = (S − GL) ξ + G u, y = moment(ξ) + D u, which matches a nonlinear moment.

    Under the generator's own input ξ tends to ω, so the steady state is the plant's. It
    is `jaxmm.direct_model` with the moment in place of CΠ. As in the signals of the
    interconnections, u and y are deviations from the operating point.

    Args:
        moment: From `estimate_moment`, or any JAX function of one state ω.
        generator: The (S, L) that the moment belongs to.
        G: The free parameter, of shape (order, inputs). Give either G or the poles. If
            S − GL is unstable there is a `ModelWarning`, unless it is traced.
        poles: The poles to assign. As in `Points`, a complex entry stands for a pair.
        feedthrough: The plant's D, which the interconnections take out of its output;
            zero by default.

    Attributes:
        linear_part: The system from u to ξ, with D u as its last outputs.
    """

    # `jax.jit(model.simulate)` hashes the model, and arrays have no hash.
    __hash__ = object.__hash__

    moment: StateFunction
    linear_part: StateSpace

    def __init__(
        self,
        moment: StateFunction,
        generator: DirectGenerator,
        G: MatrixLike | None = None,
        *,
        poles: ArrayLike | None = None,
        feedthrough: MatrixLike | None = None,
    ) -> None:
        if not callable(moment):
            raise InputError(
                f"moment is a {type(moment).__name__}. Give what estimate_moment "
                "returns, or a function of the generator's state. For linear moments, "
                "use jaxmm.direct_model."
            )
        generator = require_generator(generator, DirectGenerator)
        S, L = generator.S, generator.L
        G = free_parameter(S, L, G, poles, "G")
        self.moment = _as_pytree(moment)
        outputs = jax.eval_shape(lambda state: _at_each(moment, state), S[0]).size
        D = feedthrough_matrix(feedthrough, outputs, len(L))
        self.linear_part = StateSpace(
            S - G @ L,
            G,
            np.eye(len(S) + outputs, len(S)),
            jnp.vstack([np.zeros(G.shape), D]),
        )
        if has_values(self.linear_part) and not self.linear_part.is_stable():
            warn(
                "S − GL is unstable, so the model never reaches the steady state that "
                "it matches. Give another G, or poles left of the imaginary axis."
            )

    def dynamics(
        self, t: Scalar, x: ArrayLike, u: Input = None
    ) -> Float[Array, " order"]:
        """ξ′, so that `diffrax.ODETerm(model.dynamics)` is the model. The arguments
        are those of `StateSpace.dynamics`."""
        return self.linear_part.dynamics(t, x, u)

    def output(
        self, t: Scalar, x: ArrayLike, u: Input = None
    ) -> Float[Array, " outputs"]:
        """y, for the arguments of `dynamics`."""
        return self._read_out(self.linear_part.output(t, x, u))

    def simulate(
        self, u: ArrayLike, dt: float, x0: ArrayLike | None = None
    ) -> Float[Array, "samples outputs"]:
        """The output at each sample of an input that is held between samples.

        Args:
            u: The input, of shape (samples,) or (samples, inputs).
            dt: The time between samples.
            x0: ξ at the first sample; zero by default.
        """
        require_single(self.linear_part)
        return self._read_out(self.linear_part.simulate(u, dt, x0))

    def _read_out(self, linear_outputs: Array) -> Array:
        states, direct = jnp.split(linear_outputs, [self.linear_part.order], axis=-1)
        return _at_each(self.moment, states) + direct
