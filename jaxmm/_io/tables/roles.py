"""Choose the inputs and the outputs of a table."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..._core.errors import InputError
from ..names import (
    Choice,
    check_distinct,
    entries,
    folded,
    listing,
    matches,
    suggestion,
)
from .direction import input_likeness, leads, votes
from .table import Column, Table

_INPUT = re.compile(r"(u|in|inputs?|excitation|stimulus)[_\d]*|input_.*|v\(in\)|vin")
_OUTPUT = re.compile(r"(y|out|outputs?|response)[_\d]*|output_.*|v\(out\)|vout")


class Roles(NamedTuple):
    """The columns of a record, and notes on what was guessed in choosing them."""

    inputs: list[Column]
    outputs: list[Column]
    notes: Sequence[str] = ()


def choose_columns(table: Table, inputs: Choice, outputs: Choice) -> Roles:
    """The input and the output columns, with what was not chosen filled in."""
    if len(table.signals) < 2 and (inputs is None or table.sheet.clock is None):
        raise InputError(
            f"It holds one signal, {table.signals[0].title}, and a record needs an "
            "input and an output. Export both, or give a second file as --outputs. "
            "If it is a step response, give --step-height (step_height= in Python)."
        )
    inputs, outputs = _by_channel(table, inputs, outputs)
    first = [] if inputs is None else pick(table, inputs, "inputs")
    second = [] if outputs is None else pick(table, outputs, "outputs")
    sides_chosen, basis = bool(first) + bool(second), ""
    free = [column for column in table.signals if column not in first + second]
    first, second = first or _named(free, _INPUT), second or _named(free, _OUTPUT)
    if not (first and second):
        rest = [column for column in free if column not in first + second]
        needed = 1 if first or second else 2
        rest = _without_idle_switches(rest, needed, as_inputs=not first)
        if needed == 1 and (sides_chosen or len(rest) == 1):
            first, second, basis = first or rest, second or rest, "by elimination"
        elif not sides_chosen and len(pair := first + second + rest) == 2:
            first, second, basis = _ordered(*pair)
    if not first or not second:
        raise InputError(
            "Say which columns are the inputs and which the outputs, with --inputs and "
            f"--outputs (inputs= and outputs= in Python). {_on_offer(table)}"
        )
    both, notes = first + second, []
    check_distinct([f"The {c.title}" for c in both], [c.number for c in both])
    taken = f"The {_stated(first, 'input')}, and the {_stated(second, 'output')}"
    if basis:
        notes.append(f"{taken}, {basis}. --inputs and --outputs choose others.")
    elif not all(column.name for column in both):
        notes.append(f"{taken}.")
    if switches := [column.title for column in both if column.kind == "switch"]:
        notes.append(f"True, on and the like are read as 1 in {listing(switches)}.")
    unused = [c for c in table.signals if c not in both]
    unused += [c for c in table.others if c.kind == "text"]
    if unused and sides_chosen < 2:
        labels = listing((column.label for column in unused), 6)
        notes.append(f"These columns are left out: {labels}.")
    return Roles(first, second, notes)


def choose_across(first: Table, inputs: Choice, second: Table) -> Roles:
    """The inputs from one file, and the signals of another as the outputs."""
    u, y = pick(first, inputs, "inputs"), pick(second, None, "outputs")
    note = f"The {_stated(u, 'input')}; in the second file, the {_stated(y, 'output')}."
    return Roles(u, y, [] if all(column.name for column in u + y) else [note])


def choose_step_outputs(table: Table, outputs: Choice) -> Roles:
    """The outputs of a table that has no input: by default, all of its signals."""
    if outputs is None and (named := _named(table.signals, _INPUT)):
        raise InputError(
            f"It seems to hold an input, {named[0].title}. Leave the step's height "
            "out, or choose the responses with --outputs (outputs= in Python)."
        )
    chosen = pick(table, _by_channel(table, outputs)[0], "outputs")
    check_distinct([f"The {c.title}" for c in chosen], [c.number for c in chosen])
    is_plain = outputs is not None or len(table.signals) == 1
    note = f"The {_stated(chosen, 'output')}. --outputs chooses others."
    return Roles([], chosen, [] if is_plain else [note])


def _stated(columns: list[Column], role: str) -> str:
    titles = listing((column.title for column in columns), 6)
    return f"{role}s are {titles}" if columns[1:] else f"{role} is {titles}"


def _ordered(first: Column, second: Column) -> tuple[list[Column], list[Column], str]:
    """Input, then output, unless the evidence is clearly for the reverse; and why."""
    evidence = votes(first, second)
    against = " and by ".join(kind for kind, vote in evidence.items() if vote < 0)
    balance = sum(evidence.values())
    # One sign in the samples is wrong for about one record in 500, which is too often
    # to overrule the order of the file.
    if balance <= -1 and (evidence["the names"] < 0 or " and " in against):
        return [second], [first], f"guessed by {against}"
    doubt = f", though by {against} it may be the reverse" if against else ""
    return [first], [second], f"guessed by their order{doubt if balance <= 0 else ''}"


def _without_idle_switches(
    columns: list[Column], needed: int, as_inputs: bool
) -> list[Column]:
    """Leave out flags of status, if the `needed` number of columns remain."""
    numbers = [column for column in columns if column.kind != "switch"]

    def acts(switch: Column) -> bool:
        return input_likeness(switch) > 0 or any(leads(switch, c) for c in numbers[:8])

    kept = [c for c in columns if c.kind != "switch" or (as_inputs and acts(c))]
    return kept if len(numbers) >= needed else columns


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
    # The port of a block, as in Gain/Out1, says nothing of its role in the plant.
    own = (c for c in columns if not (c.variable and "/" in c.name))
    return [c for c in own if any(map(pattern.fullmatch, map(folded, c.spellings)))]


def _on_offer(table: Table) -> str:
    pairs = (
        f"{c.number} ({c.name})" if c.name else str(c.number) for c in table.signals
    )
    counted = "; numbers count every column, time included" if table.others else ""
    return f"The signals are in columns {listing(pairs)}{counted}."


def pick(table: Table, choice: Choice, side: str) -> list[Column]:
    """The columns that a list of numbers and names stands for."""
    if choice is None:
        return _without_idle_switches(table.signals, 1, as_inputs=side == "inputs")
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
        elif found[0] in table.others and found[0].kind != "parameter":
            held = "the time or a count of rows, not a signal"
            held = "no numbers" if found[0].kind == "text" else held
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
