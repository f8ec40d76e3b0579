"""Play inputs to a `Simulator` or a `BlackBox`, over the whole of their range."""

import abc
from collections.abc import Callable
from typing import cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.errors import ReductionError
from .._numerics.compilation import program
from .._plants.black_box import BlackBox
from .._plants.simulator import Simulator
from .._references.amplitude import white_noise
from .._references.black_box import FailedRun, Runner
from .._references.step_response import prepared

Inputs = Float[np.ndarray, "runs samples inputs"]
Outputs = Float[np.ndarray, "runs samples outputs"]

# After so many steps in one sample an implicit solver is the quicker, and after so many
# any solver has met a singularity.
_MOST_EXPLICIT_STEPS, _MOST_STEPS = 512, 4096
# The tolerance of rough runs, and of the implicit solver, which at 1e-9 takes minutes
# on a hundred states.
_ROUGH_RTOL = 1e-5
_STIFF = (
    f"The plant is stiff, so it was integrated by diffrax.Kvaerno5() at rtol="
    f"{_ROUGH_RTOL:g}. Give the Simulator that solver to have its own rtol used."
)
# The samples of a black box at u0: to tell its noise, and before each run.
_AT_REST, _LEAD = 256, 16
# The most samples in one run of a black box whose length is still being sought.
_LONGEST_RUN = 2**18
_HELD = (
    "The box joins its input samples by lines, and the model holds them. Its dynamics "
    "make up for that half sample, so they are right at the box's dt alone."
)

_AMPLITUDE = (
    "The plant's amplitude is for linear models. Here input_range took its place."
)

DIVERGES = (
    "The plant diverges within input_range, or cannot be simulated there: {}. Narrow "
    "the range, make the plant stable by feedback, or mend its code for those inputs."
)


class AbstractDriver(abc.ABC):
    """A plant that takes inputs of our choosing.

    Attributes:
        u0: The input at the operating point, where each run starts.
        y0: The output there, if it is known exactly.
        noise: The standard deviation of the noise on each output.
        scatter: That of the part of it which differs from run to run.
        is_batched: Whether many runs cost no more than one that is as long as all.
        notes: What was assumed.
    """

    u0: np.ndarray
    y0: np.ndarray | None = None
    noise: np.ndarray | float = 0.0
    scatter: np.ndarray | float = 0.0
    is_batched: bool
    notes: tuple[str, ...]

    @abc.abstractmethod
    def __call__(self, u: Inputs, steps: np.ndarray, rough: bool = False) -> Outputs:
        """The outputs of runs in which each sample is held for that run's step.

        `rough` runs only test how the plant settles, and no model is fitted to them.
        """

    def nearest_step(self, step: float) -> float:
        """The possible step that is nearest to this one."""
        return step

    def can_run(self, duration: float) -> bool:
        """Whether so long a run is within reason."""
        return True

    def allow_for(self, settling_time: float) -> None:  # noqa: B027
        """Let the plant settle for this long before each run, if it needs to."""


class SimulatorDriver(AbstractDriver):
    """Runs a simulator from rest, with all runs as one batch."""

    is_batched = True

    def __init__(self, plant: Simulator) -> None:
        at_rest, self.notes = prepared(plant)
        if not plant._adjustable:
            self.notes += (_AMPLITUDE,)
        at_rest = cast(Simulator, at_rest)
        self._plant, self.u0 = at_rest, np.asarray(plant.u0)
        # At an infinite slope, as of an empty tank, an implicit solver stands still.
        slope = jax.jvp(
            lambda x: at_rest.dynamics(0.0, x, at_rest.u0),
            (at_rest.x0,),
            (jnp.ones_like(at_rest.x0),),
        )[1]
        self._is_smooth = bool(np.isfinite(slope).all())
        self.y0 = np.asarray(at_rest.output(0.0, at_rest.x0, at_rest.u0))

    def __call__(self, u: Inputs, steps: np.ndarray, rough: bool = False) -> Outputs:
        plant = self._plant
        rtol = max(plant.rtol, _ROUGH_RTOL * rough)
        attempts = [(plant.solver or diffrax.Tsit5(), rtol, _MOST_STEPS)]
        if plant.solver is None and self._is_smooth:
            attempts = [
                (diffrax.Tsit5(), rtol, _MOST_EXPLICIT_STEPS),
                (diffrax.Kvaerno5(), max(plant.rtol, _ROUGH_RTOL), _MOST_STEPS),
            ]
        y = np.zeros(0)
        for solver, rtol, most_steps in attempts:
            y = np.asarray(_integrated(plant, solver, rtol, most_steps, u, steps))
            if np.isfinite(y).all():
                if rtol > plant.rtol and not rough and _STIFF not in self.notes:
                    self.notes += (_STIFF,)
                return y
        sample, run = np.argwhere(~np.isfinite(y).all(axis=2).T)[0]
        level = ", ".join(f"{x:.4g}" for x in u[run, max(sample - 1, 0)])
        raise ReductionError(
            DIVERGES.format(
                f"at t = {sample * steps[run]:.4g} s of a run, with u = {level}, "
                f"its state escaped, or its equations gave NaN, or the solver gave up"
            )
        )


@program
def _integrated(
    plant: Simulator,
    solver: diffrax.AbstractSolver,
    rtol: float,
    most_steps: int,
    u: Inputs,
    steps: np.ndarray,
) -> Array:
    """The outputs of every run. They are NaN from where the solver gave up on any."""

    def sample(
        x: Array, reach: Array, trial: Array, held: Array, step: Array, k: Array
    ) -> tuple[Array, Array]:
        # Time counts samples, so that the solver meets no tiny or huge numbers.
        def field(t: PyTree, x: PyTree, args: None) -> Array:
            rate = step * plant.dynamics(step * (k + t), plant.x0 + x, held)
            # diffrax shortens a trial step that gives NaN, but not one that overflows.
            return jnp.where(jnp.abs(rate) < 1e150, rate, jnp.nan)

        size = jnp.where(reach > 0, reach, jnp.abs(field(0.0, x, None)).max())
        atol = (
            max(plant.rtol, rtol / 100) * size
            + 1e-15 * jnp.abs(plant.x0).max()
            + 1e-300
        )
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver,
            t0=0.0,
            t1=jnp.where(jnp.isnan(reach), 0.0, 1.0),
            dt0=trial,
            y0=x,
            stepsize_controller=diffrax.PIDController(rtol, atol),
            max_steps=most_steps,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        solved = solution.result == diffrax.RESULTS.successful
        mean_step = 1 / jnp.maximum(solution.stats["num_accepted_steps"], 1)
        return jnp.where(
            solved, cast(Array, solution.ys)[0], jnp.nan
        ), mean_step.astype(float)

    def every_run(carry: tuple, entry: tuple) -> tuple[tuple, Array]:
        (x, reach, trial), (held, k) = carry, entry
        y = jax.vmap(plant.output)(steps * k, plant.x0 + x, held) + 0 * x[:, :1]
        each = jax.vmap(sample, (0, None, 0, 0, 0, None))
        x, mean_step = each(x, reach, trial, held, jnp.asarray(steps), k)
        trial = jnp.minimum(1.5 * mean_step, 1.0)
        reach = jnp.where(jnp.isnan(x).any(), jnp.nan, jnp.maximum(reach, abs(x).max()))
        return (x, reach, trial), y

    start = jnp.zeros((len(u), len(plant.x0))), jnp.zeros(()), jnp.full(len(u), 0.1)
    entries = jnp.swapaxes(u, 0, 1), jnp.arange(float(u.shape[1]))
    return jnp.swapaxes(jax.lax.scan(every_run, start, entries)[1], 0, 1)


class BoxDriver(AbstractDriver):
    """Runs a black box, at steps that are whole multiples of its own."""

    is_batched = False

    def __init__(self, box: BlackBox, on_run: Callable[[], None] | None = None) -> None:
        self._box, self._run, self.u0 = box, Runner(box, on_run), box.u0
        still = np.zeros((_AT_REST, box.inputs))
        first = self._run(still, "at u0")
        self._starts_at_rest, self._lead = not np.ptp(first, axis=0).any(), _LEAD
        if not self._starts_at_rest:
            self.scatter = np.std(self._run(still, "at u0") - first, axis=0) / 2**0.5
            self.noise = np.maximum(self.scatter, white_noise(first[_AT_REST // 2 :]))

    @property
    def notes(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        box, notes = self._box, self._box.notes
        if box.hold == "linear" and not box.discrete:
            notes += (_HELD,)
        return notes if box.amplitude is None else (*notes, _AMPLITUDE)

    def __call__(self, u: Inputs, steps: np.ndarray, rough: bool = False) -> Outputs:
        outputs, purpose = [], "a test of settling" if rough else "over the range"
        for run, step in zip(u, steps, strict=True):
            stride = round(step / self._box.dt)
            moves = np.repeat(run - self.u0, stride, axis=0)
            try:
                y = self._run(np.pad(moves, ((self._lead, 0), (0, 0))), purpose)
            except FailedRun as error:
                raised = error.__cause__
                cause = f"raised {raised!r}" if raised else "returned NaN or infinity"
                cause = f"run {self._box.runs} of the black box {cause}"
                raise ReductionError(DIVERGES.format(cause)) from error
            outputs.append(y[self._lead :: stride])
        return np.array(outputs)

    def nearest_step(self, step: float) -> float:
        stride = 1 if self._box.discrete else max(round(step / self._box.dt), 1)
        return stride * self._box.dt

    def can_run(self, duration: float) -> bool:
        return duration <= _LONGEST_RUN * self._box.dt

    def allow_for(self, settling_time: float) -> None:
        if not self._starts_at_rest:
            self._lead = _LEAD + round(2 * settling_time / self._box.dt)
