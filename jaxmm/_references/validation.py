"""How well a model reproduces a record."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from .._plants.record import Record, deviations


@dataclasses.dataclass(frozen=True, eq=False)
class Validation:
    """A record's outputs beside a model's, with the experiments one after another.

    Attributes:
        fit: For each output, 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖): 100 is perfect, and 0 no
            better than a constant. It is NaN for an output that is constant.
        times: The time of each sample since the record's first.
        measured: y. It is NaN where a sample is missing or was left out, and `fit` is
            over the others.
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


def summary(record: Record, outputs: list[np.ndarray]) -> Validation:
    """The validation in which ŷ is `outputs`, one array for each experiment."""
    spread = deviations([run.y for run in record.runs])
    simulated, measured = np.concatenate(outputs), record.y
    relative = (measured - simulated) / np.where(spread > 0, spread, np.nan)
    squares = np.sum(np.where(np.isnan(measured), 0.0, relative**2), axis=0)
    fit = 100 * (1 - np.sqrt(squares / np.sum(~np.isnan(measured), axis=0)))
    signals = sample_times(record), measured, simulated
    starts = np.cumsum([0, *map(len, outputs[:-1])])
    return Validation(fit, *signals, starts, record.output_names, record.dt is None)


def sample_times(record: Record) -> np.ndarray:
    """The time of each sample, as if each experiment followed the last at once."""
    dt, clocks = record.dt or 1.0, []
    for run in record.runs:
        times = dt * np.arange(len(run.u)) if run.times is None else run.times
        clocks.append(times - times[0] + (clocks[-1][-1] + dt if clocks else 0.0))
    return np.concatenate(clocks)
