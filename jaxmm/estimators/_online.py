"""The paper's online estimators: that of ΥB, and Algorithm 1 for CΠ and ΥΠ.

`AbstractOnline` has the loop over the samples and the rule for stopping. Each estimator
says how one sample updates its estimate.
"""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree
from numpy.typing import ArrayLike

from .._core.arrays import Scalar, all_finite, is_traced, select, to_device
from .._core.checks import as_count, as_positive, as_real
from .._core.errors import InputError
from .._core.generators import SwappedGenerator
from .._core.status import Status
from .._numerics.batching import unbatched
from .._numerics.exponential import exponential
from ._window import estimate_direct, estimate_swapped

if TYPE_CHECKING:
    from ..interconnections import Surrogate

# By default a window may grow to this multiple of the order. A step costs as much as
# the largest window does, whichever is in use.
_MAX_WINDOW_RATIO = 8


class Estimate(NamedTuple):
    """What an online estimator has made of the samples so far.

    In a history, each field has a leading axis of samples. A moment is zero until it
    can be estimated, and None if this estimator does not give it.

    Attributes:
        time: The time of the last sample used. Samples after a stop are not used.
        status: `Status.OK` once the stopping rule has fired, `NOT_CONVERGED` before.
            `ILL_CONDITIONED` while even the largest window fixes no estimate, and
            `INVALID` for good after a sample that is not finite or not in order.
        direct: CΠ.
        swapped: ΥB.
        two_sided: ΥΠ.
        window: The number of snapshots in the estimate; 0 if it is not a new one.
    """

    time: Float[Array, ""]
    status: Int[Array, ""]
    direct: Float[Array, "outputs order"] | None
    swapped: Float[Array, "order inputs"] | None
    two_sided: Float[Array, "order order"] | None
    window: Int[Array, ""]


class OnlineState(NamedTuple):
    """All that is carried from one sample to the next.

    Attributes:
        estimate: The latest estimate.
        calm: How many samples in a row have met the stopping rule.
        memory: Whatever else the estimator keeps.
    """

    estimate: Estimate
    calm: Int[Array, ""]
    memory: PyTree

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether further samples would change nothing."""
        status = self.estimate.status
        return (status == Status.OK) | (status == Status.INVALID)


# The next estimate, and the next `OnlineState.memory`.
_Update = tuple[Estimate, PyTree]


class AbstractOnline(eqx.Module):
    """An estimator that takes samples in turn, until its estimate stops moving."""

    earliest: eqx.AbstractVar[Array]
    patience: eqx.AbstractVar[int]

    @abc.abstractmethod
    def init(self) -> OnlineState:
        """The state before the first sample."""

    @abc.abstractmethod
    def _shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shape of each signal in one sample."""

    @abc.abstractmethod
    def _update(self, state: OnlineState, t: Array, *sample: Array) -> _Update:
        """The next estimate and memory."""

    @abc.abstractmethod
    def _has_settled(self, old: Estimate, new: Estimate) -> Array:
        """Whether the estimate has moved by less than the tolerance allows."""

    def _advance(self, state: OnlineState, t: Array, *sample: Array) -> OnlineState:
        old = state.estimate
        valid = all_finite((t, sample)) & (t > old.time) & (t >= 0)
        new, memory = self._update(state, t, *sample)
        comparable = (old.window > 0) & (new.window > 0) & (t >= self.earliest)
        streak = jnp.where(comparable & self._has_settled(old, new), state.calm + 1, 0)
        status = jnp.where(streak >= self.patience, int(Status.OK), new.status)
        moved = OnlineState(new._replace(status=status), streak, memory)
        refused = state._replace(estimate=old._replace(status=_integer(Status.INVALID)))
        return select(state.done, state, select(valid, moved, refused))

    def _checked(
        self, batch: tuple[int, ...], signals: Sequence[ArrayLike]
    ) -> list[Array]:
        arrays = [jnp.asarray(signal, float) for signal in signals]
        wanted = [batch + shape for shape in self._shapes()]
        given = [array.shape for array in arrays]
        # A last axis of one channel may be left out.
        if len(given) != len(wanted) or not all(
            shape in (full, full[:-1] if full[-1] == 1 else full)
            for shape, full in zip(given, wanted, strict=True)
        ):
            raise InputError(f"The signals have shapes {given}. Give shapes {wanted}.")
        return [x.reshape(shape) for x, shape in zip(arrays, wanted, strict=True)]

    def step(self, state: OnlineState, time: Scalar, *sample: ArrayLike) -> OnlineState:
        """Take one more sample. The cost does not depend on how many came before."""
        return _step(self, state, jnp.asarray(time, float), *self._checked((), sample))

    def run(self, times: ArrayLike, *signals: ArrayLike) -> tuple[Estimate, Estimate]:
        """The final estimate and its history, by `lax.scan` over recorded samples."""
        times = jnp.asarray(times, float).ravel()
        return _scan(self, times, *self._checked(times.shape, signals))


@eqx.filter_jit
def _step(online: AbstractOnline, state: OnlineState, *sample: Array) -> OnlineState:
    return online._advance(state, *sample)


@eqx.filter_jit
def _scan(online: AbstractOnline, *samples: Array) -> tuple[Estimate, Estimate]:
    def advance(state: OnlineState, sample: tuple) -> tuple[OnlineState, Estimate]:
        state = online._advance(state, *sample)
        return state, state.estimate

    state, history = jax.lax.scan(advance, online.init(), samples)
    return state.estimate, history


def _integer(number: int) -> Array:
    return jnp.asarray(int(number), jnp.int64)


def _first_state(
    direct: Array | None, swapped: Array | None, two_sided: Array | None, memory: PyTree
) -> OnlineState:
    never, waiting = jnp.asarray(-jnp.inf, float), _integer(Status.NOT_CONVERGED)
    estimate = Estimate(never, waiting, direct, swapped, two_sided, _integer(0))
    return OnlineState(estimate, _integer(0), memory)


def _within(old: Array | None, new: Array | None, allowed: Array) -> Array:
    change = jax.tree.map(jnp.subtract, new, old)
    return jnp.linalg.norm(jax.lax.stop_gradient(change)) <= allowed


def _as_tolerance(value: ArrayLike, count: int) -> Array:
    rates = as_real(value, "tolerance")
    if rates.size not in (1, count) or (not is_traced(rates) and (rates < 0).any()):
        raise InputError(f"tolerance is {value!r}. Give a rate of 0 or more.")
    return jnp.broadcast_to(rates.ravel(), (count,))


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
        self.Q, self.tolerance = generator.Q, _as_tolerance(tolerance, count=1)
        self.earliest = to_device(as_real(earliest, "earliest"))
        self.inputs = as_count(inputs, "inputs")
        self.patience = as_count(patience, "patience")

    def init(self) -> OnlineState:
        swapped = jnp.zeros(self._shapes()[0])
        return _first_state(direct=None, swapped=swapped, two_sided=None, memory=None)

    def _shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((len(self.Q), self.inputs),)

    def _update(self, state: OnlineState, t: Array, *sample: Array) -> _Update:
        swapped = estimate_swapped(self.Q, sample[0], t)
        return state.estimate._replace(
            time=t, swapped=swapped, window=_integer(1)
        ), None

    def _has_settled(self, old: Estimate, new: Estimate) -> Array:
        allowed = self.tolerance[0] * (new.time - old.time)
        return _within(old.swapped, new.swapped, allowed)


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
        self.surrogate, self.tolerance = surrogate, _as_tolerance(tolerance, count=2)
        self.window = as_count(
            order if window is None else window, "window", least=order
        )
        largest = (
            max(_MAX_WINDOW_RATIO * order, self.window)
            if max_window is None
            else max_window
        )
        self.max_window = as_count(largest, "max_window", least=self.window)
        self.max_condition = as_positive(max_condition, "max_condition")
        self.earliest = to_device(as_real(earliest, "earliest"))
        self.patience = as_count(patience, "patience")

    def init(self) -> OnlineState:
        order, outputs = self.surrogate.swapped_generator.R.shape
        start = jnp.append(jnp.zeros(order), self.surrogate.start)
        rows = jnp.zeros((self.max_window, 2 * order + outputs))
        memory = _Memory(start, rows, _integer(0), _integer(self.window))
        direct, two_sided = jnp.zeros((outputs, order)), jnp.zeros((order, order))
        return _first_state(direct, self.surrogate.swapped, two_sided, memory)

    def _shapes(self) -> tuple[tuple[int, ...], ...]:
        order, outputs = self.surrogate.swapped_generator.R.shape
        return (order,), (outputs,), (order,)

    def _surrogate_after(self, state: Array, step: Array) -> Array:
        direct, Q = self.surrogate.direct_generator, self.surrogate.swapped_generator.Q
        drive = self.surrogate.swapped @ direct.L
        joint = jnp.block([[Q, drive], [jnp.zeros_like(Q), direct.S]])
        return exponential(joint * step) @ state

    def _update(self, state: OnlineState, t: Array, *sample: Array) -> _Update:
        (omega, y, varpi), old, memory = sample, state.estimate, state.memory
        order, window = len(omega), memory.window
        step = t - jnp.maximum(old.time, 0)
        surrogate = self._surrogate_after(memory.surrogate, step)
        row = jnp.concatenate([omega, y, surrogate[:order] - varpi])
        rows, seen = jnp.vstack([row, memory.rows[:-1]]), memory.seen + 1
        used = jnp.where(jnp.arange(self.max_window)[:, None] < window, rows, 0.0)

        window_states = jax.lax.stop_gradient(used[:, :order])
        singular = unbatched(jnp.linalg.svdvals, window_states)
        full = seen >= window
        usable = full & (singular[0] < self.max_condition * singular[-1])
        # An unusable window is replaced before the solve, so that gradients stay
        # finite.
        states = jnp.where(usable, used[:, :order], jnp.eye(self.max_window, order))
        both = estimate_direct(states, used[:, order:])
        fresh = old._replace(direct=both[: len(y)], two_sided=both[len(y) :])

        stuck = full & ~usable & (window == self.max_window)
        status = select(
            stuck, _integer(Status.ILL_CONDITIONED), _integer(Status.NOT_CONVERGED)
        )
        new = select(usable, fresh, old)._replace(
            time=t, status=status, window=jnp.where(usable, window, 0)
        )
        return new, _Memory(surrogate, rows, seen, window + (full & ~usable & ~stuck))

    def _has_settled(self, old: Estimate, new: Estimate) -> Array:
        allowed = self.tolerance * (new.time - old.time)
        settled = _within(old.direct, new.direct, allowed[0])
        return settled & _within(old.two_sided, new.two_sided, allowed[1])
