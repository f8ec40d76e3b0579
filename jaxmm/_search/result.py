"""What `optimize` and `reduce` return."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, Float

from .._core.arrays import is_traced
from .._core.points import Points
from .._core.statespace import StateSpace
from .._core.status import Status
from .._methods.validation import Validation

# Called with the work done so far and the total, in any one unit.
Progress = Callable[[int, int], None]


class Result(eqx.Module):
    """A model, where it interpolates the plant, and how good it is.

    Errors are those of the strictly proper part and, if the plant has an unstable part
    that the model keeps, of the stable part.

    Attributes:
        model: The reduced model.
        points: Where it matches the plant; None if it has no stable pole.
        error: The relative H2 error. For a `Record` given to `reduce`, the relative
            error of the simulation on samples that the model was not fitted to.
        status: `Status.OK`, `MINIMAL` or `UNSTABLE_PART_KEPT`.
        estimated: Whether the errors are estimates rather than exact.
        peak_error: The largest error over frequency, relative to the peak gain.
        optimality: The largest relative miss in the first-order conditions of H2
            optimality: that W and W′ are matched at the mirror images of the poles.
        history: The error after each step of `optimize`, infinite for a step into an
            unstable model; or after each round of `reduce`, where all but the last
            are measured on a truncation of the plant.
        curve: The error at each order that `reduce` tried.
        validation: For a `Record`, the `Validation` on held-out samples.
        notes: What else you should know about this result.
    """

    model: StateSpace
    points: Points | None
    error: float
    status: Status
    estimated: bool = eqx.field(static=True)
    history: Float[Array, " steps"]
    peak_error: float | None = None
    optimality: float | None = None
    curve: dict[int, float] = eqx.field(default_factory=dict)
    validation: Validation | None = None
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    def __repr__(self) -> str:
        if is_traced(self):
            return "Result(traced)"
        kind = "H2" if self.validation is None else "held-out"
        lines = [
            f"Model of order {self.model.order}: {Status(int(self.status))}",
            f"relative {kind} error {self.error:.4g}"
            + (" (estimate)" if self.estimated else ""),
        ]
        if self.peak_error is not None and self.optimality is not None:
            lines.append(f"peak error {self.peak_error:.3g} of the peak gain")
            lines.append(f"H2 optimality conditions hold to {self.optimality:.1e}")
        return "\n  ".join([*lines, *self.notes])
