"""From a record to models in its own units and time.

`_fitting` gives a discrete-time model of the scaled spectrum. It is then refitted from
rest if the record needs that, converted to continuous time, polished at the true times
if the steps are uneven, and put back in the units of the record.

Samples leave two things open, which the fit must settle. A pole that outlasts the
record is damped, unless the record speaks against that. And a model in continuous time
is kept from swinging between the samples, by `RipplePenalty`.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Quadruple
from ..._core.checks import channel_names
from ..._core.discretization import Hold, discretize, to_continuous
from ..._core.errors import ReductionError
from ..._core.modal import ModalForm, diagonalize
from ..._core.schur import real_schur
from ..._core.statespace import StateSpace
from ..._fitting.multistart import MultiStart
from ..._fitting.orders import significant_pair
from ..._fitting.output_normal import OutputNormalPair, diagonal_blocks, output_normal
from ..._fitting.pair_descent import descend_from
from ..._fitting.regression import (
    AbstractPenalty,
    PenaltyMatrix,
    Problem,
    Solution,
    regress,
)
from ..._fitting.samples import Samples, energy
from ..._fitting.significance import effective_equations, is_better
from ..._plants.record import Record, Run, deviations, with_runs
from .excitation import constant, most_states
from .rest import Rest, at_rest, rest_levels, rest_notes, starts_at_rest
from .signals import (
    bridged,
    clock,
    even_step,
    longest_run,
    pole_radius,
    resampled,
    split_frequencies,
    transform,
)
from .simulation import from_rest, simulate
from .timed import TimedFits, is_affordable, is_graded

# The share of the output's energy that resampling uneven steps may well add. No state
# is spent on less: it would model the interpolation, not the plant.
_RESAMPLING_ERROR = 1e-3

_RIPPLE_NOTE = (
    "The model has intersample ripple: it follows the samples but swings between them, "
    "so its frequency response holds only once it is sampled. For dead time give "
    "delay=True (--delay). Otherwise ask for a higher order, or for a discrete-time "
    "model: method=jaxmm.Fit(discrete=True)."
)

# The ripple may grow to the size of the response itself only if that lowers the squared
# error by this share. More would bias models whose modes are truly near Nyquist.
_RIPPLE_WEIGHT = 0.01
# The ripple of states that no input drives counts by this much less. It only keeps such
# poles off the negative real axis, where they have no real logarithm.
_UNDRIVEN_WEIGHT = 1e-3
# Past this size of the penalty's matrix M, rounding spoils the logarithm of A.
_MOST_RIPPLE = 1e3
# A model without ripple is preferred if its squared error is within this factor.
_SMOOTH_WITHIN = 1.2


class RecordModel(NamedTuple):
    """A model of a record, with what later fits and the user need to know of it."""

    model: StateSpace  # in the record's units
    pair: OutputNormalPair  # its poles and directions, as a start for similar data
    overfit: float  # the share by which its error is lower here than on new data
    notes: tuple[str, ...]  # what the user should know of it
    rest: Rest | None  # where the plant rested, if the model relies on that


class Fitter:
    """The models of one record, each fitted once.

    Args:
        record: The data.
        hold: What the input does between samples.
        discrete: Whether the models are in discrete time.
        feedthrough: Whether they may have a D.
        filled: The record with a value for each missing output; by default, from
            straight lines.
        thinned: Whether to leave out a quarter of the frequencies.
    """

    def __init__(
        self,
        record: Record,
        hold: Hold,
        discrete: bool,
        feedthrough: bool = True,
        filled: Record | None = None,
        thinned: bool = False,
    ) -> None:
        self.record, self.discrete, self.thinned = record, discrete, thinned
        self.hold: Hold = hold
        self.step = (record.dt or 1.0) if record.is_even else even_step(record.runs)
        self.feedthrough, inputs = feedthrough, [run.u for run in record.runs]
        self.filled = filled or with_runs(
            record, [run._replace(y=bridged(run.y)) for run in record.runs]
        )
        self.varied = ~constant(inputs)  # the others are left out of the fit
        self.input_scale = np.where(self.varied, deviations(inputs), 1.0)
        self.output_scale = deviations([run.y for run in record.runs])
        # Uneven steps are simulated in continuous time, even for a discrete model.
        self.continuous = not (discrete and record.is_even)
        self.graded = is_graded(record.runs, self.step)
        self._timed = functools.cache(self._timed_fits)
        self._models: dict[tuple[int, bool], RecordModel] = {}

    def of(self, record: Record, filled: Record, thinned: bool = False) -> "Fitter":
        """A fitter like this one, for other data."""
        return Fitter(
            record, self.hold, self.discrete, self.feedthrough, filled, thinned
        )

    @functools.cached_property
    def even_runs(self) -> list[Run]:
        """The experiments on an even grid, in the record's units."""
        return [resampled(run, self.step, self.hold) for run in self.filled.runs]

    def scaled(self, runs: Sequence[Run]) -> list[Run]:
        """Experiments whose signals have unit spread, with time counted in steps."""
        a, b, step = self.input_scale, self.output_scale, self.step
        return [
            Run((u / a)[:, self.varied], y / b, t if t is None else t / step)
            for u, y, t in runs
        ]

    def spectrum(self, runs: list[Run]) -> Samples:
        """The transform of even experiments, scaled as the record's are."""
        return transform(self.scaled(runs), self.record.period)

    @functools.cached_property
    def longest(self) -> int:
        """The even steps in the longest experiment, or in a period."""
        return longest_run(self.even_runs, self.record.period)

    @functools.cached_property
    def search(self) -> MultiStart:
        """The search for models of the scaled spectrum, at any order."""
        spectrum = self.spectrum(self.even_runs)
        present = 1 - np.mean(np.isnan(self.record.y))
        spectrum = spectrum._replace(equations=round(present * spectrum.equations))
        spectrum = split_frequencies(spectrum)[0] if self.thinned else spectrum
        feedthrough = None  # which leaves it to the BIC
        if self.continuous and self.hold == "linear":
            feedthrough = True  # the sampled system has a D even if the plant has none
        elif not self.feedthrough:
            feedthrough = False
        penalty, length = RipplePenalty() if self.continuous else None, self.longest

        def refine(problem: Problem, winner: Solution) -> Solution:
            return _damped(problem, _without_needless_ripple(problem, winner), length)

        return MultiStart(spectrum, feedthrough, penalty, refine)

    @functools.cached_property
    def reference(self) -> RecordModel:
        """The model with every state that the record gives evidence of."""
        resolution = 0.0 if self.record.is_even else _RESAMPLING_ERROR
        search, most = self.search, max(most_states(self.record) // 2, 1)
        pair = significant_pair(search, most, resolution)
        solution = search.best(pair.order, [pair], quick=True)
        if _has_ripple(solution):
            # Its moments are wanted, and with more states a delay needs no ripple.
            order = min(pair.order + 4 + pair.order // 4, 2 * most)
            wider = search.best(order, quick=True)
            problem = search.problem_of(wider)
            solution = _damped(problem, _smoothed(problem, wider), self.longest)
        fitted = self._as_model(solution)
        if self.graded and self.is_timed(fitted.model.order):
            timed = self._timed(fitted.rest and fitted.rest.level)
            if (order := timed.significant_order(most)) > fitted.model.order:
                return self.model(order, quick=True)
        return fitted

    @functools.cached_property
    def simulated(self) -> list[np.ndarray]:
        """The reference's outputs in each experiment."""
        return simulate(self.reference.model, self.record, self.hold)

    def rates(self, model: StateSpace) -> np.ndarray:
        """A model's poles in continuous time, with the step as the unit of time."""
        poles = np.linalg.eigvals(np.asarray(model.A)) + 0j
        return np.log(poles + 1e-300) if model.dt else poles * self.step

    def step_responses(self, model: StateSpace, length: int) -> np.ndarray:
        """For a step in each input, the outputs at even steps. All are in units of
        their spreads in the record."""
        nothing = np.zeros((length, model.outputs))
        runs = (
            Run(np.tile(u, (length, 1)), nothing) for u in np.diag(self.input_scale)
        )
        outputs = [from_rest(model, run, self.step, self.hold) for run in runs]
        return np.array(outputs) / self.output_scale

    def roughly_simulated(self, order: int) -> list[np.ndarray]:
        """The outputs of a quick fit in discrete time, at the record's samples."""
        (A, C), B, D, *_ = self.search.rough(
            min(order, max(most_states(self.record), 1))
        )
        radius, even = pole_radius(self.longest), self.scaled(self.even_runs)
        model = StateSpace(A * radius, B * radius, C, D, 1.0)
        outputs = simulate(model, with_runs(self.record, even), self.hold)
        return [
            self.output_scale
            * np.column_stack(
                [
                    np.interp(clock(run, self.step) / self.step, np.arange(len(y)), x)
                    for x in y.T
                ]
            )
            for run, y in zip(self.record.runs, outputs, strict=True)
        ]

    def refitted(self, start: RecordModel) -> RecordModel:
        """The model after a short descent from that of similar data."""
        search = self.search
        direct = search.feedthrough or bool(np.any(start.model.D))
        problem = Problem(
            search.fine, direct, RipplePenalty() if self.continuous else None
        )
        solution = descend_from(problem, start.pair, steps=4, tolerance=1e-6)
        return self._as_model(solution) if solution else start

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
        search, radius, notes = self.search, pole_radius(self.longest), ()
        rest = self.from_rest(search.fine, self.even_runs, free, search.feedthrough)
        (A, C), B, D, *_ = solution = rest.solution if rest else free
        system = A * radius, B * radius, C, D  # the fit is in z / radius
        if self.continuous:
            system = self._in_continuous_time(system, solution)
        if self.is_timed(len(A)):
            system = self._timed(rest and rest.level).best(system)
        if rest:
            levels = [each[rest.level] for each in self.levels]
            notes += rest_notes(self.record.runs, levels, self.record.u0 is not None)
        if _has_ripple(solution) and not self.graded:
            notes += (_RIPPLE_NOTE,)
        # By Akaike's final prediction error, this is twice the parameters per equation.
        overfit = 2 * (B.size + C.size) / effective_equations(search.fine, free)
        return RecordModel(self._in_units(system), solution.pair, overfit, notes, rest)

    @functools.cached_property
    def levels(self) -> list[list[np.ndarray]]:
        """The `rest_levels` of each experiment."""
        return [rest_levels(run, self.record.u0) for run in self.record.runs]

    def _departures(self, runs: Sequence[Run], level: int) -> list[Run]:
        """Experiments with their inputs taken from one of the `levels`."""
        pairs = zip(runs, self.levels, strict=True)
        return [run._replace(u=run.u - each[level]) for run, each in pairs]

    def from_rest(
        self,
        spectrum: Samples,
        runs: Sequence[Run],
        free: Solution,
        feedthrough: bool | None,
    ) -> Rest | None:
        """A fit to the spectrum of even `runs`, from rest if the record needs that."""
        if self.record.period:
            return None
        departures = [
            [run.u for run in self.scaled(self._departures(runs, level))]
            for level in range(len(self.levels[0]))
        ]
        radius = pole_radius(longest_run(runs, None))
        known = starts_at_rest(self.record)
        return at_rest(spectrum, radius, departures, free, feedthrough, known)

    def is_timed(self, order: int) -> bool:
        """Whether a model of this order is fitted at the true times in the end."""
        uneven = not (self.record.is_even or self.thinned)
        return uneven and is_affordable(self.record.runs, order)

    def _timed_fits(self, level: int | None) -> TimedFits:
        """The fits from rest at one of the `levels`, or from free initial states."""
        runs = self.record.runs
        runs = self.scaled(runs if level is None else self._departures(runs, level))
        return TimedFits(runs, self.hold, self.feedthrough, at_rest=level is not None)

    def _in_continuous_time(self, discrete: Quadruple, solution: Solution) -> Quadruple:
        """The continuous-time model, with the step as the unit of time."""
        A, B, C, D = to_continuous(discrete, 1.0, self.hold)
        again = discretize((A, B, C, D), 1.0, self.hold)
        if not np.abs(again[0] - discrete[0]).max() < 1e-6:
            raise ReductionError(
                f"The best model of order {len(A)} has no accurate form in continuous "
                "time. Try another order, or method=jaxmm.Fit(discrete=True)."
            )
        if self.hold == "linear" and not (
            self.feedthrough and self._is_significant(solution, D)
        ):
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
        """The model of the scaled signals, in the record's own units and time."""
        A, B, C, D = system
        dt = (self.record.dt or 1.0) if self.discrete else None
        if self.continuous:
            A, B = A / self.step, B / self.step
            A, B, C, D = discretize((A, B, C, D), dt, self.hold) if dt else (A, B, C, D)
        gains = self.output_scale[:, None]
        inputs = np.eye(len(self.varied))[self.varied]
        B, D = B @ inputs, D @ inputs
        matrices = A, B / self.input_scale, C * gains, D * gains / self.input_scale
        model = StateSpace(*matrices, dt, **channel_names(self.record))
        if not model.is_stable():
            raise ReductionError(
                f"The best model of order {model.order} has a pole on the edge of "
                "stability. Remove any drift from the record, or try a lower order."
            )
        return model


def _slopes(pair: OutputNormalPair, modes: ModalForm) -> np.ndarray:
    """M's derivatives by the Daleckii–Krein formula; `modes` is that of (A, I, I)."""
    (poles, inverse, vectors, *_), order = modes, pair.order
    roots = np.sqrt(poles)
    differences = 2 / (np.add.outer(roots, roots) * np.outer(roots + 1, roots + 1))
    moves = (inverse @ pair.complement()[:order]).T
    left = (vectors * moves[:, None]) @ differences
    slopes = (left[None] * vectors[:, None, None]).reshape(-1, order)
    return np.real(slopes @ inverse).reshape(-1, order, order)


class RipplePenalty(AbstractPenalty):
    """Allows only the sampling of a continuous-time model, and penalizes its ripple.

    The fit is of the sampled system, and the continuous-time model is its matrix
    logarithm. Poles near the negative real axis make that model oscillate between the
    samples while it passes through each. With R = √A and M = (R − I)(R + I)⁻¹, the step
    response halfway between samples misses the chord by ‖M B‖ / 2 in all, so that is
    penalized.

    `extra` is added to the multiplier, to suppress ripple whatever the error.
    """

    def __init__(self, extra: float = 0.0) -> None:
        self._extra = extra

    def at(self, pair: OutputNormalPair) -> PenaltyMatrix | None:
        modes = diagonalize(pair.A, np.eye(pair.order), np.eye(pair.order))
        negative = (np.imag(modes.poles) == 0) & (np.real(modes.poles) <= 0)
        if negative.any() or modes.condition > 1e12:
            return None
        roots = np.sqrt(modes.poles)
        M = np.real((modes.C * ((roots - 1) / (roots + 1))) @ modes.B)
        allowed = np.abs(M).max() < _MOST_RIPPLE
        return PenaltyMatrix(M, lambda: _slopes(pair, modes)) if allowed else None

    def repaired(self, pair: OutputNormalPair) -> OutputNormalPair:
        A, basis = real_schur(pair.A)
        for index, (block, _) in enumerate(diagonal_blocks(A)):
            if len(block) == 1 and block[0, 0] < 1e-9:
                block[0, 0] = 0.2 + 0.3 / (1 + index)  # fast, positive and distinct
        return output_normal(A, pair.C @ basis)

    def multipliers(self, cost: float, gain: float) -> tuple[float, float]:
        multiplier = _RIPPLE_WEIGHT * cost + self._extra
        return multiplier / max(gain, 1e-6), _UNDRIVEN_WEIGHT * multiplier

    def infeasible_error(self) -> ReductionError:
        return ReductionError(
            "No continuous-time model of this order was found. Try another order, "
            "or a discrete-time model: method=jaxmm.Fit(discrete=True)."
        )


def _has_ripple(solution: Solution) -> bool:
    """Whether the ripple is as large as the response itself."""
    term, B = solution.term, solution.B
    return term is not None and energy(term.matrix @ B) > 2 * energy(B)


def _smoothed(problem: Problem, solution: Solution) -> Solution:
    """The solution refitted under a heavy penalty, whatever that costs in error."""
    penalty = RipplePenalty(0.3 * max(solution.cost, 1e-5))
    smooth = descend_from(problem._replace(penalty=penalty), solution.pair, steps=40)
    return smooth or solution


def _without_needless_ripple(problem: Problem, solution: Solution) -> Solution:
    """The smoothed solution, if this one has ripple and is hardly better for it."""
    smooth = _smoothed(problem, solution) if _has_ripple(solution) else solution
    return smooth if smooth.cost < _SMOOTH_WITHIN * solution.cost else solution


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
            if trial and not is_better(
                solution.cost, trial.cost, parameters=2, count=count
            ):
                solution = trial
            else:
                block *= radius / limit
    return solution
