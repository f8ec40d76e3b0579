"""The swapped estimate and Algorithm 1, sample by sample."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from .._core.arrays import Scalar, select, to_device
from .._core.checks import as_count, as_positive, as_real
from .._core.generators import SwappedGenerator
from .._core.status import Status
from .._numerics.exponential import exponential
from .._numerics.linalg import unbatched
from . import _stream
from ._stream import AbstractOnline, Estimate, OnlineState, Update, integer, within
from ._window import estimate_direct, estimate_swapped

if TYPE_CHECKING:
    from ..interconnections import Surrogate


class OnlineSwapped(AbstractOnline):
    """The estimate e^(−Qt) ϖ(t) of ΥB, with a rule for when to end the experiment.

    A sample is `(t, ϖ)`, with one column of ϖ for each input. Feed samples to `step`,
    starting from `init()`, or all at once to `run`.

    Args:
        generator: (Q, R).
        tolerance: η. It stops when the estimate moves by at most η (tᵢ − tᵢ₋₁), in the
            Frobenius norm. Under noise, see `stopping_tolerance`.
        inputs: The number of inputs of the plant.
        earliest: No stop before this time, for a plant that is slow to respond.
        patience: How many samples in a row must meet the rule. One can do so by chance,
            where the response crosses zero.
    """

    Q: Float[Array, "order order"]
    tolerance: Float[Array, " 1"]
    earliest: Float[Array, ""]
    inputs: int = eqx.field(static=True)
    patience: int = eqx.field(static=True)

    def __init__(
        self,
        generator: SwappedGenerator,
        tolerance: ArrayLike,
        *,
        inputs: int = 1,
        earliest: Scalar = 0.0,
        patience: int = 1,
    ) -> None:
        self.Q, self.tolerance = generator.Q, _stream.as_tolerance(tolerance, 1)
        self.earliest = to_device(as_real(earliest, "earliest"))
        self.inputs = as_count(inputs, "inputs")
        self.patience = as_count(patience, "patience")

    def init(self) -> OnlineState:
        return _stream.first_state(None, jnp.zeros(self._shapes()[0]), None, None)

    def _shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((len(self.Q), self.inputs),)

    def _update(self, state: OnlineState, t: Array, *sample: Array) -> Update:
        swapped = estimate_swapped(self.Q, sample[0], t)
        return state.estimate._replace(time=t, swapped=swapped, window=integer(1)), None

    def _has_settled(self, old: Estimate, new: Estimate) -> Array:
        allowed = self.tolerance[0] * (new.time - old.time)
        return within(old.swapped, new.swapped, allowed)


class _Memory(NamedTuple):
    """The surrogate's (d̂, ω), and the latest rows (ω, y, d̂ − ϖ), newest first."""

    surrogate: Float[Array, " twice_order"]
    rows: Float[Array, "max_window columns"]
    seen: Int[Array, ""]
    window: Int[Array, ""]


class OnlineTwoSided(AbstractOnline):
    """The paper's Algorithm 1: CΠ and ΥΠ from the two-sided interconnection, online.

    A sample is `(t, ω, y, ϖ)`, at even or uneven times since the experiment began. Feed
    samples to `step`, starting from `init()`, or all at once to `run`. The surrogate
    system is stepped exactly alongside. The window grows by one whenever its snapshots
    of ω lack rank or are ill-conditioned.

    Args:
        surrogate: The `jaxmm.interconnections.Surrogate` with the estimate of ΥB.
        tolerance: η for CΠ and for ΥΠ, or one for both. It stops when each estimate
            moves by at most η (tₖ − tₖ₋₁), in the Frobenius norm.
        window: The first size of the window; by default the order.
        max_window: Its largest size, which fixes the cost of a step. By default it is
            8 times the order, or `window` if that is more.
        max_condition: The largest condition number of a window that is used.
        earliest: No stop before this time, for a plant that is slow to respond.
        patience: How many samples in a row must meet the rule.
    """

    surrogate: "Surrogate"
    tolerance: Float[Array, " 2"]
    earliest: Float[Array, ""]
    window: int = eqx.field(static=True)
    max_window: int = eqx.field(static=True)
    max_condition: float = eqx.field(static=True)
    patience: int = eqx.field(static=True)

    def __init__(
        self,
        surrogate: "Surrogate",
        tolerance: ArrayLike,
        *,
        window: int | None = None,
        max_window: int | None = None,
        max_condition: float = 30.0,
        earliest: Scalar = 0.0,
        patience: int = 1,
    ) -> None:
        order = len(surrogate.start)
        self.surrogate, self.tolerance = surrogate, _stream.as_tolerance(tolerance, 2)
        self.window = as_count(order if window is None else window, "window", order)
        largest = max(8 * order, self.window) if max_window is None else max_window
        self.max_window = as_count(largest, "max_window", self.window)
        self.max_condition = as_positive(max_condition, "max_condition")
        self.earliest = to_device(as_real(earliest, "earliest"))
        self.patience = as_count(patience, "patience")

    def init(self) -> OnlineState:
        order, outputs = self.surrogate.swapped_generator.R.shape
        start = jnp.append(jnp.zeros(order), self.surrogate.start)
        rows = jnp.zeros((self.max_window, 2 * order + outputs))
        memory = _Memory(start, rows, integer(0), integer(self.window))
        direct, two_sided = jnp.zeros((outputs, order)), jnp.zeros((order, order))
        return _stream.first_state(direct, self.surrogate.swapped, two_sided, memory)

    def _shapes(self) -> tuple[tuple[int, ...], ...]:
        order, outputs = self.surrogate.swapped_generator.R.shape
        return (order,), (outputs,), (order,)

    def _surrogate_after(self, state: Array, step: Array) -> Array:
        direct, Q = self.surrogate.direct_generator, self.surrogate.swapped_generator.Q
        drive = self.surrogate.swapped @ direct.L
        joint = jnp.block([[Q, drive], [jnp.zeros_like(Q), direct.S]])
        return exponential(joint * step) @ state

    def _update(self, state: OnlineState, t: Array, *sample: Array) -> Update:
        (omega, y, varpi), old, memory = sample, state.estimate, state.memory
        order, window = len(omega), memory.window
        step = t - jnp.maximum(old.time, 0)
        surrogate = self._surrogate_after(memory.surrogate, step)
        row = jnp.concatenate([omega, y, surrogate[:order] - varpi])
        rows, seen = jnp.vstack([row, memory.rows[:-1]]), memory.seen + 1
        used = jnp.where(jnp.arange(self.max_window)[:, None] < window, rows, 0.0)

        lengths = unbatched(jnp.linalg.svdvals, jax.lax.stop_gradient(used[:, :order]))
        full = seen >= window
        usable = full & (lengths[0] < self.max_condition * lengths[-1])
        # Replaced before the solve, so that gradients stay finite.
        states = jnp.where(usable, used[:, :order], jnp.eye(self.max_window, order))
        both = estimate_direct(states, used[:, order:])
        fresh = old._replace(direct=both[: len(y)], two_sided=both[len(y) :])

        stuck = full & ~usable & (window == self.max_window)
        statuses = integer(Status.ILL_CONDITIONED), integer(Status.NOT_CONVERGED)
        new = select(usable, fresh, old)._replace(
            time=t, status=select(stuck, *statuses), window=jnp.where(usable, window, 0)
        )
        return new, _Memory(surrogate, rows, seen, window + (full & ~usable & ~stuck))

    def _has_settled(self, old: Estimate, new: Estimate) -> Array:
        allowed = self.tolerance * (new.time - old.time)
        settled = within(old.direct, new.direct, allowed[0])
        return settled & within(old.two_sided, new.two_sided, allowed[1])
