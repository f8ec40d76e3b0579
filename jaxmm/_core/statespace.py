"""The linear time-invariant system: a plant given by matrices, and every model."""

from collections.abc import Sequence
from typing import Any, cast

import equinox as eqx
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Array, Bool, Complex, Float
from numpy.typing import ArrayLike

from .._numerics.eigenvalues import eigenvalues
from .._numerics.exponential import zero_order_hold
from .._numerics.linalg import solve
from .._numerics.sparse_lu import is_singular, solve_equilibrated
from .arrays import (
    AnyArray,
    MatrixLike,
    Quadruple,
    is_traced,
    namespace,
    shape_of,
    to_device,
)
from .batches import Index, batch_shape, broadcast, over_batch, pick, require_single
from .checks import (
    as_names,
    as_numbers,
    as_positive,
    as_real,
    channel_names,
    require_x64,
)
from .discretization import run_recursion
from .errors import InputError
from .extras import control_labels, copies, peer_library
from .matrices import (
    Realization,
    SquareMatrix,
    channel_matrix,
    feedthrough_matrix,
    square_matrix,
)
from .metadata import Kind, Metadata, as_delay, as_levels, as_ports
from .modal import diagonalize
from .poles import stability_margin
from .refinement import block_eigenvalues
from .schur import SchurForm, equilibrate
from .transfer import host_transfer, traced_transfer


class StateSpace(eqx.Module):
    """The real system E x′ = A x + B u, y = C x + D u.

    x′ is the derivative of the state if `dt` is None, and its next sample otherwise.

    `jax.vmap` returns a batch of systems as one `StateSpace`, with leading axes on each
    matrix. Its poles, stability and responses have those axes too, and `system[i]`
    picks a member. Everything else takes one system.

    The delay, the operating point and the ports travel with a model through files,
    copies and `reduce`, and `validate` and the plots count the delay. The methods of
    this class and the errors between two systems are those of the matrices alone.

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
        if is_traced(dt):
            raise InputError(
                "The time step dt is traced, but is part of the system's type. Give it "
                "as a plain number; the matrices may depend on traced values."
            )
        continuous = dt is None or (np.size(dt) == 1 and dt == 0)
        self.dt = None if continuous else as_positive(dt, "The time step dt")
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
        if self.E is None and self.order:
            form = SchurForm(*host_matrices(self), self.dt is not None)
            if form.refined:
                return to_device(block_eigenvalues(form.scaled[0]))
        values = np.asarray(scipy.linalg.eigvals(self.A, self.E), complex)
        return to_device(values[np.isfinite(values)])

    def partial_fractions(
        self,
    ) -> tuple[Complex[Array, " poles"], Complex[Array, "poles outputs inputs"]]:
        """The poles p and residues R of W(s) = D + Σ R/(s − p), with their
        conjugates."""
        self._require_dense("The list of all poles")
        matrices = equilibrate(*host_matrices(without_mass(self)))
        poles, B, C, _ = modal = diagonalize(*matrices)
        if modal.condition > 1e7:
            raise InputError(
                "This system has repeated poles, so no simple residues. Use its "
                "matrices."
            )
        return to_device(poles), to_device(C.T[:, :, None] * B[:, None])

    def is_stable(self) -> bool | Bool[Array, "*batch"]:
        """Whether every pole is left of the axis, or inside the unit circle."""
        poles = self.poles()
        poles = namespace(poles).asarray(poles)
        stable = (stability_margin(poles, self.dt is not None) > 0).all(-1)
        return to_device(stable) if is_traced(stable) or stable.ndim else bool(stable)

    @over_batch
    def simulate(
        self, u: ArrayLike, dt: float | None = None, x0: ArrayLike | None = None
    ) -> Float[Array, "samples outputs"]:
        """The output at each sample of an input that is held between samples.

        Args:
            u: The input, of shape (samples,) or (samples, inputs).
            dt: The time between samples. A discrete-time system has its own.
            x0: The state at the first sample; zero by default.
        """
        self._require_dense("A simulation")
        u = as_real(u, "u")
        u = u[:, None] if u.ndim == 1 else u
        x0 = np.zeros(self.order) if x0 is None else as_real(x0, "x0").ravel()
        if u.ndim != 2 or u.shape[1] != self.inputs or len(x0) != self.order:
            raise InputError(
                f"u has shape {u.shape} and x0 has {len(x0)} entries. Give u as "
                f"(samples, {self.inputs}) and x0 with {self.order} entries."
            )
        A, B, _ = dense_matrices(without_mass(self))
        if self.dt is None:
            A, B = zero_order_hold(A, B, as_positive(dt, "The time step dt"))
        elif dt is not None and not np.isclose(dt, self.dt, rtol=1e-9, atol=0):
            raise InputError(
                f"dt is {dt}, but this discrete-time system steps by {self.dt}. "
                "Leave dt out, and sample u at the system's step."
            )
        return run_recursion((A, B, self.C, self.D), u, x0)

    def to_control(self) -> Any:
        """A python-control `StateSpace`, with the time step and the channel names."""
        self._require_dense("A python-control system")
        labels = control_labels(inputs=self.input_names, outputs=self.output_names)
        matrices = copies(*dense_matrices(without_mass(self)), self.D)
        build = peer_library("control", "control").ss
        return build(*matrices, self.dt or 0, remove_useless_states=False, **labels)

    def to_scipy(self) -> Any:
        """A `scipy.signal.StateSpace`, with the time step."""
        self._require_dense("A scipy.signal system")
        matrices = copies(*dense_matrices(without_mass(self)), self.D)
        step = {} if self.dt is None else {"dt": self.dt}
        return peer_library("scipy.signal", "scipy").StateSpace(*matrices, **step)

    def to_pymor(self) -> Any:
        """A pyMOR `LTIModel`, with E and the time step. Sparse matrices stay sparse."""
        require_single(self)
        D = self.D if np.any(np.asarray(self.D)) else None
        build = peer_library("pymor.models.iosys", "pymor").LTIModel.from_matrices
        matrices = copies(self.A, self.B, self.C, D, self.E)
        return build(*matrices, sampling_time=self.dt or 0)

    def _require_dense(self, what: str) -> None:
        if self.is_sparse:
            raise InputError(
                f"{what} needs dense matrices, and this plant is sparse with "
                f"{self.order:,} states. Use the model from jaxmm.reduce instead."
            )


def _has_failed(system: StateSpace) -> bool:
    """Whether this is the NaN that a traced call gives in place of an error."""
    matrices = () if system.is_sparse else (system.A, system.B, system.C)
    return not all(np.isfinite(np.asarray(matrix)).all() for matrix in matrices)


def replace(system: StateSpace, **changes: Any) -> StateSpace:
    """A copy of `system` with some constructor arguments changed.

    It has no `Metadata` but what `changes` give it, since a part or a transform of a
    plant need not share that. A model gets its own from `with_metadata`.
    """
    names = "A", "B", "C", "D", "E", "dt", "input_names", "output_names"
    return StateSpace(**{name: getattr(system, name) for name in names} | changes)


def realization_of(system: StateSpace) -> Realization:
    """The matrices and the time step. Those that have values are on the host."""
    A, B, C, D, E = (
        np.asarray(x) if isinstance(x, Array) and not is_traced(x) else x
        for x in (system.A, system.B, system.C, system.D, system.E)
    )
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


def without_states(D: AnyArray) -> Quadruple:
    """(A, B, C, D) of a static gain."""
    outputs, inputs = D.shape
    empty = np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0))
    return *empty, cast(np.ndarray, D)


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
    if not is_traced(system.E) and system.order and is_singular(np.asarray(system.E)):
        raise InputError(
            "E is singular, so some states obey algebraic equations. Use the model "
            "from jaxmm.reduce, which has none."
        )
    divide = solve if is_traced(system) else solve_equilibrated
    joint = namespace(system).hstack([system.A, system.B])
    solved, order = divide(cast(Array, system.E), joint), system.order
    return with_matrices(system, (solved[:, :order], solved[:, order:], system.C))


def dense_matrices(system: StateSpace) -> tuple[Array, Array, Array]:
    """A, B and C of a dense system without E, as JAX arrays."""
    return cast(Array, system.A), system.B, system.C


def host_matrices(system: StateSpace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, B and C of a dense system without E, as NumPy arrays."""
    return np.asarray(system.A), np.asarray(system.B), np.asarray(system.C)
