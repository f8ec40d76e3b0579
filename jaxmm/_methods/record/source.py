"""A record as the search sees it. `reduce` on a record takes these steps:

1. `preparation` deals with the flaws of the log, and `excitation` refuses a record that
   cannot determine a model of the order asked for.
2. `holdout` sets part of it aside, fits the rest, and simulates the part. That gives
   the error to report and, if none is given, the order.
3. `fitter` fits the whole record, by `_fitting` on its `spectrum`: once at the order
   asked for, and once with every significant state. The second fit is the reference,
   whose moments are taken as the record's.
4. The search interpolates the reference at the first fit's mirrored poles, and
   `accepts` keeps that model if it simulates the record as well, to within chance.

The criterion is the output error, that of a free simulation, not of a prediction. It
needs no model of the noise, and is consistent if the noise is independent of the input.
"""

import dataclasses
import functools

import jax
import numpy as np

from ..._core.algebra import host_error
from ..._core.arrays import is_traced
from ..._core.discretization import Hold, check_below_nyquist
from ..._core.errors import InputError
from ..._core.moments import Moments
from ..._core.points import Points
from ..._core.statespace import StateSpace
from ..._plants.record import Record
from ..exact import DenseSource
from ..source import (
    AbstractSource,
    Coverage,
    OperatingPoint,
    Optimum,
    Reference,
    Search,
)
from ..validation import Validation, summary
from .excitation import shortfall
from .fitter import Fitter
from .holdout import Holdout
from .levels import operating_point
from .notes import model_notes, record_notes
from .preparation import Prepared, prepared
from .simulation import simulate
from .spectrum import excited_angle

# The orders tried if none is given: all the low ones, then steps of about a quarter.
_ORDERS = 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64
# Held-out errors within this factor of each other, or below the floor, count as equal,
# and the lower order wins. With less, the chance of the split would choose states.
_TIE, _FLOOR = 1.02, 1e-6


class RecordSource(AbstractSource):
    """Moments of the largest model that a record supports, and its best models."""

    def __init__(self, record: Record, hold: Hold, discrete: bool) -> None:
        self._given = record, hold, discrete
        self._delay_for: tuple[int | None, float | None] | None = None

    def seek_delay(self, order: int | None, tol: float | None) -> None:
        self._delay_for = order, tol

    @functools.cached_property
    def _prepared(self) -> Prepared:
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            found = prepared(*self._given, self._delay_for)
            if not self._delay_for or (tol := self._delay_for[1]) is None:
                return found
            # A low order's delay stands in for states, and would hinder a higher one.
            if Holdout(found.fitter).trial(found.delay.order)[1].error <= tol:
                return found
            return prepared(*self._given, (None, None))

    @property
    def _fitter(self) -> Fitter:
        return self._prepared.fitter

    @property
    def record(self) -> Record:
        """The record as it is fitted."""
        return self._fitter.record

    @property
    def delay(self) -> float:
        return self._prepared.delay.seconds

    @property
    def operating_point(self) -> OperatingPoint:
        return self.operating_point_of(self.reference.stable)

    def operating_point_of(self, model: StateSpace) -> OperatingPoint:
        return operating_point(model, self.record, self._fitter.hold)

    @functools.cached_property
    def _holdout(self) -> Holdout:
        return Holdout(self._fitter)

    @property
    def misfit(self) -> None:
        return None

    @property
    def coverage(self) -> Coverage:
        step = self._fitter.step
        return Coverage(step, excited_angle(self._fitter.search.fine) / step)

    def replica(self) -> StateSpace:
        return self._replica

    @functools.cached_property
    def _replica(self) -> StateSpace:
        return self._holdout.trial(self.reference.stable.order, quick=True)[0].model

    def moments(self, points: Points) -> Moments:
        return self._dense_model(points).moments(points)

    def interpolate(self, points: Points) -> StateSpace:
        return self._dense_model(points).interpolate(points)

    def _dense_model(self, points: Points) -> DenseSource:
        """The reference, or a larger model if ΥΠ would be singular with it."""
        self._require(points.order)
        if not (self._fitter.discrete or is_traced(points)) and self.record.is_even:
            values = np.append(points.direct, points.swapped)
            check_below_nyquist(np.abs(np.imag(values)).max(), self._fitter.step)
        with jax.ensure_compile_time_eval():
            fitted = self._fitter.reference
            if points.order > fitted.model.order:
                fitted = self._fitter.model(points.order, quick=True)
        return DenseSource(fitted.model)

    def _require(self, order: int) -> None:
        if missing := shortfall(self.record, self._fitter.even_runs, order):
            raise InputError(missing)

    def _build_reference(self) -> Reference:
        self._require(1)
        fitted = self._fitter.reference
        return Reference(fitted.model, notes=(*self._notes, *fitted.notes))

    @functools.cached_property
    def _notes(self) -> list[str]:
        return record_notes(self._prepared, sought_delay=self._delay_for is not None)

    def optimum(self, order: int, search: Search) -> Optimum:
        self._require(order)
        trained, validation = self._holdout.trial(order)
        reference = self.reference
        fitted = self._fitter.model(order, [trained.pair])
        notes = [*self._notes, *fitted.notes]
        notes.append(
            f"The error is that of a simulation on {validation.held_out}, by a model "
            "fitted to the rest. The model returned is fitted to the whole record."
        )
        notes += model_notes(self._fitter, fitted.model, validation.error)
        if self._prepared.added:
            validation = _without_first_samples(validation)
        reference = reference._replace(notes=tuple(notes))
        return Optimum(fitted.model, reference, validation.error, validation)

    def accepts(self, optimum: Optimum, model: StateSpace) -> bool:
        error = self._error(optimum.model)
        # Compared directly too, since a free initial state can hide a wrong gain.
        if host_error(optimum.model, model) > error + _FLOOR:
            return False
        # The optimum has fitted some noise, so the interpolant may be that much worse.
        optimism = np.clip(self._fitter.model(optimum.model.order).optimism, 0.005, 0.1)
        return self._error(model) <= (1 + optimism) * error + 1e-9

    def _error(self, model: StateSpace) -> float:
        outputs = simulate(model, self.record, self._fitter.hold)
        return summary(self.record, outputs).error

    def natural_order(self, search: Search) -> int:
        """The lowest order whose error on held-out data ties with the least."""
        self._require(1)
        errors: dict[int, float] = {}

        def error(order: int) -> float:
            return errors.setdefault(order, self._holdout.trial(order, True)[1].error)

        def ties(order: int) -> bool:
            return error(order) <= max(_TIE * min(errors.values()), _FLOOR)

        most = self.reference.stable.order + 2
        for order in _ORDERS:
            if shortfall(self.record, self._fitter.even_runs, order):
                break
            if error(order) < _FLOOR or order >= most:
                break
        order = min(filter(ties, errors))
        while 1 < order <= 24 and ties(order - 1):
            order -= 1
        return order


def _without_first_samples(validation: Validation) -> Validation:
    """Less the sample that was added before each step, if it is of whole runs."""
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
