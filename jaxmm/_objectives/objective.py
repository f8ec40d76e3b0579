"""An objective together with a reference: all that a search asks of it."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._core.arrays import Scalar
from .._core.statespace import StateSpace
from .._references.reference import Reference
from .._references.validation import Validation

# A pytree that scores a stable model of the stable part, under tracing.
ModelScore = Callable[[StateSpace], Array]


class Appraisal(NamedTuple):
    """A model's error as it is to be reported, and what goes with it."""

    error: float
    notes: tuple[str, ...] = ()
    # Each channel's norm and relative error, if the objective has its own.
    channels: tuple[np.ndarray, np.ndarray] | None = None
    validation: Validation | None = None


class BoundObjective(abc.ABC):
    """The error that a search minimizes. Its models are those of the stable part.

    Attributes:
        name: What the error is, for `Result.objective`.
        norm: That of the figures beside it, for `Result.norm`.
        notes: What the user should know of how it is taken.
        ignores_gain: Whether a model with a huge peak gain can have a small error.
    """

    name: str
    norm: str = "H2"
    notes: tuple[str, ...] = ()
    ignores_gain: bool = False

    def __init__(self, reference: Reference) -> None:
        self.reference = reference

    @abc.abstractmethod
    def distance(self, model: StateSpace) -> float:
        """The error against the reference, of a model with values."""

    @abc.abstractmethod
    def score(self, order: int) -> ModelScore | None:
        """`distance` for traced models of this order; None for the plain H2 error,
        which a sweep has routes of its own for."""

    def error(self, model: StateSpace) -> float:
        """The error against the plant, which counts the reference's uncertainty."""
        return self.reference.uncertainty.error(self.distance, model)

    def appraise(self, model: StateSpace, error: float) -> Appraisal:
        """What is to be reported of a stable model with this `error`."""
        return Appraisal(error)

    def useless_error(self, order: int) -> Scalar:
        """The error of a model of this order whose output is zero."""
        return 1.0

    def magnification(self) -> float:
        """About the most by which it magnifies an unweighted relative error."""
        return 1.0
