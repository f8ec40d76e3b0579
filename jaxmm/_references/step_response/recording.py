"""Run the experiment on any plant, and check what it shows.

A plant with values is recorded on the host. If its parameters are traced, the samples
are taken again in JAX, at the same times or at those that the user gave.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core import limits
from ..._core.arrays import AnyArray, Scalar, namespace
from ..._core.errors import InputError, ReductionError, warn
from ..._core.statespace import StateSpace, host_matrices
from ..._plants.plant import Drivable
from ..._plants.simulator import Simulator
from ..amplitude import LINEAR_WITHIN, SolverGaveUp, StepOutputs
from . import sampling
from .host import cached, on_host, with_values
from .replay import SimulatorReplay, replay
from .responses import CHUNK, AbstractResponse, ContinuousResponse, DiscreteResponse
from .step_tests import AbstractStepTest, LinearStepTest, linear_samples, pulse_chunks

# The most of a record's H2 norm that may lie in its last quarter. What a shorter tail
# leaves out is added to the reported error instead.
_DECAYED_WITHIN = 0.1
# The error of interpolation, in the H2 norm, past which a given dt gets a warning.
_RESOLVED_WITHIN = 0.02
# A record that is to get noise is refined up to this many chunks. More samples average
# more noise, and slow down each transform.
_NOISY_CHUNKS = 512


class Recording(NamedTuple):
    """A step response, and the replay of a simulator whose parameters have values."""

    response: AbstractResponse
    replay: SimulatorReplay | None = None


# The test as it was played, its sampling intervals and its outputs.
_Played = tuple[AbstractStepTest, tuple[float, ...], StepOutputs]


def record(
    plant: Drivable, duration: float | None, dt: float | None, dense: bool
) -> Recording:
    """The plant's response, of NumPy arrays unless its parameters are traced.

    If `dense`, and no `dt` is given, more samples are taken, to average out their
    noise.
    """
    known, traced = with_values(plant)
    if known is not None:
        found = cached(
            known if traced else plant,
            ("record", duration, dt, dense),
            lambda: on_host(lambda: _host_record(known, duration, dt, dense)),
        )
        if dt is not None and isinstance(found.response, ContinuousResponse):
            _check_step(found.response.samples, dt)
        if not traced:
            return found
        return Recording(_traced_response(plant, found.response.steps, unchecked=False))
    if duration is None or dt is None:
        raise InputError(
            "The plant's parameters are traced by jit or vmap, so the experiment "
            "cannot choose its samples from the response. Give both, as "
            "Experiment(impulse_time=..., dt=...)."
        )
    steps = _even_steps(plant, duration, dt)
    return Recording(_traced_response(plant, steps, unchecked=True))


def _traced_response(
    plant: Drivable, steps: tuple[float, ...], unchecked: bool
) -> AbstractResponse:
    """The response of a plant with traced parameters, at the given steps.

    If it is `unchecked`, since the host has not seen it, it is NaN where the host would
    have refused it.
    """
    if isinstance(plant, StateSpace):
        samples = linear_samples(plant, steps)
        samples = _checked(samples, mismatch=0.0, steps=steps) if unchecked else samples
        if plant.dt is not None:
            return DiscreteResponse(samples, plant.D, (1.0,) * len(steps))
        return ContinuousResponse(samples, plant.D, steps)

    from .simulation import traced_record

    chunks = traced_record(plant, steps)
    samples, differences = (_increments(values, steps) for values in chunks)
    if unchecked:
        mismatch = _mismatch(chunks, samples, differences)
        samples = _checked(samples, mismatch, steps)
    return ContinuousResponse(samples, chunks.response[0, 0], steps)


def _checked(samples: AnyArray, mismatch: Scalar, steps: tuple[float, ...]) -> Array:
    """The samples, or NaN if the response has not decayed or is not linear."""
    decayed = _leftover(samples, steps) <= _DECAYED_WITHIN
    linear = mismatch <= LINEAR_WITHIN
    return jnp.where(decayed & linear, 1.0, jnp.nan) * samples


def _even_steps(plant: Drivable, duration: float, dt: float) -> tuple[float, ...]:
    count = sampling.chunks_in(duration, dt)
    most = CHUNK * sampling.chunk_limit(plant.inputs * plant.outputs)
    remedy = "Give a longer dt or a shorter impulse_time, or leave both out."
    limits.check_limit(CHUNK * count, most, "samples", remedy)
    return (dt,) * count


def _increments(values: AnyArray, steps: tuple[float, ...]) -> AnyArray:
    """The samples of an `AbstractResponse`, from those of the step response."""
    return namespace(values).diff(values, axis=1) / np.sqrt(steps)[:, None, None, None]


def unrecorded(response: AbstractResponse) -> float:
    """The share of the H2 norm that comes after a record, if it decays evenly."""
    samples, steps = response.samples, response.steps
    half, quarter = (_leftover(samples, steps, since) for since in (0.5, 0.75))
    return float(quarter**2 / half) if half else 0.0


def _leftover(samples: AnyArray, steps: Sequence[float], since: float = 0.75) -> Scalar:
    """The part of the H2 norm that lies after the share `since` of the record."""
    ends = np.cumsum(np.repeat(steps, CHUNK)).reshape(-1, CHUNK)
    energies = (samples**2).sum(axis=(2, 3))
    late = (energies * (ends > since * ends.max())).sum()
    return (late / (energies.sum() + 1e-300)) ** 0.5


def _mismatch(chunks: StepOutputs, samples: AnyArray, differences: AnyArray) -> Scalar:
    """How far the two runs differ, at their peak or in the H2 norm."""
    peak = abs(chunks.mismatch).max() / (abs(chunks.response).max() + 1e-300)
    energy = (differences**2).sum() / ((samples**2).sum() + 1e-300)
    return namespace(chunks).maximum(peak, energy**0.5)


def _host_record(
    plant: Drivable, duration: float | None, dt: float | None, dense: bool
) -> Recording:
    if isinstance(plant, StateSpace) and plant.dt is not None:
        pulses = pulse_chunks(*host_matrices(plant))
        if duration is None:
            samples = sampling.until_decayed(pulses)
        else:
            steps = _even_steps(plant, duration, plant.dt)
            samples = np.stack(list(itertools.islice(pulses, len(steps))))
            check_decay(samples, steps)
        steps = (1.0,) * len(samples)
        return Recording(DiscreteResponse(samples, np.asarray(plant.D), steps))

    test, steps, chunks = _sample(plant, duration, dt, dense)
    samples, differences = (_increments(values, steps) for values in chunks)
    mismatch = _mismatch(chunks, samples, differences)
    if duration is not None:
        check_decay(samples, steps)
    sampling.VERDICTS.check_linearity(float(mismatch))
    if isinstance(plant, StateSpace):
        # A known D is left out of the runs, or a faint response would be rounded away.
        return Recording(ContinuousResponse(samples, np.asarray(plant.D), steps))
    moves = bool(chunks.response.any())
    sampling.VERDICTS.check_movement(moves, step=f"{plant.amplitude:g}")
    replayed = replay(test, steps)
    if not np.isfinite(replayed.outputs).all():
        sampling.VERDICTS.check_linearity(np.inf)
    return Recording(
        ContinuousResponse(samples, chunks.response[0, 0], steps), replayed
    )


def _sample(
    plant: Drivable, duration: float | None, dt: float | None, dense: bool
) -> _Played:
    """Play the first test that gets through."""
    if isinstance(plant, StateSpace):
        return _play(LinearStepTest(*host_matrices(plant)), plant, duration, dt, dense)
    from .simulation import step_tests

    failures = []
    for test in step_tests(plant):
        try:
            return _play(test, plant, duration, dt, dense)
        except SolverGaveUp as error:
            failures.append(error)
    raise failures[-1]


def _play(
    test: AbstractStepTest,
    plant: Drivable,
    duration: float | None,
    dt: float | None,
    dense: bool,
) -> _Played:
    """Run one test, with any of the length and the step that was not given chosen."""
    if duration is not None and dt is not None:
        steps = _even_steps(plant, duration, dt)
        test = test.settled(CHUNK * sum(steps))
        return test, steps, test.play(steps)
    if isinstance(plant, Simulator) and plant._adjustable:
        found = sampling.best_survey(test)
    else:
        found = sampling.settled_survey(test)
    if dt is not None:
        steps = _even_steps(plant, found.duration, dt)
        return found.test, steps, found.test.play(steps)
    chosen, chunks = sampling.adaptive_record(found, duration or found.duration)
    if dense and 2 * len(chosen) <= _NOISY_CHUNKS:
        parts = 2 ** int(np.log2(_NOISY_CHUNKS / len(chosen)))
        chosen = (np.repeat(chosen, parts) / parts).tolist()
        chunks = found.test.play(chosen)
    return found.test, tuple(chosen), chunks


def check_decay(samples: AnyArray, steps: tuple[float, ...]) -> None:
    """Refuse a record of a given length that ends too soon."""
    if not _leftover(samples, steps) <= _DECAYED_WITHIN:
        raise ReductionError(
            f"The response does not decay within {CHUNK * sum(steps):.6g} s. Give a "
            "longer impulse_time, or leave it out; if the plant is unstable or has an "
            "integrator, stabilize it first."
        )


def _check_step(samples: AnyArray, dt: float) -> None:
    """Warn if a step that the user gave does not resolve the response."""
    error = np.linalg.norm(sampling.roughness(np.cumsum(samples, axis=1), 1.0))
    if error > _RESOLVED_WITHIN * np.linalg.norm(samples):
        warn(
            f"Samples {dt:g} s apart do not resolve the response, so the moments may "
            "be far off. Give a shorter dt, or leave it out."
        )
