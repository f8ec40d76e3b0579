"""Two ways to record the same two experiments: by diffrax, and in closed form.

The closed form is modal superposition. It is far quicker, but has no noise.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from ..._core.arrays import Scalar, to_device
from ..._core.generators import Side
from ..._core.modal import diagonalize
from ..._core.points import Points, sides
from ..._core.schur import equilibrate
from ..._core.statespace import StateSpace, host_matrices
from ..._plants.plant import Drivable
from ..._plants.simulator import Solver
from ...estimators import _harmonics
from ...estimators._harmonics import filter_response, phasors
from ...estimators._snapshots import Snapshots

if TYPE_CHECKING:
    from ...interconnections import Noise, Swapped, TwoSided

# A `Noise`, or one signal-to-noise ratio in dB.
NoiseLike: TypeAlias = "Noise | Scalar | None"
# Snapshots of the swapped experiment. The last gives ΥB, and the others show its drift.
_IMPULSE_SAMPLES = 9
# The sums over modes lose about this factor in precision, which leaves ten digits.
# Other plants are integrated, which is slower.
_MAX_EIGENVECTOR_CONDITION = 1e6


class Schedule(NamedTuple):
    """When the snapshots are taken; see `Experiment`."""

    impulse_time: float
    time: float
    dt: float
    window: int

    def impulse_times(self) -> np.ndarray:
        return self.impulse_time * np.linspace(0.75, 1.0, _IMPULSE_SAMPLES)

    def times(self) -> np.ndarray:
        return np.maximum(self.time - self.dt * np.arange(self.window)[::-1], 0.0)


class SolverRecorder(eqx.Module):
    """Integrates the interconnections. It serves every plant, and adds the noise."""

    plant: Drivable
    noise: NoiseLike
    key: PRNGKeyArray | None
    schedule: Schedule = eqx.field(static=True)
    solver: Solver = eqx.field(static=True)

    def __call__(self, points: Points) -> Snapshots:
        from ...interconnections import Swapped, TwoSided

        plant, schedule = self.plant, self.schedule
        direct, swapped = points.generators(plant.inputs, plant.outputs)

        def impulse(index: Array) -> Array:
            system = Swapped(plant, swapped, jnp.eye(plant.inputs)[index])
            return self._run(system, points, schedule.impulse_times(), index)[-1]

        states = jax.vmap(impulse)(jnp.arange(plant.inputs))
        system = TwoSided(plant, direct, swapped)
        omega, _, y, varpi = self._run(system, points, schedule.times(), plant.inputs)
        first = jnp.asarray(schedule.impulse_times()), jnp.moveaxis(states, 0, -1)
        second = jnp.asarray(schedule.times()), omega, y, varpi
        return Snapshots(points, *first, *second, system.port.feedthrough())

    def _run(
        self,
        system: "Swapped | TwoSided",
        points: Points,
        times: np.ndarray,
        number: int | Array,
    ) -> Sequence[Array]:
        from ...interconnections import Noise, simulate
        from ...interconnections._rotation import with_rotations

        noise, key = self.noise, self.key
        if noise is not None:
            noise = noise if isinstance(noise, Noise) else Noise(v=noise, z=noise)
            noise = dataclasses.replace(noise, hold=noise.hold or self.schedule.dt / 10)
            key = jax.random.fold_in(cast(Array, key), number)
        system = with_rotations(
            system, *sides(points, self.plant.inputs, self.plant.outputs)
        )
        signals = simulate(system, times, solver=self.solver, noise=noise, key=key)
        return cast(Sequence[Array], signals)


class ModalRecorder(eqx.Module):
    """The noise-free signals of a linear plant, as sums over its modes.

    The modes are found once for all sets of points, and how far each has decayed at
    each snapshot is shared too. A set then costs a few small products.
    """

    poles: Complex[Array, " modes"]
    B: Complex[Array, "modes inputs"]
    C: Complex[Array, "outputs modes"]
    D: Float[Array, "outputs inputs"]
    impulse_decay: Complex[Array, "impulse_samples modes"]
    decay: Complex[Array, "window modes"]
    schedule: Schedule = eqx.field(static=True)

    def __call__(self, points: Points) -> Snapshots:
        right, left = sides(points, *self.D.shape[::-1])
        impulse_times = jnp.asarray(self.schedule.impulse_times())
        times = jnp.asarray(self.schedule.times())
        # Υ, with one complex row for each swapped point.
        rows = (left.directions @ self.C) * self._resolvent(left.values)
        impulses = self._impulse_states(left, rows, impulse_times)
        signals = self._two_sided_signals(right, left, rows, times)
        return Snapshots(points, impulse_times, impulses, times, *signals, self.D)

    def _resolvent(self, values: Array) -> Complex[Array, "entries modes"]:
        return _harmonics.reciprocal(values[:, None] - self.poles[None])

    def _impulse_states(self, left: Side, rows: Array, times: Array) -> Array:
        """ϖ(t) = e^(Qt) ΥB − Υ e^(At) B."""
        steady = phasors(left.values, times)[:, None] * (rows @ self.B).T[None]
        fading = (self.impulse_decay[:, None] * self.B.T[None]) @ rows.T
        return left.pattern.real_columns(steady - fading).swapaxes(1, 2)

    def _two_sided_signals(
        self, right: Side, left: Side, rows: Array, times: Array
    ) -> tuple[Array, Array, Array]:
        """ω, y and ϖ, from x(t) = Π ω(t) − e^(At) Π ω(0)."""
        pattern = right.pattern
        directions = pattern.with_conjugates(right.directions.T)
        resolvent = self._resolvent(pattern.with_conjugates(right.values))
        columns = (self.B @ directions) * resolvent.T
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

        # The default estimator reads the last ϖ only. Apart, the rest is not computed.
        parts = [slice(-1)] * (len(times) > 1) + [slice(-1, None)]
        return states, outputs, jnp.concatenate([filtered(part) for part in parts])


Recorder = ModalRecorder | SolverRecorder


def _real_product(first: Array, second: Array) -> Array:
    return first.real @ second.real - first.imag @ second.imag


def modal_recorder(plant: StateSpace, schedule: Schedule) -> ModalRecorder | None:
    """The closed form for a plant without E, or None if its modes cannot be trusted."""
    if plant.order == 0:
        return None
    poles, B, C, _ = modal = diagonalize(*equilibrate(*host_matrices(plant)))
    # A pole on the axis may be one of the points, where the closed form is 0 / 0.
    stable = np.real(poles).max() * schedule.time < -1e-6
    if not stable or modal.condition > _MAX_EIGENVECTOR_CONDITION:
        return None
    times = schedule.impulse_times(), schedule.times()
    arrays = poles, B, C, plant.D, *(np.exp(np.outer(t, poles)) for t in times)
    return ModalRecorder(*map(to_device, arrays), schedule=schedule)
