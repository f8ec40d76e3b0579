"""Two ways to record the same two experiments: by diffrax, and in closed form.

The closed form is far quicker to compile and to run. It needs the modes of a plant
whose matrices have values. Both meet the same noise for the same key.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..._core.arrays import is_traced
from ..._core.errors import InputError
from ..._core.noise import Noise, Run, is_injected
from ..._core.points import Points, sides
from ..._plants.plant import Drivable
from ..._plants.simulator import Solver
from ...estimators._snapshots import Snapshots
from .modal import ModalRecorder
from .timing import Clock, Schedule, clock_of

if TYPE_CHECKING:
    from ...interconnections import Swapped, TwoSided
    from ...interconnections._grid import Plan


class SolverRecorder(eqx.Module):
    """Integrates the interconnections. It serves every plant."""

    plant: Drivable
    clock: Clock
    noise: Noise | None
    key: PRNGKeyArray | None
    plans: "tuple[Plan, Plan]"  # for the impulses, and for the two-sided experiment
    solver: Solver = eqx.field(static=True)

    @property
    def channels(self) -> tuple[int, int]:
        """The numbers of inputs and outputs."""
        return self.plant.inputs, self.plant.outputs

    def __call__(self, points: Points) -> Snapshots:
        from ...interconnections import Swapped, TwoSided

        plant, clock = self.plant, self.clock
        direct, swapped = points.generators(plant.inputs, plant.outputs)

        def impulse(index: Array) -> Array:
            direction = jnp.eye(plant.inputs)[index]
            system = Swapped(plant, swapped, direction, small_signal=True)
            return self._run(system, points, self.plans[0], index)[-1]

        states = jax.vmap(impulse)(jnp.arange(plant.inputs))
        system = TwoSided(plant, direct, swapped, small_signal=True)
        omega, _, y, varpi = self._run(system, points, self.plans[1], plant.inputs)
        first = clock.impulse_times, jnp.moveaxis(states, 0, -1)
        second = clock.times, omega, y, varpi
        return Snapshots(points, *first, *second, system.port.feedthrough())

    def _run(
        self,
        system: "Swapped | TwoSided",
        points: Points,
        plan: "Plan",
        number: int | Array,
    ) -> Sequence[Array]:
        from ...interconnections._rotation import with_rotations
        from ...interconnections._simulate import integrate

        run = None if self.key is None else Run(self.key, number)
        system = with_rotations(system, *sides(points, *self.channels))
        signals = integrate(system, plan, self.solver, None, None, self.noise, run)
        return cast(Sequence[Array], signals)


Recorder = ModalRecorder | SolverRecorder


def solver_recorder(
    plant: Drivable,
    schedule: Schedule,
    noise: Noise | None,
    key: PRNGKeyArray | None,
    solver: Solver,
) -> SolverRecorder:
    """The recorder that integrates, with a stop at each jump of the noise."""
    from ...interconnections._grid import plan_of

    clock = clock_of(schedule, noise)
    if is_traced(clock) and is_injected(noise):
        raise InputError(
            "The lengths of the experiment are traced, so diffrax cannot be given a "
            "stop for each value of the noise v and z. Give the lengths as numbers; or "
            "leave out solver, and give a stable StateSpace that is not traced and has "
            "no repeated poles, such as a model from jaxmm.reduce."
        )
    hold = clock.hold if is_injected(noise) else None
    plans = plan_of(clock.impulse_times, hold), plan_of(clock.times, hold)
    return SolverRecorder(plant, clock, noise, key, plans, solver)
