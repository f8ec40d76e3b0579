"""Build a record from the chosen columns of a table."""

from dataclasses import replace

import numpy as np

from ..._core.errors import InputError
from ..._plants.record import Record
from ..._plants.record_times import LEAST_SAMPLES
from .mending import LONGEST_BRIDGE
from .roles import Roles
from .table import Column, Table

# Filling in a greater share of an input would make up the experiment.
_MOST_FILLED = 0.25


def build_record(table: Table, roles: Roles) -> Record:
    """The record of these columns, at the times of `table`, with every guess noted."""
    inputs, outputs = roles.inputs, roles.outputs
    for column in inputs + outputs:
        _check_column(column, inputs[0], is_input=column in inputs)
    notes = [*table.sheet.guesses, *roles.notes]
    notes += [missing_note(c, table, "filled in") for c in inputs if c.problem]
    notes += [missing_note(c, table, "left out") for c in outputs if c.problem]
    u, y = (_on_grid(side, table.sampling.source) for side in (inputs, outputs))
    times, earlier = table.sampling.times, None
    if u.ndim == 2:
        runs = _runs(u, y, table.sampling.starts, notes)
        start, source = runs[0].start, table.sampling.source
        u, y = [_filled(u[run]) for run in runs], [y[run] for run in runs]
        if source is not None and source.min() < 0 and table.dt is not None:
            # Missed samples served to find the grid, and are no samples of the record.
            times = table.dt * np.arange(len(source)) if times is None else times
            logged = [source[run] >= 0 for run in runs]
            u, y = ([x[k] for x, k in zip(v, logged, strict=True)] for v in (u, y))
            runs = [np.arange(len(source))[run][source[run] >= 0] for run in runs]
        times = None if times is None else [times[run, None] for run in runs]
        earlier = _earlier_input(table, inputs, notes) if start == 0 else None
    first, second = (
        [c.label for c in side] if any(c.name for c in side) else None
        for side in (inputs, outputs)
    )
    record = Record(
        u,
        y,
        table.dt if times is None else None,
        times=times,
        input_names=first,
        output_names=second,
        u0=earlier,
    )
    record.notes = (*notes, *record.notes)
    return record


def missing_note(column: Column, table: Table, fate: str) -> str:
    """A sentence on the cells of a column that hold no value, and their `fate`."""
    missing = np.argwhere(~np.isfinite(column.values))[:, 0]
    row = table.sheet.row(missing[0])
    if len(missing) == 1:
        return f"The value in row {row}, {column.title} is missing, and is {fate}."
    return (
        f"In {column.title}, {len(missing)} values are missing, the first in row "
        f"{row}. They are {fate}."
    )


def _check_column(column: Column, first: Column, is_input: bool) -> None:
    if column.unreadable:
        raise InputError(column.unreadable)
    if column.values.shape != first.values.shape:
        raise InputError(
            f"The samples of {first.label} have shape {first.values.shape} and those "
            f"of {column.label} {column.values.shape}. Give every channel the same "
            "samples."
        )
    if column.problem:
        share = np.mean(~np.isfinite(column.values))
        if column.values.ndim > 1 or share > (_MOST_FILLED if is_input else 0.5):
            raise InputError(f"{column.problem} In all, {share:.0%} of it is missing.")


def _on_grid(columns: list[Column], source: np.ndarray | None) -> np.ndarray:
    """The columns side by side, with NaN for whatever is missing."""
    values = np.stack([column.values for column in columns], axis=1, dtype=float)
    values[np.isinf(values)] = np.nan
    if source is not None:
        values = values[source]
        values[source < 0] = np.nan
    return values


def _stretches(mask: np.ndarray) -> np.ndarray:
    """The start and the end of each stretch of true values, one stretch a row."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _runs(
    u: np.ndarray, y: np.ndarray, starts: tuple[int, ...], notes: list[str]
) -> list[slice]:
    """The experiments: between pauses, and between long stretches with no input."""
    known = np.ones(len(u), bool)
    for channel in u.T:
        for start, end in _stretches(np.isnan(channel)):
            known[start:end] &= end - start <= LONGEST_BRIDGE
    runs = [
        slice(first + start, first + end)
        for first, last in zip((0, *starts), (*starts, len(u)), strict=True)
        for start, end in _stretches(known[first:last])
    ]
    if len(runs) == 1 and known.all():
        return runs
    runs = [
        run
        for run in runs
        if run.stop - run.start >= LEAST_SAMPLES
        if np.isnan(np.hstack([u[run], y[run]])).mean(axis=0).max() <= 0.5
    ]
    if not runs:
        raise InputError(
            f"No {LEAST_SAMPLES} samples follow each other between its gaps. Give a "
            "longer stretch of the record."
        )
    if not known.all():
        notes.append(
            f"Where an input is missing for over {LONGEST_BRIDGE} samples, it is not "
            "filled in: the record is cut there."
        )
    if lost := known.sum() - sum(run.stop - run.start for run in runs):
        notes.append(f"Pieces too short to fit are left out: {lost} of the samples.")
    return runs


def _filled(u: np.ndarray) -> np.ndarray:
    """Hold an input that mostly stands still, and interpolate any other."""
    for channel in u.T:
        missing = np.flatnonzero(np.isnan(channel))
        if missing.size:
            known = np.flatnonzero(~np.isnan(channel))
            values = channel[known]
            held = 2 * np.count_nonzero(np.diff(values)) < len(values)
            if held or len(np.unique(values)) <= 2:
                channel[missing] = values[(np.searchsorted(known, missing) - 1).clip(0)]
            else:
                channel[missing] = np.interp(missing, known, values)
    return u


def _earlier_input(
    table: Table, inputs: list[Column], notes: list[str]
) -> np.ndarray | None:
    """The input before a step at the first time, if that time is logged twice."""
    source = table.sampling.source
    if source is None:
        return None
    before, after = np.array([column.values[[0, source[0]]] for column in inputs]).T
    if not np.isfinite([before, after]).all() or np.array_equal(before, after):
        return None
    level = ", ".join(f"{value:g}" for value in before)
    notes.append(
        f"Row {table.sheet.row(0)} is taken to give the input before the record began: "
        f"{level}."
    )
    return before


def common_time(first: Table, second: Table) -> Table:
    """Of two files of one record, the one that knows the time."""
    if first.dt is None or second.dt is None:
        return second if first.dt is None else first
    if not all(map(_agree, first.sampling, second.sampling)):
        raise InputError(
            f"The inputs and the outputs are sampled at different times, with steps of "
            f"{first.dt:g} s and {second.dt:g} s, or with different gaps. Export both "
            "from one acquisition."
        )
    guesses = list(dict.fromkeys(first.sheet.guesses + second.sheet.guesses))
    return replace(first, sheet=replace(first.sheet, guesses=guesses))


def _agree(first: object, second: object) -> bool:
    if first is None or second is None:
        return first is second
    a, b = np.asarray(first), np.asarray(second)
    tolerance = 1e-6 if a.dtype.kind == "f" else 0
    return a.shape == b.shape and np.allclose(a, b, rtol=tolerance, atol=0)
