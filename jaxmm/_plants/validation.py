"""How well a model reproduces a record."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._core.checks import require_x64
from .._core.errors import InputError
from .._core.statespace import StateSpace, without_mass
from .fit import Fit
from .fitting.excitation import deviations
from .fitting.simulation import simulation_errors
from .foreign import as_plant
from .record import Record


@dataclasses.dataclass(frozen=True, eq=False)
class Validation:
    """A record's outputs beside a model's, with the experiments one after another.

    Attributes:
        fit: For each output, 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖): 100 is perfect, and 0 no
            better than a constant. It is NaN for an output that is constant.
        times: The time of each sample since the record's first.
        measured: y.
        simulated: ŷ, from each experiment's best initial state and offsets.
        starts: The index at which each experiment starts.
        output_names: The record's names for the outputs.
        in_samples: Whether `times` counts samples, as the record has no time step.
        held_out: In a result of `reduce`, the data that `fit` is for and that the model
            was not fitted to.
    """

    fit: Float[np.ndarray, " outputs"]
    times: Float[np.ndarray, " samples"] = dataclasses.field(repr=False)
    measured: Float[np.ndarray, "samples outputs"] = dataclasses.field(repr=False)
    simulated: Float[np.ndarray, "samples outputs"] = dataclasses.field(repr=False)
    starts: Int[np.ndarray, " experiments"] = dataclasses.field(repr=False)
    output_names: tuple[str, ...] | None = None
    in_samples: bool = dataclasses.field(default=False, repr=False)
    held_out: str | None = None

    @property
    def error(self) -> float:
        """‖y − ŷ‖ / ‖y − mean y‖, as a root mean square over the outputs."""
        return float(np.sqrt(np.mean((1 - self.fit / 100) ** 2)))


def validate(model: Any, record: Record, method: Fit | None = None) -> Validation:
    """Simulate a model on a record's input, and compare the outputs.

    Args:
        model: A dense `StateSpace`, or another library's system. In discrete time it
            must have the record's step, if the record has one.
        record: Best of all, data that the model was not fitted to.
        method: Its `hold` says what the input does between samples; held by default.
    """
    require_x64()
    model = as_plant(model)
    if (
        not (isinstance(model, StateSpace) and isinstance(record, Record))
        or model.is_sparse
    ):
        raise InputError(
            "validate takes a dense StateSpace and a Record. Give them in that order."
        )
    if not isinstance(method, Fit | None):
        raise InputError(f"method is {method!r}. Leave it out, or give a jaxmm.Fit.")
    if (model.inputs, model.outputs) != (record.inputs, record.outputs):
        raise InputError(
            f"The model has {model.inputs} inputs and {model.outputs} outputs, and the "
            f"record {record.inputs} and {record.outputs}. Compare the same channels."
        )
    if (
        model.dt
        and record.dt
        and not (record.is_even and abs(model.dt / record.dt - 1) < 1e-4)
    ):
        steps = f"a step of {record.dt:.6g}" if record.is_even else "uneven steps"
        raise InputError(
            f"The model steps by {model.dt:.6g} and the record has {steps}. Use a "
            "continuous-time model, or a record with the model's step."
        )
    hold = (method or Fit()).hold
    return summary(record, simulation_errors(without_mass(model), record, hold))


def summary(record: Record, errors: list[np.ndarray]) -> Validation:
    """The validation in which y − ŷ is `errors`, one array for each experiment."""
    spread = deviations([run.y for run in record.runs])
    error, measured = np.concatenate(errors), record.y
    relative = error / np.where(spread > 0, spread, np.nan)
    return Validation(
        100 * (1 - np.sqrt(np.mean(relative**2, axis=0))),
        sample_times(record),
        measured,
        measured - error,
        np.cumsum([0, *map(len, errors[:-1])]),
        record.output_names,
        in_samples=record.dt is None,
    )


def sample_times(record: Record) -> np.ndarray:
    """The time of each sample, as if each experiment followed the last at once."""
    dt, clocks = record.dt or 1.0, []
    for run in record.runs:
        clock = (
            dt * np.arange(len(run.u))
            if run.times is None
            else run.times - run.times[0]
        )
        clocks.append(clock + (clocks[-1][-1] + dt if clocks else 0.0))
    return np.concatenate(clocks)
