"""The hold, the dead time and the feedthrough of a black box, which samples confound.

The same samples may come from a held input or an interpolated one, and a first sample
that is not zero from feedthrough or from a dead time that ended a little before it.
Each such reading is a model in continuous time. A step at the very first sample may
rule some out: it has no ramp before it, so a box that interpolates answers it otherwise
than a later step. Of the rest, the one with the fewest parameters is taken. If others
have as few, their distance from it counts as error.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from ..._core.axis import hankel_form
from ..._core.discretization import Hold
from ..._core.errors import ReductionError
from ..._core.statespace import StateSpace, host_matrices, replace
from ..._plants.black_box import BlackBox
from ..amplitude import NOISE_PEAK
from .identification import (
    FAITHFUL,
    SampledFit,
    h2_norm,
    in_continuous_time,
    response_noise,
    sampled_fit,
)
from .replay import pulse_response
from .step_tests import Responses

# An error is significant from this many times its estimate.
_SIGNIFICANT = 3.0
# The share of the norm to which a fit without noise is trusted.
_ACCURACY = 1e-7
# Feedthrough with a smaller share of the norm may be the error of a solver or of the
# fit. A reading that needs no more has half a parameter, so that an exact one wins.
_NO_FEEDTHROUGH = 1e-3
# The end of a dead time is sought in this many steps for each sample, and this many
# samples back at most: noise hides the start of a response that leaves zero slowly.
_BACK_STEPS, _FURTHEST_BACK = 8, 32
# The step at the start must show this close to all of an interpolation's effect, or to
# none of it.
_CLEAR = 0.3
# A reading that is not faithful to the samples is dropped if it is this many times as
# far from them as another; and none is of use that is off by the second figure.
_WORSE, _USELESS = 1.5, 0.5
# Two readings are compared at this many frequencies, spaced evenly and in ratio.
_FREQUENCIES = 200


class Reading(NamedTuple):
    """A model of a black box, and what was assumed for it."""

    model: StateSpace
    misfit: float  # its relative H2 error
    hold: Hold
    delay: float  # the dead time that was taken out, in seconds
    notes: tuple[str, ...] = ()
    parameters: float = 0.0  # those of its feedthrough, or of a fractional dead time
    late: np.ndarray | None = None  # a part of D that the box shows one sample late
    is_guess: bool = False  # whether only an absence of evidence speaks for its hold


class Readings:
    """The models of step responses. `cut` says that the user chose their length."""

    def __init__(self, box: BlackBox, responses: Responses, cut: bool) -> None:
        self._box, self._tests, self._start = box, responses.tests, responses.start
        self._noise = response_noise(self._tests).deviation
        steps = np.stack([test.response for test in self._tests], axis=-1)
        self._floor = NOISE_PEAK * self._noise + 1e-12 * np.abs(steps).max(axis=(0, 1))
        # The samples after a step at which no output has moved yet.
        self._silent = int(np.argmax((np.abs(steps) > self._floor).any(axis=(1, 2))))
        fit = functools.cache(functools.partial(sampled_fit, box, self._tests, cut=cut))
        self.fit: Callable[[int], SampledFit] = fit  # from this sample on
        self._continuous = functools.cache(
            lambda hold, skipped: in_continuous_time(fit(skipped), hold)
        )

    def best(self, delayed: bool) -> Reading:
        """The plainest reading, with the dead time apart if it is `delayed`."""
        box, silent = self._box, self._silent
        if box.discrete:  # which needs none of the response taken for feedthrough
            skipped = max(silent - 1, 0) if delayed else 0
            system, misfit, _ = self.fit(skipped)
            return Reading(system, misfit, "zero", skipped * box.dt)
        if box.hold is not None:
            alike = _plainest(self._readings(box.hold, silent * delayed))
        else:
            # One sample is silent for any held input without feedthrough.
            is_late = delayed or (silent > 1 and self._take_states(0, silent))
            alike = self._of_either_hold(silent * is_late)
        if not delayed:
            alike = [
                self._as_fitted(each.hold, skipped=0)._replace(is_guess=each.is_guess)
                for each in {each.hold: each for each in alike}.values()
            ]
        if not alike[0].misfit < _USELESS:
            raise ReductionError(
                "No model in continuous time was found for the step responses: the "
                f"best is {min(alike[0].misfit, 1):.0%} off. For a long dead time give "
                "delay=True, for an echo make the box with discrete=True, and under "
                "noise give it a larger amplitude."
            )
        return _with_rivals(alike, box)

    def _take_states(self, first: int, last: int) -> bool:
        """Whether a fit needs more states for the samples from `first` up to `last`, as
        it does for a dead time or a jump, and not for a slow start."""
        fits = self.fit(first), self.fit(last)
        least = _SIGNIFICANT * max(_ACCURACY, *(fit.misfit for fit in fits))
        whole, rest = (hankel_form(fit.system)[0].hankel for fit in fits)
        least *= whole.max(initial=0)  # weaker states may fit the noise
        return bool(np.sum(whole > least) > np.sum(rest > least))

    def _of_either_hold(self, skipped: int) -> list[Reading]:
        """The plainest readings that the step at the start leaves."""
        held = self._readings("zero", skipped)
        # If the samples are not resolved, the silence may be a dead time after all.
        linear = self._readings("linear", self._silent if held[0].notes else skipped)
        shown = self._shown_hold(linear[-1])
        alike = _plainest(linear if shown == "linear" else held + linear)
        own = [each for each in alike if each.hold == alike[0].hold]
        # A box that pads its input to delay it answers all steps alike, with any hold.
        if shown != "zero" or any(each.delay > self._box.dt / 2 for each in alike):
            return alike
        # Such padding might still hide in a slow start.
        hidden = self._silent > 1 and linear[0].parameters < 1
        return [each._replace(is_guess=hidden) for each in own]

    def _readings(self, hold: Hold, skipped: int) -> list[Reading]:
        """Those under one hold of the responses from the sample `skipped` on."""
        found = self._as_fitted(hold, skipped)
        if not skipped:
            return [found]
        earlier = self._from_its_start(hold, skipped)
        # Continuing a model back magnifies its error, so a fit gets its say too.
        is_plain = not all(each.parameters for each in (*earlier, found))
        if not (is_plain or self._take_states(skipped - 1, skipped)):
            sooner = self._as_fitted(hold, skipped - 1)
            if not sooner.parameters and sooner.misfit <= _SIGNIFICANT * found.misfit:
                return [sooner]
        if hold == "linear" and found.notes and not earlier:
            # A dead time that ends between two samples has smeared the first.
            return self._from_its_start(hold, skipped + 1) or [found]
        return [*earlier, found]

    def _negligible(self, skipped: int) -> tuple[float, float]:
        """The sizes below which a sample of a step response is zero, or nearly so."""
        system, misfit, _ = self.fit(skipped)
        norm = h2_norm(system)
        error = _SIGNIFICANT * max(misfit, _ACCURACY) * norm
        zero = math.hypot(error, NOISE_PEAK * np.linalg.norm(self._noise))
        return zero, max(zero, _NO_FEEDTHROUGH * norm)

    def _as_fitted(self, hold: Hold, skipped: int) -> Reading:
        """The reading in which the dead time ends with the first sample of the fit."""
        model, misfit, _, late, notes = self._continuous(hold, skipped)
        D, (zero, slight) = np.asarray(model.D), self._negligible(skipped)
        parameters = 0.5 * float(np.linalg.norm(D) > zero)
        if hold == "linear":  # undoing it leaves the error of the fit where D was zero
            D = D * (np.abs(D) > slight)
        if D.any():  # it is read off one sample, so no noise is averaged out of it
            norm = h2_norm(self.fit(skipped).system) or math.inf
            misfit = math.hypot(misfit, np.linalg.norm(self._noise) / norm)
            parameters = D.size
        delay = skipped * self._box.dt
        return Reading(
            replace(model, D=D), misfit, hold, delay, notes, parameters, late
        )

    def _from_its_start(self, hold: Hold, skipped: int) -> list[Reading]:
        """The reading without feedthrough, if there is one.

        The model's step response is continued back in time to where it vanishes, which
        is the end of the dead time. The samples on the way must be the silent ones.
        """
        fitted, dt = self._continuous(hold, skipped).system, self._box.dt
        (A, B, C), D = host_matrices(fitted), np.asarray(fitted.D)
        steady, (zero, slight) = np.linalg.solve(A, B), self._negligible(skipped)

        def size(state: np.ndarray) -> float:
            step = D + C @ (state - steady)
            return float(np.nan_to_num(np.linalg.norm(step), nan=np.inf))

        def left(back: float) -> float:
            return size(scipy.linalg.expm(-A * dt * back) @ steady)

        most = min(skipped, _FURTHEST_BACK)
        grid = np.arange(_BACK_STEPS * most + 1) / _BACK_STEPS
        leap = scipy.linalg.expm(-A * dt / _BACK_STEPS)
        states = itertools.accumulate(grid[1:], lambda x, _: leap @ x, initial=steady)
        sizes = np.array([size(state) for state in states])
        around = np.pad(sizes, 1, constant_values=np.inf)
        dips = grid[(sizes < around[:-2]) & (sizes <= around[2:])]
        between = (_least(left, dip, 1 / _BACK_STEPS, most) for dip in dips)
        # No dead time is plainest, and then whole samples of it.
        at_samples = sizes[::_BACK_STEPS]
        whole = [k for k in range(1, most + 1) if at_samples[k] <= zero]
        whole.sort(key=lambda k: (k < skipped, at_samples[k]))
        for back in itertools.chain(whole, between):
            if left(back) > zero:
                continue
            model = replace(fitted, B=scipy.linalg.expm(-A * dt * back) @ B, D=0 * D)
            delay = float(skipped - back) * dt
            pulses = pulse_response(model, dt, hold, delay, self._silent)
            if np.all(np.abs(np.cumsum(pulses, axis=0)) <= self._floor + zero):
                fraction = (0.5 if left(round(back)) < slight else 1.0) * (back % 1 > 0)
                found = self._as_fitted(hold, skipped)
                return [found._replace(model=model, delay=delay, parameters=fraction)]
        return []

    def _shown_hold(self, linear: Reading) -> Hold | None:
        """The hold that the step at the start points to, given the linear reading."""
        if self._start is None:
            return None
        index, difference = self._start
        held, interpolated = (
            pulse_response(
                linear.model, self._box.dt, hold, linear.delay, len(difference)
            )
            for hold in ("zero", "linear")
        )
        effect = np.cumsum(held - interpolated, axis=0)[..., index]
        if not (size := np.linalg.norm(effect)):
            return None
        share = np.sum(difference * effect) / size**2
        deviation, level = self._tests[index].noise
        unexplained = np.abs(difference - share * effect) - NOISE_PEAK * deviation
        doubt = np.linalg.norm(np.maximum(unexplained, 0)) + _SIGNIFICANT * level.max()
        if doubt > size / 2 or min(abs(share), abs(share - 1)) > _CLEAR:
            return None
        return "linear" if share > 0.5 else "zero"


def _plainest(found: list[Reading]) -> list[Reading]:
    """Of the readings that fit, those with the fewest parameters; any with D last."""
    least = min(each.misfit for each in found)
    found = [each for each in found if not each.misfit > _WORSE * least + FAITHFUL]
    fewest = min(each.parameters for each in found)
    alike = (each for each in found if each.parameters == fewest)
    return sorted(alike, key=lambda each: bool(np.any(each.model.D)))


def _with_rivals(alike: list[Reading], box: BlackBox) -> Reading:
    """The first reading, with notes on what it assumes, and the others' distance."""
    best, apart, notes = alike[0], 0.0, []
    if any(each.hold != best.hold for each in alike):
        apart = max(_distance(best, each, box.dt) for each in alike[1:])
    shape = "constant" if best.hold == "zero" else "linear"
    taken = f"The black box is taken to keep its input {shape} between samples."
    if apart > best.misfit:
        notes.append(
            f"{taken} The other hold fits them as well, with a model that is "
            f'{apart:.2g} away, and the error includes that. Give hold="zero" or '
            '"linear".'
        )
    elif box.hold is None and (best.is_guess or np.any(best.model.D)):
        notes.append(f"{taken} The model depends on that: if it does not, give hold=.")
    elif box.hold is None and best.hold == "linear":
        notes.append(taken)
    # Under its own hold each of these two gives the same outputs for any input.
    if best.parameters >= 1 and sum(each.hold == best.hold for each in alike) > 1:
        notes.append(
            "The dead time is taken to end between two samples. Feedthrough after "
            f"{math.ceil(best.delay / box.dt) * box.dt:g} s fits them as well, and "
            "only a shorter dt tells the two apart."
        )
    return best._replace(
        misfit=math.hypot(best.misfit, apart), notes=(*notes, *best.notes)
    )


def _least(
    size: Callable[[float], float], near: float, width: float, most: float
) -> float:
    """Where a size is least, within `width` of `near` and between 0 and `most`."""
    found = scipy.optimize.minimize_scalar(
        # The search resolves a share of its variable, so that is kept small.
        lambda offset: size(near + offset) ** 2,
        bounds=(max(-width, -near), min(width, most - near)),
        options={"xatol": 1e-10},
    )
    return near + float(found.x)  # pyright: ignore[reportAttributeAccessIssue]


def _distance(best: Reading, other: Reading, dt: float) -> float:
    """The relative H2 distance up to the Nyquist frequency, with D and the delays."""
    top, poles = math.pi / dt, np.abs(np.asarray(best.model.poles()))
    spaced = np.geomspace(poles.min(initial=top) / 10, top, _FREQUENCIES)
    frequencies = np.union1d(np.linspace(0, top, _FREQUENCIES), spaced)
    frequencies = np.union1d(frequencies, poles[poles < top])
    own, others = (
        np.asarray(x.model.frequency_response(frequencies)) for x in (best, other)
    )
    lag = np.exp(1j * frequencies * (best.delay - other.delay))[:, None, None]
    curves = own - others * lag, own - np.asarray(best.model.D)
    miss, size = np.trapezoid(np.sum(np.abs(curves) ** 2, axis=(2, 3)), frequencies)
    return math.sqrt(miss / size) if size else 0.0
