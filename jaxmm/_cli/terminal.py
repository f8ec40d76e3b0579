"""Reports on standard output, and progress on standard error."""

import contextlib
import json
import math
import sys
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

import jaxmm

from .._io.names import listing
from .runtime import Loaded

# What a command reports: for JSON, any values by name; for people, labelled lines.
Facts = dict[str, Any]
Rows = list[tuple[str, str]]


def _plain(value: object) -> object:
    """JSON has no infinity and no NaN."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def report(facts: Facts, rows: Rows, as_json: bool) -> None:
    """Print `facts` as one JSON object, or else `rows` and any notes in the facts."""
    if as_json:
        print(json.dumps(_plain(facts)))
        return
    rows = [*rows, *(("note", note) for note in facts.get("notes", ()))]
    width = max(len(name) for name, _ in rows) + 2
    for name, text in rows:
        text = "".join(c if c.isprintable() else " " for c in text)
        lines = textwrap.wrap(
            text, 88 - width, break_long_words=False, break_on_hyphens=False
        )
        print(name.ljust(width) + ("\n" + " " * width).join(lines))


def counted(count: int, noun: str) -> str:
    """A number with its noun."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def describe(plant: Loaded) -> str:
    """The size of a plant or a record."""
    if isinstance(plant, jaxmm.BlackBox):
        outputs = counted(len(plant.output_names or ()), "output")
        return (
            f"{counted(plant.runs, 'run')}, {counted(plant.inputs, 'input')}, {outputs}"
        )
    channels = f"{counted(plant.inputs, 'input')}, {counted(plant.outputs, 'output')}"
    if isinstance(plant, jaxmm.Record):
        return f"{counted(plant.samples, 'sample')}, {channels}"
    if isinstance(plant, jaxmm.FrequencyResponse):
        low, high = plant.frequencies[[0, -1]] / (2 * math.pi)
        if plant.kind is not None:
            channels = f"{plant.kind} parameters of {counted(plant.inputs, 'port')}"
        channels += _at_ohms(plant.impedance)
        band = f"from {low:.4g} to {high:.4g} Hz"
        return f"{counted(plant.samples, 'sample')} {band}, {channels}"
    time = "continuous time" if plant.dt is None else f"time step {plant.dt:g}"
    return f"{counted(plant.order, 'state')}, {channels}, {time}"


def introduce(plant: Loaded) -> tuple[Facts, Rows]:
    """A plant's size, and the time step and the channels that were taken for it."""
    names = {side: getattr(plant, f"{side}_names") for side in ("input", "output")}
    facts: Facts = {f"{side}_names": found for side, found in names.items()}
    rows = [("plant", describe(plant))]
    if isinstance(plant, jaxmm.Record | jaxmm.BlackBox):
        step = "not given, so time is counted in samples"
        if plant.dt is not None:
            step = f"{plant.dt:.6g} s"
        if not getattr(plant, "is_even", True):
            step += " (the median of uneven steps)"
        facts["time_step"] = plant.dt
        rows.append(("time step", step))
    rows += [(f"{side}s", listing(found)) for side, found in names.items() if found]
    return facts, rows


def describe_metadata(model: "jaxmm.StateSpace") -> tuple[Facts, Rows]:
    """A model's delay and ports, and its operating point if it has one."""
    delay = float(model.delay or 0.0)
    facts: Facts = {"delay": delay, "kind": model.kind, "impedance": model.impedance}
    rows = [("delay", f"{delay:.6g} s")] if delay else []
    if model.u0 is not None and model.y0 is not None:
        levels = {"u0": model.u0.tolist(), "y0": model.y0.tolist()}
        parts = (f"{k} = {listing([f'{x:.6g}' for x in v])}" for k, v in levels.items())
        facts, rows = facts | levels, [*rows, ("operating point", "; ".join(parts))]
    if model.kind is not None:
        rows.append(("ports", f"{model.kind} parameters{_at_ohms(model.impedance)}"))
    return facts, rows


def _at_ohms(impedance: tuple[float, ...] | None) -> str:
    ohms = dict.fromkeys(f"{x:g}" for x in impedance or ())
    return f" at {', '.join(ohms)} ohms" if ohms else ""


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """A function of (done, total) that shows them, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        title,
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True
    ) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
