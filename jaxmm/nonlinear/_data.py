"""The runs that a nonlinear model is fitted to, and the samples that are held out."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._core.checks import channel_names
from .._core.errors import InputError
from .._plants.record import Record
from .._references.validation import Validation
from ._model import Model

# The samples in a segment, unless the plant's memory calls for more.
SEGMENT = 400
# The last of every so many blocks of samples is held out.
BLOCKS = 4
# An output saturates if it stays at its extreme, while the input moves, for this share
# of the samples, and this many times as often as at any other level.
_SATURATED_SHARE, _SATURATED_EXCESS = 0.01, 3
# A record that is too long is thinned to about this many stretches, and one of very
# many runs to that many.
_STRETCHES, _MOST_RUNS = 16, 256
# The bulk of a signal leaves out this share at each end. A sample is wild if it lies
# this many times the bulk's width outside it.
_TAIL, _WILD = 0.02, 5


class Trace(NamedTuple):
    """One run, its time step, and which of its samples no fit may see."""

    u: Float[np.ndarray, "samples inputs"]
    y: Float[np.ndarray, "samples outputs"]
    step: float
    held_out: Bool[np.ndarray, " samples"]


@dataclasses.dataclass(frozen=True)
class Data:
    """Runs of a plant, and what else is known of it.

    Attributes:
        u0: The input at the operating point.
        y0: The output there, if it is known exactly and every run starts from there.
        input_range: The lowest and the highest value of each input.
        step: The typical time step, and the only one in discrete time.
        horizon: That of the `Model`, or None for a model in discrete time.
        names: Those of the channels, as keywords.
        is_linear: Whether the plant has been shown to be linear.
    """

    traces: list[Trace]
    u0: Float[np.ndarray, " inputs"]
    y0: Float[np.ndarray, " outputs"] | None
    input_range: Float[np.ndarray, "2 inputs"]
    step: float
    horizon: float | None
    names: dict[str, Any]
    notes: tuple[str, ...] = ()
    is_linear: bool = False

    @property
    def u(self) -> Float[np.ndarray, "samples inputs"]:
        """The inputs, one run after another."""
        return np.concatenate([trace.u for trace in self.traces])

    @property
    def y(self) -> Float[np.ndarray, "samples outputs"]:
        """The outputs likewise."""
        return np.concatenate([trace.y for trace in self.traces])

    @property
    def held_out(self) -> Bool[np.ndarray, " samples"]:
        """Which of those samples are held out."""
        return np.concatenate([trace.held_out for trace in self.traces])

    def with_none_held_out(self) -> "Data":
        """The same runs, with every sample to be fitted."""
        traces = [x._replace(held_out=np.zeros(len(x.u), bool)) for x in self.traces]
        return dataclasses.replace(self, traces=traces)


def recorded(record: Record, most: int) -> Data:
    """At most about `most` samples of a record, with a quarter of each run held out."""
    if not record.is_even:
        raise InputError(
            "The record's time steps are uneven, and its nonlinear model is in "
            "discrete time. Interpolate it to even steps, with NaN for missing outputs."
        )
    _refuse_wild_samples(record)
    runs, notes, step = list(record.runs), record.notes, record.dt or 1.0
    if record.samples > most or len(runs) > _MOST_RUNS:
        length = max(most // _STRETCHES, SEGMENT)
        runs = [
            run.cut(slice(start, start + length))
            for run in runs
            for start in range(0, len(run.u), length)
        ]
        count = math.ceil(len(runs) * min(most / record.samples, 1))
        count = min(count, _MOST_RUNS)
        runs = [runs[k] for k in np.linspace(0, len(runs) - 1, count).astype(int)]
        used = sum(len(run.u) for run in runs)
        notes += (
            f"Of the record's {record.samples:,} samples, {used:,} were used, in "
            "evenly spread stretches.",
        )
    traces = [Trace(run.u, run.y, step, _held_out(run.y)) for run in runs]
    u, names = record.u, channel_names(record)
    u0 = u.mean(axis=0) if record.u0 is None else record.u0
    ends = np.array([u.min(axis=0), u.max(axis=0)])
    return Data(traces, u0, None, ends, step, None, names, notes)


def _refuse_wild_samples(record: Record) -> None:
    """A dropout would swell the standard deviation, and so hide the model's error."""

    def excess(signal: np.ndarray) -> np.ndarray:
        """How far each sample lies outside the bulk, in widths of that."""
        low, high = np.nanquantile(signal, [_TAIL, 1 - _TAIL], axis=0)
        outside = np.nan_to_num(np.fmax(low - signal, signal - high))
        return outside / np.where(high > low, high - low, np.inf)

    # An input that is mostly still, as in a test by pulses, explains rare outputs.
    is_pulsed = np.any(
        np.ptp(np.quantile(record.u, [_TAIL, 1 - _TAIL], axis=0), 0) == 0
    )
    wildness = excess(record.y)
    if not is_pulsed and wildness.max() > _WILD * max(excess(record.u).max(), 1):
        row, k = np.unravel_index(wildness.argmax(), wildness.shape)
        raise InputError(
            f"Output {k + 1} is {record.y[row, k]:.6g} in row {row + 1} (counting from "
            "1), far from nearly all its other values. Every sample is fitted as it "
            "stands, so write NaN for a dropout or a logger's code."
        )


def _held_out(y: np.ndarray) -> Bool[np.ndarray, " samples"]:
    """The last quarter of a short run's outputs, and of each stretch of a long one."""
    is_present = ~np.isnan(y).all(axis=1)
    samples, earlier = max(is_present.sum(), 1), np.cumsum(is_present) - is_present
    blocks = BLOCKS * max(round(samples / (BLOCKS * SEGMENT)), 1)
    return earlier * blocks // samples % BLOCKS == BLOCKS - 1


def output_limits(data: Data) -> Float[np.ndarray, "2 outputs"]:
    """The levels at which the outputs saturate, or ∓infinity where they do not."""
    y, moves = data.y, np.diff(data.u, axis=0).any(axis=1)
    limits = np.outer([-np.inf, np.inf], np.ones(y.shape[1]))
    for k, output in enumerate(y.T):
        stays = output[1:][moves & (np.diff(output) == 0)]
        for side, level in enumerate([np.nanmin(output), np.nanmax(output)]):
            inside = stays[(stays > np.nanmin(output)) & (stays < np.nanmax(output))]
            elsewhere = np.unique(inside, return_counts=True)[1].max(initial=1)
            least = max(_SATURATED_SHARE * moves.sum(), _SATURATED_EXCESS * elsewhere)
            if np.sum(stays == level) > least:
                limits[side, k] = level
    return limits


def replayed(model: Model, data: Data, x0: np.ndarray) -> np.ndarray:
    """The model's outputs for every run, each simulated whole from its row of `x0`."""
    outputs = []
    for (u, _, step, _), start in zip(data.traces, x0, strict=True):
        # Runs of like length share a compiled program.
        padding = 2 ** math.ceil(math.log2(len(u))) - len(u)
        y = model.simulate(np.pad(u, ((0, padding), (0, 0)), "edge"), step, start)
        outputs.append(np.asarray(y)[: len(u)])
    return np.concatenate(outputs)


def relative_errors(data: Data, simulated: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each output, the RMS error in these rows over its standard deviation."""
    y = data.y
    spread = np.nanstd(y, axis=0)
    squares = ((simulated - y)[rows] / spread) ** 2
    counts = np.maximum(np.sum(~np.isnan(y[rows]), axis=0), 1)
    return np.sqrt(np.sum(np.where(np.isnan(y[rows]), 0, squares), axis=0) / counts)


def validation(data: Data, simulated: np.ndarray, in_samples: bool) -> Validation:
    """The held-out stretches, one after another, beside a model's outputs there."""
    rows = data.held_out
    steps = np.concatenate([np.full(len(x.u), x.step) for x in data.traces])[rows]
    firsts = [x.held_out & ~np.append(False, x.held_out[:-1]) for x in data.traces]
    return Validation(
        fit=100 * (1 - relative_errors(data, simulated, rows)),
        times=np.cumsum(steps) - steps,
        measured=data.y[rows],
        simulated=simulated[rows],
        starts=np.flatnonzero(np.concatenate(firsts)[rows]),
        output_names=data.names["output_names"],
        in_samples=in_samples,
        held_out="inputs that were not fitted to",
    )
