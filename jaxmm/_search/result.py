"""What `optimize` and `reduce` return."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import is_traced
from .._core.batches import Index, pick
from .._core.errors import InputError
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

    `jax.vmap` returns a batch of results as one `Result`, with leading axes on each
    array. `result[i]` picks a member.

    Attributes:
        model: The reduced model.
        points: Where it matches the plant; None if it has no stable pole.
        error: The relative H2 error. For a `Record` given to `reduce`, the relative
            error of the simulation on samples that the model was not fitted to.
        status: `Status.OK`, `MINIMAL` or `UNSTABLE_PART_KEPT`. Under tracing, where
            nothing can be raised, also `UNSTABLE`.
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

    def __getitem__(self, index: Index) -> "Result":
        """One result of a batch, or several."""
        if not (shape := np.shape(self.error)):
            raise InputError(
                "This is one result, and only a batch from jax.vmap can be indexed. "
                "Read its fields, such as result.model."
            )
        return pick(self, shape, index)

    def _batch_lines(self) -> list[str]:
        error, status = np.asarray(self.error), np.asarray(self.status)
        counts = [f"{np.sum(status == s):,} {s}" for s in Status if s in status]
        size = "×".join(map(str, error.shape))
        lines = [f"Batch of {size} models of order {self.model.order}"]
        lines[0] += ": " + ", ".join(counts)
        if (finite := np.isfinite(error)).any():
            least = np.argwhere(error == error[finite].min())[0].tolist()
            lines.append(
                f"relative H2 error {error[finite].min():.4g}, at {least}, to "
                f"{error[finite].max():.4g}"
                + (" (estimates)" if self.estimated else "")
            )
        return lines

    def __repr__(self) -> str:
        if is_traced(self):
            return "Result(traced)"
        if np.ndim(self.error):
            return "\n  ".join([*self._batch_lines(), *self.notes])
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
