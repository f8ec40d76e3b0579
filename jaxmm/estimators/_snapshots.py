"""What the two experiments record, and the steps from there to moments."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.generators import DirectGenerator, Side, SwappedGenerator
from .._core.moments import Moments
from .._core.points import Points, sides
from ._harmonics import filter_response, reciprocal


class Snapshots(eqx.Module):
    """The record of the swapped and the two-sided experiment at one set of points.

    `jaxmm.Experiment` hands one to its estimator. The points are distinct and on the
    axis, both lists of times are evenly spaced, and the feedthrough is already taken
    out of every signal.

    Attributes:
        points: The interpolation points.
        impulse_times: Times over the last quarter of the swapped experiment.
        impulse_states: ϖ at those times, a column for the impulse on each input.
        times: The times of the window that ends the two-sided experiment.
        generator_states: ω at those times.
        outputs: y at those times.
        filter_states: ϖ at those times.
        feedthrough: The plant's D.
    """

    points: Points
    impulse_times: Float[Array, " impulse_samples"]
    impulse_states: Float[Array, "impulse_samples order inputs"]
    times: Float[Array, " window"]
    generator_states: Float[Array, "window order"]
    outputs: Float[Array, "window outputs"]
    filter_states: Float[Array, "window order"]
    feedthrough: Float[Array, "outputs inputs"]

    def generators(self) -> tuple[DirectGenerator, SwappedGenerator]:
        """(S, L) and (Q, R)."""
        return self.points.generators(*self.feedthrough.shape[::-1])

    def swapped(self, sample: int = -1) -> Float[Array, "order inputs"]:
        """The estimate e^(−Qt) ϖ(t) of ΥB at one of `impulse_times`."""
        side = _sides(self)[1]
        state = side.pattern.complex_columns(self.impulse_states[sample].T)
        turn = jnp.exp(-side.values * self.impulse_times[sample])
        return side.pattern.real_columns(state * turn[None]).T

    def surrogate_states(
        self, swapped: Float[Array, "order inputs"]
    ) -> Float[Array, "window order"]:
        """The state d̂ of the surrogate system at `times`, for an estimate of ΥB."""
        right, left = _sides(self)
        directions = right.pattern.with_conjugates(right.directions.T)
        gains = left.pattern.complex_columns(swapped.T).T @ directions
        states = filter_response(right, left, gains, self.times)
        return left.pattern.real_columns(states)

    def moments(
        self,
        direct: Float[Array, "outputs order"],
        swapped: Float[Array, "order inputs"],
        two_sided: Float[Array, "order order"] | None = None,
    ) -> Moments:
        """Estimates of CΠ, ΥB and ΥΠ as `Moments`.

        If ΥΠ is left out, it follows from the other two by the Loewner identity. At a
        point common to both sides, or nearly so, it is read from the last snapshot.
        """
        if two_sided is None:
            swapped, two_sided = _complete(self, direct, swapped)
        return Moments(direct, swapped, two_sided, *self.generators(), self.feedthrough)


def _sides(snapshots: Snapshots) -> tuple[Side, Side]:
    return sides(snapshots.points, *snapshots.feedthrough.shape[::-1])


def _partners(right: Side, left: Side, gaps: Array, time: Array) -> Array:
    """A mask of the direct point, if any, that is too near each swapped one.

    Two points cannot be told apart if their phases drift by under a radian in `time`.
    """
    alike = np.array(left.pattern.real)[:, None] == (right.pattern.shares == 1)[None]
    distance = jnp.where(alike, gaps.real**2 + gaps.imag**2, jnp.inf)
    return (distance * time**2 < 1) & (distance == distance.min(axis=1, keepdims=True))


def _complete(snapshots: Snapshots, direct: Array, swapped: Array) -> tuple[Array, ...]:
    """ΥB and ΥΠ that satisfy the Loewner identity with CΠ.

    Entry (i, j) of ΥΠ is (rᵢᵀ W(sⱼ) dⱼ − rᵢᵀ W(qᵢ) dⱼ) / (qᵢ − sⱼ), which is lost in
    the errors of the two estimates as the points meet. But the transient left in ϖ
    gives ΥΠ ω(0), one more equation a row. Where points meet, it replaces what the
    impulse said of rᵢᵀ W(qᵢ) dⱼ.
    """
    right, left = _sides(snapshots)
    pattern, end = right.pattern, snapshots.times[-1:]
    weights, directions = pattern.shares, pattern.with_conjugates(right.directions.T)
    values = pattern.with_conjugates(pattern.complex_columns(direct))
    steady, rows = left.directions @ values, left.pattern.complex_columns(swapped.T).T
    gaps = left.values[:, None] - pattern.with_conjugates(right.values)[None]
    near = _partners(right, left, gaps, end[0])
    inverse, misfit = reciprocal(gaps, near), steady - rows @ directions

    last = left.pattern.complex_columns(snapshots.filter_states[-1])
    transient = filter_response(right, left, steady, end)[0] - last
    row_sums = jnp.exp(-left.values * end[0]) * transient

    def at_partner(entries: Array | np.ndarray) -> Array:
        return jnp.where(near, entries, 0).sum(axis=1)

    # ΥB moves by `shift` times `along`, which moves the row's other entries too.
    alone = ~near.any(axis=1)
    along = (near.astype(float) @ directions.T).conj()
    along *= reciprocal(jnp.sum(along * along.conj(), axis=1), alone)[:, None]
    reach = along @ directions
    coupling, others = (inverse * reach) @ weights, (inverse * misfit) @ weights
    gap, own = at_partner(gaps), at_partner(misfit)
    entry = (row_sums - others + own * coupling) * reciprocal(
        at_partner(weights[None]) + gap * coupling, alone
    )
    shift = (own - gap * entry)[:, None]
    entries = jnp.where(near, entry[:, None], inverse * (misfit - shift * reach))
    swapped = left.pattern.real_columns((rows + shift * along).T).T
    return swapped, _real_form(right, left, entries)


def _real_form(right: Side, left: Side, entries: Array) -> Array:
    """ΥΠ from its entries at the direct points and at their conjugates."""
    # The columns of Π are Re v = (v + v̄) / 2 and Im v = (v − v̄) / 2i.
    units = right.pattern.complex_columns(jnp.eye(right.pattern.order))
    halves = right.pattern.with_conjugates(units.conj()) * right.pattern.shares[None]
    return left.pattern.real_columns(halves @ entries.T).T
