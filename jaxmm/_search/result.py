"""What `optimize` and `reduce` return."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import is_traced
from .._core.batches import Index, pick
from .._core.errors import InputError
from .._core.metadata import Kind
from .._core.points import Points
from .._core.statespace import StateSpace
from .._core.status import Status
from .._methods.two_sided import ErrorBars
from .._objectives.h2 import H2_ERROR
from .._plants.frequency_response import FrequencyResponse
from .._references.validation import Validation

# Called with the work done so far and the total, in any one unit.
Progress = Callable[[int, int], None]


class ProgressCounter:
    """Counts pieces of work for a `Progress`, where the total can only be guessed."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress, self.done = progress, 0

    def advance(self, to_come: int) -> None:
        """Tell of one more piece, with a guess at how many are left."""
        self.done += 1
        if self._progress is not None:
            self._progress(self.done, self.done + to_come)

    def finish(self) -> None:
        """Tell of the last piece."""
        self.advance(0)


# A table of more channels than this is printed as its worst entry.
_MOST_PRINTED = 64


def percent(share: float) -> str:
    """A share in percent, to three digits."""
    return f"{100 * share:,.0f}%" if share >= 1 else f"{100 * share:.3g}%"


def error_name(objective: str) -> str:
    """What to call an error, given `Result.objective`."""
    return objective if objective.endswith("loss") else f"relative {objective}"


def repeat_figures(errors: Array) -> tuple[float, float, float]:
    """The median, the ninth decile and the share of models that are unstable."""
    median, decile = np.quantile(np.asarray(errors), [0.5, 0.9], method="higher")
    return float(median), float(decile), float(np.isinf(np.asarray(errors)).mean())


def on_repeats(errors: Array) -> str:
    """`repeat_figures` in words."""
    median, decile, unstable = repeat_figures(errors)
    return (
        f"a median of {median:.3g} and a ninth decile of {decile:.3g}, with "
        f"{percent(unstable)} unstable"
    )


def has_band(result: "Result") -> bool:
    """Whether `overall_error` says more than the other figures do."""
    shown = result.norm == "peak" or result.objective == H2_ERROR
    return result.overall_error is not None and not shown


def channel_label(
    system: StateSpace | FrequencyResponse, output: int, input_: int
) -> str:
    """A channel by its names, or else by numbers from 1."""
    source = system.input_names[input_] if system.input_names else f"input {input_ + 1}"
    names = system.output_names
    return f"{source} → {names[output] if names else f'output {output + 1}'}"


def channel_lines(result: "Result") -> list[str]:
    """The relative error of each of several channels, a line for each output."""
    errors, model = np.asarray(result.channel_errors, float), result.model
    if errors.size == 1 or np.isnan(errors).all():
        return []
    if errors.size > _MOST_PRINTED:
        worst = map(int, np.unravel_index(np.nanargmax(errors), errors.shape))
        return [f"at most {np.nanmax(errors):.3g}, for {channel_label(model, *worst)}"]
    rows = model.output_names or [f"output {k + 1}" for k in range(model.outputs)]
    heads = model.input_names or [f"input {k + 1}" for k in range(model.inputs)]
    cells = [["–" if np.isnan(x) else f"{x:.3g}" for x in row] for row in errors]
    table = np.column_stack([["", *rows], [heads, *cells]])
    widths = np.char.str_len(table).max(axis=0)
    return ["  ".join(row).rstrip() for row in np.char.ljust(table, widths)]


class Result(eqx.Module):
    """A model, where it interpolates the plant, and how good it is.

    If the plant has an unstable part that the model keeps, errors are those of the
    stable part. With no objective, they are those of the strictly proper part.

    `jax.vmap` returns a batch of results as one `Result`, with leading axes on each
    array. `result[i]` picks a member.

    Attributes:
        model: The reduced model. It carries `delay`, `u0`, `y0`, `kind` and `impedance`
            too.
        points: Where it matches the plant. None if it has no stable pole, or if
            `reduce` fitted it for an objective or under `match`.
        error: The error in the objective: by default the relative H2 error. For a
            `Record` given to `reduce`, the default is the relative error of the
            simulation on samples that the model was not fitted to, or that of a replay
            of the whole record if that is higher. For a
            `FrequencyResponse` all errors are over its samples, with D and
            with any weights that the samples have.
        status: `Status.OK`, `MINIMAL` or `UNSTABLE_PART_KEPT`. Under tracing, where
            nothing can be raised, also `UNSTABLE`. For frequency samples also
            `NOT_CONVERGED`: after Ctrl-C, or if no order gave a model of any use.
        estimated: Whether the errors are estimates rather than exact.
        peak_error: The largest error over all frequencies, relative to the peak gain,
            and certified to 0.5%; for a `FrequencyResponse`, the largest at its
            samples. None for a `Record`, whose data do not cover all
            frequencies; so are `peak_bound`, `overall_error`, `optimality`,
            `steady_state_error` and `channel_errors`.
        optimality: The largest relative miss in the first-order conditions of H2
            optimality: that W and W′ are matched at the mirror images of the poles.
            None for another objective, or under `match`.
        history: The error after each step of `optimize`, infinite for a step into an
            unstable model; or after each round of `reduce`, where all but the last
            are measured on a truncation of the plant.
        curve: The error at each order that `reduce` tried. Those far above `tol` are
            from a shorter search, and may be a few percent above the best.
        validation: For a `Record`, the `Validation` on held-out samples.
        notes: What else you should know about this result.
        steady_state_error: The relative error in the steady-state gain, with D. None
            if that gain is zero, or if the plant is not stable.
        channel_errors: The relative error from each input to each output: in the norm,
            the bands and the weights of an `H2` or a `Peak`, and otherwise in the H2
            norm. It is NaN where the plant has no response.
        peak_bound: No model of this order has a lower `peak_error`. It is the next
            Hankel singular value over the peak gain.
        objective: What `error` is, in words.
        norm: The norm of `overall_error` and `channel_errors`: "H2", "peak", or "RMS"
            over frequency samples.
        overall_error: With an objective or `match`, the relative error over all
            frequencies with no weight: the peak error for a `Peak`, else the H2 error.
        delay: With `delay=True`, the seconds by which the model's output is to be
            delayed. The errors include that, and the model's matrices do not.
        kind: What the model's ports are, as in `FrequencyResponse`; so is `impedance`.
            `save` needs them for a SPICE subcircuit.
        u0: The input at the operating point, and `y0` the output there: y − y0 is the
            model's response to u − u0. None if the plant has no such levels.
        repeats: For noisy experiments that were designed, the errors of 200 repeats at
            `points`, by new noise on the reference; infinite where the model is
            unstable. The search has seen none of these draws.
        error_bars: For those too, the covariance of the model's moments, and bands on
            its response and its poles.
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
    steady_state_error: float | None = None
    channel_errors: Float[Array, "outputs inputs"] | None = None
    peak_bound: float | None = None
    objective: str = eqx.field(static=True, default=H2_ERROR)
    overall_error: float | None = None
    delay: float = eqx.field(static=True, default=0.0)
    kind: Kind | None = eqx.field(static=True, default=None)
    impedance: tuple[float, ...] | None = eqx.field(static=True, default=None)
    u0: Float[Array, " inputs"] | None = None
    y0: Float[Array, " outputs"] | None = None
    norm: str = eqx.field(static=True, default="H2")
    repeats: Float[Array, " repeats"] | None = None
    error_bars: ErrorBars | None = None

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
                f"{error_name(self.objective)} {error[finite].min():.4g}, at {least}, "
                f"to {error[finite].max():.4g}"
                + (" (estimates)" if self.estimated else "")
            )
        return lines

    def __repr__(self) -> str:
        if is_traced(self):
            return "Result(traced)"
        if np.ndim(self.error):
            return "\n  ".join([*self._batch_lines(), *self.notes])
        joint = ":" if len(self.objective.split()) > 2 else ""
        lines = [
            f"Model of order {self.model.order}: {Status(int(self.status))}",
            f"{error_name(self.objective)}{joint} {self.error:.4g}"
            + (" (estimate)" if self.estimated else ""),
        ]
        if self.repeats is not None:
            lines.append(f"a repeat would give {on_repeats(self.repeats)}")
        if self.delay:
            lines.append(f"delay {self.delay:.6g} s")
        if (
            self.u0 is not None
            and self.y0 is not None
            and (np.any(self.u0) or np.any(self.y0))
        ):
            u0, y0 = (
                ", ".join(f"{x:.6g}" for x in np.ravel(each))
                for each in (self.u0, self.y0)
            )
            lines.append(f"operating point u0 = {u0}; y0 = {y0}")
        if has_band(self):
            lines.append(
                f"relative {self.norm} error {self.overall_error:.4g} over all "
                "frequencies"
            )
        if self.peak_error is not None:
            lines.append(f"peak error {self.peak_error:.3g} of the peak gain")
            if self.peak_bound is not None:
                lines[-1] += f"; the Hankel lower bound is {self.peak_bound:.3g}"
        if self.optimality is not None:
            lines.append(f"H2 optimality conditions hold to {self.optimality:.1e}")
        if self.steady_state_error is not None:
            lines.append(f"steady-state gain off by {percent(self.steady_state_error)}")
        if table := channel_lines(self):
            lines.append(f"relative {self.norm} error by channel")
            lines += [f"  {row}" for row in table]
        return "\n  ".join([*lines, *self.notes])
