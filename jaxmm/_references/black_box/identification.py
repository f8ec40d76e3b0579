"""A system of moderate order that reproduces the step responses of a black box.

`sampled_fit` fits a system in discrete time, and `in_continuous_time` undoes the
sampling for a given hold.
"""

import cmath
import contextlib
import math
from typing import NamedTuple

import numpy as np

from ..._core.algebra import (
    bilinear_transform,
    from_bilinear,
    parallel,
    schur_form,
)
from ..._core.channels import channel_sizes
from ..._core.discretization import Hold, discretize, to_continuous
from ..._core.errors import ReductionError
from ..._core.h2 import host_error
from ..._core.schur import split_spectrum
from ..._core.statespace import StateSpace, host_matrices, replace, static_gain
from ..._plants.black_box import BlackBox
from ..amplitude import LEVELS, NOISE_PEAK
from ..step_response import (
    CHUNK,
    ContinuousResponse,
    DiscreteResponse,
    FittedResponse,
    check_decay,
    checked_fit,
    unrecorded,
)
from .replay import pulse_response
from .settling import Noise
from .step_tests import StepTest

# With less rounding than this share of the response, the fit need not allow for it.
_EXACT = 1e-7
# A solver's error may scale with the input, and so not show in the mismatch. Each
# hundred states of a fit to it gain a factor of about two, and must gain e² here.
_STATE_COST = 0.02
# If the samples of a continuous-time system are further off than this, a curve through
# the samples is fitted too. Unresolved poles with more of the norm get a note.
FAITHFUL = 0.01
# The samples that each local polynomial of that curve passes through. More would ring
# at the kink that ends a dead time.
_STENCIL = 4
# The noise on the extrapolated response, for each unit of that on the mismatch.
_NOISE_SHARE = (
    np.hypot(*np.square(LEVELS)) / np.hypot(*LEVELS) / (LEVELS[0] - LEVELS[1])
)

# A pole counts as unresolved within this distance of zero, or beyond this angle. Nearer
# the origin or the cut, the logarithm would magnify the error of the fit.
_NEAR_ZERO, _NEAR_NYQUIST = 1e-3, 0.9 * np.pi
# A jump one sample after the step is taken for feedthrough if it has this share of the
# norm. A smaller one may as well be a fast mode, and leaves the plant strictly proper.
_JUMP = 1e-3


class SampledFit(NamedTuple):
    """A system in discrete time, its relative error, and how many samples it fits."""

    system: StateSpace
    misfit: float
    samples: int


class Unsampled(NamedTuple):
    """A system in continuous time, and how well it stands for the sampled one."""

    system: StateSpace
    misfit: float  # of its own samples, in the relative H2 norm
    unresolved: float  # the share of the norm that is in unresolved poles
    late: np.ndarray | None = None  # a jump one sample late that was taken into D
    notes: tuple[str, ...] = ()


def _chunks(samples: np.ndarray) -> np.ndarray:
    """The samples in whole chunks, of which the last is padded with zeros."""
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
    matrices, misfit = checked_fit(
        _as_response(pulses), variance=0.0, state_cost=_STATE_COST
    )
    share = np.linalg.norm(np.diff(mismatch, axis=0)) / (np.linalg.norm(pulses) or 1.0)
    return FittedResponse(
        from_bilinear(*matrices, like), float(np.hypot(misfit, share))
    )


def _fit_noisy(
    steps: np.ndarray, tests: list[StepTest], like: StateSpace
) -> FittedResponse:
    """The fit of what each response has still to go, on which noise is not differenced.

    That remainder is the pulse response of (A, (I − A)⁻¹ B, C). The Markov parameters
    are its differences, in which noise would drown a slow plant.
    """
    deviation, level = response_noise(tests)
    sizes = channel_sizes(np.abs(steps).max(axis=0))
    noise = channel_sizes(np.maximum(level, _EXACT * sizes))
    final = steps[-len(steps) // 4 :].mean(axis=0)
    matrices, misfit = checked_fit(_as_response((final - steps) / noise), variance=1.0)
    A, B, C = host_matrices(from_bilinear(*matrices, like))
    B, C = B * noise[0] / noise[0, 0], noise[:, :1] * C
    D = steps[0] * (np.abs(steps[0]) > NOISE_PEAK * deviation)
    system = replace(like, A=A, B=B - A @ B, C=C, D=D)
    # Each parameter takes up one variance, which the difference scales by |1 − z|².
    taken = 3 * sum(D.shape) * np.sum(np.abs(1 - np.linalg.eigvals(A)) ** 2)
    spread = np.sqrt(taken * np.mean(noise**2)) / (h2_norm(system) or 1.0)
    return FittedResponse(system, float(max(misfit, spread)))


def response_noise(tests: list[StepTest]) -> Noise:
    """The noise on the extrapolated responses, for each output and input."""
    return Noise(*_NOISE_SHARE * np.stack([test.noise for test in tests], axis=-1))


def sampled_fit(
    box: BlackBox, tests: list[StepTest], skipped: int, cut: bool
) -> SampledFit:
    """The fit of the responses without their first `skipped` samples.

    `cut` says that the user chose their length.
    """
    steps = np.stack([test.response[skipped:] for test in tests], axis=-1)
    mismatch = np.stack([test.mismatch[skipped:] for test in tests], axis=-1)
    like = static_gain(steps[0], box.dt, like=box)
    noisy = any(test.is_noisy and _EXACT < test.error < np.inf for test in tests)
    beyond_end = 0.0
    if cut and not noisy:
        pulses = _as_response(np.diff(steps, axis=0))
        check_decay(pulses.samples, (box.dt,) * len(pulses.steps))
        beyond_end = unrecorded(pulses)
    elif cut:  # little noise is left in means over a 64th of the record each
        coarse = np.array([x.mean(axis=0) for x in np.array_split(steps, CHUNK + 1)])
        pulses = _as_response(np.diff(coarse, axis=0))
        check_decay(pulses.samples, (box.dt * len(steps) / CHUNK,))
    if noisy:
        system, misfit = _fit_noisy(steps, tests, like)
    else:
        system, misfit = _fit_exact(steps, mismatch, like)
    nonlinearity = max(test.nonlinearity for test in tests) if noisy else 0.0
    return SampledFit(system, math.hypot(misfit, beyond_end, nonlinearity), len(steps))


def in_continuous_time(fit: SampledFit, hold: Hold) -> Unsampled:
    """The system whose samples under this hold are the fit's, with all its misfit."""
    found = _unsampled(fit.system, hold, fit.misfit)
    if not found.misfit <= FAITHFUL:
        curve = _through_samples(fit, hold, otherwise=found)
        found = found if found.misfit < curve.misfit else curve
    # What unresolved poles do between samples is unknown, so a small share of them
    # counts as error. For a large one, as of a dead time, the note says that errors are
    # those of the samples.
    guessed = found.unresolved if found.unresolved <= FAITHFUL else 0.0
    misfit = math.hypot(fit.misfit, found.misfit, guessed)
    notes = _on_unresolved(found, float(fit.system.dt or 1))
    return found._replace(misfit=misfit, notes=tuple(notes))


def _through_samples(fit: SampledFit, hold: Hold, otherwise: Unsampled) -> Unsampled:
    """The model of a smooth curve through the step response, for a dead time."""
    system, dt = fit.system, float(fit.system.dt or 1)
    # The fit's response has no noise, which the curve would follow at great cost.
    steps = np.cumsum(pulse_response(system, dt, hold, 0.0, fit.samples), axis=0)
    if hold == "linear":  # each sample is a mean over the interval that follows it
        steps = np.concatenate([0 * steps[:1], (steps[1:] + steps[:-1]) / 2])
    pulses = _chunks(np.diff(steps, axis=0)) / np.sqrt(dt)
    with contextlib.suppress(ReductionError):
        curve = ContinuousResponse(pulses, steps[0], (dt,) * len(pulses), _STENCIL)
        (A, B, C), misfit = checked_fit(curve, variance=0.0, most_misfit=1.0)
        found = replace(system, A=A, B=B, C=C, D=steps[0], dt=None)
        error = host_error(system, _sampled(found, dt, hold))
        return Unsampled(found, max(error, misfit), otherwise.unresolved)
    return otherwise


def _on_unresolved(found: Unsampled, dt: float) -> list[str]:
    if found.late is not None:
        return [
            "The outputs jump one sample after the inputs do, which is taken as "
            "feedthrough. If it is a fast mode that matters, give a shorter dt."
        ]
    if found.unresolved > FAITHFUL:
        return [
            f"The response has a dead time, or modes that samples {dt:g} s apart do "
            "not resolve, so errors are those of the samples. Give a shorter dt, ask "
            "for a discrete model (discrete=True), or for the dead time (delay=True)."
        ]
    return []


def _is_resolved(real: float, imaginary: float) -> bool:
    pole = complex(real, imaginary)
    return abs(pole) > _NEAR_ZERO and abs(cmath.phase(pole)) < _NEAR_NYQUIST


def h2_norm(system: StateSpace) -> float:
    """The H2 norm of the strictly proper part."""
    return schur_form(system, continuous=True).norm() if system.order else 0.0


def _part(like: StateSpace, *matrices: np.ndarray, dt: float | None) -> StateSpace:
    return replace(like, **dict(zip("ABCD", matrices, strict=True)), dt=dt)


def _sampled(system: StateSpace, dt: float, hold: Hold) -> StateSpace:
    """What a black box would show of a system in continuous time."""
    matrices = *host_matrices(system), np.asarray(system.D)
    return _part(system, *discretize(matrices, dt, hold), dt=dt)


def _unsampled(system: StateSpace, hold: Hold, misfit: float) -> Unsampled:
    """The continuous-time system whose samples are those of `system`.

    The matrix logarithm inverts sampling exactly, for poles away from zero and the
    negative real axis. The others come from modes that are over within a sample, from
    dead time or from noise, and samples do not say what they do in between. They take
    the bilinear transform, which keeps their steady gain and their H2 norm.

    `misfit` is the relative error to which `system` itself is known.
    """
    dt, D, norm = float(system.dt or 1), np.asarray(system.D), h2_norm(system)
    resolved, (A, B, C) = split_spectrum(host_matrices(system), _is_resolved)
    rest, jump = _part(system, A, B, C, 0 * D, dt=dt), C @ B
    share = h2_norm(rest) / (norm or 1.0)
    size, first = np.linalg.norm(jump), resolved[2] @ resolved[1] + jump
    ends_at_once = h2_norm(replace(rest, B=A @ B)) < 0.01 * size
    # A dead time of one sample has such a pole too, but there it cancels a jump.
    jumps = np.linalg.norm(first) > 0.1 * size
    # An interpolated input would show a fast mode at once.
    jumps = jumps and hold == "zero"
    if late := share > max(_JUMP, 10 * misfit) and ends_at_once and jumps:
        rest = static_gain(0 * D, dt, like=system)
        system, share = _part(system, *resolved, D + jump, dt=dt), 0.0
        D = D + jump
    matrices = to_continuous((*resolved, D), dt, hold) if len(resolved[0]) else None
    found = _part(system, *(matrices or (*resolved, D)), dt=None)
    if rest.order:
        found = parallel(found, _by_bilinear(rest, hold))
    error = host_error(system, _sampled(found, dt, hold)) if found.order else 0.0
    return Unsampled(found, error, share, jump if late else None)


def _by_bilinear(system: StateSpace, hold: Hold) -> StateSpace:
    """The system G in continuous time, by the bilinear transform.

    With p = s dt/2, W(z) = (1 − p) G(p). That factor is the lag of a held input.
    """
    (A, B, C), rate = bilinear_transform(system), 2 / float(system.dt or 1)
    B, D = B / np.sqrt(2), np.asarray(system.D)
    if hold == "linear":
        B, D = B - A @ B, D - C @ B
    return _part(system, rate * A, rate * B, C, D, dt=None)
