"""Whether a record holds enough to determine a model of a given order.

It needs enough samples, and an input that is persistently exciting: a sum of k
sinusoids fixes a channel at k frequencies only, and so 2k of its parameters.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._core.errors import InputError
from ..._plants.record import Record, Run, deviations
from ..._plants.record_times import LEAST_SAMPLES
from .signals import bridged

# Inputs move in fixed proportion if some combination of them has less than this share
# of the variance of another.
_COLLINEAR = 1e-10
# If a delayed copy of a signal has less than this share of its spread, the signal is a
# blow or a step, and no sum of sinusoids.
_LASTING = 0.3
# The singular values of a sum of sinusoids fall to this share at its rank.
_RANK_GAP = 0.1


def label(kind: str, index: int, names: tuple[str, ...] | None) -> str:
    """A channel by its number and its name."""
    return f"{kind} {index + 1}" + (f" ({names[index]!r})" if names else "")


def constant(signals: Sequence[np.ndarray]) -> np.ndarray:
    """For each channel, whether it is constant in every experiment."""
    varies = [np.ptp(x, axis=0) > 1e-14 * np.abs(x[0]) for x in signals]
    return ~np.any(varies, axis=0)


def check_lengths(record: Record) -> None:
    """Refuse an experiment whose spectrum has no frequency to spare for validation."""
    shortest = min(record.period or len(run.u) for run in record.runs)
    if shortest < LEAST_SAMPLES:
        raise InputError(
            f"An experiment has only {shortest} samples, too few to fit a model to. "
            f"Record {LEAST_SAMPLES} samples at least, and hundreds if you can."
        )


def check_signals(record: Record) -> None:
    """Refuse a record from which no model of any order follows."""
    for index in np.flatnonzero(constant([bridged(run.y) for run in record.runs])):
        raise InputError(
            f"{label('Output', int(index), record.output_names)} is constant, so it "
            "has no response to fit. Check the sensor and the columns, or leave it out."
        )
    varied = np.flatnonzero(~constant([run.u for run in record.runs]))
    inputs = [run.u[:, varied] for run in record.runs]
    scale = deviations(inputs)
    centred = ((u - u.mean(axis=0)) / scale for u in inputs)
    values, vectors = np.linalg.eigh(sum(u.T @ u for u in centred))
    if values[0] < _COLLINEAR * values[-1]:
        tied = varied[np.abs(vectors[:, 0]) > 1e-3] + 1
        raise InputError(
            f"Inputs {', '.join(map(str, tied))} move in fixed proportion, so their "
            "effects cannot be told apart. Excite them independently, or leave one out."
        )


def _samples_needed(record: Record, order: int) -> int:
    """The samples that give two equations for each unknown, some to hold out."""
    inputs, outputs = record.inputs, record.outputs
    starts = 0 if record.period else len(record.runs) * (order + outputs)
    unknowns = order * (inputs + outputs) + inputs * outputs + starts
    return math.ceil(2 * unknowns / outputs)


def _distinct_samples(record: Record) -> int:
    if record.period:
        return record.period * len(record.runs)
    return sum(int(np.sum(~np.isnan(run.y))) for run in record.runs) // record.outputs


def most_states(record: Record) -> int:
    """The highest order that the number of samples allows."""
    fixed, step = _samples_needed(record, 0), _samples_needed(record, record.outputs)
    order = (_distinct_samples(record) - fixed) * record.outputs // (step - fixed)
    return max(order - (_samples_needed(record, order) > _distinct_samples(record)), 0)


def _line_rank(signals: Sequence[np.ndarray], below: int) -> int | None:
    """Twice the number of sinusoids in a signal of unit spread, if under `below`.

    Delayed copies of k sinusoids span 2k dimensions, however the delays are chosen.
    """
    rng = np.random.default_rng(0)
    reach = min(map(len, signals)) // 2
    lags = rng.choice(reach, min(2 * below + 16, reach), replace=False)
    rows = []
    for signal in signals:
        count = len(signal) - reach
        times = rng.choice(count, min(count, 500 + 4 * len(lags)), replace=False)
        copies = signal[np.add.outer(times, lags)]
        rows.append(copies - copies.mean(axis=0))
    copies = np.vstack(rows)
    if copies.std(axis=0).min() < _LASTING:
        return None
    values = np.linalg.svd(copies, compute_uv=False)
    noise = max(3 * values[len(values) * 3 // 4], 1e-10 * values[0])
    rank = int(np.sum(values > noise))
    if 1 < rank < below and values[rank] < _RANK_GAP * values[rank - 1]:
        return rank
    return None


def shortfall(record: Record, runs: Sequence[Run], order: int) -> str | None:
    """What the record lacks for this order, if anything. `runs` have even steps."""
    if order > most_states(record):
        most = most_states(record)
        otherwise = f", or ask for order {most} or less" if most else ""
        return (
            f"The record has {_distinct_samples(record)} samples, too few for order "
            f"{order}, which needs {_samples_needed(record, order)}. Record for longer"
            f"{otherwise}."
        )
    needed = math.ceil(order * (1 / record.inputs + 1 / record.outputs))
    for index in range(record.inputs):
        signals = [run.u[:, index] for run in runs]
        scale = deviations([signal[:, None] for signal in signals])[0] or 1.0
        rank = _line_rank([signal / scale for signal in signals], needed)
        if rank is not None:
            lines = (rank + 1) // 2
            return (
                f"{label('Input', index, record.input_names)} holds only "
                f"{'one sinusoid' if lines == 1 else f'{lines} sinusoids'}, and order "
                f"{order} needs {(needed + 1) // 2} frequencies to excite it. Use a "
                "richer input (noise, steps, a chirp, more sinusoids) or a lower order."
            )
    return None
