"""`Fit`, the method for a record, and `validate`, which judges a model on one."""

from typing import Protocol, runtime_checkable

import equinox as eqx

from .._core.checks import require_x64
from .._core.discretization import Hold
from .._core.errors import InputError
from .._core.moments import Moments
from .._core.points import Points
from .._core.statespace import StateSpace, without_mass
from .._plants.frequency_response import FrequencyResponse
from .._plants.plant import OwnPlant, Plant, System, as_model, as_plant
from .._plants.record import Record, with_runs
from .._references.validation import Validation, sample_times, summary
from .bound import BoundMethod, Options
from .fitted import OfRecord, OfSamples
from .method import AbstractMethod


class Fit(AbstractMethod):
    """Moments and models of a `Record`, by least simulation error.

    Each experiment has its own unknown initial state and offsets. Noise is taken to be
    on the outputs and independent of the input, and every output counts in proportion
    to its own spread. Moments are those of a stable model with every state that the
    record gives evidence of.

    Args:
        discrete: Whether models are in discrete time, with points that are values of z.
            By default they are only if the record has no time step.
        hold: What the input does between samples: "zero" if it is held, as by a
            digital-to-analogue converter, or "linear" if it is smooth. It matters for
            continuous-time models and for uneven steps.
        repair: Whether outliers, a logger's codes and drift are taken out, and the
            level before a step is corrected, where the record clearly calls for that.
            With False, every sample is fitted as it stands.
    """

    discrete: bool | None = eqx.field(default=None, static=True, kw_only=True)
    hold: Hold = eqx.field(default="zero", static=True, kw_only=True)
    repair: bool = eqx.field(default=True, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.repair not in (True, False):
            raise InputError(f"repair is {self.repair!r}. Give True or False.")
        if self.discrete not in (None, True, False):
            value = self.discrete
            raise InputError(f"discrete is {value!r}. Give True, False or None.")
        if self.hold not in ("zero", "linear"):
            raise InputError(f'hold is {self.hold!r}. Give "zero" or "linear".')

    def moments(self, plant: Plant, points: Points) -> Moments:
        """The moments of a record. The points may be traced; the record may not."""
        bound = self._bind(as_plant(plant), Options())
        return bound.moments(bound.admitted(points))

    def _bind(self, plant: OwnPlant, options: Options) -> BoundMethod:
        if isinstance(plant, Record):
            return OfRecord(plant, options.delay, self.hold, self.discrete, self.repair)
        if not isinstance(plant, FrequencyResponse):
            raise InputError(
                f"Fit needs a Record, and the plant is a {type(plant).__name__}. Leave "
                "method out, or give the samples as jaxmm.Record(u, y, dt)."
            )
        other_axis = self.discrete not in (None, plant.dt is not None)
        if self.hold != "zero" or other_axis or not self.repair:
            raise InputError(
                "repair, discrete and hold are for a Record, and the plant is "
                "frequency samples. Leave them out; the samples' own dt makes a model "
                "discrete."
            )
        return OfSamples(plant, options.delay)


@runtime_checkable
class Delayed(Protocol):
    """A model with the seconds by which its output is delayed, as a `Result` is."""

    @property
    def model(self) -> StateSpace: ...
    @property
    def delay(self) -> float: ...


def validate(
    model: System | Delayed, record: Record, method: Fit | None = None
) -> Validation:
    """Simulate a model on a record's input, and compare the outputs.

    Args:
        model: A dense `StateSpace`, another library's system, or a `Result`. Its
            delay counts. In discrete time it must have the record's step, if the
            record has one.
        record: Best of all, data that the model was not fitted to. Missing samples are
            left out; outliers and drift are not.
        method: Its `hold` says what the input does between samples; held by default.
    """
    from .._references.record import delayed, simulate

    require_x64()
    usage = "validate takes a dense StateSpace and a Record. Give them in that order."
    model, delay = (
        (model.model, model.delay) if isinstance(model, Delayed) else (model, 0.0)
    )
    model = as_model(model, usage)
    delay = delay or float(model.delay or 0.0)
    if isinstance(record, FrequencyResponse):
        raise InputError(
            "validate simulates a Record, and these are frequency samples. "
            "jaxmm.h2_error(samples, model) gives the error over them, with their "
            "weights."
        )
    if not isinstance(record, Record):
        raise InputError(usage)
    if not isinstance(method, Fit | None):
        raise InputError(f"method is {method!r}. Leave it out, or give a jaxmm.Fit.")
    if (model.inputs, model.outputs) != (record.inputs, record.outputs):
        raise InputError(
            f"The model has {model.inputs} inputs and {model.outputs} outputs, and the "
            f"record {record.inputs} and {record.outputs}. Compare the same channels."
        )
    ratio = model.dt / record.dt if model.dt and record.dt else None
    if ratio and not (record.is_even and abs(ratio - 1) < 1e-4):
        steps = f"a step of {record.dt:.6g}" if record.is_even else "uneven steps"
        raise InputError(
            f"The model steps by {model.dt:.6g} and the record has {steps}. Use a "
            "continuous-time model, or a record with the model's step."
        )
    hold = (method or Fit()).hold
    if model.dt:  # whole samples, whichever of the two knows how long they are
        delay = round(delay / model.dt) * (record.dt or 1.0)
    shortest = min(sample_times(with_runs(record, [run]))[-1] for run in record.runs)
    if delay >= shortest and not record.period:
        raise InputError(
            f"The model's delay, {delay:.6g}, is as long as an experiment of the "
            "record. Give longer experiments."
        )
    record = delayed(record, delay)
    return summary(record, simulate(without_mass(model), record, hold))
