"""A plant that exists only as a function from input samples to output samples."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._core import limits
from .._core.arrays import is_traced
from .._core.cache import forget
from .._core.checks import Names, as_names, as_positive, as_real
from .._core.discretization import Hold
from .._core.errors import InputError
from .fmu import Fmu
from .foreign import signal_names
from .nonlinear_io import IOSystem, as_run, check_sizes, is_io_system
from .simulator import operating_inputs

Run = Callable[[Float[np.ndarray, "samples inputs"]], ArrayLike]
# Variables of an FMU: names or numbers from 1, in a list or with commas between them.
Variables = str | int | Sequence[str | int] | None
# The attributes that change neither what a run gives nor the model that is made of it.
_INCIDENTAL = "runs", "notes", "timeout", "progress"


class BlackBox:
    """Any simulator: a Python function from input samples to output samples.

    jaxmm steps each input and lengthens the run until the outputs have settled. The
    runs are kept with this object, so a second reduction needs none, unless one of the
    settings below has been given a new value. Models are of the deviations from the
    operating point.

    Args:
        run: Takes u, a NumPy array of shape (samples, inputs), and returns y of shape
            (samples, outputs) or (samples,). Row k of each is at the time k·dt. Every
            run starts from the same state, which need not be at rest. A python-control
            `NonlinearIOSystem` may stand here too.
        dt: The time between samples.
        inputs: The number of inputs, unless `u0` or `input_names` gives it.
        u0: The inputs at the operating point; zero by default.
        amplitude: How far the inputs are moved: one number, or one for each. By default
            it starts at 1% of `u0`, or at 0.01, and is adjusted until neither rounding
            nor nonlinearity shows.
        timeout: The seconds after which a run counts as hung. It is then abandoned, not
            killed, so give an external program a limit of its own too.
        hold: What `run` does with the input between samples: "zero" if it holds it, or
            "linear" if it interpolates. By default one short run finds out.
        discrete: Whether models are in discrete time, with points that are values of z.
        progress: Whether a run that takes over a second is announced on standard error.
        input_names: A name for each input.
        output_names: A name for each output.

    Attributes:
        runs: How often jaxmm has called `run`.
        notes: What was assumed in setting it up, which every result repeats.
    """

    run: Run
    dt: float
    inputs: int
    u0: np.ndarray
    amplitude: np.ndarray | None
    timeout: float | None
    hold: Hold | None
    discrete: bool
    progress: bool
    input_names: tuple[str, ...] | None
    output_names: tuple[str, ...] | None
    runs: int
    notes: tuple[str, ...] = ()
    _is_tied_to_dt = False

    def __init__(
        self,
        run: Run | IOSystem,
        dt: float,
        inputs: int = 1,
        u0: ArrayLike | None = None,
        *,
        amplitude: ArrayLike | None = None,
        timeout: float | None = None,
        hold: Hold | None = None,
        discrete: bool = False,
        progress: bool = True,
        input_names: Names = None,
        output_names: Names = None,
    ) -> None:
        self.dt, self.runs = dt, 0
        if is_io_system(run):
            check_sizes(run)
            system: Any = run
            inputs, names = system.ninputs, signal_names(system)
            discrete = discrete or bool(system.dt)
            input_names = input_names or names["input_names"]
            output_names = output_names or names["output_names"]
        _refuse_traced(u0)
        count = inputs
        if isinstance(inputs, int) and inputs == 1:
            # This is the default, so the length of u0 or of the names overrides it.
            named = _as_names(input_names)
            count = len(named) if named else 1
            if u0 is not None and np.ndim(u0):
                count = None
        self.inputs = np.size(operating_inputs(u0, count))  # pyright: ignore[reportArgumentType]
        limits.check_limit(self.inputs, limits.MAX_CHANNELS, "inputs", "Keep fewer.")
        settings = dict(
            run=run,
            u0=u0,
            amplitude=amplitude,
            timeout=timeout,
            hold=hold,
            discrete=discrete,
            progress=progress,
            input_names=input_names,
            output_names=output_names,
        )
        for name, value in settings.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        """Check a setting, and drop the runs that were made with another value."""
        value = self._checked(name, value)
        if isinstance(value, np.ndarray):
            # A change in place would go unnoticed, and would alter earlier results.
            value = value.copy()
            value.flags.writeable = False
        old = vars(self).get(name)
        is_same = old is value or (name != "run" and np.array_equal(old, value))  # pyright: ignore[reportArgumentType]
        if not is_same and name in vars(self) and name not in _INCIDENTAL:
            self._check_changeable(name)
            forget(self)
        super().__setattr__(name, value)

    def _checked(self, name: str, value: Any) -> object:
        """The value of a setting as it is kept."""
        if name in ("dt", "u0", "amplitude"):
            _refuse_traced(value)
        match name:
            case "run":
                return self._as_run(value)
            case "hold":
                return _as_hold(value)
            case "dt":
                return as_positive(value, "The time step dt")
            case "u0":
                return np.asarray(operating_inputs(value, self.inputs))
            case "amplitude":
                return _as_amplitudes(value, self.inputs)
            case "timeout" if value is not None:
                return as_positive(value, "timeout")
            case "discrete" | "progress":
                return bool(value)
            case "input_names":
                return as_names(value, self.inputs, "inputs")
            case "output_names":
                return _as_names(value)
        return value

    def _as_run(self, run: Run | IOSystem) -> Run:
        if not callable(run):
            raise InputError(
                f"run is a {type(run).__name__}. Give a function from input samples to "
                "output samples; for an FMU, use BlackBox.from_fmu."
            )
        if not is_io_system(run):
            return run
        self._is_tied_to_dt = True
        return as_run(run, self.dt)

    def _check_changeable(self, name: str) -> None:
        is_fmu = isinstance(self.run, Fmu)
        if name == "dt":
            is_built_in = is_fmu or self._is_tied_to_dt
        else:
            is_built_in = name == "inputs" or (name == "hold" and is_fmu)
        if is_built_in:
            raise InputError(
                f"This box's run was built for {name} = {getattr(self, name)!r}. Make "
                "a new BlackBox for another value."
            )

    @classmethod
    def from_fmu(
        cls,
        path: str | os.PathLike[str],
        dt: float,
        inputs: Variables = None,
        outputs: Variables = None,
        u0: ArrayLike | None = None,
        *,
        parameters: Mapping[str, float | str] | None = None,
        rtol: float | None = None,
        amplitude: ArrayLike | None = None,
        timeout: float | None = None,
        discrete: bool = False,
        progress: bool = True,
    ) -> Self:
        """A Functional Mock-up Unit, for co-simulation or model exchange, run by FMPy.

        An FMU is a program, and this runs it with your rights. Use only one you trust.
        Each run has a process of its own, which is ended at the `timeout`. The last
        four arguments are those of `BlackBox`.

        Args:
            path: The .fmu file, or the folder that it unpacks to.
            dt: The time between samples, which is the communication step.
            inputs: Names, or numbers from 1; by default all real inputs. The others
                stay at their start values.
            outputs: The same for the outputs. Any real variable may be named.
            u0: The inputs at the operating point; by default their start values.
            parameters: Start values by name, in place of the FMU's own.
            rtol: The relative tolerance of the solver, by default 1e-10. A
                co-simulation has its own solver, which may ignore it.
        """
        dt = as_positive(dt, "The time step dt")
        fmu = Fmu(path, dt, inputs, outputs, dict(parameters or {}), rtol)
        box = cls(
            fmu,
            dt,
            u0=operating_inputs(fmu.starts if u0 is None else u0, len(fmu.inputs)),
            amplitude=amplitude,
            timeout=timeout,
            hold="zero",
            discrete=discrete,
            progress=progress,
            input_names=fmu.inputs,
            output_names=fmu.outputs,
        )
        box.notes = fmu.notes
        return box

    def __repr__(self) -> str:
        return f"BlackBox(inputs={self.inputs}, dt={self.dt:g}, runs={self.runs})"


def _refuse_traced(setting: object) -> None:
    if is_traced(setting):
        raise InputError(
            "A BlackBox runs outside JAX, so its settings cannot be traced. Build it "
            "outside jit, vmap and grad."
        )


def _as_hold(hold: Hold | None) -> Hold | None:
    if hold not in (None, "zero", "linear"):
        raise InputError(f'hold is {hold!r}. Give "zero" or "linear", or None.')
    return hold


def _as_names(names: Names) -> tuple[str, ...] | None:
    """The names of channels whose number is not known yet."""
    count = 1 if isinstance(names, str) else len(names or ())
    return as_names(names, count, "channels")


def _as_amplitudes(amplitude: ArrayLike | None, inputs: int) -> np.ndarray | None:
    if amplitude is None:
        return None
    values = np.asarray(as_real(amplitude, "amplitude"))
    if values.shape not in ((), (inputs,)) or not np.all(values > 0):
        raise InputError(
            f"amplitude is {values.tolist()}. Give one number above 0, or one for each "
            f"of the {inputs} inputs."
        )
    return values * np.ones(inputs)
