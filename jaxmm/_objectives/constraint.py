"""What a model must meet beside a low error."""

import abc

from .._core.statespace import StateSpace
from .._fitting.frequency_fit import Fitted, FrequencyFit


class AbstractConstraint(abc.ABC):
    """A constraint on the models of one reference.

    Attributes:
        notes: What the user should know of a model that meets it.
    """

    notes: tuple[str, ...] = ()

    @abc.abstractmethod
    def imposed(self, fit: FrequencyFit) -> FrequencyFit:
        """The fit under this constraint."""

    def enforced(self, model: StateSpace, fitted: Fitted | None) -> StateSpace | None:
        """A stable model if it meets the constraint, or one beside it that does, or
        None. With the solution that it was `fitted` as, it may be moved further."""
        return model

    def holds(self, model: StateSpace) -> bool:
        """Whether a model still meets it, once all constraints have been enforced."""
        return True
