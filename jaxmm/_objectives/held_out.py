"""The default objective of `reduce` on a record: the error of a simulation on samples
that the model was not fitted to."""

from .._core.statespace import StateSpace
from .._references.reference import RecordFits, Reference
from .h2 import H2Distance
from .objective import Appraisal


class HeldOutError(H2Distance):
    """Sets of points are still compared by their H2 distance from the reference."""

    name = "held-out error"

    def __init__(self, reference: Reference, record: RecordFits) -> None:
        super().__init__(reference)
        self.record = record

    def error(self, model: StateSpace) -> float:
        return self.record.validation(model)[0].error

    def appraise(self, model: StateSpace, error: float) -> Appraisal:
        validation, note = self.record.validation(model)
        return Appraisal(validation.error, (note,), validation=validation)

    def is_as_good(self, other: StateSpace, best: StateSpace) -> bool:
        return self.record.is_as_good(other, best)
