"""What the online estimators share: their state, their loop and when they stop."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree
from numpy.typing import ArrayLike

from .._core.arrays import Scalar, all_finite, is_traced, select
from .._core.checks import as_real
from .._core.errors import InputError
from .._core.status import Status


class Estimate(NamedTuple):
    """What an online estimator has made of the samples so far.

    In a history, each field has a leading axis of samples. A moment is zero until it
    can be estimated, and None if this estimator does not give it.

    Attributes:
        time: That of the last sample used. Samples after a stop are not used.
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
    """All that is carried from one sample to the next. Read `estimate`; `calm` counts
    the samples in a row that have met the stopping rule."""

    estimate: Estimate
    calm: Int[Array, ""]
    memory: PyTree

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether further samples would change nothing."""
        status = self.estimate.status
        return (status == Status.OK) | (status == Status.INVALID)


# The next estimate, and the next `OnlineState.memory`.
Update = tuple[Estimate, PyTree]


class AbstractOnline(eqx.Module):
    earliest: eqx.AbstractVar[Array]
    patience: eqx.AbstractVar[int]

    @abc.abstractmethod
    def init(self) -> OnlineState:
        """The state before the first sample."""

    @abc.abstractmethod
    def _shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shape of each signal in one sample."""

    @abc.abstractmethod
    def _update(self, state: OnlineState, t: Array, *sample: Array) -> Update:
        """The next estimate and memory."""

    @abc.abstractmethod
    def _has_settled(self, old: Estimate, new: Estimate) -> Array:
        """Whether the estimate has moved by less than the tolerance allows."""

    def _advance(self, state: OnlineState, t: Array, *sample: Array) -> OnlineState:
        old = state.estimate
        valid = all_finite((t, sample)) & (t > old.time) & (t >= 0)
        new, memory = self._update(state, t, *sample)
        comparable = (old.window > 0) & (new.window > 0) & (t >= self.earliest)
        calm = jnp.where(comparable & self._has_settled(old, new), state.calm + 1, 0)
        status = jnp.where(calm >= self.patience, int(Status.OK), new.status)
        moved = OnlineState(new._replace(status=status), calm, memory)
        refused = state._replace(estimate=old._replace(status=integer(Status.INVALID)))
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


def integer(number: int) -> Array:
    return jnp.asarray(int(number), jnp.int64)


def first_state(
    direct: Array | None, swapped: Array | None, two_sided: Array | None, memory: PyTree
) -> OnlineState:
    never, waiting = jnp.asarray(-jnp.inf, float), integer(Status.NOT_CONVERGED)
    estimate = Estimate(never, waiting, direct, swapped, two_sided, integer(0))
    return OnlineState(estimate, integer(0), memory)


def within(old: Array | None, new: Array | None, allowed: Array) -> Array:
    change = jax.tree.map(jnp.subtract, new, old)
    return jnp.linalg.norm(jax.lax.stop_gradient(change)) <= allowed


def as_tolerance(value: ArrayLike, count: int) -> Array:
    rates = as_real(value, "tolerance")
    if rates.size not in (1, count) or (not is_traced(rates) and (rates < 0).any()):
        raise InputError(f"tolerance is {value!r}. Give a rate of 0 or more.")
    return jnp.broadcast_to(rates.ravel(), (count,))
