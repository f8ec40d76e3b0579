"""A plant that exists only as a vector field."""

from typing import TYPE_CHECKING, Self, TypeAlias, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from .._core import limits
from .._core.arrays import AnyArray, Scalar, is_traced, to_device
from .._core.checks import Names, as_count, as_names, as_positive, as_real, require_x64
from .._core.errors import InputError
from .foreign import signal_names
from .nonlinear_io import IOSystem, check_sizes, is_io_system, vector_fields
from .vector_fields import Shape, VectorField, adapted, as_pytree, flat

if TYPE_CHECKING:
    from diffrax import AbstractSolver

Solver: TypeAlias = "AbstractSolver | None"

# The default size of a step in the inputs. Larger steps excite the nonlinear terms, and
# smaller ones are lost in rounding beside the operating point.
_AMPLITUDE = 1e-4


class Simulator(eqx.Module):
    """The plant x′ = dynamics(t, x, u), y = output(t, x, u), near an operating point.

    It is a black box: an `Experiment` moves its inputs a little from `u0`, integrates
    it with diffrax and reads its outputs. Models are of the deviations from that point.

    Args:
        dynamics: A JAX function of the time, the state and the inputs that returns
            dx/dt. It may close over parameters, or be an equinox module.
        output: A JAX function of the same arguments that returns a scalar, a vector or
            a pytree of them. Either function may hold a `jax.pure_callback`.
        x0: A state from which the plant comes to rest, which gives the operating point.
            It is an array or a pytree, and `dynamics` returns the same.
        u0: The inputs at the operating point; zero by default.
        inputs: The number of inputs. By default it is the length of `u0`, or else the
            least that the two functions accept. `u` is a vector of that length, or a
            scalar if only that fits.
        amplitude: How far the inputs are moved. By default it is 1e-4 times the larger
            of 1 and the largest entry of `u0`, and a transient experiment adjusts it
            from there to where the outputs are most nearly linear.
        solver: An adaptive diffrax solver. The default copes with stiff plants.
        rtol: The relative tolerance of an adaptive solver.
        input_names: A name for each input.
        output_names: A name for each output.

    Attributes:
        x0: That state, flattened.
        u0: The inputs at the operating point, as a vector.
        outputs: The number of outputs.
    """

    # `jax.jit(plant.dynamics)` hashes the plant, and arrays have no hash.
    __hash__ = object.__hash__

    _dynamics: VectorField
    _output: VectorField
    x0: Float[Array, " states"]
    u0: Float[Array, " inputs"]
    solver: Solver = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    amplitude: float = eqx.field(static=True)
    rtol: float = eqx.field(static=True)
    input_names: tuple[str, ...] | None = eqx.field(static=True)
    output_names: tuple[str, ...] | None = eqx.field(static=True)
    _adjustable: bool = eqx.field(static=True, repr=False)
    _shapes: tuple[Shape, Shape] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        dynamics: VectorField,
        output: VectorField,
        x0: PyTree,
        *,
        u0: ArrayLike | None = None,
        inputs: int | None = None,
        amplitude: float | None = None,
        solver: Solver = None,
        rtol: float = 1e-9,
        input_names: Names = None,
        output_names: Names = None,
    ) -> None:
        require_x64()
        dynamics, output = as_pytree(dynamics, "dynamics"), as_pytree(output, "output")
        u0 = operating_inputs(u0, inputs)
        fields = adapted(dynamics, output, x0, inputs=None if u0 is None else len(u0))
        self._dynamics, self._output = fields.dynamics, fields.output
        u0 = np.zeros(fields.input_shape).ravel() if u0 is None else u0
        self.x0, self.u0 = to_device(fields.x0.ravel()), to_device(u0)
        self._shapes = fields.x0.shape, fields.input_shape
        self.outputs = fields.outputs
        self._adjustable = amplitude is None
        if amplitude is None:
            amplitude = _AMPLITUDE * (1 if is_traced(u0) else max(1, np.abs(u0).max()))
        self.amplitude = as_positive(amplitude, "amplitude")
        if solver is not None:
            _check_solver(solver)
        self.solver, self.rtol = solver, as_positive(rtol, "rtol")
        self.input_names = as_names(input_names, self.inputs, "inputs")
        self.output_names = as_names(output_names, self.outputs, "outputs")

    @classmethod
    def from_control(
        cls,
        system: IOSystem,
        x0: ArrayLike = 0.0,
        u0: ArrayLike = 0.0,
        *,
        params: dict[str, object] | None = None,
        amplitude: float | None = None,
    ) -> Self:
        """python-control's `NonlinearIOSystem`, in continuous time.

        Given to `reduce` as it is, such a system starts from x0 = 0 with u0 = 0.

        Args:
            system: From `control.nlsys` or `control.interconnect`.
            x0: A state from which it comes to rest.
            u0: The inputs at the operating point.
            params: Parameters in place of the system's own.
            amplitude: As for any `Simulator`.
        """
        if not is_io_system(system) or system.dt:
            raise InputError(
                "from_control takes python-control's NonlinearIOSystem in continuous "
                "time. Give one in discrete time as jaxmm.BlackBox(system, dt, u0=...)."
            )
        check_sizes(system)
        state = np.asarray(as_real(x0, "x0")).ravel()
        if len(state) not in (1, system.nstates):
            raise InputError(
                f"x0 has {len(state)} entries. Give one for each of the system's "
                f"{system.nstates} states."
            )
        state = state * np.ones(system.nstates)
        levels = np.asarray(operating_inputs(u0, system.ninputs))
        dynamics, output = vector_fields(system, state, levels, params)
        names = signal_names(system)
        return cls(
            dynamics,
            output,
            state,
            u0=levels,
            amplitude=amplitude,
            input_names=names["input_names"],
            output_names=names["output_names"],
        )

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self.u0.shape[-1]

    def dynamics(
        self, t: Scalar, x: Float[Array, " states"], u: Float[Array, " inputs"]
    ) -> Float[Array, " states"]:
        """dx/dt, with every argument and the result as flat vectors."""
        return self._call(self._dynamics, t, x, u)

    def output(
        self, t: Scalar, x: Float[Array, " states"], u: Float[Array, " inputs"]
    ) -> Float[Array, " outputs"]:
        """y, with every argument and the result as flat vectors."""
        return self._call(self._output, t, x, u)

    def _call(self, function: VectorField, t: Scalar, x: Array, u: Array) -> Array:
        x, u = jnp.reshape(x, self._shapes[0]), jnp.reshape(u, self._shapes[1])
        return flat(function(cast(Array, t), x, u)).astype(float)


def _check_solver(solver: object) -> None:
    import diffrax  # It is slow to import, and the default solver needs no check.

    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(
            f"solver is {solver!r}. Leave it out, or give an instance of an adaptive "
            "diffrax solver, such as diffrax.Tsit5() or diffrax.Kvaerno5()."
        )


def operating_inputs(u0: ArrayLike | None, inputs: int | None) -> AnyArray | None:
    """u0 as a vector, or None if the number of inputs is still to be found."""
    if inputs is not None:
        inputs = as_count(inputs, "inputs")
        limits.check_limit(inputs, limits.MAX_CHANNELS, "inputs", "Keep fewer.")
    if u0 is None:
        return None if inputs is None else np.zeros(inputs)
    u0 = as_real(u0, "u0")
    if u0.ndim == 0:
        return u0 * np.ones(inputs or 1)
    if u0.ndim > 1 or len(u0) == 0 or inputs not in (None, len(u0)):
        raise InputError(
            f"u0 has shape {u0.shape} and inputs is {inputs}. Give u0 as a vector with "
            "one entry for each input."
        )
    return u0
