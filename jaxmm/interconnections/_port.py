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
    """A simulator about its operating point, per unit of input.

    Two copies are driven by opposite inputs. Half their difference is free of the
    output's offset, of any drift from x0, and of every even term of a nonlinearity.
    """

    plant: Simulator
    gain: Array  # what the plant is given for an input of 1

    def rest(self) -> Array:
        return jnp.zeros((2, len(self.plant.x0)))

    def _both(
        self, function: Callable[..., Array], t: Scalar, x: Array, u: Array
    ) -> Array:
        def copy(deviation: Array, drive: Array) -> Array:
            state = self.plant.x0 + self.gain * deviation
            return function(t, state, self.plant.u0 + self.gain * drive)

        return jax.vmap(copy)(x, jnp.stack([u, -u])) / self.gain

    def rate(self, t: Scalar, x: Array, u: Array) -> Array:
        return self._both(self.plant.dynamics, t, x, u)

    def _output(self, t: Scalar, x: Array, u: Array) -> Array:
        plus, minus = self._both(self.plant.output, t, x, u)
        return (plus - minus) / 2

    def response(self, t: Scalar, x: Array, u: Array) -> Array:
        return self._output(t, x, u) - self.feedthrough() @ u

    def feedthrough(self) -> Float[Array, "outputs inputs"]:
        """The jump of the output when the input jumps, before the state has moved."""
        jump = jax.vmap(lambda u: self._output(0.0, self.rest(), u), out_axes=1)
        return jump(jnp.eye(self.plant.inputs))

    def rounding(self) -> Array:
        """What is lost in adding a deviation to the operating point."""
        x0, u0 = self.plant.x0, self.plant.u0
        point = jnp.concatenate([x0, u0, self.plant.output(0.0, x0, u0)])
        return jax.lax.stop_gradient(_ROUNDING * jnp.abs(point).max() / self.gain)


Port = LinearPort | SimulatorPort


def port_of(plant: Drivable, peak: Scalar = 1.0) -> Port:
    """The port for inputs up to `peak`, which a simulator gets as its amplitude."""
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
    return SimulatorPort(plant, jnp.asarray(plant.amplitude / peak))
