"""python-control's `NonlinearIOSystem` as a simulator's functions or a black box's run.

Its own functions use NumPy, so JAX can only call them back. That library need not be
installed, so its class is not imported.
"""

import sys
from collections.abc import Callable
from typing import Any, NoReturn, Protocol, TypeGuard, runtime_checkable

import jax
import numpy as np
from jaxtyping import Array

from .._core.arrays import AnyArray, Scalar
from .._core.errors import InputError
from .._numerics.callback import call_host
from .foreign import is_of_class
from .vector_fields import VectorField

# The default tolerances of `solve_ivp`, 1e-3 and 1e-6, would hide a small response.
_SOLVER = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-14}


@runtime_checkable
class IOSystem(Protocol):
    """A system of python-control that is given by its update and output functions."""

    dt: float | None
    nstates: int
    ninputs: int
    updfcn: Callable[..., object]


def is_io_system(system: object) -> TypeGuard[IOSystem]:
    """Whether this is python-control's `NonlinearIOSystem`."""
    return is_of_class(system, "control", "NonlinearIOSystem")


def check_sizes(system: Any) -> None:
    """Refuse a system that does not say how many states and signals it has."""
    for name in ("states", "inputs", "outputs"):
        if not getattr(system, f"n{name}"):
            raise InputError(
                f"The python-control system {system.name} declares no {name}. Build it "
                f"with {name}=, as a number or as names."
            )


def vector_fields(
    system: Any, x0: np.ndarray, u0: np.ndarray, parameters: dict[str, Any] | None
) -> tuple[VectorField, VectorField]:
    """dx/dt and y, which JAX calls back on the host."""

    def field(function: Callable[..., Any], size: int) -> VectorField:
        def on_host(t: Scalar, x: AnyArray, u: AnyArray) -> np.ndarray:
            """Evaluate a whole batch, as a callback costs far more than one value."""
            t, x, u = np.array(t), np.array(x), np.array(u)
            values = np.empty((*t.shape, size))
            for k in np.ndindex(t.shape):
                values[k] = np.ravel(function(float(t[k]), x[k], u[k], parameters))
            return values

        # A failure inside a callback would be buried in JAX's own message.
        try:
            on_host(0.0, x0, u0)
        except Exception as error:  # the user's code may raise anything
            raise InputError(
                f"The python-control system {system.name} fails at x0 = {x0} and u0 = "
                f"{u0}: {error}. Give jaxmm.Simulator.from_control an x0 and a u0 at "
                "which it is defined."
            ) from error

        @jax.custom_jvp
        def call(*point: AnyArray) -> Array:
            return call_host(
                lambda batch: on_host(*batch), np.zeros(size), point, "broadcast_all"
            )

        call.defjvp(_refuse_derivative)
        return lambda t, x, u: call(t, x, u)

    return field(system.dynamics, system.nstates), field(system.output, system.noutputs)


def _refuse_derivative(*_: object) -> NoReturn:
    """Without this rule, a call to the host would pass for a constant."""
    raise InputError(
        "A python-control system is computed by NumPy, so JAX cannot differentiate it. "
        "Write its functions with jax.numpy, and give them to jaxmm.Simulator."
    )


def as_run(system: Any, dt: float) -> Callable[[np.ndarray], np.ndarray]:
    """The function that gives its response to samples `dt` apart, from a zero state."""
    if system.dt not in (None, 0, True) and abs(dt / system.dt - 1) > 1e-9:
        raise InputError(
            f"dt is {dt}, but this system steps by {system.dt}. Give that as dt."
        )
    respond = sys.modules["control"].input_output_response
    options = {} if system.dt else {"solve_ivp_kwargs": _SOLVER}

    def run(u: np.ndarray) -> np.ndarray:
        times = dt * np.arange(len(u))
        return respond(system, times, u.T, squeeze=False, **options).outputs.T

    return run
