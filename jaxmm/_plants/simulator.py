"""A plant that exists only as a vector field."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Self, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from .._core.arrays import AnyArray, Scalar, is_traced, to_device
from .._core.checks import Names, as_names, as_positive, as_real, require_x64
from .._core.errors import InputError
from .foreign import signal_names
from .nonlinear_io import IOSystem, check_sizes, is_io_system, vector_fields
from .operating_inputs import operating_inputs
from .vector_fields import (
    OnVectors,
    Shape,
    VectorField,
    as_pytree,
    batchable,
    flat,
    layout_of,
)

if TYPE_CHECKING:
    from diffrax import AbstractSolver

Solver: TypeAlias = "AbstractSolver | None"

# The default size of a step in the inputs. Larger steps excite the nonlinear terms, and
# smaller ones are lost in rounding beside the operating point.
_AMPLITUDE = 1e-4
# The most inputs that are found by trial. Each trial traces the user's functions.
_MOST_INFERRED = 64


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
        given = as_pytree(dynamics, "dynamics"), as_pytree(output, "output")
        u0 = operating_inputs(u0, inputs)
        trial, x0, input_shape = _first_that_fits(_readings(*given, x0), u0)
        self._dynamics, self._output = (
            batchable(function, x0.shape, input_shape) for function in trial.functions
        )
        u0 = np.zeros(input_shape).ravel() if u0 is None else u0
        self.x0, self.u0 = to_device(x0.ravel()), to_device(u0)
        self._shapes = x0.shape, input_shape
        self.outputs = trial.outputs(_abstract(input_shape))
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
        fields = vector_fields(system, state, levels, params)
        names = signal_names(system)
        return cls(
            *fields,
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


def _readings(
    dynamics: VectorField, output: VectorField, x0: PyTree
) -> Iterator[tuple[VectorField, VectorField, AnyArray]]:
    """The functions and the state as an array, then as a pytree, where each can be."""
    sequence = type(x0) in (list, tuple)
    try:
        yield dynamics, output, as_real(x0, "x0")
        if sequence or jax.tree_util.all_leaves([x0]):
            return
    except InputError:
        if jax.tree_util.all_leaves([x0]):
            raise
    layout, vector = layout_of(x0)
    yield OnVectors(dynamics, layout, True), OnVectors(output, layout, False), vector


def _check_solver(solver: object) -> None:
    import diffrax  # slow to import, and not needed for the default

    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(
            f"solver is {solver!r}. Leave it out, or give an instance of an adaptive "
            "diffrax solver, such as diffrax.Tsit5() or diffrax.Kvaerno5()."
        )


def _abstract(shape: Shape) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float64)


class _Trial:
    """Calls of the user's functions on shapes alone, to find the shape of u."""

    def __init__(
        self, dynamics: VectorField, output: VectorField, state: Shape
    ) -> None:
        self.functions, self.state = (dynamics, output), state
        self.failure: Exception | None = None

    def outputs(self, u: PyTree) -> int:
        """The number of outputs. Raises whatever the functions raise for this u."""
        slope, y = jax.eval_shape(
            lambda *point: [flat(f(*point)) for f in self.functions],
            _abstract(()),
            _abstract(self.state),
            u,
        )
        if slope.size != np.prod(self.state):
            raise ValueError(f"dx/dt has shape {slope.shape} and x0 {self.state}")
        if y.size == 0 or "c" in (slope.dtype.kind, y.dtype.kind):
            raise ValueError("a result is empty or complex")
        return y.size

    def fits(self, u: PyTree) -> bool:
        try:
            self.outputs(u)
        except Exception as error:  # the user's code may raise anything
            self.failure = self.failure or error
            return False
        return True

    def confirm(self, inputs: int) -> Shape:
        """The shape of u for a given number of inputs."""
        shapes = [(1,), ()] if inputs == 1 else [(inputs,)]
        shape = self._first(shapes, "Check inputs= and u0=")
        indexed = self._indexed(shape)
        if indexed and indexed > inputs:
            raise InputError(
                f"The simulator reads u[{indexed - 1}], but it is given {inputs} "
                f"inputs. Give inputs={indexed}, and u0 that many entries."
            )
        return shape

    def infer(self) -> Shape:
        """The least shape of u that the functions take."""
        larger = [(count,) for count in range(2, _MOST_INFERRED + 1)]
        remedy = f"Give inputs= if there are over {_MOST_INFERRED}"
        shape = self._first([(1,), (), *larger], remedy)
        indexed = self._indexed(shape)
        if indexed == 0:
            raise InputError(
                "The simulator takes a u of any length, so the number of inputs cannot "
                "be inferred. Give it as inputs=."
            )
        return shape if indexed is None else (indexed,)

    def _indexed(self, least: Shape) -> int | None:
        """If u may have any length, how many entries are read by index, or 0."""
        if not least or not all(self.fits(_abstract((least[0] + k,))) for k in (1, 2)):
            return None
        # JAX clamps an index that is out of range, where a tuple refuses it.
        counts = range(1, _MOST_INFERRED + 1)
        return next((k for k in counts if self.fits((_abstract(()),) * k)), 0)

    def _first(self, shapes: list[Shape], remedy: str) -> Shape:
        for shape in shapes:
            if self.fits(_abstract(shape)):
                return shape
        cause = (str(self.failure).splitlines() or [""])[0].rstrip(".")
        raise InputError(
            f"The simulator fails for x of shape {self.state} and u of shape "
            f"{shapes[0]}: {cause}. Write dynamics(t, x, u) and output(t, x, u) with "
            f"jax.numpy, and return one derivative for each state. {remedy}."
        ) from self.failure


def _first_that_fits(
    readings: Iterator[tuple[VectorField, VectorField, AnyArray]], u0: AnyArray | None
) -> tuple[_Trial, AnyArray, Shape]:
    """The reading of the state that the functions take, and the shape of u."""
    failure = InputError("x0 is empty. Give one number for each state.")
    for dynamics, output, x0 in readings:
        if x0.size:
            trial = _Trial(dynamics, output, x0.shape)
            try:
                return (
                    trial,
                    x0,
                    trial.infer() if u0 is None else trial.confirm(len(u0)),
                )
            except InputError as error:
                failure = error
    raise failure
