"""The direct, swapped and two-sided interconnections, and the surrogate system."""

import abc
from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from .._core.arrays import Scalar
from .._core.checks import as_shaped
from .._core.errors import InputError
from .._core.generators import DirectGenerator, SwappedGenerator, require_generator
from .._plants.plant import Drivable
from ._port import LinearPort, Port, port_of

# The noise v and z as a function of time, if there is any.
Disturbances = Callable[[Scalar], tuple[Array, Array]] | None


class State(NamedTuple):
    """ω, x and ϖ; None for a part that an interconnection lacks."""

    generator: PyTree
    plant: PyTree
    filter: PyTree


class Signals(NamedTuple):
    """What can be measured, with time along the first axis; None where it is absent.

    Attributes:
        generator_states: ω.
        inputs: u = L ω, which a simulator gets on top of its `u0`.
        outputs: y − D u, less the output at the operating point. That is the output of
            the undriven plant, so a simulator's settling from `x0` is left out too.
        filter_states: ϖ, or d̂ for the surrogate system.
    """

    generator_states: Array | None
    inputs: Array | None
    outputs: Array | None
    filter_states: Array | None


class AbstractInterconnection(eqx.Module):
    """A vector field for `diffrax.ODETerm`, with its initial state and its signals."""

    port: eqx.AbstractVar[PyTree]  # a `Port`, or None for the surrogate system

    @abc.abstractmethod
    def initial_state(self) -> State:
        """The state at time 0, for `y0` in `diffrax.diffeqsolve`."""

    @abc.abstractmethod
    def __call__(self, t: Scalar, state: State, args: Disturbances = None) -> State:
        """The derivative of the state."""

    @abc.abstractmethod
    def signals(self, t: Scalar, state: State, args: Disturbances = None) -> Signals:
        """What is measured at one time, for `fn` in `diffrax.SaveAt`."""


def _disturbances(t: Scalar, args: Disturbances) -> tuple[Scalar, Scalar]:
    return (0.0, 0.0) if args is None else args(t)


def _start(generator: DirectGenerator, start: ArrayLike | None) -> Array:
    """ω(0); by default 1 in the first state of each block of S."""
    if start is not None:
        return as_shaped(start, "start", (len(generator.S),))
    second = jnp.append(False, jnp.diagonal(generator.S, -1) != 0)
    return jnp.where(second, 0.0, 1.0)


def _peak(generator: DirectGenerator, start: Array) -> Array:
    """For a normal S, no input exceeds this."""
    return jnp.sqrt(jnp.sum(generator.L**2, axis=1).max() * jnp.sum(start**2))


def _check_channels(given: int, needed: int, what: str) -> None:
    if given != needed:
        raise InputError(
            f"The generator is made for {given} {what}, and the plant has {needed}. "
            "Use points.generators(plant.inputs, plant.outputs)."
        )


class Direct(AbstractInterconnection):
    """ω′ = S ω, x′ = A x + B L ω. Once the transient has died out, y = CΠ ω.

    A simulator is driven as it stands, and its output has all its harmonics.

    Args:
        plant: A dense continuous-time `StateSpace`, or a `Simulator`.
        generator: (S, L).
        start: ω(0); by default 1 in the first state of each block of S.
        small_signal: Give the signals of a simulator's linearization, as `Experiment`
            does. The input is scaled down to the simulator's `amplitude`, and the
            output scaled up again. A second run, with the opposite input, cancels even
            terms.
    """

    port: Port
    generator: DirectGenerator
    start: Float[Array, " order"]

    def __init__(
        self,
        plant: Drivable,
        generator: DirectGenerator,
        start: ArrayLike | None = None,
        *,
        small_signal: bool = False,
    ) -> None:
        require_generator(generator, DirectGenerator)
        self.generator, self.start = generator, _start(generator, start)
        self.port = port_of(
            plant, _peak(generator, self.start) if small_signal else None
        )
        _check_channels(len(generator.L), plant.inputs, "inputs")

    def initial_state(self) -> State:
        return State(self.start, self.port.rest(), None)

    def __call__(self, t: Scalar, state: State, args: Disturbances = None) -> State:
        u = self.generator.L @ state.generator + _disturbances(t, args)[0]
        rate = self.port.rate(t, state.plant, u)
        return State(self.generator.S @ state.generator, rate, None)

    def signals(self, t: Scalar, state: State, args: Disturbances = None) -> Signals:
        u = self.generator.L @ state.generator
        return Signals(state.generator, u, self.port.response(t, state.plant, u), None)


class Swapped(AbstractInterconnection):
    """x′ = A x + B u, ϖ′ = Q ϖ + R y, with an impulse for u. Then e^(−Qt) ϖ → ΥB.

    A simulator takes no impulse, so it is given a step, and `outputs` is its step
    response. The derivative of its filter's state is the ϖ of an impulse, and that is
    what `filter_states` holds.

    Args:
        plant: A dense continuous-time `StateSpace`, or a `Simulator`.
        generator: (Q, R).
        direction: The weight of the impulse on each input; needed if there are several.
        small_signal: As in `Direct`.
    """

    port: Port
    generator: SwappedGenerator
    direction: Float[Array, " inputs"]

    def __init__(
        self,
        plant: Drivable,
        generator: SwappedGenerator,
        direction: ArrayLike | None = None,
        *,
        small_signal: bool = False,
    ) -> None:
        require_generator(generator, SwappedGenerator)
        direction = np.ones(1) if direction is None else direction
        peak = jnp.abs(jnp.asarray(direction)).max() if small_signal else None
        self.port = port_of(plant, peak)
        _check_channels(generator.R.shape[1], plant.outputs, "outputs")
        self.generator = generator
        self.direction = as_shaped(direction, "direction", (plant.inputs,))

    def initial_state(self) -> State:
        empty = jnp.zeros(len(self.generator.Q))
        if isinstance(self.port, LinearPort):
            return State(None, self.port.plant.B @ self.direction, empty)
        # The filter of a step takes the integral of z, which the first part carries.
        return State(jnp.zeros(self.port.plant.outputs), self.port.rest(), empty)

    def __call__(self, t: Scalar, state: State, args: Disturbances = None) -> State:
        if isinstance(self.port, LinearPort):
            u, integrand = jnp.zeros_like(self.direction), None
        else:
            z = _disturbances(t, args)[1]
            u, integrand = self.direction, z + jnp.zeros_like(state.generator)
        rate = State(integrand, self.port.rate(t, state.plant, u), None)
        if state.filter is None:  # a solver steps the plant alone
            return rate
        taken = self.generator.R @ self._intake(t, state, args)
        return rate._replace(filter=self.generator.Q @ state.filter + taken)

    def _intake(self, t: Scalar, state: State, args: Disturbances) -> Array:
        """What enters the filter."""
        y = self.port.response(t, state.plant, self.direction)
        linear = isinstance(self.port, LinearPort)
        return y + (_disturbances(t, args)[1] if linear else state.generator)

    def signals(self, t: Scalar, state: State, args: Disturbances = None) -> Signals:
        y = self.port.response(t, state.plant, self.direction)
        if isinstance(self.port, LinearPort):
            return Signals(None, None, y, state.filter)
        return Signals(None, None, y, self(t, state).filter)


class TwoSided(AbstractInterconnection):
    """The direct interconnection, with its output fed to the filter ϖ′ = Q ϖ + R y.

    Args:
        plant: A dense continuous-time `StateSpace`, or a `Simulator`.
        direct_generator: (S, L).
        swapped_generator: (Q, R).
        start: ω(0); by default 1 in the first state of each block of S.
        small_signal: As in `Direct`.
    """

    direct: Direct
    swapped_generator: SwappedGenerator

    def __init__(
        self,
        plant: Drivable,
        direct_generator: DirectGenerator,
        swapped_generator: SwappedGenerator,
        start: ArrayLike | None = None,
        *,
        small_signal: bool = False,
    ) -> None:
        require_generator(swapped_generator, SwappedGenerator)
        self.direct = Direct(plant, direct_generator, start, small_signal=small_signal)
        _check_channels(swapped_generator.R.shape[1], plant.outputs, "outputs")
        self.swapped_generator = swapped_generator

    @property
    def port(self) -> Port:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.direct.port

    def initial_state(self) -> State:
        empty = jnp.zeros(len(self.swapped_generator.Q))
        return self.direct.initial_state()._replace(filter=empty)

    def __call__(self, t: Scalar, state: State, args: Disturbances = None) -> State:
        y = _disturbances(t, args)[1] + cast(Array, self.signals(t, state).outputs)
        Q, R = self.swapped_generator.Q, self.swapped_generator.R
        return self.direct(t, state, args)._replace(filter=Q @ state.filter + R @ y)

    def signals(self, t: Scalar, state: State, args: Disturbances = None) -> Signals:
        return self.direct.signals(t, state)._replace(filter_states=state.filter)


class Surrogate(AbstractInterconnection):
    """d̂′ = Q d̂ + ΥB L ω, which stands for the unmeasurable d = ϖ + Υ x.

    Args:
        swapped: An estimate of ΥB. With the exact ΥB, d̂ is d itself.
        direct_generator: (S, L).
        swapped_generator: (Q, R).
        start: ω(0), as in the two-sided interconnection.
    """

    swapped: Float[Array, "order inputs"]
    direct_generator: DirectGenerator
    swapped_generator: SwappedGenerator
    start: Float[Array, " order"]
    port: None

    def __init__(
        self,
        swapped: ArrayLike,
        direct_generator: DirectGenerator,
        swapped_generator: SwappedGenerator,
        start: ArrayLike | None = None,
    ) -> None:
        require_generator(direct_generator, DirectGenerator)
        require_generator(swapped_generator, SwappedGenerator)
        shape = len(swapped_generator.Q), len(direct_generator.L)
        self.swapped, self.port = as_shaped(swapped, "ΥB", shape), None
        self.direct_generator = direct_generator
        self.swapped_generator = swapped_generator
        self.start = _start(direct_generator, start)

    def initial_state(self) -> State:
        return State(self.start, None, jnp.zeros(len(self.swapped)))

    def __call__(self, t: Scalar, state: State, args: Disturbances = None) -> State:
        u = self.direct_generator.L @ state.generator
        rate = self.swapped_generator.Q @ state.filter + self.swapped @ u
        return State(self.direct_generator.S @ state.generator, None, rate)

    def signals(self, t: Scalar, state: State, args: Disturbances = None) -> Signals:
        u = self.direct_generator.L @ state.generator
        return Signals(state.generator, u, None, state.filter)
