"""Reports on standard output, and progress on standard error."""

import contextlib
import json
import math
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

import jaxmm

from .._core.metadata import Metadata
from .._io.names import listing

if TYPE_CHECKING:
    from .._io.matrices.modules import ModuleModel

# What a command finds in a file.
Loaded: TypeAlias = (
    "jaxmm.StateSpace | jaxmm.Record | jaxmm.FrequencyResponse | jaxmm.BlackBox"
)
# A command reports facts by name for JSON, and rows with a label for people.
Facts = dict[str, Any]
Rows = list[tuple[str, str]]

# A report is wrapped to this many columns.
_WIDTH = 88


def _plain(value: object) -> object:
    """The value with None for infinity and NaN, which JSON does not have."""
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
            text, _WIDTH - width, break_long_words=False, break_on_hyphens=False
        )
        print(name.ljust(width) + ("\n" + " " * width).join(lines))


def counted(count: int, noun: str) -> str:
    """A number with its noun."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def describe_step(dt: float | None, is_even: bool = True) -> str:
    """The time step of samples."""
    text = "not given, so time is counted in samples" if dt is None else f"{dt:.6g} s"
    return text if is_even else f"{text} (the median of uneven steps)"


def in_words(objective: str, norm: str) -> str:
    """What follows an error's value in a report, given those fields of `Result`."""
    rest = objective.removeprefix(f"{norm} error")
    return f"relative, in the {norm} norm{',' if rest else ''}{rest}"


def describe(plant: "Loaded | ModuleModel") -> str:
    """The size of a plant, a record or a model."""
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


def describe_names(plant: "Loaded | ModuleModel") -> tuple[Facts, Rows]:
    """The names of a plant's inputs and outputs."""
    names = {"input": plant.input_names, "output": plant.output_names}
    facts = {f"{side}_names": found for side, found in names.items()}
    return facts, [(f"{side}s", listing(x)) for side, x in names.items() if x]


def introduce(plant: Loaded) -> tuple[Facts, Rows]:
    """A plant's size, and the time step and the channels that were taken for it."""
    facts, names = describe_names(plant)
    rows = [("plant", describe(plant))]
    if isinstance(plant, jaxmm.Record | jaxmm.BlackBox):
        is_even = isinstance(plant, jaxmm.BlackBox) or plant.is_even
        facts["time_step"] = plant.dt
        rows.append(("time step", describe_step(plant.dt, is_even)))
    return facts, rows + names


def describe_metadata(metadata: Metadata) -> tuple[Facts, Rows]:
    """A model's delay and ports, and its operating point if it has one."""
    delay = 0.0 if metadata.delay is None else np.asarray(metadata.delay, float).item()
    kind, ohms = metadata.kind, metadata.impedance
    ohms = None if ohms is None else tuple(np.ravel(ohms).tolist())
    levels, rows = describe_levels(metadata.u0, metadata.y0)
    if delay:
        rows.insert(0, ("delay", f"{delay:.6g} s"))
    if kind is not None:
        rows.append(("ports", f"{kind} parameters{_at_ohms(ohms)}"))
    return {"delay": delay, "kind": kind, "impedance": ohms} | levels, rows


def describe_levels(u0: ArrayLike | None, y0: ArrayLike | None) -> tuple[Facts, Rows]:
    """An operating point. It has a row only if both levels are known."""
    given = {"u0": u0, "y0": y0}
    levels = {k: np.ravel(v).tolist() for k, v in given.items() if v is not None}
    parts = (f"{k} = {listing([f'{x:.6g}' for x in v])}" for k, v in levels.items())
    return levels, [("operating point", "; ".join(parts))] if len(levels) == 2 else []


def describe_nonlinear(model: "jaxmm.nonlinear.Model") -> tuple[Facts, Rows]:
    """A nonlinear model's size, operating point and range."""
    ends = np.asarray(model.input_range).tolist()
    facts = {
        "order": model.order,
        "units": model.units,
        "dt": model.dt or 0.0,
        "input_range": ends,
    }
    levels, level_rows = describe_levels(model.u0, model.y0)
    about = f"{describe(model)}, {counted(model.units, 'nonlinear unit')}"
    rows = [("model", about), *level_rows, ("input range", ranges(*ends))]
    return facts | levels, rows


def ranges(low: Sequence[float], high: Sequence[float]) -> str:
    """The ends of some intervals."""
    return listing([f"{a:.6g} to {b:.6g}" for a, b in zip(low, high, strict=True)])


def _at_ohms(impedance: tuple[float, ...] | None) -> str:
    ohms = dict.fromkeys(f"{x:g}" for x in impedance or ())
    return f" at {', '.join(ohms)} ohms" if ohms else ""


def confirmed(question: str) -> bool:
    """Whether the user says yes. It is no if there is no terminal to ask on."""
    if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        return False
    sys.stdout.flush()
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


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
