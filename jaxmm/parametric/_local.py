"""The plant at one value of the parameters, made small enough to keep."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core.algebra import from_bilinear
from .._core.arrays import Matrices
from .._core.errors import InputError, ReductionError
from .._core.h2 import host_error
from .._core.statespace import StateSpace, static_gain, with_metadata
from .._methods.method import AbstractMethod, bind
from .._numerics.stacks import error_factors
from .._objectives.h2 import H2, h2_error
from .._plants.plant import Plant, as_plant
from .._references.reference import FrequencySamples, Reference
from .._search.problem import Request, state_problem
from .._search.reduce.orders import Orders, Tolerance, minimal
from .._search.reduce.reduce import Solver
from .._search.threads import searching
from ._form import Form
from ._misfit import Misfit, SampleTarget, SystemTarget, Target
from ._model import in_words

# A plant is truncated where that costs this share of the error that is sought.
_TRUNCATION = 3e-3
# The fields of a plant that no model can vary.
_FIXED = "inputs", "outputs", "dt", "input_names", "output_names", "kind", "impedance"


@contextlib.contextmanager
def _naming(value: np.ndarray) -> Iterator[None]:
    """Add the value to any of jaxmm's errors that is raised in this context."""
    try:
        yield
    except (InputError, ReductionError) as error:
        raise type(error)(f"At {in_words(value)}: {error}") from error


class Wanted(NamedTuple):
    """The arguments of `reduce` that bear on each plant."""

    order: int | None
    tol: float | None
    method: AbstractMethod | None
    seed: int

    def error_of(self, system: StateSpace) -> float:
        """About the error that a model of this stable system will have."""
        tails = minimal(system).tails()
        return self.tol or float(tails[min(self.order or 0, len(tails) - 1)])


class Local:
    """A plant of any kind, as a balanced truncation or as its frequency samples.

    A plant that models are judged on is `checked`: its truncation is compared with what
    the user gave, and the difference counts in each error.

    Attributes:
        value: The parameters.
        stand_in: The truncation, or the samples.
        target: The same, for a descent.
        outline: A system without states, with the plant's D and all that belongs to it.
        matrices: The plant as it was given, if it has matrices.
        uncertainty: How far the stand-in may be from the plant.
        estimated: Whether errors against the plant are estimates.
        notes: What the user should know of the plant.
    """

    def __init__(
        self, value: np.ndarray, plant: Plant, wanted: Wanted, checked: bool
    ) -> None:
        self.value, self._seed, self.uncertainty = value, wanted.seed, 0.0
        self._guides: dict[int, Misfit] = {}
        with _naming(value), searching(_as_plant(plant), wanted.method) as method:
            if method.has_own_moments:
                raise InputError(
                    "A parametric model is fitted, and not made of a method's own "
                    "moments. Leave the method out, or give jaxmm.Fit or "
                    "jaxmm.Experiment() without a time."
                )
            reference = method.reference
            self.matrices, self.notes = reference.data.matrices, reference.notes
            self.estimated = reference.estimated
            if (samples := reference.samples) is not None:
                self.stand_in, self.target = samples.given, _sample_target(samples)
                self.outline = with_metadata(reference.like, reference.metadata)
            else:
                self._truncate(_fine_enough(reference, wanted), wanted, checked)

    def _truncate(self, reference: Reference, wanted: Wanted, checked: bool) -> None:
        plant, balanced = reference.stable, minimal(reference.stable)
        if not len(balanced.A):
            raise InputError(
                "The plant has no dynamics, so no error is relative to them. Narrow "
                "the box to leave that value out."
            )
        least = _TRUNCATION * wanted.error_of(plant)
        kept = max(int(np.argmax(balanced.tails() <= least)), wanted.order or 1)
        matrices = balanced.truncate(kept)[:3]
        self.stand_in = from_bilinear(*matrices, plant)
        self.target: Target = SystemTarget(matrices)
        gain = static_gain(plant.D, plant.dt, like=reference.like)
        self.outline = with_metadata(gain, reference.metadata_for(plant))
        if checked:
            distance = functools.partial(host_error, plant)
            error = reference.uncertainty.error(distance, self.stand_in)
            check = reference.data.check(reference, self.stand_in, error)
            self.uncertainty, self.notes = check.error, self.notes + check.notes

    def error(self, model: StateSpace) -> float:
        """That of a model that has not seen this plant. Its distance from an estimate
        of the plant already holds the error of that estimate."""
        return max(float(h2_error(self.stand_in, model)), self.uncertainty)

    def feedthrough(self, model: Matrices) -> np.ndarray:
        """The D for a model: the plant's own, or the best for its samples."""
        if isinstance(self.target, SampleTarget):
            return self.target.feedthrough(model)
        return np.asarray(self.outline.D)

    def afresh(self, order: int) -> tuple[Matrices, float]:
        """The model that `jaxmm.reduce` finds, balanced and in continuous time, and its
        error."""
        with _naming(self.value), searching(self.stand_in, None):
            candidate = self._solver.solve(order)[1]
        error = float(np.hypot(candidate.error, self.uncertainty))
        return minimal(candidate.model)[:3], error

    def orders_for(self, tol: float) -> Orders:
        """The orders that could meet a tolerance, with a guess."""
        return self._solver.orders_for(tol)

    def guide(self, form: Form) -> Misfit:
        """A model that is nearly as good as reducing afresh, and quick to find."""
        if form.order not in self._guides:
            # An order under one that is known to fail gets only a short search.
            sketch = Tolerance(error=0.0, failing=form.order + 1)
            with _naming(self.value), searching(self.stand_in, None):
                model = self._new_solver().solve(form.order, sketch)[1].model
            x = form.coordinates(*minimal(model)[:3])
            self._guides[form.order] = Misfit(form, self.target, x)
        return self._guides[form.order]

    @functools.cached_property
    def _solver(self) -> Solver:
        return self._new_solver()

    def _new_solver(self) -> Solver:
        method = bind(self.stand_in)
        request = Request(H2(), seed=self._seed)
        return Solver(state_problem(request, method, method.reference))


def _as_plant(plant: Plant) -> Plant:
    """A plant, which may be given as (A, B, C) or (A, B, C, D) too."""
    is_matrices = isinstance(plant, tuple | list) and len(plant) in (3, 4)
    return StateSpace(*plant) if is_matrices else as_plant(plant)  # pyright: ignore[reportGeneralTypeIssues]


def _fine_enough(reference: Reference, wanted: Wanted) -> Reference:
    """The reference of a stable plant, refined for the error that is sought."""
    if reference.unstable is not None:
        raise InputError(
            "The plant is unstable or has an integrator, and a parametric model is "
            "stable at every value. Narrow the box, or close the loop in the plant. If "
            "the plant is in discrete time, give its step (dt=)."
        )
    if reference.refinement is None:
        return reference
    finer = reference.refinement.refined(wanted.error_of(reference.stable), None)
    return finer or reference


def _sample_target(samples: FrequencySamples) -> SampleTarget:
    points, values = 1j * samples.frequencies, samples.values
    factors = error_factors(samples.given.weights)
    factors = np.broadcast_to(1.0 if factors is None else factors, values.shape)
    gains = (1 - points) / np.sqrt(2) if samples.given.dt else np.ones_like(points)
    return SampleTarget(points, gains, values, factors)


def guide_costs(form: Form, plants: Sequence[Local]) -> np.ndarray:
    """The squared error of each plant's guide."""
    return np.array([plant.guide(form).cost for plant in plants])


def require_alike(first: Local, other: Local) -> None:
    """Refuse a plant that cannot share a model with the first."""
    for name in _FIXED:
        before, now = getattr(first.outline, name), getattr(other.outline, name)
        if name == "dt" and before and now:  # which a record's clock may round
            now = before if math.isclose(before, now) else now
        if before != now:
            raise InputError(
                f"The plant has {name}={now} at {in_words(other.value)}, and "
                f"{name}={before} at {in_words(first.value)}. Give the same channels, "
                "time step and ports for every value."
            )
    if type(first.target) is not type(other.target):
        raise InputError(
            f"Of the plants at {in_words(first.value)} and at {in_words(other.value)}, "
            "only one is frequency samples. Give one kind of plant for every value."
        )
