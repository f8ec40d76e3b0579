"""A record, its reference, and its best models. `reduce` takes these steps:

1. `preparation` deals with the flaws of the log, with the help of `delay` and `drift`.
   `excitation` refuses a record that cannot determine a model of the order asked for.
2. `holdout` sets part of it aside, fits the rest, and simulates the part. That gives
   the error to report and, if none is given, the order.
3. `fitter` fits the whole record, by `_fitting` on its spectrum: once at the order
   asked for, and once with every significant state. The second fit is the reference,
   whose moments are taken as the record's.
4. `rest` gives the operating point, and `notes` what the user should be told.
5. `replay` runs the model as the user gets it, and no lower error is reported.

The criterion is the output error, that of a free simulation, not of a prediction. It
needs no model of the noise, and is consistent if the noise is independent of the input.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator

import jax
import numpy as np

from ..._core.arrays import is_traced
from ..._core.cache import kept
from ..._core.discretization import Hold, check_below_nyquist
from ..._core.errors import InputError
from ..._core.h2 import host_error
from ..._core.metadata import Metadata
from ..._core.points import Points
from ..._core.splitting import Parts
from ..._core.statespace import StateSpace
from ..._fitting.orders import NEGLIGIBLE_ERROR, TIE, lowest_tying_order
from ..._plants.notes import notes_of
from ..._plants.record import Record
from ..reference import (
    Check,
    Data,
    DelaySearch,
    ExcitedBand,
    RecordFit,
    Reference,
    Uncertainty,
)
from ..validation import Validation, summary
from .excitation import shortfall
from .fitter import Fitter
from .holdout import Holdout
from .notes import model_notes, record_notes
from .preparation import Prepared, prepared
from .replay import difference, replay, step_uncertainty
from .rest import operating_point
from .signals import excited_angle
from .simulation import simulate

# The highest order that is tried if none is given. A step of a fit costs its square.
_HIGHEST_CHOSEN = 64
# The least share by which another model may be worse than the best, and still tie.
_LEAST_OVERFIT = 0.005
# A run from the operating point gets a note if its error is this many times that from
# the best initial state, and this much more.
_NOTABLE, _HARMLESS = 2.0, 0.01

_NOT_AT_REST = (
    "The error is that of a run from the operating point. From the best initial state "
    "it is only {:.2g}, but that state may stand in for the response. Let the plant "
    "settle before the record starts, or give the input's earlier level (u0=, --u0)."
)
_UNCERTAIN = (
    "The noise wanders, and slow states of the model may follow it or a drift. That "
    "leaves the step response uncertain by {:.0%}, which the error includes. Try a "
    "lower order, or record for longer with slower changes of the input."
)
_COUNTED = " The two step responses differ by {:.0%}, which the error includes."


class FittedRecord(Data):
    """A record with its fits, each made when first needed. It implements `RecordFits`.

    `hold`, `discrete` and `repair` are those of `Fit`.
    """

    def __init__(
        self,
        record: Record,
        hold: Hold,
        discrete: bool,
        repair: bool,
        delay: DelaySearch | None,
    ) -> None:
        self._record, self._delay, self._repair = record, delay, repair
        self._prepare = functools.partial(prepared, record, hold, discrete, repair)

    def reference(self) -> Reference:
        """The model with every state that the record gives evidence of."""
        self._require(order=1)
        fitter = self._fitter
        fitted, highest = fitter.reference, excited_angle(fitter.search.fine)

        @functools.cache
        def replica() -> StateSpace:
            return self._holdout.trial(fitted.model.order, quick=True)[0].model

        return Reference(
            lambda: Parts(fitted.model),
            data=self,
            uncertainty=Uncertainty(replica=replica),
            band=ExcitedBand(fitter.step, highest / fitter.step),
            metadata=Metadata(delay=self._delay and self._prepared.delay.seconds),
            assumptions=(*self._notes, *fitted.notes),
            record=self,
        )

    def system_for(self, points: Points) -> StateSpace:
        """The reference's system, or a larger one if ΥΠ would be singular with that."""
        fitter = self._fitter
        self._require(points.order)
        if not (fitter.discrete or is_traced(points)) and fitter.record.is_even:
            values = np.append(points.direct, points.swapped)
            check_below_nyquist(np.abs(np.imag(values)).max(), fitter.step)
        with jax.ensure_compile_time_eval():
            if points.order > fitter.reference.model.order:
                return fitter.model(points.order, quick=True).model
            return fitter.reference.model

    def best(self, order: int) -> RecordFit:
        self._require(order)
        trained, validation = self._holdout.trial(order)
        fitted = self._fitter.model(order, [trained.pair])
        notes = (
            *self._notes,
            *fitted.notes,
            f"The error is that of a simulation on {validation.held_out}, by a model "
            "fitted to the rest, unless a replay shows more. The model returned is "
            "fitted to the whole record.",
            *model_notes(self._fitter, fitted.model, validation.error),
        )
        error = self._checked(fitted.model, validation.error).error
        return RecordFit(fitted.model, self._as_logged(validation), error, notes)

    def check(self, reference: Reference, model: StateSpace, error: float) -> Check:
        return self._checked(model, error)

    def _checked(self, model: StateSpace, error: float) -> Check:
        """An error that is no less than the replay shows, and that counts any rival
        reading and the uncertainty of slow modes where they matter more."""
        prepared, fitter, notes = self._prepared, self._fitter, ()
        delay, point = prepared.delay.seconds, self.operating_point(model)
        free, from_rest = replay(model, prepared.record, fitter.hold, delay, point)
        shown = max(free, from_rest or 0.0)
        if shown > _NOTABLE * free + _HARMLESS:
            notes += (_NOT_AT_REST.format(free),)
        for doubt, note in self._doubts(model):
            if doubt > shown + NEGLIGIBLE_ERROR:
                notes += (note,)
                shown = math.hypot(shown, doubt)
        return Check(max(error, shown), notes=notes)

    def _doubts(self, model: StateSpace) -> Iterator[tuple[float, str]]:
        """How far the step response may be off with no sign in the fit, and why."""
        for rival in self._prepared.rivals:
            other = rival.fitter.model(model.order, quick=True).model
            # A reading that takes a feedthrough to fit as well is not as plain.
            if np.any(model.D) or not np.any(other.D):
                apart = difference(model, other, self._fitter)
                yield apart, rival.note + _COUNTED.format(apart)
        uncertainty = step_uncertainty(model, self._fitter)
        yield uncertainty, _UNCERTAIN.format(uncertainty)

    def validation(self, model: StateSpace) -> tuple[Validation, str]:
        fair = self._holdout.trial(model.order)[1]
        own = self._holdout.validation(model)
        note = (
            f"The error is that of a simulation on {own.held_out}. The moments have "
            "seen those samples, so where a model that is fitted to the rest does "
            "worse on them, its error is given."
        )
        return self._as_logged(max(own, fair, key=lambda each: each.error)), note

    def is_as_good(self, other: StateSpace, best: StateSpace) -> bool:
        error = self._simulation_error(best)
        # They are compared directly too, as a free initial state can hide a wrong gain.
        if host_error(best, other) > error + NEGLIGIBLE_ERROR:
            return False
        # The best model has fitted some noise, so another may be that much worse.
        overfit = np.clip(
            self._fitter.model(best.order).overfit, _LEAST_OVERFIT, TIE - 1
        )
        return bool(self._simulation_error(other) <= (1 + overfit) * error + 1e-9)

    def held_out_order(self) -> int:
        fitter = self._fitter
        most = min(fitter.reference.model.order + 2, _HIGHEST_CHOSEN)
        while most > 1 and shortfall(fitter.record, fitter.even_runs, most):
            most -= 1

        def held_out(order: int) -> tuple[float, np.ndarray]:
            found = self._holdout.trial(order, quick=True)[1]
            misfit = (found.measured - found.simulated) / fitter.output_scale
            return found.error, np.nansum(misfit**2, axis=1)

        # The reference bounds the orders, so none below it is skipped for want of gain.
        return lowest_tying_order(held_out, most=most, surely=most)

    def operating_point(self, model: StateSpace) -> Metadata:
        record, delay = self._prepared.record, self._prepared.delay.seconds
        given = record, self._fitter.hold, delay, self._repair
        return kept(model, self, lambda: operating_point(model, *given))

    @functools.cached_property
    def _prepared(self) -> Prepared:
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            found = self._prepare(self._delay)
            if self._delay is None or self._delay.tol is None:
                return found
            # A low order's delay stands in for states, and would hinder a higher one.
            error = Holdout(found.fitter).trial(found.delay.order)[1].error
            if error <= self._delay.tol:
                return found
            return self._prepare(DelaySearch(order=None))

    @property
    def _fitter(self) -> Fitter:
        return self._prepared.fitter

    @functools.cached_property
    def _holdout(self) -> Holdout:
        return Holdout(self._fitter)

    @functools.cached_property
    def _notes(self) -> tuple[str, ...]:
        found = record_notes(self._prepared, sought_delay=self._delay is not None)
        return (*notes_of(self._record), *found)

    def _require(self, order: int) -> None:
        """Refuse an order that the record cannot determine."""
        if missing := shortfall(self._fitter.record, self._fitter.even_runs, order):
            raise InputError(missing)

    def _simulation_error(self, model: StateSpace) -> float:
        record = self._fitter.record
        return summary(record, simulate(model, record, self._fitter.hold)).error

    def _as_logged(self, validation: Validation) -> Validation:
        """The validation on the samples that the user gave, and on no others."""
        if self._prepared.added:
            return _without_first_samples(validation)
        return validation


def _without_first_samples(validation: Validation) -> Validation:
    """The validation less the sample added before each run, if it has those."""
    starts, times = validation.starts, validation.times
    if times[0] > 0:
        return validation
    measured, simulated = (
        np.delete(x, starts, axis=0)
        for x in (validation.measured, validation.simulated)
    )
    counts = np.arange(len(starts))
    shifts = np.repeat(counts + 1, np.diff(starts, append=len(times))) * times[1]
    return dataclasses.replace(
        validation,
        times=np.delete(times - shifts, starts),
        measured=measured,
        simulated=simulated,
        starts=starts - counts,
    )
