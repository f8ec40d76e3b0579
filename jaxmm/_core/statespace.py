"""The linear time-invariant system: a plant given by matrices, and every model."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Array, Bool, Complex, Float
from numpy.typing import ArrayLike

from .._numerics.eigenvalues import eigenvalues
from . import gramians, modal_analysis
from .arrays import (
    AnyArray,
    MatrixLike,
    Scalar,
    has_values,
    is_traced,
    namespace,
    on_host,
    shape_of,
    to_device,
)
from .batches import Index, batch_shape, broadcast, over_batch, pick, require_single
from .blocks import without_states
from .checks import (
    as_names,
    as_numbers,
    as_real,
    as_step,
    channel_names,
    require_x64,
)
from .connections import Operand, loop_of, product_of, sum_of
from .discretization import Method, sampled, simulated
from .errors import InputError
from .extras import control_labels, copies, peer_library
from .matrices import (
    Realization,
    SquareMatrix,
    channel_matrix,
    feedthrough_matrix,
    gain_matrix,
    signal_vector,
    square_matrix,
)
from .metadata import Kind, Metadata, as_delay, as_levels, as_ports
from .modes import Modes
from .pencil import pencil_of
from .poles import stability_margin
from .printing import with_values
from .refinement import block_eigenvalues
from .schur import SchurForm
from .stand_in import folded, has_algebraic_states, stand_in
from .transfer import host_transfer, traced_transfer

# What can be connected to a system: another, a number or a matrix.
Connectable: TypeAlias = "StateSpace | MatrixLike"
# The input at one time, or a function of time that gives it.
Input = ArrayLike | Callable[[Scalar], ArrayLike] | None


class StateSpace(eqx.Module):
    """The real system E x′ = A x + B u, y = C x + D u.

    x′ is the derivative of the state if `dt` is None, and its next sample otherwise.

    `G + H`, `G - H`, `G * H` and `G.feedback(H)` connect systems as in python-control:
    `G * H` is H and then G. Either may be a number or a matrix.

    `jax.vmap` returns a batch of systems as one `StateSpace`, with leading axes on each
    matrix. What its methods and operators give has those axes too, and `system[i]`
    picks a member. Everything else takes one system.

    The delay, the operating point and the ports travel with a model through files,
    copies, connections and `reduce`, and `validate` and the plots count the delay.
    Responses, norms and the errors between two systems are those of the matrices alone.

    Args:
        A: The state matrix. A `scipy.sparse` matrix of over 600 states stays sparse.
        B: The input matrix, or a vector for one input.
        C: The output matrix, or a vector for one output.
        D: The feedthrough; zero by default.
        dt: The time step of a discrete-time system; None or 0 for continuous time.
        E: The mass matrix; None stands for the identity.
        input_names: A name for each input.
        output_names: A name for each output.
        delay: The seconds by which the output is to be delayed.
        u0: The input at the operating point.
        y0: The output at the operating point: y − y0 is the response to u − u0.
        kind: What the system's ports are, as in `FrequencyResponse`.
        impedance: The reference resistance of scattering parameters, likewise.
    """

    # What was assumed in reading a plant: see `_plants/notes.py`.
    __slots__ = ("_notes",)
    # `jax.jit(system.method)` hashes the system, and arrays have no hash.
    __hash__ = object.__hash__
    # This makes NumPy leave `array * system` to the system.
    __array_ufunc__ = None

    A: SquareMatrix
    B: Float[Array, "states inputs"]
    C: Float[Array, "outputs states"]
    D: Float[Array, "outputs inputs"]
    E: SquareMatrix | None
    dt: float | None = eqx.field(static=True)
    input_names: tuple[str, ...] | None = eqx.field(static=True)
    output_names: tuple[str, ...] | None = eqx.field(static=True)
    # The numbers are leaves, so that models at different operating points can be
    # stacked, and share a compiled program.
    delay: Float[Array, ""] | None = None
    u0: Float[Array, " inputs"] | None = None
    y0: Float[Array, " outputs"] | None = None
    kind: Kind | None = eqx.field(static=True, default=None)
    impedance: tuple[float, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike,
        D: MatrixLike | None = None,
        dt: float | None = None,
        *,
        E: MatrixLike | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        delay: ArrayLike | None = None,
        u0: ArrayLike | None = None,
        y0: ArrayLike | None = None,
        kind: Kind | None = None,
        impedance: ArrayLike | None = None,
    ) -> None:
        require_x64()
        self.A = square_matrix(A, "A")
        self.B = channel_matrix(B, "B", self.order, axis=0)
        self.C = channel_matrix(C, "C", self.order, axis=1)
        self.D = feedthrough_matrix(D, self.outputs, self.inputs)
        self.E = None if E is None else square_matrix(E, "E", self.is_sparse)
        if self.E is not None and self.E.shape != self.A.shape:
            raise InputError(
                f"E has {shape_of(self.E)[0]} rows and A has {self.order}. Give E the "
                "shape of A, or leave it out."
            )
        continuous = dt is None or (not is_traced(dt) and np.size(dt) == 1 and dt == 0)
        self.dt = None if continuous else as_step(dt)
        self.input_names = as_names(input_names, self.inputs, "inputs")
        self.output_names = as_names(output_names, self.outputs, "outputs")
        self.delay = as_delay(delay)
        self.u0 = as_levels(u0, "u0", self.inputs, "a number for each input")
        self.y0 = as_levels(y0, "y0", self.outputs, "a number for each output")
        self.kind, self.impedance = as_ports(kind, impedance, self.outputs, self.inputs)

    def __setstate__(self, state: dict | tuple[dict, dict]) -> None:
        """Fill in a copy or a pickle. The default would assign to the frozen slot."""
        for part in state if isinstance(state, tuple) else (state,):
            for name, value in part.items():
                object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        is_one = eqx.is_array(self.B) and not (is_traced(self) or batch_shape(self))
        return with_values(self) if is_one else super().__repr__()

    @property
    def order(self) -> int:
        """The number of states."""
        return shape_of(self.A)[-1]

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self.B.shape[-1]

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return self.C.shape[-2]

    @property
    def is_sparse(self) -> bool:
        """Whether A and E are `scipy.sparse` matrices."""
        return scipy.sparse.issparse(self.A)

    def __getitem__(self, index: Index) -> "StateSpace":
        """One system of a batch, or several."""
        if not (shape := batch_shape(self)):
            raise InputError(
                "This is one system, and only a batch can be indexed. To keep some "
                "channels, build a StateSpace from those columns of B and rows of C."
            )
        return pick(broadcast(self), shape, index)

    def __add__(self, other: Connectable) -> "StateSpace":
        return _connected(sum_of, self, other)

    def __radd__(self, other: MatrixLike) -> "StateSpace":
        return _connected(sum_of, other, self)

    def __sub__(self, other: Connectable) -> "StateSpace":
        return _connected(sum_of, self, other, sign=-1.0)

    def __rsub__(self, other: MatrixLike) -> "StateSpace":
        return _connected(sum_of, other, self, sign=-1.0)

    def __mul__(self, other: Connectable) -> "StateSpace":
        return _connected(product_of, self, other)

    def __rmul__(self, other: MatrixLike) -> "StateSpace":
        return _connected(product_of, other, self)

    def __neg__(self) -> "StateSpace":
        return -1.0 * self

    def __truediv__(self, number: Scalar) -> "StateSpace":
        divisor = as_numbers(number, "The divisor")
        if divisor.ndim or (not is_traced(divisor) and divisor == 0):
            raise InputError(
                "A system can be divided by one number only, and not by 0."
            )
        return (1 / divisor) * self

    def feedback(self, other: Connectable = 1.0, sign: float = -1) -> "StateSpace":
        """The closed loop from r to y, where y = G u and u = r + sign · other · y.

        Its states are this system's, followed by those of `other`. A loop whose
        feedthroughs leave u undetermined is refused, or NaN if it is traced.

        Args:
            other: The system or the matrix in the return path. A number acts on each
                channel of a square system.
            sign: −1 for negative feedback, and 1 for positive.
        """
        if (factor := as_real(sign, "sign")).ndim:
            raise InputError("sign is an array. Give -1 or 1.")
        return _connected(loop_of, self, other, sign=factor)

    @over_batch
    def sample(self, dt: float, method: Method = "zoh") -> "StateSpace":
        """This continuous system in discrete time, with the step `dt`.

        Args:
            dt: The time between samples.
            method: "zoh" is exact for an input that is held between samples, and keeps
                the meaning of the states. "foh" is exact for one that is joined by
                straight lines. "bilinear", or "tustin", substitutes
                s = 2 (z − 1)/(dt (z + 1)).
        """
        if self.dt is not None:
            raise InputError(
                f"This system already steps by {self.dt:g}. Sample a continuous one."
            )
        A, B, C, D = sampled(self._explicit("Sampling"), as_step(dt), method)
        metadata = metadata_of(self)._asdict()
        return with_matrices(self, (A, B, C), D=D, dt=dt, **metadata)

    @over_batch
    def transfer(self, s: ArrayLike) -> Complex[Array, "*points outputs inputs"]:
        """C (sE − A)⁻¹ B + D at complex points s, which are z in discrete time."""
        s = as_numbers(s, "s").astype(complex)
        matrices = self.A, self.B, self.C, self.E
        if is_traced(self, s) or _has_failed(self):
            self._require_dense("A transfer function under jit, vmap or grad")
            values = traced_transfer(*matrices, s.ravel()) + self.D
        else:
            values = host_transfer(*matrices, np.ravel(s), self.dt is not None)
            values = values + np.asarray(self.D)
        return to_device(values.reshape(s.shape + self.D.shape))

    def frequency_response(
        self, frequencies: ArrayLike
    ) -> Complex[Array, "*frequencies outputs inputs"]:
        """The transfer function at frequencies in rad/s."""
        s = 1j * as_real(frequencies, "The list of frequencies")
        return self.transfer(s if self.dt is None else np.e ** (s * self.dt))

    @over_batch
    def poles(self) -> Complex[Array, " poles"]:
        """The finite eigenvalues of the pencil (A, E)."""
        self._require_dense("The list of all poles")
        if is_traced(self):
            return eigenvalues(dense_matrices(without_mass(self))[0])
        if _has_failed(self):
            return to_device(np.full(self.order, np.nan, complex))
        system = realization_of(self)
        if has_algebraic_states(system):
            pencil = pencil_of(system)  # The QZ algorithm does not scale it.
            A, E = pencil.A.toarray(), pencil.rate * pencil.E.toarray()
            values = np.asarray(scipy.linalg.eigvals(A, E), complex)
            return to_device(pencil.rate * values[np.isfinite(values)])
        A, B, C = folded(system)[:3]
        if self.order and (form := SchurForm(A, B, C, self.dt is not None)).refined:
            return to_device(block_eigenvalues(form.scaled[0]))
        return to_device(np.asarray(scipy.linalg.eigvals(A), complex))

    @over_batch
    def partial_fractions(
        self,
    ) -> tuple[Complex[Array, " poles"], Complex[Array, "poles outputs inputs"]]:
        """The poles p and residues R of W(s) = D + Σ R/(s − p), with their
        conjugates."""
        return modal_analysis.partial_fractions(self._explicit("The list of all poles"))

    @over_batch
    def modes(self) -> Modes:
        """The frequency, damping, residue and shape of each real pole or pair, as a
        table that prints."""
        self._require_dense("The list of all modes")
        system = realization_of(self)
        modes = modal_analysis.modes_of(stand_in(system))
        return (
            dataclasses.replace(modes, shape=None)
            if has_algebraic_states(system)
            else modes
        )

    @over_batch
    def h2_norm(self) -> Float[Array, ""]:
        """The H2 norm: the root of the energy in the responses to an impulse.

        It is infinite if the system is not stable. D counts in discrete time, and makes
        the norm infinite in continuous time. That of a sparse system is an estimate.
        """
        return gramians.h2_norm(stand_in(realization_of(self)))

    @over_batch
    def gramians(
        self,
    ) -> tuple[Float[Array, "states states"], Float[Array, "states states"]]:
        """The Gramians P of controllability and Q of observability, of a stable system.

        P is the covariance of the state under white noise of unit intensity, and xᵀ Q x
        is the energy of the output from the initial state x. That holds with E too.
        """
        return gramians.gramians(self._explicit("A Gramian"))

    @over_batch
    def hankel_values(self) -> Float[Array, " states"]:
        """The Hankel singular values of a stable system, from the largest down.

        A sparse system gets estimates of the leading ones.
        """
        return gramians.hankel_values(stand_in(realization_of(self)))

    def is_stable(self) -> bool | Bool[Array, "*batch"]:
        """Whether every pole is left of the axis, or inside the unit circle."""
        poles = self.poles()
        poles = namespace(poles).asarray(poles)
        stable = (stability_margin(poles, self.dt is not None) > 0).all(-1)
        return to_device(stable) if is_traced(stable) or stable.ndim else bool(stable)

    @over_batch
    def simulate(
        self,
        u: ArrayLike,
        dt: float | None = None,
        x0: ArrayLike | None = None,
        *,
        states: bool = False,
    ) -> Any:
        """The output at each sample of an input that is held between samples.

        A system that is sparse, or has a singular E, gives its outputs from rest only.

        Args:
            u: The input, of shape (samples,) or (samples, inputs).
            dt: The time between samples. A discrete-time system has its own.
            x0: The state at the first sample; zero by default.
            states: Whether to return the states too.

        Returns:
            The outputs, of shape (samples, outputs). With `states`, a pair of those and
                the states at the same samples, of shape (samples, order).
        """
        if states or x0 is not None:
            system = self._explicit("A simulation from x0, or of the states,")
        else:
            system = stand_in(realization_of(self))
        return simulated(system, u, dt, x0, states)

    def dynamics(
        self, t: Scalar, x: ArrayLike, u: Input = None
    ) -> Float[Array, " states"]:
        """x′ at the state x, so that `diffrax.ODETerm(system.dynamics)` is the system.

        Args:
            t: The time.
            x: The state.
            u: The inputs, a function of t that gives them, or None for zero. diffrax
                passes its `args` here.
        """
        A, B = self._explicit("A vector field")[:2]
        return self._linear(A, B, t, x, u)

    def output(
        self, t: Scalar, x: ArrayLike, u: Input = None
    ) -> Float[Array, " outputs"]:
        """y at the state x, for the arguments of `dynamics`."""
        require_single(self)
        return self._linear(self.C, self.D, t, x, u)

    def to_control(self) -> Any:
        """A python-control `StateSpace`, with the time step and the channel names."""
        matrices = copies(*self._explicit("A python-control system")[:4])
        labels = control_labels(inputs=self.input_names, outputs=self.output_names)
        build = peer_library("control", "control").ss
        return build(*matrices, self.dt or 0, remove_useless_states=False, **labels)

    def to_scipy(self) -> Any:
        """A `scipy.signal.StateSpace`, with the time step."""
        matrices = copies(*self._explicit("A scipy.signal system")[:4])
        step = {} if self.dt is None else {"dt": self.dt}
        return peer_library("scipy.signal", "scipy").StateSpace(*matrices, **step)

    def to_pymor(self) -> Any:
        """A pyMOR `LTIModel`, with E and the time step. Sparse matrices stay sparse."""
        require_single(self)
        D = self.D if np.any(np.asarray(self.D)) else None
        build = peer_library("pymor.models.iosys", "pymor").LTIModel.from_matrices
        matrices = copies(self.A, self.B, self.C, D, self.E)
        return build(*matrices, sampling_time=self.dt or 0)

    def _linear(
        self, of_x: Array, of_u: Array, t: Scalar, x: ArrayLike, u: Input
    ) -> Array:
        u = signal_vector(u(t) if callable(u) else u, "u", self.inputs)
        return to_device(of_x @ signal_vector(x, "x", self.order) + of_u @ u)

    def _explicit(self, what: str) -> Realization:
        """The dense matrices in the system's own states, with E folded in."""
        self._require_dense(what)
        require_single(self)
        return folded(realization_of(self))

    def _require_dense(self, what: str) -> None:
        if self.is_sparse:
            raise InputError(
                f"{what} needs dense matrices, and this plant is sparse with "
                f"{self.order:,} states. Use the model from jaxmm.reduce instead."
            )


def _has_failed(system: StateSpace) -> bool:
    """Whether this is the NaN that a traced call gives in place of an error."""
    return not (system.is_sparse or has_values(host_matrices(system)))


def _connected(
    connect: Callable[..., Operand],
    first: Connectable,
    second: Connectable,
    **options: Any,
) -> StateSpace:
    """Two systems or gains, connected member by member if either is a batch."""

    @over_batch
    def of_members(pair: Sequence[StateSpace]) -> StateSpace:
        (A, B, C, D, dt, E), metadata, inputs, outputs = connect(
            *map(_operand, pair), **options
        )
        names = {"input_names": inputs, "output_names": outputs}
        return StateSpace(A, B, C, D, dt, E=E, **names, **metadata._asdict())

    return of_members(
        [
            x if isinstance(x, StateSpace) else static_gain(gain_matrix(x))
            for x in (first, second)
        ]
    )


def _operand(system: StateSpace) -> Operand:
    metadata = jax.tree.map(on_host, metadata_of(system))
    return Operand(realization_of(system), metadata, **channel_names(system))


def replace(system: StateSpace, **changes: Any) -> StateSpace:
    """A copy of `system` with some constructor arguments changed.

    It has no `Metadata` but what `changes` give it, since a part or a transform of a
    plant need not share that. A model gets its own from `with_metadata`.
    """
    names = "A", "B", "C", "D", "E", "dt", "input_names", "output_names"
    return StateSpace(**{name: getattr(system, name) for name in names} | changes)


def realization_of(system: StateSpace) -> Realization:
    """The matrices and the time step. Those that have values are on the host."""
    A, B, C, D, E = map(on_host, (system.A, system.B, system.C, system.D, system.E))
    return Realization(A, B, C, D, system.dt, E)


def metadata_of(system: StateSpace) -> Metadata:
    """The system's delay, operating point and ports."""
    return Metadata._make(getattr(system, name) for name in Metadata._fields)


def with_metadata(system: StateSpace, metadata: Metadata) -> StateSpace:
    """The system with this delay, operating point and ports in place of its own."""
    if all(value is None for value in (*metadata, *metadata_of(system))):
        return system
    return replace(system, **metadata._asdict())


def static_gain(
    D: AnyArray, dt: float | None = None, like: object = None
) -> StateSpace:
    """The system without states, with the channel names of the plant `like`."""
    return StateSpace(*without_states(D), dt, **channel_names(like))


def with_matrices(
    system: StateSpace, matrices: Sequence[AnyArray], **changes: MatrixLike | None
) -> StateSpace:
    """The system (A, B, C) without E; in all else `system`, but for `changes`."""
    return replace(system, **dict(zip("ABC", matrices, strict=True)), E=None, **changes)


def without_mass(system: StateSpace) -> StateSpace:
    """The same dense system, with E folded into A and B."""
    require_single(system)
    if system.E is None:
        return system
    return with_matrices(system, folded(realization_of(system))[:3])


def dense_matrices(system: StateSpace) -> tuple[Array, Array, Array]:
    """A, B and C of a dense system without E, as JAX arrays."""
    return cast(Array, system.A), system.B, system.C


def host_matrices(system: StateSpace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, B and C of a dense system without E, as NumPy arrays."""
    return np.asarray(system.A), np.asarray(system.B), np.asarray(system.C)
