"""From a record as it was logged to one that can be fitted, with a note on each change.

1. `resampling` puts missed samples back on their grid, as missing.
2. `outliers` takes out gross faults, and `steps` adds the sample before a first step.
3. `delay` shifts the inputs, if dead time is asked for.
4. `missing` fills what is missing. The residual shows further outliers, and so on.
5. `drift` is subtracted.

A clean record passes through with one fit, its reference, which is needed anyway.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.discretization import Hold
from ..._core.errors import InputError
from ..._plants.record import Record, with_runs
from ..reference import DelaySearch
from ..validation import sample_times
from .delay import Delay, best_delay, delayed
from .drift import drifts_of
from .excitation import check_lengths, check_signals, label, shortfall
from .fitter import Fitter
from .missing import completed
from .outliers import gross_faults, residual_faults, without
from .resampling import on_grid
from .steps import with_first_step

# The most times that outliers are sought, each in the residual of a better fit.
_ROUNDS = 4


class Prepared(NamedTuple):
    """A record that is ready to be fitted."""

    fitter: Fitter  # its record's inputs are delayed
    delay: Delay
    inputs: list[np.ndarray]  # those of each experiment, not delayed
    added: bool  # whether each experiment has gained a sample before its first
    notes: tuple[str, ...]


def prepared(
    record: Record,
    hold: Hold,
    discrete: bool,
    delay_for: DelaySearch | None = None,
) -> Prepared:
    """The record, mended. `delay_for` is given if dead time is asked for."""
    check_lengths(record)
    record, fitter_of = on_grid(record, hold), functools.partial(Fitter, hold=hold)
    logged, no_outputs = record, np.zeros(record.y.shape, bool)
    inputs, suspects = gross_faults(record, lambda x: fitter_of(x, discrete=False))
    record, added, notes = with_first_step(without(record, inputs, suspects))
    check_signals(record)
    # The suspects are put back, to be judged again by the model of the rest.
    raw = _with_outputs(record, without(logged, inputs, no_outputs), added)

    def find_delay(record: Record) -> Delay:
        fitter = fitter_of(record, discrete=discrete)
        if delay_for is None:
            return Delay()
        return best_delay(fitter, delay_for.order, delay_for.tol)

    def fit(record: Record) -> Fitter:
        late = delayed(record, delay.seconds)
        fitter = fitter_of(late, discrete=discrete, feedthrough=delay.feedthrough)
        if lack := shortfall(late, fitter.even_runs, 1):
            raise InputError(lack)
        return completed(fitter)

    delay, first = find_delay(record), record
    record, fitter = _without_outliers(raw, record, fit)
    faults = np.isnan(_tails(record, logged)) & ~np.isnan(logged.y)
    notes += _on_samples(logged, inputs, faults)
    if drifts := drifts_of(fitter):
        notes += [_on_drift(record, *each) for each in drifts.items()]
        record = _without_drifts(record, drifts)
    if delay_for and record is not first:
        delay = find_delay(record)
    if drifts or (delay_for and record is not first):
        fitter = fit(record)
    undelayed = [run.u for run in record.runs]
    return Prepared(fitter, delay, undelayed, added, tuple(notes))


def _tails(record: Record, like: Record) -> np.ndarray:
    """The outputs, cut at the front to the lengths of another record's runs."""
    pairs = zip(record.runs, like.runs, strict=True)
    return np.concatenate([run.y[-len(other.y) :] for run, other in pairs])


def _with_outputs(record: Record, source: Record, added: bool) -> Record:
    pairs = zip(record.runs, source.runs, strict=True)
    runs = [a._replace(y=np.vstack([a.y[: int(added)], b.y])) for a, b in pairs]
    return with_runs(record, runs)


def _without_outliers(
    raw: Record, record: Record, fit: Callable[[Record], Fitter]
) -> tuple[Record, Fitter]:
    """`raw` less its outliers, given a first guess at that; and the fitter for it."""
    fitter = fit(record)
    for _ in range(_ROUNDS):
        marks = []
        for run, now, found in zip(
            raw.runs, record.runs, fitter.simulated, strict=True
        ):
            marked, seen = np.isnan(now.y) & ~np.isnan(run.y), -len(found)
            channels = run.y[seen:].T, found.T, marked[seen:].T
            marked[seen:] = np.column_stack(list(map(residual_faults, *channels)))
            marks.append(marked)
        trial = without(raw, np.zeros(raw.u.shape, bool), np.concatenate(marks))
        if np.array_equal(np.isnan(trial.y), np.isnan(record.y)):
            break
        check_signals(trial)
        record, fitter = trial, fit(trial)
    return record, fitter


def _without_drifts(record: Record, drifts: dict[int, list[np.ndarray]]) -> Record:
    runs = [run._replace(y=run.y.copy()) for run in record.runs]
    for output, parts in drifts.items():
        for run, drift in zip(runs, parts, strict=True):
            run.y[-len(drift) :, output] -= drift
    return with_runs(record, runs)


def _on_drift(record: Record, output: int, drifts: list[np.ndarray]) -> str:
    largest = max((x[np.argmax(np.abs(x))] for x in drifts), key=abs)
    return (
        f"{label('Output', output, record.output_names)} has a drift of {largest:+.3g} "
        "that the input does not explain. It is taken out before the fit, so the model "
        "and its error are those of the rest."
    )


def _on_samples(record: Record, inputs: np.ndarray, outputs: np.ndarray) -> list[str]:
    faults = "dropouts or outliers"
    kinds = (
        ("Output", np.isnan(record.y), "missing samples", "left out"),
        ("Output", outputs, faults, "left out"),
        ("Input", inputs, faults, "replaced by the value before"),
    )
    notes = []
    for kind, marks, what, fate in kinds:
        names = record.input_names if kind == "Input" else record.output_names
        for channel in np.flatnonzero(marks.any(axis=0)).tolist():
            rows = np.flatnonzero(marks[:, channel])
            notes.append(
                f"{label(kind, channel, names)} has {what}, which are {fate}: "
                f"{len(rows)} of {len(marks)}, at {_places(record, rows)}."
            )
    return notes


def _places(record: Record, rows: np.ndarray) -> str:
    """The first few stretches of rows, as samples counted from 1 and as times."""
    stretches = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    times, places = sample_times(record), []
    for each in stretches[:5]:
        place = f"{each[0] + 1}" + f"–{each[-1] + 1}" * (len(each) > 1)
        places.append(place + f" ({times[each[0]]:.6g} s)" * (record.dt is not None))
    more = " and later" * (len(stretches) > 5)
    return f"sample{'s' * (len(rows) > 1)} {', '.join(places)}{more}"
