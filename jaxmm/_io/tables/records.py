"""Choose the inputs and the outputs of a table."""

import re
from collections.abc import Sequence

import numpy as np

from ..._core.errors import InputError
from ..._plants.record import Record
from ..names import (
    Choice,
    check_distinct,
    entries,
    folded,
    listing,
    matches,
    suggestion,
)
from .table import Column, Table

_INPUT = re.compile(r"(u|in|inputs?|excitation|stimulus)[_\d]*|input_.*|v\(in\)|vin")
_OUTPUT = re.compile(r"(y|out|outputs?|response)[_\d]*|output_.*|v\(out\)|vout")


def choose_columns(
    table: Table, inputs: Choice, outputs: Choice
) -> tuple[list[Column], list[Column]]:
    """The input and the output columns, with what was not chosen filled in."""
    if len(table.signals) < 2:
        raise InputError(
            f"It holds one signal, {table.signals[0].title}, and a record needs an "
            "input and an output. Export both, or give a second file as --outputs."
        )
    inputs, outputs = _by_channel(table, inputs, outputs)
    first = None if inputs is None else pick(table, inputs, "inputs")
    second = None if outputs is None else pick(table, outputs, "outputs")
    free = [c for c in table.signals if c not in (first or []) + (second or [])]
    first, second = first or _named(free, _INPUT), second or _named(free, _OUTPUT)
    rest = [column for column in free if column not in first + second]
    chosen = inputs is not None or outputs is not None
    if chosen or len(rest) == 1:
        first, second = (first or rest, second) if second else (first, rest)
    elif len(free) == 2 and not (first and second):
        first, second = free[:1], free[1:]
    if not first or not second:
        raise InputError(
            "Say which columns are the inputs and which the outputs, with --inputs and "
            f"--outputs (inputs= and outputs= in Python). {_on_offer(table)}"
        )
    both = first + second
    check_distinct([f"The {c.title}" for c in both], [c.number for c in both])
    return first, second


def _by_channel(table: Table, *choices: Choice) -> Sequence[Choice]:
    """Where channels are named 1, 2, 3, take numbers that fit no other way as names."""
    numbers = {c.name: c.number for c in table.signals if c.name.isdecimal()}
    if not numbers:
        return choices
    lists = [[] if c is None else entries(c, "A list of columns") for c in choices]
    typed = {entry for chosen in lists for entry in chosen}
    if typed <= {c.number for c in table.signals} or set(map(str, typed)) - {*numbers}:
        return choices
    return [[numbers[str(entry)] for entry in chosen] or None for chosen in lists]


def _named(columns: list[Column], pattern: re.Pattern[str]) -> list[Column]:
    return [c for c in columns if any(map(pattern.fullmatch, map(folded, c.spellings)))]


def _on_offer(table: Table) -> str:
    pairs = (
        f"{c.number} ({c.name})" if c.name else str(c.number) for c in table.signals
    )
    counted = "; numbers count every column, time included" if table.others else ""
    return f"The signals are in columns {listing(pairs)}{counted}."


def pick(table: Table, choice: Choice, side: str) -> list[Column]:
    """The columns that a list of numbers and names stands for."""
    if choice is None:
        return table.signals
    columns, picked = table.signals + table.others, []
    names = [name for column in columns for name in column.spellings if name]
    for entry in entries(choice, f"The list of {side}", names):
        if isinstance(entry, int):
            found, hint = [c for c in columns if c.number == entry], ""
        else:
            found = [columns[i] for i in matches(entry, [c.spellings for c in columns])]
            hint = suggestion(entry, table.channels)
        if not found:
            message = f"There is no column {entry!r}. {hint}"
        elif found[0] in table.others:
            held = "no numbers" if found[0].kind == "text" else "the time, not a signal"
            message = f"The {side} include {found[0].title}, which holds {held}."
        elif len(found) > 1 and not all(_is_part(column, found[0]) for column in found):
            message = f"{len(found)} columns are named {entry!r}. Choose by number."
        else:
            picked += found
            continue
        raise InputError(f"{message.strip()} {_on_offer(table)}")
    return picked


def _is_part(column: Column, first: Column) -> bool:
    """Whether two columns are of the same matrix, whose name stands for them all."""
    return bool(column.variable) and column.variable == first.variable


def build_record(table: Table, inputs: list[Column], outputs: list[Column]) -> Record:
    """The record of these columns, at the times of `table`."""
    for column in inputs + outputs:
        if column.problem:
            raise InputError(column.problem)
        if column.values.shape != inputs[0].values.shape:
            raise InputError(
                f"The samples of {inputs[0].label} have shape {inputs[0].values.shape} "
                f"and those of {column.label} {column.values.shape}. Give every "
                "channel the same samples."
            )
    u, y = (np.stack([c.values for c in side], axis=1) for side in (inputs, outputs))
    first, second = (
        [c.label for c in side] if any(c.name for c in side) else None
        for side in (inputs, outputs)
    )
    dt, times = table.dt if table.is_even else None, table.times
    return Record(u, y, dt, times=times, input_names=first, output_names=second)


def common_time(first: Table, second: Table) -> Table:
    """Of two files of one record, the one that knows the time."""
    if first.dt is None or second.dt is None:
        return second if first.dt is None else first
    clocks = [t.times if t.times is not None else t.dt for t in (first, second)]
    alike = np.shape(clocks[0]) == np.shape(clocks[1])  # pyright: ignore[reportCallIssue, reportArgumentType]
    if not alike or not np.allclose(*clocks, rtol=1e-6, atol=0):  # pyright: ignore[reportArgumentType]
        raise InputError(
            f"The inputs and the outputs are sampled at different times, with steps of "
            f"{first.dt:g} s and {second.dt:g} s. Export both from one acquisition."
        )
    return first
