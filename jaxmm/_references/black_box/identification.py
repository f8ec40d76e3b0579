"""A system of moderate order that reproduces the step responses of a black box."""

import contextlib
from typing import NamedTuple

import numpy as np

from ..._core.algebra import from_bilinear
from ..._core.channels import channel_sizes
from ..._core.checks import channel_names
from ..._core.discretization import Hold
from ..._core.errors import ReductionError
from ..._core.h2 import host_error
from ..._core.statespace import StateSpace, host_matrices, replace
from ..._plants.black_box import BlackBox
from ..amplitude import LEVELS, NOISE_PEAK, white_noise
from ..step_response import (
    CHUNK,
    ContinuousResponse,
    DiscreteResponse,
    FittedResponse,
    check_decay,
    checked_fit,
    unrecorded,
)
from .continuous import Unsampled, h2_norm, sampled, unsampled
from .dead_time import from_its_start, silent_samples
from .step_tests import Responses

# With less rounding than this share of the response, the fit need not allow for it.
_EXACT = 1e-7
# A solver's error may scale with the input, and so not show in the mismatch. Each
# hundred states of a fit to it gain a factor of about two, and must gain e² here.
_STATE_COST = 0.02
# Feedthrough with a smaller share of the norm is taken for an artefact of the hold.
_NO_FEEDTHROUGH = 1e-3
# A continuous-time system whose samples are further off is not taken without a rival,
# and unresolved poles with more of the norm get a note.
_FAITHFUL = 0.01
# The samples that each local polynomial of that rival passes through. More would ring
# at the kink that ends a dead time.
_STENCIL = 4
# The noise on the extrapolated response, for each unit of that on the mismatch.
_NOISE_SHARE = (
    np.hypot(*np.square(LEVELS)) / np.hypot(*LEVELS) / (LEVELS[0] - LEVELS[1])
)


class BoxModel(NamedTuple):
    """The reference, the system of the samples themselves, and what was assumed."""

    fitted: FittedResponse
    sampled: StateSpace
    hold: Hold
    notes: tuple[str, ...]
    delay: float


def _chunks(samples: np.ndarray) -> np.ndarray:
    more = (0, -len(samples) % CHUNK), (0, 0), (0, 0)
    return np.pad(samples, more).reshape(-1, CHUNK, *samples.shape[1:])


def _as_response(markov: np.ndarray) -> DiscreteResponse:
    chunks = _chunks(markov)
    return DiscreteResponse(chunks, 0 * markov[0], (1.0,) * len(chunks))


def _fit_exact(
    steps: np.ndarray, mismatch: np.ndarray, like: StateSpace
) -> FittedResponse:
    """The fit of the Markov parameters, where the mismatch is smooth or tiny."""
    pulses = np.diff(steps, axis=0)
    matrices, misfit = checked_fit(_as_response(pulses), 0.0, _STATE_COST)
    share = np.linalg.norm(np.diff(mismatch, axis=0)) / (np.linalg.norm(pulses) or 1.0)
    return FittedResponse(
        from_bilinear(*matrices, like), float(np.hypot(misfit, share))
    )


def _fit_noisy(
    steps: np.ndarray, mismatch: np.ndarray, like: StateSpace
) -> FittedResponse:
    """The fit of what each response has still to go, on which noise is white.

    That remainder is the pulse response of (A, (I − A)⁻¹ B, C). The Markov parameters
    are its differences, in which noise would drown a slow plant.
    """
    # Rounding stops when the response does, so the noisiest stretch gives its level.
    parts = np.array_split(mismatch, 8)
    levels = [np.minimum(np.std(x, axis=0), 3 * white_noise(x)) for x in parts]
    sizes = channel_sizes(np.abs(steps).max(axis=0))
    noise = channel_sizes(np.maximum(_NOISE_SHARE * np.max(levels, 0), _EXACT * sizes))
    remainder = steps[-len(steps) // 4 :].mean(axis=0) - steps
    matrices, misfit = checked_fit(_as_response(remainder / noise), 1.0)
    A, B, C = host_matrices(from_bilinear(*matrices, like))
    B, C = (B - A @ B) * noise[0] / noise[0, 0], noise[:, :1] * C
    D = steps[0] * (np.abs(steps[0]) > NOISE_PEAK * noise)
    system = replace(like, A=A, B=B, C=C, D=D)
    # Each parameter takes up one variance, which the difference scales by |1 − z|².
    taken = 3 * sum(D.shape) * np.sum(np.abs(1 - np.linalg.eigvals(A)) ** 2)
    spread = np.sqrt(taken * np.mean(noise**2)) / (h2_norm(system) or 1.0)
    return FittedResponse(system, float(max(misfit, spread)))


def box_model(box: BlackBox, responses: Responses, cut: bool, delay: bool) -> BoxModel:
    """`cut` says that the user chose the length of the responses, and `delay` that a
    dead time is to be taken out."""
    tests, skipped = responses.tests, silent_samples(responses) if delay else 0
    # A linear hold smears the start over one more sample. A discrete model needs none
    # of the response taken for feedthrough.
    if skipped:
        skipped += -1 if box.discrete else responses.hold != "zero"
    steps = np.stack([test.response[skipped:] for test in tests], axis=-1)
    mismatch = np.stack([test.mismatch[skipped:] for test in tests], axis=-1)
    empty = np.zeros((0, 0)), np.zeros((0, box.inputs)), np.zeros((steps.shape[1], 0))
    like = StateSpace(*empty, steps[0], box.dt, **channel_names(box))
    noisy = any(test.rough and _EXACT < test.error < np.inf for test in tests)
    unseen = 0.0
    if cut and not noisy:
        pulses = _as_response(np.diff(steps, axis=0))
        check_decay(pulses.samples, (box.dt,) * len(pulses.steps))
        unseen = unrecorded(pulses)
    elif cut:  # means over a 64th of the record each, in which little noise is left
        coarse = np.array([x.mean(axis=0) for x in np.array_split(steps, CHUNK + 1)])
        pulses = _as_response(np.diff(coarse, axis=0))
        check_decay(pulses.samples, (box.dt * len(steps) / CHUNK,))
    system, misfit = (_fit_noisy if noisy else _fit_exact)(steps, mismatch, like)
    bent = max(test.nonlinearity for test in tests) if noisy else 0.0
    misfit = float(np.linalg.norm([misfit, unseen, bent]))
    if box.discrete:
        return BoxModel(
            FittedResponse(system, misfit), system, "zero", (), skipped * box.dt
        )

    hold, notes = responses.hold or _likely_hold(system, misfit), []
    if box.hold is None and (responses.hold is None or hold == "linear"):
        shape = "constant" if hold == "zero" else "linear"
        notes.append(
            f"The black box is taken to keep its input {shape} between samples."
        )
    found = unsampled(system, hold, misfit)
    if found.misfit > _FAITHFUL:
        found = min(
            found, _through_samples(system, steps, hold, found), key=lambda x: x[1]
        )
    notes += _on_unresolved(found, box.dt)
    # What a little of the response does between samples is anyone's guess. If it is
    # much, as with a dead time, the note says that errors are those of the samples.
    guessed = found.unresolved if found.unresolved <= _FAITHFUL else 0.0
    misfit = float(np.linalg.norm([misfit, found.misfit, guessed]))
    # Undoing a linear hold leaves the error of the fit where D was zero.
    kept = np.abs(found.system.D) > max(3 * misfit, _NO_FEEDTHROUGH) * h2_norm(system)
    kept |= (hold == "zero" or skipped > 0) & (np.asarray(system.D) != 0)
    plant = replace(found.system, D=np.asarray(found.system.D) * kept)
    plant, sooner = from_its_start(plant, box.dt, skipped) if skipped else (plant, 0.0)
    seconds = skipped * box.dt - sooner
    return BoxModel(FittedResponse(plant, misfit), system, hold, tuple(notes), seconds)


def _likely_hold(system: StateSpace, misfit: float) -> Hold:
    """A linear one, if that explains away what would be feedthrough."""
    held = np.linalg.norm(system.D)
    linear = np.linalg.norm(unsampled(system, "linear", misfit).system.D)
    return "linear" if linear < 0.1 * held else "zero"


def _through_samples(
    system: StateSpace, steps: np.ndarray, hold: Hold, otherwise: Unsampled
) -> Unsampled:
    """The model of a smooth curve through the step response, for a dead time."""
    dt = float(system.dt or 1)
    if hold == "linear":  # each sample is a mean over the interval that follows it
        steps = np.concatenate([0 * steps[:1], (steps[1:] + steps[:-1]) / 2])
    pulses = _chunks(np.diff(steps, axis=0)) / np.sqrt(dt)
    with contextlib.suppress(ReductionError):
        curve = ContinuousResponse(pulses, steps[0], (dt,) * len(pulses), _STENCIL)
        (A, B, C), misfit = checked_fit(curve, 0.0)
        found = replace(system, A=A, B=B, C=C, D=steps[0], dt=None)
        error = host_error(system, sampled(found, dt, hold))
        return Unsampled(found, max(error, misfit), otherwise.unresolved, False)
    return otherwise


def _on_unresolved(found: Unsampled, dt: float) -> list[str]:
    if found.late_feedthrough:
        return [
            "The outputs jump one sample after the inputs do, which is taken as "
            "feedthrough. If it is a fast mode that matters, give a shorter dt."
        ]
    if found.unresolved > _FAITHFUL:
        return [
            f"The response has a dead time, or modes that samples {dt:g} s apart do "
            "not resolve, so errors are those of the samples. Give a shorter dt, ask "
            "for a discrete model (discrete=True), or for the dead time (delay=True)."
        ]
    return []
