"""The best models so far of a fit to frequency samples, in case it is interrupted."""

from collections.abc import Callable

from .._core.statespace import StateSpace
from .._fitting.frequency_fit import Fitted


class ModelsSoFar:
    """Counts each step of a fit for the user's `progress`, and keeps its best models.

    Attributes:
        complete: The models that meet all the constraints.
    """

    def __init__(self, count_step: Callable[[], None]) -> None:
        self._count_step = count_step
        self._steps: dict[int, Fitted] = {}
        self.complete: list[StateSpace] = []

    def watch(self, fitted: Fitted | None) -> None:
        """Take note of a piece of work, and of any model that it gave."""
        if fitted is not None:
            best = self._steps.setdefault(order := fitted.solution.pair.order, fitted)
            if fitted.error < best.error:
                self._steps[order] = fitted
        self._count_step()

    def unfinished(self) -> list[StateSpace]:
        """The best step at each order, which need not meet any constraint."""
        return [fitted.model for fitted in self._steps.values()]
