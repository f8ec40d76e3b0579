"""The best model of each order for an objective, or under `match`."""

from ..._core import limits
from ..._core.algebra import host_error, schur_form
from ..._core.errors import InputError, ReductionError
from ..._core.statespace import StateSpace
from ..._methods.source import Optimum, stable_order
from ..._objectives import passivity
from ..._objectives.aims import AbstractAim, NormAim
from ..._objectives.binding import peak_measure
from ..._objectives.goal import H2
from ..._objectives.match import Match, match_for
from ..._objectives.measure import Measure
from ..appraisal import magnification
from .job import Job
from .multistart import OptimalSearch
from .orders import smallest_order
from .weighted import WeightedSearch


class AimedSearch:
    """`AbstractSource.optimum` for an aim, under the constraints of a job."""

    def __init__(self, aim: AbstractAim, job: Job, search: OptimalSearch) -> None:
        self._aim, self._job, self._search = aim, job, search
        self._notes: tuple[str, ...] = ()
        self._norm = aim if isinstance(aim, NormAim) else NormAim(H2(), aim.source)
        self._latest: tuple[Measure, Match | None, WeightedSearch] | None = None

    def _prepared(self) -> tuple[Measure, Match | None, WeightedSearch]:
        """For the source's reference as it now is."""
        measure, search = self._norm.measure, self._search
        if self._latest is None or self._latest[0] is not measure:
            match = match_for(self._job.match, self._aim.source)

            def plain(plant: StateSpace, order: int) -> StateSpace:
                model = search(plant, order)
                search.history.clear()  # its errors are in another measure
                return model

            found = WeightedSearch(
                measure, match, plain, search.record, self._conditions()
            )
            self._latest = measure, match, found
        return self._latest

    def _conditions(self) -> list[passivity.Condition]:
        """What it takes to be passive as the plant is, if that is asked for."""
        if not self._job.passive:
            return []
        source = self._aim.source
        plant, unstable, _ = source.reference
        if unstable is not None:
            raise InputError(
                "passive needs a stable plant, and this one has poles on or beyond the "
                "axis. Add the small losses that damp them, or leave passive out."
            )
        size = float(peak_measure(plant).scale)
        slack = 0.1 if source.misfit is None else 30 * source.misfit
        found, notes = passivity.of_matrices(self._job.kind, plant, size or 1.0, slack)
        self._notes = *notes, passivity.PROVED
        return found

    def orders_for(self, tol: float) -> tuple[int, range]:
        """A guess at the order for a tolerance, and the orders that could be it."""
        (_, match, search), unstable = self._prepared(), self._aim.source.reference[1]
        kept, most = 0 if unstable is None else unstable.order, search.exact_order
        lowest = max(kept + (0 if match is None else min(match.states, most)), 1)
        orders = range(lowest, max(min(kept + most, limits.MAX_ORDER), lowest) + 1)
        if self._aim is not self._norm:
            return lowest, orders
        try:
            found = smallest_order(
                lambda r: search.estimate(r - kept), tol, 4, orders, 0
            )
        except ReductionError:
            return orders[-1], orders
        return found[0], orders

    def _in_norm(self, order: int) -> StateSpace:
        source = self._aim.source
        while True:
            measure, _, search = self._prepared()
            states = stable_order(source.reference, order)
            model = search(states, order - states)
            error = self._norm.error(model) / magnification(measure)
            if not source.tighten(error * (model.order == states)):
                return model

    def __call__(self, order: int) -> Optimum:
        aim, source, match = self._aim, self._aim.source, None
        if aim is self._norm or len(self._job.match):
            model, match = self._in_norm(order), self._prepared()[1]
        else:
            model = source.optimum(order, self._search).model
        reference = source.reference
        if aim is not self._norm:
            from .last_descent import descend_on_loss  # with SciPy's slow optimize

            plant = reference.stable
            distance = max(host_error(plant, model), 1e-10)
            distance *= schur_form(plant, continuous=True).norm()
            self._search.history[:] = [aim.error(model)]
            loss = aim.traced(model.order)
            model = descend_on_loss(loss, model, distance, match, self._search.record)
        notes = reference.notes + self._notes + (match.notes if match else ())
        return Optimum(model, reference._replace(notes=notes), aim.error(model))
