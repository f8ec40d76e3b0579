"""A plant that exists only as a function from input samples to output samples."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._core import limits
from .._core.arrays import is_traced
from .._core.checks import Names, as_names, as_positive, as_real
from .._core.discretization import Hold
from .._core.errors import InputError
from .foreign import signal_names
from .nonlinear_io import IOSystem, as_run, check_sizes, is_io_system
from .simulator import operating_inputs

Run = Callable[[Float[np.ndarray, "samples inputs"]], ArrayLike]
# Variables of an FMU: names or numbers from 1, in a list or with commas between them.
Variables = str | int | Sequence[str | int] | None


class BlackBox:
    """Any simulator: a Python function from input samples to output samples.

    jaxmm steps each input and lengthens the run until the outputs have settled. The
    runs are kept with this object, so a second reduction needs none. Models are of the
    deviations from the operating point.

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

    notes: tuple[str, ...] = ()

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
        if not callable(run):
            raise InputError(
                f"run is a {type(run).__name__}. Give a function from input samples to "
                "output samples; for an FMU, use BlackBox.from_fmu."
            )
        if is_traced(dt, u0, amplitude):
            raise InputError(
                "A BlackBox runs outside JAX, so its settings cannot be traced. Build "
                "it outside jit, vmap and grad."
            )
        if hold not in (None, "zero", "linear"):
            raise InputError(f'hold is {hold!r}. Give "zero" or "linear", or None.')
        self.run: Run = run
        self.dt, self.runs = as_positive(dt, "The time step dt"), 0
        if is_io_system(run):
            system = run
            check_sizes(system)
            self.run, inputs = as_run(system, self.dt), system.ninputs
            discrete, names = discrete or bool(system.dt), signal_names(system)
            input_names = input_names or names["input_names"]
            output_names = output_names or names["output_names"]
        count = inputs
        if isinstance(inputs, int) and inputs == 1:
            # This is the default, so the length of u0 or of the names overrides it.
            named = _as_names(input_names)
            count = len(named) if named else 1
            if u0 is not None and np.ndim(u0):
                count = None
        self.u0 = np.array(operating_inputs(u0, count))
        self.inputs = len(self.u0)
        limits.check_limit(self.inputs, limits.MAX_CHANNELS, "inputs", "Keep fewer.")
        self.amplitude = _as_amplitudes(amplitude, self.inputs)
        self.timeout = None if timeout is None else as_positive(timeout, "timeout")
        self.hold: Hold | None = hold
        self.discrete, self.progress = bool(discrete), bool(progress)
        self.input_names = as_names(input_names, self.inputs, "inputs")
        self.output_names = _as_names(output_names)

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
        amplitude: ArrayLike | None = None,
        timeout: float | None = None,
        discrete: bool = False,
        progress: bool = True,
    ) -> Self:
        """A Functional Mock-up Unit, for co-simulation or model exchange, run by FMPy.

        An FMU is a program, and this runs it with your rights. Use only one you trust.
        The last four arguments are those of `BlackBox`.

        Args:
            path: The .fmu file, or the folder that it unpacks to.
            dt: The time between samples, which is the communication step.
            inputs: Names, or numbers from 1; by default all real inputs. The others
                stay at their start values.
            outputs: The same for the outputs. Any real variable may be named.
            u0: The inputs at the operating point; by default their start values.
            parameters: Start values by name, in place of the FMU's own.
        """
        from .fmu import Fmu

        dt = as_positive(dt, "The time step dt")
        fmu = Fmu(path, dt, inputs, outputs, dict(parameters or {}))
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
