"""The nonlinear model."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .._core.arrays import AnyArray, Scalar, has_values
from .._core.checks import as_real, channel_names
from .._core.discretization import simulation_arguments
from .._core.errors import InputError, ReductionError, warn
from .._core.matrices import signal_vector
from .._core.statespace import Input, StateSpace
from .._numerics.compilation import Effort, program
from ._equations import Weights, regressors, response, scheme_for, times

# An input gets a warning if it leaves the range by this share of the range's width.
_FAR_OUTSIDE = 1 / 3
# Newton's method follows the steady state from u0 in so many steps, and then takes
# these more. It has converged if the last moves no state, of size one, by over this.
_CONTINUATION_STEPS, _FINAL_STEPS, _CONVERGED = 64, 8, 1e-8


class Model(eqx.Module):
    """A stable linear system with bounded nonlinear terms, from `nonlinear.reduce`.

    With z = (x, u − u0), it is

        (x′, y − y0) = M (z, s),    s = σ(V z + b) − σ(b),

    where x′ is the derivative of the state if `dt` is None, and its next sample
    otherwise. The units σ are tanh, tanh² and tanh³ in turn. The linear part is stable
    and s is bounded, so bounded inputs give bounded outputs. At x = 0 and u = u0 the
    model is at rest. Inputs and outputs are at their own levels, not deviations.

    Attributes:
        M: The matrix above. Its first `order + inputs` columns are the linear part.
        V: The weights of the units.
        b: The biases of the units.
        u0: The input at the operating point.
        y0: The output there.
        input_range: The lowest and the highest value of each input in the fit.
        output_limits: The levels at which each output saturates, or ∓infinity.
        dt: The time step of a discrete-time model; None for continuous time.
        max_step: In continuous time, the longest step that `simulate` takes.
        horizon: In continuous time, the time after which a constant input has brought
            the model to rest. `simulate` integrates no sample for longer.
        input_names: A name for each input, or None.
        output_names: A name for each output, or None.
    """

    # `jax.jit(model.simulate)` hashes the model, and arrays have no hash.
    __hash__ = object.__hash__

    M: Float[Array, "states+outputs states+inputs+units"]
    V: Float[Array, "units states+inputs"]
    b: Float[Array, " units"]
    u0: Float[Array, " inputs"]
    y0: Float[Array, " outputs"]
    input_range: Float[Array, "2 inputs"]
    output_limits: Float[Array, "2 outputs"]
    dt: float | None = eqx.field(static=True, default=None)
    max_step: float | None = eqx.field(static=True, default=None)
    horizon: float | None = eqx.field(static=True, default=None)
    input_names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    output_names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self.u0.shape[-1]

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return self.y0.shape[-1]

    @property
    def order(self) -> int:
        """The number of states."""
        return self.V.shape[-1] - self.inputs

    @property
    def units(self) -> int:
        """The number of nonlinear units. A model with none is linear."""
        return self.b.shape[-1]

    def __repr__(self) -> str:
        return (
            f"Model(order={self.order}, inputs={self.inputs}, outputs={self.outputs}, "
            f"units={self.units}, dt={self.dt})"
        )

    def simulate(
        self,
        u: ArrayLike,
        dt: float | None = None,
        x0: ArrayLike | None = None,
        *,
        states: bool = False,
    ) -> Any:
        """The output at each sample of an input that is held between samples.

        It warns of an input that leaves `input_range` by a third of its width, unless
        that input is traced.

        Args:
            u: The input, of shape (samples,) or (samples, inputs).
            dt: The time between samples. A discrete-time model has its own.
            x0: The state at the first sample; by default 0, the operating point.
            states: Whether to return the states too.

        Returns:
            The outputs, of shape (samples, outputs). With `states`, a pair of those and
                the states at the same samples, of shape (samples, order).
        """
        if self.M.ndim > 2:
            raise InputError(
                "This is a batch of models, where one is needed. Map the call over the "
                "batch with jax.vmap."
            )
        u, dt, x0 = simulation_arguments(self.order, self.inputs, self.dt, u, dt, x0)
        self._warn_if_outside(u)
        substeps = 1
        if self.max_step is not None and self.horizon is not None:
            dt = min(dt, self.horizon)
            substeps = math.ceil(dt / self.max_step * (1 - 1e-9))
        y, x = _simulated(self, u, np.asarray(dt / substeps), x0, substeps)
        return (y, x) if states else y

    def dynamics(
        self, t: Scalar, x: ArrayLike, u: Input = None
    ) -> Float[Array, " states"]:
        """x′ at the state x, so that `diffrax.ODETerm(model.dynamics)` is the model.

        Args:
            t: The time.
            x: The state.
            u: The inputs, a function of t that gives them, or None for `u0`. diffrax
                passes its `args` here.
        """
        return self._equations(t, x, u)[: self.order]

    def output(
        self, t: Scalar, x: ArrayLike, u: Input = None
    ) -> Float[Array, " outputs"]:
        """y at the state x, for the arguments of `dynamics`."""
        return self._levels(self._equations(t, x, u)[self.order :])

    def linearize(self, u: ArrayLike | None = None) -> StateSpace:
        """The linear model about the steady state of a constant input, by default `u0`.

        It carries that input and the output there as its `u0` and `y0`.

        Raises:
            ReductionError: If no steady state is found. Under tracing it gives NaN.
        """
        u = signal_vector(as_real(self.u0 if u is None else u, "u"), "u", self.inputs)
        self._warn_if_outside(u[None])
        A, B, C, D, y = _linearized(self, u)
        if has_values(A) and not np.isfinite(A).all():
            raise ReductionError(
                f"The model's steady state could not be followed from u0 to u = {u}. "
                "It may fold back on the way: give an input nearer to u0."
            )
        return StateSpace(A, B, C, D, self.dt, u0=u, y0=y, **channel_names(self))

    def _equations(self, t: Scalar, x: ArrayLike, u: Input) -> Array:
        u = u(t) if callable(u) else self.u0 if u is None else u
        x, u = signal_vector(x, "x", self.order), signal_vector(u, "u", self.inputs)
        weights = Weights(self.M, self.V, self.b)
        return times(self.M, regressors(weights, x, u - self.u0))

    def _levels(self, deviations: Array) -> Array:
        # Unlike `clip`, this keeps the whole slope for an output just at its limit.
        y, (low, high) = self.y0 + deviations, self.output_limits
        return jnp.where(y < low, low, jnp.where(y > high, high, y))

    def _warn_if_outside(self, u: AnyArray) -> None:
        if not (self.units and len(u) and has_values((u, self.input_range))):
            return
        u, (low, high) = np.asarray(u), np.asarray(self.input_range)
        beyond = np.maximum(low - u, u - high) / (high - low)
        row, k = np.unravel_index(beyond.argmax(), beyond.shape)
        if beyond[row, k] > _FAR_OUTSIDE:
            name = self.input_names[k] if self.input_names else k + 1
            warn(
                f"Input {name} reaches {u[row, k]:.4g}, far outside the range from "
                f"{low[k]:.4g} to {high[k]:.4g} on which the model was fitted. The "
                "outputs stay bounded, but may be wrong: fit a model on a wider range."
            )


@functools.partial(program, effort=Effort.MOST)
def _simulated(
    model: Model, u: AnyArray, step: AnyArray, x0: AnyArray, substeps: int
) -> tuple[Array, Array]:
    A = model.M[: model.order, : model.order]
    scheme = scheme_for(A, step) if model.dt is None else None
    weights = Weights(model.M, model.V, model.b)
    y, x = response(weights, scheme, x0, u - model.u0, substeps)
    return model._levels(y), x


@program
def _linearized(model: Model, u: AnyArray) -> tuple[Array, ...]:
    """A, B, C, D and y at the steady state of u, or NaN if that is not found."""

    def newton(x: Array, share: Array) -> tuple[Array, Array]:
        def motion(x: Array) -> Array:
            rate = model.dynamics(0.0, x, model.u0 + share * (u - model.u0))
            return rate if model.dt is None else rate - x

        move = jnp.linalg.solve(jax.jacfwd(motion)(x), motion(x))
        return x - move, jnp.abs(move).max()

    counts = np.arange(1, _CONTINUATION_STEPS + _FINAL_STEPS + 1)
    shares = jnp.minimum(counts / _CONTINUATION_STEPS, 1)
    x, moves = jax.lax.scan(newton, jnp.zeros(model.order), shares)
    x = jnp.where(moves[-1] <= _CONVERGED * (1 + jnp.abs(x).max()), x, jnp.nan)
    A, B = jax.jacfwd(model.dynamics, (1, 2))(0.0, x, u)
    C, D = jax.jacfwd(model.output, (1, 2))(0.0, x, u)
    return A + 0 * x, B, C, D, model.output(0.0, x, u)
