"""`reduce` for frequency samples, which are fitted as they are, with no reference."""

import dataclasses
import functools

import numpy as np

from ..._core.arrays import to_device
from ..._core.axis import warped
from ..._core.errors import InputError, ReductionError
from ..._core.statespace import StateSpace
from ..._core.status import Status
from ..._fitting.regression import Solution
from ..._methods.samples import (
    SampleFitter,
    SamplesSource,
    advanced,
    best_delay,
    delay_for_any_order,
    held_out_order,
    on_causality,
)
from ..._objectives import passivity
from ..._objectives.aims import LossAim, NormAim
from ..._objectives.binding import by_channel, sampled_measure
from ..._objectives.goal import H2, Peak
from ..._objectives.match import Match
from ..._objectives.peaks import host_error, peak_gain
from ..._objectives.request import Request, is_peak, is_weighted
from ..result import Progress, Result
from .job import FITTED, Job
from .orders import smallest_order
from .passive import ceilings_of, made_passive

# Data further than this from symmetric are not reciprocal.
_RECIPROCAL = 0.2


class _Search:
    """The models of one request, and what there is to say of them."""

    def __init__(self, source: SamplesSource, job: Job) -> None:
        self.source, self.job, plant = source, job, source.plant
        self.request = job.objective if isinstance(job.objective, Request) else H2()
        self.notes, self.delay, self.conditions = plant.notes, 0.0, []
        measure = sampled_measure(self.request, source)
        inside = np.isin(source.fitter.frequencies, measure.frequencies)
        weights = measure.weights(measure.frequencies)
        fitter = source.fitter.part(inside)
        self.fitter = dataclasses.replace(fitter, weights=weights, peak=measure.peak)
        self._axis, self._hint = plant.frequencies[inside], None
        if job.reciprocal:
            self._symmetrize()
        if job.passive:
            kind = job.kind or plant.kind
            self.conditions, notes = passivity.of_samples(
                kind, plant.frequencies, plant.values
            )
            self.notes += notes
            further = functools.partial(ceilings_of, self.conditions)
            self.fitter = dataclasses.replace(self.fitter, further=further)
        elif plant.kind is not None:
            condition = passivity.stated(plant.kind, plant.values)
            self.notes += passivity.on_samples(
                condition, plant.frequencies, plant.values
            )
        if job.delay:
            self._remove_delay()
        self.match = self._match() if len(job.match) else None
        if self.match is not None:
            exact = self.match.frequencies, self.match.values
            self.fitter = dataclasses.replace(self.fitter, exact=exact)

    def _symmetrize(self) -> None:
        values = self.fitter.values
        if values.shape[1] != values.shape[2]:
            raise InputError(
                "reciprocal needs as many outputs as inputs. Choose whole ports."
            )
        even = (values + values.swapaxes(1, 2)) / 2
        if (
            odd := np.linalg.norm(values - even) / np.linalg.norm(values)
        ) > _RECIPROCAL:
            raise InputError(
                f"The data are {odd:.0%} from symmetric, so are not reciprocal. Leave "
                "reciprocal out."
            )
        self.fitter = dataclasses.replace(self.fitter, values=even, symmetric=True)
        self.notes += (f"The model is reciprocal; the data are {odd:.1g} from it.",)

    def _remove_delay(self) -> None:
        if any(not condition.bounded for condition in self.conditions):
            raise InputError(
                "An impedance or admittance with a delay is never passive. Leave out "
                "delay or passive, or give scattering parameters."
            )
        fitter, order = self.fitter, self.job.order
        fitter.require(order or 1)
        if order is None:
            _, self.delay, self._hint = delay_for_any_order(fitter, self._axis)
        else:
            _, self.delay, self._hint = best_delay(fitter, self._axis, order)
        self.fitter = advanced(fitter, self._axis, self.delay)
        self.notes += (
            f"The plant is the model followed by a delay of {self.delay:.6g} s, and "
            "the errors are those of both together.",
        )

    def _match(self) -> Match:
        """Samples where there are any, and elsewhere the values of the reference."""
        plant, wanted = self.source.plant, self.job.match
        if not np.isfinite(wanted).all():
            raise InputError(
                "Samples do not fix the plant at infinity. Leave it out of match."
            )
        axis = np.array([warped(frequency, plant.dt) for frequency in wanted])
        nearest = np.abs(wanted[:, None] - plant.frequencies).argmin(axis=1)
        values = plant.values[nearest] * np.exp(1j * wanted * self.delay)[:, None, None]
        if (between := ~np.isclose(plant.frequencies[nearest], wanted, 1e-9, 0)).any():
            fitter = advanced(self.source.fitter, plant.frequencies, self.delay)
            reference = fitter.model(fitter.finished(held_out_order(fitter)[2].pair))
            values[between] = np.asarray(reference.frequency_response(wanted[between]))
            beyond = (
                wanted[0] < plant.frequencies[0] or wanted[-1] > plant.frequencies[-1]
            )
            self.notes += (
                "Where match has no sample, the value is that of a high-order fit"
                + (", extrapolated." if beyond else "."),
            )
        real = (axis == 0) | np.isinf(axis)
        values = np.where(real[:, None, None], np.real(values), values)
        values = (values + values.swapaxes(1, 2)) / 2 if self.job.reciprocal else values
        points = 1j * wanted if plant.dt is None else np.exp(1j * wanted * plant.dt)
        return Match(axis, np.where(real, np.real(points), points), values, ())

    def error(self, model: StateSpace, request: Request | None = None) -> float:
        """Against the data as given, with the delay."""
        measure = sampled_measure(request or self.request, self.source, self.delay)
        return host_error(measure, model)

    def model(self, order: int, hint: Solution | None = None) -> StateSpace:
        """The best model of this order."""
        fitter: SampleFitter = self.fitter
        if self.match is not None:  # D takes the place of as many states as a port has
            self.match.require_order(order + min(fitter.like.D.shape), 0)
        hints = [x.pair for x in (hint, self._hint) if x and x.pair.order == order]
        fitted = fitter.best(order, hints)
        if self.conditions:
            return made_passive(self.conditions, fitter.circle, *fitted)
        return fitter.model(fitted)


def _sized(
    search: _Search, progress: Progress | None
) -> tuple[StateSpace, dict[int, float]]:
    """The model of the order that the job asks for or implies, and the curve."""
    job, fitter, done = search.job, search.fitter, 0

    @functools.cache
    def at(order: int) -> StateSpace:
        nonlocal done
        model, done = search.model(order), done + 1
        if progress is not None:
            progress(done, done + (job.tol is not None))
        return model

    if job.order is not None:
        return at(job.order), {}
    if job.tol is None:
        order, curve, rough = held_out_order(fitter)
        if curve:
            search.notes += (
                f"The order was chosen on every fourth sample, held out, where the "
                f"error is {curve[order]:.3g}. The model is fitted to all.",
            )
        return search.model(order, rough), curve
    fitter.require(1)
    lowest = (
        1
        if search.match is None
        else max(search.match.states - min(fitter.like.D.shape), 1)
    )
    most = max(min(fitter.most_states // 2, 2400 // sum(fitter.like.D.shape)), lowest)
    guess, rough, errors = lowest, None, []
    while guess < most:
        rough, error = fitter.rough(guess, rough)
        errors.append(error)
        if error < job.tol:
            break
        if len(errors) > 6 and min(errors[-4:]) > 0.9 * errors[-5] and error < 0.2:
            most = guess  # more states only fit the noise
            break
        guess = min(max(guess + 1, round(1.3 * guess)), most)
    orders = range(lowest, most + 1)
    order, curve = smallest_order(
        lambda r: search.error(at(r)), job.tol, guess, orders, 0
    )
    return at(order), curve


def reduce_samples(
    source: SamplesSource, job: Job, progress: Progress | None
) -> Result:
    """The result for a `FrequencyResponse`."""
    search, plant = _Search(source, job), source.plant
    (model, curve), request = _sized(search, progress), search.request
    if not model.is_stable():
        raise ReductionError(
            f"The best model of order {model.order} has a pole on the axis, as an "
            "integrator or a lossless resonance gives. Try another order."
        )
    name, error = NormAim(request, source).name, search.error(model)
    if job.objective is not None and not isinstance(job.objective, Request):
        model, name, error = _for_loss(search, model)
    plain, notes = search.error(model, H2()), search.notes
    notes += on_causality(source.fitter, plain)
    notes += _on_gain(search, model, plain)
    notes += _on_passivity(search, model) + (FITTED,)
    peak = search.error(model, Peak())
    overall = peak if is_peak(request) else plain
    channels = by_channel(sampled_measure(request, source, search.delay), source, model)
    kind = job.kind or plant.kind
    return Result(
        *(model, None, error, Status.OK, True, to_device(np.array([error])), peak),
        curve=dict(sorted((curve | {model.order: error}).items())),
        notes=notes,
        channel_errors=None if channels is None else to_device(channels[1]),
        objective=name,
        overall_error=overall if is_weighted(request) or name == "loss" else None,
        delay=search.delay,
        kind=kind if plant.inputs == plant.outputs else None,
        impedance=plant.impedance,
    )


def _for_loss(search: _Search, model: StateSpace) -> tuple[StateSpace, str, float]:
    from ..._core.algebra import schur_form
    from .last_descent import descend_on_loss

    job = search.job
    if job.tol is not None or job.delay or job.reciprocal:
        raise InputError(
            "On frequency samples a loss goes with an order and match alone. Leave out "
            "tol, delay and reciprocal."
        )
    aim, match = LossAim(job.objective, search.source), search.match  # pyright: ignore[reportArgumentType]
    match = match and match._replace(values=match.values - np.asarray(model.D))
    distance = (
        max(search.error(model), 1e-10) * schur_form(model, continuous=True).norm()
    )
    model = descend_on_loss(
        aim.traced(model.order), model, distance, match, lambda _: None
    )
    return model, aim.name, aim.error(model)


def _on_gain(search: _Search, model: StateSpace, error: float) -> tuple[str, ...]:
    fitter = search.source.fitter
    if (gain := peak_gain(model) / fitter.largest) > 3:
        return (
            f"The model's peak gain is {gain:.3g} times the data's. Try another order.",
        )
    sizes = np.linalg.norm(fitter.values, 2, axis=(1, 2))
    rises = sizes.argmax() in (0, len(sizes) - 1) and gain > 2.8 and error > 1e-3
    if not rises or search.fitter.rough(model.order)[1] > error / 3:
        return ()
    return (
        "The data still rise at an end of their band, as with an integrator or an "
        "inductance. The model's gain is held to three times theirs, which costs "
        "accuracy: fit the data times or over s, or the inverse.",
    )


def _on_passivity(search: _Search, model: StateSpace) -> tuple[str, ...]:
    plant = search.source.plant
    if search.conditions:
        return (passivity.PROVED,)
    if plant.kind is None:
        return ()
    condition = passivity.stated(plant.kind, plant.values)
    if (excess := condition.summits(model, True)[1].max()) <= 0:
        return ()
    return (
        f"The model is not passive: {condition.describe(excess)}. A circuit with it "
        "may grow without bound; passive=True or --passive prevents that.",
    )
