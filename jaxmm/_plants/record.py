"""A plant known only by its measured inputs and outputs."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._core import limits
from .._core.arrays import AnyArray, is_traced
from .._core.checks import as_names, as_numbers, as_positive, as_real
from .._core.errors import InputError
from .record_times import even_spacing, kept_rows

# The samples of one experiment, or a list of those of several.
Signal = ArrayLike | Sequence[ArrayLike]


class Run(NamedTuple):
    """One experiment. `times` is None where the steps are even; NaN is missing."""

    u: Float[np.ndarray, "samples inputs"]
    y: Float[np.ndarray, "samples outputs"]
    times: Float[np.ndarray, " samples"] | None = None

    def cut(self, rows: slice | np.ndarray) -> "Run":
        """Some of the samples."""
        return Run(
            self.u[rows], self.y[rows], None if self.times is None else self.times[rows]
        )


class Record:
    """Sampled inputs and outputs of a plant, from one experiment or several.

    The plant need not start at rest, and the signals may carry constant offsets.

    Args:
        u: The input, of shape (samples,) or (samples, channels), or a list of such
            arrays, one for each experiment. An array of shape (samples, channels,
            realizations) or (samples, channels, realizations, periods) holds whole
            periods of a periodic steady state.
        y: The output, in the same layout. NaN marks a sample that is missing.
        dt: The time between samples. With no `dt` and no `times`, time is counted in
            samples.
        times: The time of each sample, if the steps are uneven; a list of arrays for
            several experiments. Of a time that is logged twice the later row counts,
            and a long gap starts a new experiment.
        u0: The level of each input before the first sample, at which the plant was at
            rest. A step test that starts with its step needs it, unless it is 0.
        input_names: A name for each input.
        output_names: A name for each output.

    Attributes:
        runs: For each experiment, its `u`, its `y` and, if they are uneven, `times`.
        dt: The time step, the median one if they are uneven, or None if not known.
        period: The number of samples in a period, or None if the data are not periodic.
        u0: The level of each input before the first sample, or None if not known.
        notes: What was assumed or mended in reading it, which every result repeats.
    """

    notes: tuple[str, ...] = ()

    def __init__(
        self,
        u: Signal,
        y: Signal,
        dt: float | None = None,
        *,
        times: Signal | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        u0: ArrayLike | None = None,
    ) -> None:
        (inputs, period), (outputs, other) = _signals(u, "u"), _signals(y, "y")
        _check_alike(inputs, outputs, same_period=period == other)
        self.period: int | None = period
        self.dt = None if dt is None else as_positive(dt, "The time step dt")
        _check_present(outputs)
        self.runs = tuple(map(Run, inputs, outputs))
        self.u0 = None if u0 is None else _as_level(u0, self)
        if times is not None:
            if dt is not None or period is not None:
                raise InputError(
                    "times is given together with dt or with periodic data. Give dt "
                    "for even steps, or times for uneven steps of plain experiments."
                )
            self._set_times(_clocks(times, [len(signal) for signal in inputs]))
        self.input_names = as_names(input_names, self.inputs, "inputs")
        self.output_names = as_names(output_names, self.outputs, "outputs")

    def _set_times(self, clocks: list[np.ndarray]) -> None:
        (first, _, _), runs = self.runs[0], []
        pieces, self.notes = kept_rows(clocks)
        for (u, y, _), clock, parts in zip(self.runs, clocks, pieces, strict=True):
            runs += [Run(u[rows], y[rows], clock[rows]) for rows in parts]
        if self.u0 is None and len(runs) == 1 and np.any(first[0] != runs[0].u[0]):
            self.u0 = first[0]  # The first time was logged before and after a step.
        self.dt, even = even_spacing([np.asarray(run.times) for run in runs])
        self.runs = tuple(run._replace(times=None) if even else run for run in runs)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self.runs[0].u.shape[1]

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return self.runs[0].y.shape[1]

    @property
    def samples(self) -> int:
        """The number of samples in all experiments together."""
        return sum(len(run.u) for run in self.runs)

    @property
    def u(self) -> Float[np.ndarray, "samples inputs"]:
        """The inputs, one experiment after another."""
        return np.concatenate([run.u for run in self.runs])

    @property
    def y(self) -> Float[np.ndarray, "samples outputs"]:
        """The outputs, one experiment after another."""
        return np.concatenate([run.y for run in self.runs])

    @property
    def is_even(self) -> bool:
        """Whether all time steps are equal."""
        return self.runs[0].times is None

    def __repr__(self) -> str:
        return (
            f"Record(samples={self.samples}, inputs={self.inputs}, outputs="
            f"{self.outputs}, experiments={len(self.runs)}, dt={self.dt})"
        )


def with_u0(record: Record, u0: ArrayLike) -> Record:
    """A copy of the record with this level of the inputs before its first sample."""
    record = copy.copy(record)
    record.u0 = _as_level(u0, record)
    return record


def with_runs(record: Record, runs: Sequence[Run]) -> Record:
    """A copy of the record with other experiments, which are not checked."""
    record = copy.copy(record)
    record.runs = tuple(runs)
    return record


def _as_level(u0: ArrayLike, record: Record) -> np.ndarray:
    if record.period or is_traced(u0):
        raise InputError(
            "u0 is traced, or given with periodic data, which have no first sample. "
            "Give plain numbers for plain experiments, or leave it out."
        )
    level = np.array(as_real(u0, "u0")).ravel()
    if len(level) not in (1, record.inputs):
        raise InputError(
            f"u0 has {len(level)} values for {record.inputs} inputs. Give the level of "
            "each input before the first sample (u0=, --u0)."
        )
    return np.broadcast_to(level, (record.inputs,))


def _experiments(value: Signal) -> Sequence[object]:
    """The experiments in a list of them. Anything else, even a list of rows, is one."""
    if not isinstance(value, list | tuple) or not value or np.ndim(value[0]) == 0:
        return [value]
    several = np.ndim(value[0]) > 1 or np.size(value[0]) > len(value)
    arrays = len({np.shape(item) for item in value if hasattr(item, "shape")}) > 1
    return list(value) if several or arrays else [value]


def _signals(value: Signal, name: str) -> tuple[list[np.ndarray], int | None]:
    """A (samples, channels) array for each experiment, and the period if any."""
    if is_traced(value):
        raise InputError(
            f"{name} is traced, but a record is fitted on the host. Build the Record "
            "outside jit, vmap and grad."
        )
    arrays, period = [as_numbers(item, name) for item in _experiments(value)], None
    if len(arrays) == 1 and arrays[0].ndim in (3, 4) and arrays[0].size:
        cube = arrays[0] if arrays[0].ndim == 4 else arrays[0][..., None]
        period = len(cube)
        _check_shape(cube.shape[:2], name)
        arrays = [run.reshape(-1, cube.shape[1]) for run in cube.transpose(2, 3, 0, 1)]
    labels = [f"{name} of experiment {index + 1}" for index in range(len(arrays))]
    if len(arrays) == 1:
        labels = [name]
    arrays = [array[:, None] if array.ndim == 1 else array for array in arrays]
    for array, label in zip(arrays, labels, strict=True):
        _check_shape(array.shape, label)
    samples = sum(map(len, arrays))
    limits.check_limit(samples, limits.MAX_SAMPLES, "samples", "Give a shorter record.")
    pairs = zip(arrays, labels, strict=True)
    return [
        _finite(array, label, missing=name == "y") for array, label in pairs
    ], period


def _check_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or shape[0] < 2 or shape[1] == 0 or shape[1] > shape[0]:
        transposed = len(shape) == 2 and 0 < shape[0] < shape[1]
        raise InputError(
            f"{name} has shape {shape}. Give two samples or more, as (samples,) or "
            "(samples, channels)" + (": transpose it." if transposed else ".")
        )
    limits.check_limit(shape[1], limits.MAX_CHANNELS, "channels", "Keep fewer.")


def _finite(array: AnyArray, name: str, missing: bool = False) -> np.ndarray:
    """A real, finite, read-only copy. It may hold NaN if samples may be `missing`."""
    if array.dtype.kind == "c" and np.any(np.imag(array) != 0):
        raise InputError(f"{name} is complex. Give real samples in time.")
    # With a copy, later changes to the caller's array cannot undo these checks.
    array = np.array(np.real(array), np.float64)
    if (wrong := np.isinf(array) if missing else ~np.isfinite(array)).any():
        row, *channel = np.argwhere(wrong)[0] + 1
        where = f", channel {channel[0]}" if array.size > len(array) else ""
        if missing:
            what, remedy = "infinity", "Write NaN for a sample that is missing."
        else:
            what = "NaN or infinity"
            remedy = (
                "Fill in the value, or split the record there into two experiments."
            )
        raise InputError(
            f"{name} holds {what}, first in row {row}{where} (counting from 1). "
            + remedy
        )
    array.flags.writeable = False
    return array


def _check_present(outputs: list[np.ndarray]) -> None:
    for index, y in enumerate(outputs):
        missing = np.isnan(y).sum(axis=0)
        if 2 * missing.max() > len(y):
            where = f" of experiment {index + 1}" if len(outputs) > 1 else ""
            raise InputError(
                f"Output {missing.argmax() + 1}{where} is missing (NaN) in "
                f"{missing.max()} of {len(y)} samples, which is over half. Leave it "
                "out, or keep only the rows that have it and give their times."
            )


def _check_alike(
    inputs: list[np.ndarray], outputs: list[np.ndarray], same_period: bool
) -> None:
    if len(inputs) != len(outputs) or not same_period:
        raise InputError(
            f"u holds {len(inputs)} experiments and y {len(outputs)}, or their periods "
            "differ. Give both in the same layout."
        )
    for index, (u, y) in enumerate(zip(inputs, outputs, strict=True)):
        where = f" in experiment {index + 1}" if len(inputs) > 1 else ""
        if len(u) != len(y):
            raise InputError(
                f"u has {len(u)} samples and y has {len(y)}{where}. Give one output "
                "sample for each input sample."
            )
        if (u.shape[1], y.shape[1]) != (inputs[0].shape[1], outputs[0].shape[1]):
            raise InputError(
                f"The number of channels changes{where}. Give every experiment the "
                "same inputs and outputs."
            )


def _clocks(times: Signal, lengths: list[int]) -> list[np.ndarray]:
    clocks = [_finite(as_numbers(t, "times"), "times") for t in _experiments(times)]
    if len(clocks) == 1:  # One clock serves every experiment.
        clocks = clocks * len(lengths)
    clocks = [t[:, 0] if t.shape[1:] == (1,) else t for t in clocks]
    if [clock.shape for clock in clocks] != [(length,) for length in lengths]:
        raise InputError(
            f"times has shape {', '.join(str(clock.shape) for clock in clocks)} for "
            f"{', '.join(map(str, lengths))} samples. Give one time for each sample."
        )
    return clocks


def deviations(signals: Sequence[np.ndarray]) -> np.ndarray:
    """The standard deviation of each channel, about each experiment's own mean.

    Missing samples are left out.
    """
    spans = [np.fmax.reduce(x, axis=0) - np.fmin.reduce(x, axis=0) for x in signals]
    spans = np.fmax.reduce(spans, axis=0)
    # The square of a value in extreme units would overflow or underflow, so scale
    # first.
    units = np.where(spans > 0, spans, 1.0)
    squares = sum(np.nansum(centred(x / units) ** 2, axis=0) for x in signals)
    counts = sum(np.sum(~np.isnan(x), axis=0) for x in signals)
    return spans * np.sqrt(squares / np.maximum(counts, 1))


def centred(signal: np.ndarray) -> np.ndarray:
    """Each channel less its mean over the samples that are not missing."""
    counts = np.maximum(np.sum(~np.isnan(signal), axis=0), 1)
    return signal - np.nansum(signal, axis=0) / counts
