"""From a record to models in its own units and time.

`_fitting` gives a discrete-time model of the scaled spectrum. It is then refitted from
rest if the record needs that, converted to continuous time, polished at the true times
if the steps are uneven, and put back in the units of the record.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Quadruple
from ..._core.checks import channel_names
from ..._core.discretization import Hold, discretize, to_continuous
from ..._core.errors import ReductionError
from ..._core.schur import real_schur
from ..._core.statespace import StateSpace
from ..._fitting.multistart import MultiStart
from ..._fitting.order_selection import significant_pair
from ..._fitting.output_normal import OutputNormalPair, diagonal_blocks, output_normal
from ..._fitting.regression import Problem, Solution, regress
from ..._fitting.samples import Samples
from ..._fitting.significance import effective_equations, is_better
from ..._plants.record import Record, Run, deviations
from . import uneven
from .excitation import most_states
from .resampling import even_step, resampled
from .rest import at_rest
from .ripple import RipplePenalty, has_ripple, smoothed, without_needless_ripple
from .spectrum import longest_run, pole_radius, split_frequencies, transform

# The share of the output's energy that resampling uneven steps may well add. No state
# is spent on less: it would model the interpolation, not the plant.
_RESAMPLING_ERROR = 1e-3

_AT_REST = (
    "The input acts too early to be told from an initial state, so the plant is taken "
    "to start at rest. The gains rely on that; the poles do not."
)
_RIPPLE = (
    "The model follows the samples but swings between them, as happens with a delay, "
    "so its frequency response holds only once it is sampled. Ask for a higher order, "
    "or for a discrete-time model: method=jaxmm.Fit(discrete=True)."
)


class RecordModel(NamedTuple):
    """A model and what goes with it."""

    model: StateSpace  # in the record's units
    pair: OutputNormalPair  # its poles and directions, as a start for similar data
    optimism: float  # the share by which its error is lower here than on new data
    notes: tuple[str, ...]  # what the user should know of it


class Fitter:
    """The models of one record, each fitted once.

    Args:
        record: The data.
        hold: What the input does between samples.
        discrete: Whether the models are in discrete time.
        thinned: Whether to leave out a quarter of the frequencies.
    """

    def __init__(
        self, record: Record, hold: Hold, discrete: bool, thinned: bool = False
    ) -> None:
        self.record, self.discrete, self.thinned = record, discrete, thinned
        self.hold: Hold = hold
        self.step = (record.dt or 1.0) if record.is_even else even_step(record.runs)
        self.input_scale = deviations([run.u for run in record.runs])
        self.output_scale = deviations([run.y for run in record.runs])
        # Uneven steps are simulated in continuous time, even for a discrete model.
        self.continuous = not (discrete and record.is_even)
        self._models: dict[tuple[int, bool], RecordModel] = {}

    @functools.cached_property
    def even_runs(self) -> list[Run]:
        """The experiments on an even grid, in the record's units."""
        return [resampled(run, self.step, self.hold) for run in self.record.runs]

    def _scaled(self, runs: Sequence[Run]) -> list[Run]:
        """Experiments whose signals have unit spread, with time counted in steps."""
        a, b, step = self.input_scale, self.output_scale, self.step
        return [Run(u / a, y / b, t if t is None else t / step) for u, y, t in runs]

    def spectrum(self, runs: list[Run]) -> Samples:
        """The transform of even experiments, scaled as the record's are."""
        return transform(self._scaled(runs), self.record.period)

    @functools.cached_property
    def _length(self) -> int:
        return longest_run(self.even_runs, self.record.period)

    @functools.cached_property
    def search(self) -> MultiStart:
        spectrum = self.spectrum(self.even_runs)
        spectrum = split_frequencies(spectrum)[0] if self.thinned else spectrum
        # Under a linear hold the sampled system has a D even if the plant has none.
        feedthrough = True if self.continuous and self.hold == "linear" else None
        penalty, length = RipplePenalty() if self.continuous else None, self._length

        def refine(problem: Problem, winner: Solution) -> Solution:
            return _damped(problem, without_needless_ripple(problem, winner), length)

        return MultiStart(spectrum, feedthrough, penalty, refine)

    @functools.cached_property
    def reference(self) -> RecordModel:
        """The model with every state that the record gives evidence of."""
        resolution = 0.0 if self.record.is_even else _RESAMPLING_ERROR
        search, most = self.search, max(most_states(self.record) // 2, 1)
        pair = significant_pair(search, most, resolution)
        solution = search.best(pair.order, [pair], quick=True)
        if has_ripple(solution):
            # Its moments are wanted, and with more states a delay needs no ripple.
            order = min(pair.order + 4 + pair.order // 4, 2 * most)
            wider = search.best(order, quick=True)
            problem = search.problem_of(wider)
            solution = _damped(problem, smoothed(problem, wider), self._length)
        return self._as_model(solution)

    def model(
        self, order: int, hints: Sequence[OutputNormalPair] = (), quick: bool = False
    ) -> RecordModel:
        """The stable model of exactly this order with the least simulation error."""
        if (order, quick) not in self._models:
            solution = self.search.best(order, hints, quick)
            self._models[order, quick] = self._as_model(solution)
        return self._models[order, quick]

    def _as_model(self, free: Solution) -> RecordModel:
        """The model for a fit whose initial states were free."""
        search, radius, rest = self.search, pole_radius(self._length), None
        if not self.record.period:
            inputs = [run.u / self.input_scale for run in self.even_runs]
            rest = at_rest(search.fine, radius, inputs, free, bool(search.feedthrough))
        (A, C), B, D, *_ = solution = rest or free
        system = A * radius, B * radius, C, D  # the fit is in z / radius
        if self.continuous:
            system = self._in_continuous_time(system, solution)
        resampled_only = not (self.record.is_even or self.thinned or rest)
        if resampled_only and uneven.is_affordable(self.record.runs, len(A)):
            system = uneven.polished(system, self._scaled(self.record.runs), self.hold)
        notes = (_AT_REST,) * bool(rest) + (_RIPPLE,) * has_ripple(solution)
        # Akaike's final prediction error: 2 parameters / equations.
        optimism = 2 * (B.size + C.size) / effective_equations(search.fine, free)
        return RecordModel(self._in_units(system), solution.pair, optimism, notes)

    def _in_continuous_time(self, discrete: Quadruple, solution: Solution) -> Quadruple:
        """The continuous-time model, with the step as the unit of time."""
        A, B, C, D = to_continuous(discrete, 1.0, self.hold)
        again = discretize((A, B, C, D), 1.0, self.hold)
        if not np.abs(again[0] - discrete[0]).max() < 1e-6:
            raise ReductionError(
                f"The best model of order {len(A)} has no accurate form in continuous "
                "time. Try another order, or method=jaxmm.Fit(discrete=True)."
            )
        if self.hold == "linear" and not self._is_significant(solution, D):
            D = np.zeros_like(D)
        return A, B, C, D

    def _is_significant(self, solution: Solution, D: np.ndarray) -> bool:
        """Whether the part `D` of the solution's feedthrough is significant."""
        data = self.search.fine
        cost = solution._replace(D=solution.D - D).error(data)
        count = effective_equations(data, solution)
        # With nothing refitted, even a D that is only noise seems worth several terms.
        return is_better(solution.cost, cost, 4 * D.size, count)

    def _in_units(self, system: Quadruple) -> StateSpace:
        A, B, C, D = system
        dt = (self.record.dt or 1.0) if self.discrete else None
        if self.continuous:
            A, B = A / self.step, B / self.step
            A, B, C, D = discretize((A, B, C, D), dt, self.hold) if dt else (A, B, C, D)
        gains = self.output_scale[:, None]
        matrices = A, B / self.input_scale, C * gains, D * gains / self.input_scale
        model = StateSpace(*matrices, dt, **channel_names(self.record))
        if not model.is_stable():
            raise ReductionError(
                f"The best model of order {model.order} has a pole on the edge of "
                "stability. Remove any drift from the record, or try a lower order."
            )
        return model


def _damped(problem: Problem, solution: Solution, length: int) -> Solution:
    """Damp each pole that outlasts `length` samples, unless the BIC speaks against it.

    A spare pair of poles tends to fit a sinusoid in the noise. Within the record that
    is harmless, but with next to no damping it dwarfs the rest of the response.
    """
    problem, limit = problem._replace(penalty=solution.penalty), np.exp(-4 / length)
    triangular, basis = real_schur(solution.pair.A)
    C, count = solution.pair.C @ basis, effective_equations(problem.samples, solution)
    for block, radius in diagonal_blocks(triangular):
        if radius > limit:
            block *= limit / radius
            trial = regress(problem, output_normal(triangular, C))
            if trial and not is_better(solution.cost, trial.cost, 2, count):
                solution = trial
            else:
                block *= radius / limit
    return solution
