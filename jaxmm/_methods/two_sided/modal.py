"""The two experiments on a linear plant in closed form, by modal superposition.

The modes are found once for all sets of points, and how far each has decayed at each
snapshot is shared too. A set then costs a few small products. The lengths and the noise
are data, so other values of them compile nothing.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from ..._core.arrays import is_traced, namespace, to_device
from ..._core.cache import kept
from ..._core.generators import Side
from ..._core.modal import diagonalize
from ..._core.noise import Noise, Run, all_measured, deviation, is_injected, measured
from ..._core.points import Points, sides
from ..._core.schur import equilibrate
from ..._core.statespace import StateSpace, host_matrices
from ...estimators import _harmonics
from ...estimators._harmonics import filter_response, phasors
from ...estimators._snapshots import Snapshots
from .held_noise import Modes, Streams, mean_products, responses
from .timing import Clock, Schedule, clock_of

# The sums over modes lose about this factor in precision, which leaves ten digits.
# Other plants are integrated, which is slower.
_MAX_EIGENVECTOR_CONDITION = 1e6
# A pole must decay by this share in a run. One on the axis may be among the points,
# where the closed form is 0 / 0. If the run's length is traced, its rate must be the
# second share of the fastest pole's.
_LEAST_DECAY, _LEAST_DECAY_IF_TRACED = 1e-6, 1e-12


class _Powers(NamedTuple):
    """What sets the level of the noise, and does not depend on the points."""

    of_impulses: Float[Array, "inputs outputs"]  # the mean square of y after each
    of_modes: Complex[Array, "modes modes"]  # `mean_products` in the two-sided run


class ModalRecorder(eqx.Module):
    """The signals of a linear plant, as sums over its modes."""

    poles: Complex[Array, " modes"]
    B: Complex[Array, "modes inputs"]
    C: Complex[Array, "outputs modes"]
    D: Float[Array, "outputs inputs"]
    impulse_decay: Complex[Array, "impulse_samples modes"]
    decay: Complex[Array, "window modes"]
    clock: Clock
    powers: _Powers | None  # if noise is injected
    noise: Noise | None
    key: PRNGKeyArray | None

    @property
    def channels(self) -> tuple[int, int]:
        """The numbers of inputs and outputs."""
        return self.D.shape[1], self.D.shape[0]

    def __call__(self, points: Points) -> Snapshots:
        right, left = sides(points, *self.channels)
        # Υ, with one complex row for each swapped point; and Π, with a complex column
        # for each direct point and for its conjugate.
        rows = (left.directions @ self.C) * self._resolvent(left.values)
        directions = right.pattern.with_conjugates(right.directions.T)
        resolvent = self._resolvent(right.pattern.with_conjugates(right.values))
        columns = (self.B @ directions) * resolvent.T
        clean = Snapshots(
            points,
            self.clock.impulse_times,
            self._impulse_states(left, rows),
            self.clock.times,
            *self._two_sided_signals(right, left, rows, columns),
            self.D,
        )
        if self.noise is None:
            return clean
        noisy = clean
        if self.powers is not None:
            powers = self.powers.of_impulses, *self._mean_squares(right, columns)
            noisy = self._disturbed(clean, left, rows, powers)
        return _as_measured(noisy, clean, self.noise, cast(Array, self.key))

    def _resolvent(self, values: Array) -> Complex[Array, "entries modes"]:
        return _harmonics.reciprocal(values[:, None] - self.poles[None])

    def _impulse_states(self, left: Side, rows: Array) -> Array:
        """ϖ(t) = e^(Qt) ΥB − Υ e^(At) B."""
        waves = phasors(left.values, self.clock.impulse_times)
        steady = waves[:, None] * (rows @ self.B).T[None]
        fading = (self.impulse_decay[:, None] * self.B.T[None]) @ rows.T
        return left.pattern.real_columns(steady - fading).swapaxes(1, 2)

    def _two_sided_signals(
        self, right: Side, left: Side, rows: Array, columns: Array
    ) -> tuple[Array, Array, Array]:
        """ω, y and ϖ, from x(t) = Π ω(t) − e^(At) Π ω(0)."""
        pattern, times = right.pattern, self.clock.times
        values, offset = self.C @ columns, columns @ pattern.shares
        states = _harmonics.generator_states(right, times)
        steady = states @ pattern.real_columns(values[:, : len(right.values)]).T
        outputs = steady - _real_product(self.decay, (self.C * offset[None]).T)
        fading = rows * offset[None]

        def filtered(part: slice) -> Array:
            return left.pattern.real_columns(
                filter_response(right, left, left.directions @ values, times[part])
                - phasors(left.values, times[part]) * fading.sum(axis=1)[None]
                + self.decay[part] @ fading.T
            )

        if self.noise is not None or len(times) == 1:
            return states, outputs, filtered(slice(None))
        # Without noise, the default estimator reads the last ϖ only. Apart, the rest is
        # not computed.
        parts = filtered(slice(-1)), filtered(slice(-1, None))
        return states, outputs, jnp.concatenate(parts)

    def _mean_squares(self, right: Side, columns: Array) -> Sequence[Array]:
        """Those of u and y in the two-sided experiment."""
        pattern, (_, times, hold, _) = right.pattern, self.clock
        tones, shares = pattern.with_conjugates(right.values), pattern.shares[None]
        # Each channel of u and y is a sum over the tones and the modes.
        u = pattern.with_conjugates(right.directions.T)
        steady = jnp.vstack([u, self.C @ columns]) * shares
        C = jnp.pad(self.C, ((len(u), 0), (0, 0)))
        fading = -C * (columns @ pattern.shares)[None]
        terms = jnp.append(tones, self.poles) * hold
        products = mean_products(terms[: len(tones)], terms, times[-1] / hold)
        sums = jnp.hstack(
            [steady @ products, fading @ cast(_Powers, self.powers).of_modes]
        )
        squares = jnp.sum(sums * jnp.hstack([steady, 2 * fading, fading]), axis=1)
        return jnp.split(squares.real, [len(u)])

    def _disturbed(
        self, clean: Snapshots, left: Side, rows: Array, powers: tuple
    ) -> Snapshots:
        """The snapshots with the response to v and z.

        With ξ(μ) the response of a mode μ, v adds B ξ(λ) to the modal state x, and
        ΥB ξ(q) − Υ x to the filter. z adds R ξ(q) to that.
        """
        noise, (outputs, inputs) = cast(Noise, self.noise), self.D.shape
        impulse_times, times, hold, _ = self.clock
        # The streams are v and z of the two-sided run, then z of each impulse.
        both = inputs + outputs
        runs = np.append(np.full(both, inputs), np.repeat(np.arange(inputs), outputs))
        channels = np.append(np.arange(both), np.tile(np.arange(inputs, both), inputs))
        groups = [
            Modes(
                left.values * hold, jnp.append(times, impulse_times) / hold, len(runs)
            ),
            Modes(self.poles * hold, times / hold, inputs),
        ]
        streams = Streams(cast(Array, self.key), *map(jnp.asarray, (runs, channels)))
        filtered, modal = responses(groups, streams)
        of_impulse, v, z = (
            hold * deviation(noise, source, power)
            for source, power in zip(("z", "v", "z"), powers, strict=True)
        )
        x = jnp.sum(modal * (self.B.T * v[:, None])[None], axis=1)
        gains = jnp.vstack(
            [(rows @ self.B).T * v[:, None], left.directions.T * z[:, None]]
        )
        varpi = (
            jnp.sum(filtered[: len(times), :both] * gains[None], axis=1) - x @ rows.T
        )
        after = filtered[len(times) :, both:].reshape(-1, inputs, outputs, len(rows))
        gains = of_impulse[..., None] * left.directions.T[None]
        impulses = left.pattern.real_columns(jnp.sum(after * gains[None], axis=2))
        return dataclasses.replace(
            clean,
            impulse_states=clean.impulse_states + impulses.swapaxes(1, 2),
            outputs=clean.outputs + (x @ self.C.T).real,
            filter_states=clean.filter_states + left.pattern.real_columns(varpi),
        )


def _as_measured(
    snapshots: Snapshots, clean: Snapshots, noise: Noise, key: PRNGKeyArray
) -> Snapshots:
    """The snapshots with the noise of measuring them."""

    def impulse(states: Array, clean: Array, number: Array) -> Array:
        return measured(states, clean, noise, "filter", Run(key, number))

    # The impulses are the first runs, and the two-sided experiment is the last.
    inputs = clean.feedthrough.shape[1]
    states = snapshots.impulse_states, clean.impulse_states, jnp.arange(inputs)
    return dataclasses.replace(
        snapshots,
        impulse_states=jax.vmap(impulse, (2, 2, 0), 2)(*states),
        **all_measured(snapshots, clean, noise, Run(key, inputs)),
    )


def _real_product(first: Array, second: Array) -> Array:
    return first.real @ second.real - first.imag @ second.imag


def modal_recorder(
    plant: StateSpace,
    schedule: Schedule,
    noise: Noise | None = None,
    key: PRNGKeyArray | None = None,
) -> ModalRecorder | None:
    """The closed form for a plant without E, or None if its modes cannot be trusted."""
    if plant.order == 0:
        return None
    modal = kept(
        plant, ModalRecorder, lambda: diagonalize(*equilibrate(*host_matrices(plant)))
    )
    poles, B, C, _ = modal
    if is_traced(schedule.time):
        least = _LEAST_DECAY_IF_TRACED * np.abs(poles).max()
    else:
        least = _LEAST_DECAY / schedule.time
    if np.real(poles).max() >= -least or modal.condition > _MAX_EIGENVECTOR_CONDITION:
        return None
    clock = clock_of(schedule, noise)
    xp = namespace(clock)
    decays = (xp.exp(times[:, None] * poles[None]) for times in clock[:2])
    powers = _powers(poles, B, C, clock) if is_injected(noise) else None
    arrays = jax.tree.map(to_device, (poles, B, C, plant.D, *decays, clock, powers))
    return ModalRecorder(*arrays, noise=noise, key=key)


def _powers(poles: np.ndarray, B: np.ndarray, C: np.ndarray, clock: Clock) -> _Powers:
    exponents, pulses = poles * clock.hold, B.T[:, None] * C[None]
    after_impulse, two_sided = (
        mean_products(exponents, exponents, times[-1] / clock.hold)
        for times in clock[:2]
    )
    return _Powers(((pulses @ after_impulse) * pulses).sum(axis=2).real, two_sided)
