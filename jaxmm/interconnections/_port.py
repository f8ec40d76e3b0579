"""One view of every plant: a strictly proper system at rest, x′ = f(x, u), y = g(x)."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import Scalar
from .._core.errors import InputError
from .._core.statespace import StateSpace, dense_matrices, without_mass
from .._plants.plant import Drivable
from .._plants.simulator import Simulator

# A sum is rounded by up to this share of its largest term: a few units in the last
# place.
_ROUNDING = 1e-15


class LinearPort(eqx.Module):
    """A plant given by matrices."""

    plant: StateSpace

    def rest(self) -> Array:
        return jnp.zeros(self.plant.order)

    def rate(self, t: Scalar, x: Array, u: Array) -> Array:
        return dense_matrices(self.plant)[0] @ x + self.plant.B @ u

    def response(self, t: Scalar, x: Array, u: Array) -> Array:
        return self.plant.C @ x

    def feedthrough(self) -> Float[Array, "outputs inputs"]:
        return self.plant.D


class SimulatorPort(eqx.Module):
    """A simulator about its operating point.

    A second copy of it runs undriven, and gives the output at that point even if x0 is
    not yet at rest. For small signals that copy gets the opposite input instead, so
    that half the difference is free of every even term of a nonlinearity.
    """

    plant: Simulator
    gain: Array  # what the plant is given for an input of 1
    small_signal: bool = eqx.field(static=True, default=True)

    def rest(self) -> Array:
        return jnp.zeros((2, len(self.plant.x0)))

    def _both(
        self, function: Callable[..., Array], t: Scalar, x: Array, u: Array
    ) -> Array:
        def copy(deviation: Array, drive: Array) -> Array:
            state = self.plant.x0 + self.gain * deviation
            return function(t, state, self.plant.u0 + self.gain * drive)

        drives = jnp.stack([u, -u if self.small_signal else jnp.zeros_like(u)])
        return jax.vmap(copy)(x, drives) / self.gain

    def rate(self, t: Scalar, x: Array, u: Array) -> Array:
        return self._both(self.plant.dynamics, t, x, u)

    def _output(self, t: Scalar, x: Array, u: Array) -> Array:
        driven, other = self._both(self.plant.output, t, x, u)
        return (driven - other) / (2 if self.small_signal else 1)

    def response(self, t: Scalar, x: Array, u: Array) -> Array:
        return self._output(t, x, u) - self.feedthrough() @ u

    def feedthrough(self) -> Float[Array, "outputs inputs"]:
        """The output's jump for a small one of the input, before the state moves."""
        if not self.small_signal:
            return port_of(self.plant, peak=1.0).feedthrough()
        jump = jax.vmap(lambda u: self._output(0.0, self.rest(), u), out_axes=1)
        return jump(jnp.eye(self.plant.inputs))

    def rounding(self) -> Array:
        """What is lost in adding a deviation to the operating point."""
        x0, u0 = self.plant.x0, self.plant.u0
        point = jnp.concatenate([x0, u0, self.plant.output(0.0, x0, u0)])
        return jax.lax.stop_gradient(_ROUNDING * jnp.abs(point).max() / self.gain)


Port = LinearPort | SimulatorPort


def port_of(plant: Drivable, peak: Scalar | None = None) -> Port:
    """The plant as it stands or, with `peak`, its port for small signals: a simulator
    then gets an input of that size as its amplitude."""
    if isinstance(plant, StateSpace):
        if plant.dt is not None or plant.is_sparse:
            raise InputError(
                "The interconnections need a dense plant in continuous time. For any "
                "other, use jaxmm.moments(plant, points, jaxmm.Experiment())."
            )
        return LinearPort(without_mass(plant))
    if not isinstance(plant, Simulator):
        raise InputError(
            f"A {type(plant).__name__} cannot be driven by a generator. Give a "
            "jaxmm.StateSpace or a jaxmm.Simulator."
        )
    gain = 1.0 if peak is None else plant.amplitude / peak
    return SimulatorPort(plant, jnp.asarray(gain), small_signal=peak is not None)
