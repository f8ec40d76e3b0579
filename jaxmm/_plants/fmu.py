"""A Functional Mock-up Unit as a function from input samples to output samples.

FMPy has no static types, so neither have its objects here.
"""

import os
import shutil
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._core.checks import as_positive
from .._core.errors import InputError
from .._core.extras import optional_library
from . import fmu_feedthrough as feedthrough
from .fmu_child import Job
from .fmu_process import Readings, run_job

_REAL = "Real", "Float32", "Float64"
# The default relative tolerance of the solver. The usual 1e-4 to 1e-6 would be a large
# part of a small response.
_TOLERANCE = 1e-10
# A count of steps that is this near a whole number is one, but for rounding.
_ROUNDING = 1e-6
# How many names a message lists.
_LISTED = 12


class Fmu:
    """The chosen inputs and outputs of an FMU. Each run has a process of its own.

    Attributes:
        notes: What was assumed. A run may add to them.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        dt: float,
        inputs: object,
        outputs: object,
        parameters: dict[str, Any],
        rtol: float | None = None,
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
            name: parameters.get(name, x.start)
            for name, x in variables.items()
            if x.causality == "input"
        }
        self.starts = [_as_level(name, levels.pop(name)) for name in self.inputs]
        self.notes: tuple[str, ...] = ()
        if held := [_held(variables[name], value) for name, value in levels.items()]:
            self._note(f"The FMU's other inputs are held: {_listing(held)}.")
        self._parameters, self._rtol = parameters, self._tolerance(rtol)
        self._fixed_step, self._substeps = self._stepping()
        self._can_vary = not self._fixed_step and getattr(
            description.coSimulation, "canHandleVariableCommunicationStepSize", False
        )
        self._allowed, self._listed = feedthrough.dependencies(
            description, self.inputs, self.outputs
        )
        self._folder: str | None = None

    def _note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes += (sentence,)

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

    def _tolerance(self, rtol: float | None) -> float:
        if rtol is None:
            return _TOLERANCE
        if (rtol := as_positive(rtol, "rtol")) >= 1:
            raise InputError(f"rtol is {rtol:g}. Give a number below 1, such as 1e-6.")
        description = self._description
        if description.fmiVersion == "1.0" and description.coSimulation is not None:
            raise InputError(
                "A co-simulation FMU of FMI 1 takes no tolerance. Leave rtol out, and "
                "set the tolerance when you export it."
            )
        return rtol

    def _stepping(self) -> tuple[bool, int]:
        """Whether the FMU has a fixed step, and its communication steps in each dt.

        A dt that it would round in silence is refused. FMI 2 has no attribute for a
        fixed step, so the default step is taken for one where steps cannot vary.
        """
        interface = self._description.coSimulation
        default = getattr(self._description.defaultExperiment, "stepSize", None)
        internal = getattr(interface, "fixedInternalStepSize", None)
        own = float(internal or default or 0)
        if interface is None or not own > 0:
            return False, 1
        count = round(self._dt / own)
        fits = abs(self._dt / own - count) <= _ROUNDING * count
        if not internal and interface.canHandleVariableCommunicationStepSize:
            if not fits:
                self._note(
                    f"The FMU's default step is {own:g} s, and it is run by steps of "
                    f"{self._dt:g} s. If its solver has that step fixed, give a whole "
                    "multiple of it as dt."
                )
            return False, 1
        if not fits:
            raise InputError(
                f"The FMU steps by {own:g} s, and dt is {self._dt:g}. Give a whole "
                "multiple of its step."
            )
        return True, 1 if internal else count

    def _unpacked(self) -> str:
        if self._folder is None and not self._path.is_dir():
            self._folder = folder = self._fmpy.extract(str(self._path))
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return self._folder or str(self._path.resolve())

    def _run(
        self, start: np.ndarray, times: np.ndarray, u: np.ndarray, timeout: float | None
    ) -> Readings:
        job = Job(
            folder=self._unpacked(),
            inputs=self.inputs,
            outputs=self.outputs,
            parameters=self._parameters,
            rtol=self._rtol,
            start=start,
            times=times,
            u=u,
            substeps=self._substeps,
        )
        return run_job(job, timeout)

    def __call__(self, u: np.ndarray, timeout: float | None = None) -> np.ndarray:
        """The outputs at the samples. After `timeout` seconds, raise `TimeoutError`."""
        u = np.asarray(u, float).reshape(len(u), len(self.inputs))
        times, held = self._dt * np.arange(len(u)), u
        moves = feedthrough.probing_moves(u[-1], u, self._allowed)
        is_late = self._description.coSimulation is not None and len(moves) > 0
        if is_late and self._can_vary:
            # After the last sample, short steps disturb none, and find the states near
            # the operating point.
            short_times, probe = self._short_steps(u[-1], moves)
            times = np.concatenate([times[:-1], times[-1] + short_times])
            held = np.vstack([u[:-1], probe])
        readings, reason = self._run(u[0], times, held, timeout)
        if len(readings) < len(u):
            where = f"at {times[len(readings) - 1]:g} s" if len(readings) else "at once"
            raise RuntimeError(f"The FMU stopped {where}. {reason}")
        y, after = readings[: len(u)], readings[len(u) :]
        if not is_late or not np.isfinite(y).all():
            return y
        if (D := feedthrough.from_short_steps(after, moves, y)) is None:
            D = self._feedthrough_at_start(u, y, timeout)
        return y + np.diff(u, axis=0, prepend=u[:1]) @ (D * self._allowed).T

    def _short_steps(
        self, level: np.ndarray, moves: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The times from 0 and the inputs of the steps that show the feedthrough."""
        u = np.vstack([feedthrough.short_step_inputs(level, moves), level])
        return self._dt * feedthrough.SHORT_STEP * np.arange(len(u)), u

    def _feedthrough_at_start(
        self, u: np.ndarray, y: np.ndarray, timeout: float | None
    ) -> np.ndarray:
        """D at the FMU's initial state, by further instances. It is 0 if they fail."""
        level, D = u[0], None
        moves = feedthrough.probing_moves(level, u, self._allowed)

        def first_step(start: np.ndarray) -> np.ndarray:
            times = np.array([0.0, self._dt])
            return self._run(start, times, np.array([level, level]), timeout).y

        if not self._can_vary and not self._fixed_step:
            readings = self._run(level, *self._short_steps(level, moves), timeout).y
            D = feedthrough.from_short_steps(readings[1:], moves, y)
        if D is None:
            D = feedthrough.from_initializations(first_step, level, moves)
        if D is None:
            D = np.zeros(self._allowed.shape)
        if np.any(D * self._allowed):
            self._note(
                "The FMU takes no short step within a run, so its feedthrough is "
                "measured at its initial state, and taken to stay the same."
            )
        if np.any(self._listed & (D == 0) & moves.any(axis=0)):
            self._note(
                "The FMU's model structure lists a feedthrough that did not show at "
                "its initial state. If there is one, the model has it a sample late."
            )
        return D


def _is_real_scalar(variable: Any) -> bool:
    """Whether it is one real number, which no clock has to tick for."""
    return variable.type in _REAL and not variable.dimensions and not variable.clocks


def _as_level(name: str, start: Any) -> float:
    try:
        return float(start or 0)
    except (TypeError, ValueError):
        raise InputError(
            f"The start value of the input {name} is {start!r}. Give a number."
        ) from None


def _held(variable: Any, value: Any) -> str:
    """An input that jaxmm does not set, with its value if that is a real number."""
    if not _is_real_scalar(variable):
        is_plain = value is not None and variable.type not in ("String", "Binary")
        return f"{variable.name} = {value}" if is_plain else variable.name
    return f"{variable.name} = {_as_level(variable.name, value):g}"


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
