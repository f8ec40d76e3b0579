"""A Functional Mock-up Unit as a function from input samples to output samples.

FMPy has no static types, so neither have its objects here.
"""

import collections
import os
import shutil
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._core.errors import InputError
from .._core.extras import optional_library

_REAL = "Real", "Float32", "Float64"
# The relative tolerance for the solver of a model-exchange FMU, which a co-simulation
# takes as a hint. The usual 1e-4 to 1e-6 would be a large part of a small response.
_TOLERANCE = 1e-10
# A count of steps that is this near a whole number is one, but for rounding.
_ROUNDING = 1e-6
# How many names a message lists, and how many of the FMU's own last messages.
_LISTED, _LOGGED = 12, 3


class Fmu:
    """The chosen inputs and outputs of an FMU. Each call makes a new instance of it."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        dt: float,
        inputs: object,
        outputs: object,
        parameters: dict[str, Any],
    ) -> None:
        self._fmpy = optional_library("fmpy", "FMPy", "fmu", "Running an FMU")
        self._path, self._dt = Path(path).expanduser(), dt
        self._description = description = self._read_description()
        variables = {x.name: x for x in description.modelVariables}
        if unknown := [name for name in parameters if name not in variables]:
            known = [x.name for x in variables.values() if x.causality == "parameter"]
            raise InputError(
                f"The FMU has no variable {unknown[0]!r}. Its parameters are: "
                f"{_listing(known)}."
            )
        real = {name: x for name, x in variables.items() if _is_real_scalar(x)}
        real_inputs = [name for name, x in real.items() if x.causality == "input"]
        real_outputs = [name for name, x in real.items() if x.causality == "output"]
        self.inputs = _choose(inputs, real_inputs, allowed=real_inputs, side="input")
        self.outputs = _choose(outputs, real_outputs, allowed=list(real), side="output")
        levels = {
            name: parameters.get(name, _start(x))
            for name, x in variables.items()
            if x.causality == "input" and x.type != "String" and not x.dimensions
        }
        self.starts = [levels.pop(name) for name in self.inputs]
        self._fixed, self._parameters = levels, parameters
        fixed = _listing([f"{name} = {value:g}" for name, value in levels.items()])
        self.notes = (f"The FMU's other inputs are held: {fixed}.",) if levels else ()
        self._check_step()
        self._folder: str | None = None

    def _read_description(self) -> Any:
        path, fmpy = self._path, self._fmpy
        if not path.exists():
            raise InputError(f"{path} does not exist. Give the path of an .fmu file.")
        try:
            description = fmpy.read_model_description(str(path), validate=False)
            platforms = fmpy.supported_platforms(str(path))
        except Exception as error:  # FMPy raises the base class
            raise InputError(
                f"{path} is no FMU, or is damaged: {error}. Export it again."
            ) from error
        if fmpy.platform not in platforms:
            raise InputError(
                f"{path} holds code for {_listing(platforms)}, and this machine is "
                f"{fmpy.platform}. Export it for that; if it holds its C code, run: "
                f"fmpy compile {path.name}"
            )
        if description.coSimulation is None and description.modelExchange is None:
            raise InputError(
                f"{path} is for scheduled execution only. Export it for co-simulation "
                "or model exchange."
            )
        return description

    def _check_step(self) -> None:
        """Refuse a dt that an FMU with a fixed step would round in silence."""
        own = getattr(self._description.coSimulation, "fixedInternalStepSize", None)
        ratio = self._dt / float(own) if own else 1.0
        if abs(ratio - round(ratio)) > _ROUNDING * ratio:
            raise InputError(
                f"The FMU steps by {float(own or 0):g} s, and dt is {self._dt:g}. Give "
                "a whole multiple of its step."
            )

    def _unpacked(self) -> str:
        if self._folder is None and not self._path.is_dir():
            self._folder = folder = self._fmpy.extract(str(self._path))
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return self._folder or str(self._path.resolve())

    def _input_table(self, u: np.ndarray) -> np.ndarray:
        """The input as FMPy takes it, with time in the first field."""
        times = self._dt * np.arange(len(u))
        if self._description.coSimulation is None:
            # Its solver sees a change only at an event: a time that is given twice.
            changes = np.flatnonzero(np.diff(u, axis=0).any(axis=1)) + 1
            times = np.insert(times, changes, times[changes])
            u = np.insert(u, changes, u[changes - 1], axis=0)
        columns = {"(time)": times} | dict(zip(self.inputs, u.T, strict=True))
        table = np.zeros(len(u), [(name, float) for name in columns | self._fixed])
        for name, values in (columns | self._fixed).items():
            table[name] = values
        return table

    def __call__(self, u: np.ndarray) -> np.ndarray:
        log: collections.deque[str] = collections.deque(maxlen=_LOGGED)
        working_folder = os.getcwd()
        try:
            found = self._fmpy.simulate_fmu(
                self._unpacked(),
                model_description=self._description,
                start_time=0.0,
                stop_time=self._dt * (len(u) - 1),
                output_interval=self._dt,
                relative_tolerance=_TOLERANCE,
                record_events=False,
                start_values=dict(self._parameters),
                input=self._input_table(u),
                output=self.outputs,
                logger=lambda *entry: log.append(entry[-1].decode(errors="replace")),
                remote_platform=None,
            )
        except Exception as error:
            # If the FMU's code does not load, FMPy stays in the folder that holds it.
            os.chdir(working_folder)
            raise RuntimeError(" ".join([str(error), *log])) from error
        # An FMU that can vary its step is also sampled at changes of a discrete input.
        steps = found["time"] / self._dt
        found = found[np.abs(steps - np.round(steps)) < _ROUNDING]
        if len(found) < len(u):
            raise RuntimeError(
                " ".join([f"The FMU stopped at {found['time'][-1]:g} s.", *log])
            )
        return np.column_stack([found[name] for name in self.outputs])


def _is_real_scalar(variable: Any) -> bool:
    return variable.type in _REAL and not variable.dimensions


def _start(variable: Any) -> float:
    start = variable.start or "0"
    return float({"true": "1", "false": "0"}.get(start, start))


def _listing(names: Sequence[str]) -> str:
    if len(names) > _LISTED:
        return f"{', '.join(names[:_LISTED])} and {len(names) - _LISTED} more"
    return ", ".join(names) or "none"


def _entries(choice: object, allowed: list[str]) -> list[str]:
    """The entries of a list. A comma between brackets, as in T[1,2], divides none."""
    if isinstance(choice, Sequence) and not isinstance(choice, str):
        return [str(entry) for entry in choice]
    if choice in allowed:
        return [str(choice)]
    entries: list[str] = []
    for part in str(choice).split(","):
        if entries and entries[-1].count("[") > entries[-1].count("]"):
            entries[-1] += "," + part
        else:
            entries.append(part)
    return [entry.strip() for entry in entries]


def _choose(
    choice: object, declared: list[str], allowed: list[str], side: str
) -> list[str]:
    """The names meant by `choice`, in which numbers count the `declared` ports."""
    numbered = {str(index + 1): name for index, name in enumerate(declared)}
    entries = declared if choice is None else _entries(choice, allowed)
    names = [x if x in allowed else numbered.get(x, x) for x in entries]
    if unknown := [name for name in names if name not in allowed]:
        raise InputError(
            f"The FMU has no real, scalar {side} {unknown[0]!r}. Its {side}s are: "
            f"{_listing(declared)}."
        )
    if not names:
        otherwise = ", or name its variables." if side == "output" else ""
        raise InputError(
            f"The FMU declares no real, scalar {side}, or none is chosen. Export the "
            f"model with {side} ports{otherwise}"
        )
    if len(set(names)) < len(names):
        raise InputError(f"An {side} is chosen twice. Name each one once.")
    return names
