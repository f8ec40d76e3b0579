"""From a record to models in its own units and time."""

import functools

import numpy as np

from ..._core.errors import ReductionError
from ..._core.statespace import StateSpace
from ..record import Record, Run
from . import uneven
from .evidence import independent_count, is_better
from .excitation import deviations, most_states
from .pairs import Pair
from .regression import Solution
from .rest import at_rest
from .sampling import Hold, System, even_step, resampled, sampled, unsampled
from .search import Search
from .spectrum import Spectrum, energy, split_frequencies, transform

# The share of the output's energy that resampling uneven steps may well add.
_RESAMPLING_ERROR = 1e-3


class Fitter:
    """The models of one record, each fitted once.

    Args:
        record: The data.
        hold: What the input does between samples.
        discrete: Whether the models are in discrete time.
        thinned: Whether to leave out a quarter of the frequencies.

    Attributes:
        notes: For each order fitted so far, what the user should know of that model.
    """

    def __init__(
        self, record: Record, hold: Hold, discrete: bool, thinned: bool = False
    ) -> None:
        self.record, self.discrete, self.thinned = record, discrete, thinned
        self.hold: Hold = hold
        self.step = (record.dt or 1.0) if record.is_even else even_step(record.runs)
        self.input_scale = deviations([run.u for run in record.runs])
        self.output_scale = deviations([run.y for run in record.runs])
        self.continuous = not (discrete and record.is_even)
        self.notes: dict[int, list[str]] = {}
        self._models: dict[tuple[int, bool], StateSpace] = {}
        self._pairs: dict[int, Pair] = {}

    @functools.cached_property
    def even_runs(self) -> list[Run]:
        """The experiments on an even grid, in the record's units."""
        return [resampled(run, self.step, self.hold) for run in self.record.runs]

    def spectrum(self, runs: list[Run]) -> Spectrum:
        """The transform of even experiments, scaled as the record's are."""
        scaled = [Run(u / self.input_scale, y / self.output_scale) for u, y, _ in runs]
        return transform(scaled, self.record.period)

    @functools.cached_property
    def search(self) -> Search:
        spectrum = self.spectrum(self.even_runs)
        spectrum = split_frequencies(spectrum)[0] if self.thinned else spectrum
        # Under a linear hold the sampled system has a feedthrough even if the plant has none.
        return Search(
            spectrum, self.continuous, self.continuous and self.hold == "linear"
        )

    @functools.cached_property
    def reference(self) -> StateSpace:
        """The model with every state that the record gives evidence of."""
        resolution = 0.0 if self.record.is_even else _RESAMPLING_ERROR
        pair = self.search.significant(
            max(most_states(self.record) // 2, 1), resolution
        )
        return self.model(pair.order, [pair], quick=pair.order > 12)

    def hints(self, order: int) -> list[Pair]:
        """The pair of this order, if one was fitted, as a start for similar data."""
        return [self._pairs[order]] if order in self._pairs else []

    def model(
        self, order: int, hints: list[Pair] | None = None, quick: bool = False
    ) -> StateSpace:
        """The stable model of exactly this order with the least simulation error."""
        if known := self._models.get((order, False)) or self._models.get(
            (order, quick)
        ):
            return known
        solution = self.search.best(order, hints or [], quick)
        self._pairs[order], self.notes[order] = solution.pair, []
        solution = self._settled(solution)
        radius = self.search.fine.radius
        system = (
            solution.pair.A * radius,
            solution.B * radius,
            solution.pair.C,
            solution.D,
        )
        if self.continuous:
            system = self._in_continuous_time(system, solution)
        self._models[order, quick] = self._in_units(system)
        return self._models[order, quick]

    def _settled(self, solution: Solution) -> Solution:
        if self.record.period:
            return solution
        runs = [run._replace(u=run.u / self.input_scale) for run in self.even_runs]
        rest = at_rest(self.search.fine, runs, solution)
        if rest is not None:
            self.notes[solution.pair.order].append(
                "The input acts too early to be told from an initial state, so the plant "
                "is taken to start at rest."
            )
        return rest or solution

    def _in_continuous_time(self, discrete: System, solution: Solution) -> System:
        """The continuous-time model, with the step as the unit of time."""
        order, notes = solution.pair.order, self.notes[solution.pair.order]
        settled = bool(notes)
        A, B, C, D = unsampled(discrete, 1.0, self.hold)
        again = sampled((A, B, C, D), 1.0, self.hold)
        if not np.abs(again[0] - discrete[0]).max() < 1e-6:
            raise ReductionError(
                f"The best model of order {order} has no accurate form in continuous time. "
                "Try another order, or method=jaxmm.Fit(discrete=True)."
            )
        if self.hold == "linear" and not self._needs(solution, D):
            D = np.zeros_like(D)
        if solution.ripple and energy(solution.ripple.matrix @ solution.B) > 2 * energy(
            solution.B
        ):
            notes.append(
                "The model follows the samples but swings between them, as happens with a "
                "delay. Trust its frequency response only after sampling, or ask for a "
                "discrete-time model: method=jaxmm.Fit(discrete=True)."
            )
        if self.record.is_even or self.thinned or settled:
            return A, B, C, D
        if not uneven.is_affordable(self.record.runs, order):
            return A, B, C, D
        runs = [
            Run(
                u / self.input_scale,
                y / self.output_scale,
                np.asarray(times) / self.step,
            )
            for u, y, times in self.record.runs
        ]
        return uneven.polished((A, B, C, D), runs, self.hold)

    def _needs(self, solution: Solution, D: np.ndarray) -> bool:
        """Whether the part `D` of the solution's feedthrough is significant."""
        data = self.search.fine
        without = solution._replace(D=solution.D - D).residuals(data)
        cost = data.floor + sum(map(energy, without))
        # With nothing refitted, even a D that is pure noise costs several parameters' worth.
        return is_better(
            solution.cost, cost, 4 * D.size, independent_count(data, solution)
        )

    def _in_units(self, system: System) -> StateSpace:
        A, B, C, D = system
        dt = (self.record.dt or 1.0) if self.discrete else None
        if self.continuous:
            A, B = A / self.step, B / self.step
            A, B, C, D = sampled((A, B, C, D), dt, self.hold) if dt else (A, B, C, D)
        gains = self.output_scale[:, None]
        model = StateSpace(
            A,
            B / self.input_scale,
            C * gains,
            D * gains / self.input_scale,
            dt,
            input_names=self.record.input_names,
            output_names=self.record.output_names,
        )
        if not model.is_stable():
            raise ReductionError(
                f"The best model of order {model.order} has a pole on the edge of stability. "
                "Remove any drift from the record, or try a lower order."
            )
        return model
