"""What is to be solved: the user's request on one reference, and a proposed answer."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.errors import InputError, ReductionError
from .._core.metadata import Kind
from .._core.points import Points
from .._core.statespace import StateSpace
from .._methods.bound import BoundMethod
from .._methods.two_sided import ErrorBars
from .._objectives.choice import (
    Objective,
    bind_objective,
    is_loss,
    norm_objective,
)
from .._objectives.constraint import AbstractConstraint
from .._objectives.h2 import H2
from .._objectives.held_out import HeldOutError
from .._objectives.match import Match, match_for
from .._objectives.objective import BoundObjective
from .._objectives.passive import ROUNDING, Passive
from .._objectives.reciprocal import Reciprocal
from .._objectives.weighted import WeightedError
from .._references.reference import RecordFit, Reference
from .so_far import ModelsSoFar


class NoPointsError(ReductionError):
    """No set of points gives a stable model of this order."""


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `reduce` that say which model is wanted, once checked."""

    objective: Objective = dataclasses.field(default_factory=H2)
    match: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    passive: bool | Kind = False
    reciprocal: bool = False
    on_axis: bool = False
    seed: int = 0
    max_gain: float | None = None

    @property
    def kind(self) -> Kind | None:
        """The kind of ports that `passive` names, if it does."""
        return self.passive if isinstance(self.passive, str) else None

    @property
    def is_constrained(self) -> bool:
        """Whether more is asked of the model than a low error."""
        return bool(len(self.match) or self.passive or self.reciprocal)


@dataclasses.dataclass(frozen=True)
class Problem:
    """All that a reducer needs, and all that `assess` checks.

    Attributes:
        request: What the user asked for.
        method: What gives moments.
        reference: What stands for the plant.
        objective: The error that is minimized and reported.
        norm: The error that the first reducer minimizes. It is `objective`, unless that
            is a loss, whose descent needs a start.
        constraints: What the model must meet. `match` is among them, if it is given.
        count_round: Called after each round of a search.
        so_far: Where a fit to frequency samples leaves its models as it goes.
        compiled: Whether compiled programs may run, as they may not in a JAX callback.
    """

    request: Request
    method: BoundMethod
    reference: Reference
    objective: BoundObjective
    norm: BoundObjective
    constraints: tuple[AbstractConstraint, ...] = ()
    match: Match | None = None
    count_round: Callable[[], None] = lambda: None
    so_far: ModelsSoFar | None = None
    compiled: bool = True

    @property
    def has_loss(self) -> bool:
        """Whether the objective is a user's loss."""
        return self.objective is not self.norm

    @property
    def needs_points(self) -> bool:
        """Whether the model must be one that interpolates at some points."""
        return self.request.on_axis or self.method.has_own_moments


class Candidate(NamedTuple):
    """A stable model of the plant's stable part, before it is checked.

    Attributes:
        model: The model.
        error: Its error in the problem's objective, with the reference's uncertainty.
        history: That after each round or step of its search.
        points: Where it interpolates the plant, if that is known.
        notes: What the user should know of how it was found.
        finished: False if the search ended early, once a tolerance was met.
        converged: False if the search was interrupted, or found nothing of use.
        max_gain: The ceiling on its gain, if that is not the one of the request.
        record_fit: The direct fit to a record that it is, or that it stands in for.
        repeats: For designed experiments, as in `Result`; so is `error_bars`.
    """

    model: StateSpace
    error: float
    history: ArrayLike = ()
    points: Points | None = None
    notes: tuple[str, ...] = ()
    finished: bool = True
    converged: bool = True
    max_gain: float | None = None
    record_fit: RecordFit | None = None
    repeats: np.ndarray | None = None
    error_bars: ErrorBars | None = None


def unconstrained_problem(method: BoundMethod, objective: Objective) -> Problem:
    """The problem of `optimize`, or of points that are given."""
    bound = bind_objective(objective, method.reference)
    return Problem(Request(objective), method, method.reference, bound, bound)


def state_problem(
    request: Request, method: BoundMethod, reference: Reference
) -> Problem:
    """The problem of `reduce` on this reference."""
    norm = _first_objective(request, reference)
    objective = norm
    if is_loss(request.objective):
        objective = bind_objective(request.objective, reference)
    problem = Problem(request, method, reference, objective, norm)
    if method.has_own_moments and reference.unstable is not None:
        raise InputError(
            "The plant has unstable poles or integrators, which a model of this "
            "method's moments would not keep. Leave the method out, or give it the "
            "stable part alone."
        )
    if not isinstance(norm, WeightedError):
        return problem
    # Each constraint is imposed on, and enforced after, those before it.
    match, constraints = None, list[AbstractConstraint]()
    if len(request.match):
        slack = ROUNDING if request.passive else 0.0  # which passivity may take
        match = match_for(request.match, reference, norm.measure.scale, slack)
        constraints.append(match)
    if request.passive:
        constraints.append(
            Passive(reference, request.kind, match, norm.weighting.relative)
        )
    if request.reciprocal and reference.samples is not None:
        constraints.append(Reciprocal(reference.samples.values))
    return dataclasses.replace(problem, constraints=tuple(constraints), match=match)


def _first_objective(request: Request, reference: Reference) -> BoundObjective:
    objective = norm_objective(request.objective)
    if request.is_constrained:  # which only a fit at frequencies can meet
        return WeightedError(objective, reference)
    bound = objective._bind(reference)
    if reference.record is None or isinstance(bound, WeightedError):
        return bound
    return HeldOutError(reference, reference.record)
