"""The child process that runs one instance of an FMU, by FMI's calling sequences.

It imports no more than NumPy and FMPy, so that it starts quickly. FMPy has no static
types, so neither have its objects here.
"""

import contextlib
import math
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

# The solver's steps between two samples. FMPy's own 500 do not resolve a few periods
# of a fast mode to a tight tolerance.
_MAX_SOLVER_STEPS = 100_000
# Two times are the same if they differ by this part of the later one.
_SAME_TIME = 1e-13
# The status by which an FMU asks for a shorter step, and the one after which none of
# its functions may be called.
_DISCARD, _FATAL = 2, 4


class Job(NamedTuple):
    """One run of an FMU, which reads the outputs at each of `times`.

    Attributes:
        folder: The unpacked FMU.
        inputs: The names of the variables that are set.
        outputs: The names of the variables that are read.
        parameters: Start values by name.
        rtol: The relative tolerance of the solver.
        start: The inputs during initialization.
        times: Rising from 0.
        u: A row for each time, which is held until the next. Model exchange reads the
            outputs after it is set, and co-simulation before.
        substeps: The communication steps from one time to the next.
    """

    folder: str
    inputs: list[str]
    outputs: list[str]
    parameters: dict[str, Any]
    rtol: float
    start: np.ndarray
    times: np.ndarray
    u: np.ndarray
    substeps: int = 1


class _Instance:
    """An instance of an FMU, with one interface for FMI 1, 2 and 3."""

    def __init__(self, job: Job) -> None:
        import fmpy

        self._job = job
        self.description: Any = fmpy.read_model_description(job.folder, validate=False)
        self.version = int(self.description.fmiVersion[0])
        self.exchanges = self.description.coSimulation is None
        self.fmu: Any = fmpy.instantiate_fmu(job.folder, self.description, logger=_log)
        self._setters = self._accessors("set", job.inputs)
        self._getters = self._accessors("get", job.outputs)
        self.next_event = math.inf

    def _accessors(
        self, verb: str, names: list[str]
    ) -> list[tuple[Callable[..., Any], list[int], list[int]]]:
        """For each type of variable: its function, value references and columns."""
        variables = {x.name: x for x in self.description.modelVariables}
        found = []
        for kind in {variables[name].type for name in names}:
            columns = [k for k, x in enumerate(names) if variables[x].type == kind]
            references = [variables[names[k]].valueReference for k in columns]
            found.append((getattr(self.fmu, verb + kind), references, columns))
        return found

    def set_inputs(self, u: np.ndarray) -> None:
        for setter, references, columns in self._setters:
            setter(references, u[columns].tolist())

    def outputs(self) -> np.ndarray:
        y = np.empty(len(self._job.outputs))
        for getter, references, columns in self._getters:
            y[columns] = getter(references)
        return y

    def initialize(self) -> None:
        from fmpy import simulation

        fmu, job, stop = self.fmu, self._job, float(self._job.times[-1])
        unset = job.parameters

        def set_parameters(settable: Callable[[Any], bool]) -> dict[str, Any]:
            return simulation.apply_start_values(fmu, self.description, unset, settable)

        # In model exchange, the tolerance is that of the solver in this process.
        span = dict(
            tolerance=None if self.exchanges else job.rtol, startTime=0.0, stopTime=stop
        )
        if self.version == 1:
            if self.exchanges:
                fmu.setTime(0.0)
            unset = set_parameters(simulation.has_start_value)
        else:
            if self.version == 2:
                fmu.setupExperiment(**span)
            unset = set_parameters(simulation.settable_in_instantiated)
            fmu.enterInitializationMode(**(span if self.version == 3 else {}))
            unset = set_parameters(simulation.settable_in_initialization_mode)
        if unset:
            raise RuntimeError(f"It takes no start value for {', '.join(unset)}.")
        self.set_inputs(job.start)
        if self.version > 1:
            fmu.exitInitializationMode()
            if self.exchanges:
                self._finish_event()
        elif self.exchanges:
            self._take_event_info(fmu.initialize())
        else:
            fmu.initialize(tStart=0.0, stopTime=stop)

    def handle_event(self, u: np.ndarray) -> None:
        """Pass through an event of model exchange, after which the inputs are `u`."""
        if self.version > 1:
            self.fmu.enterEventMode()
        self.set_inputs(u)
        self._finish_event()

    def _finish_event(self) -> None:
        names = "eventUpdate", "newDiscreteStates", "updateDiscreteStates"
        update = getattr(self.fmu, names[self.version - 1])
        while not self._take_event_info(update()):
            pass
        if self.version > 1:
            self.fmu.enterContinuousTimeMode()

    def _take_event_info(self, info: tuple[Any, ...]) -> bool:
        """Keep the time of the next event, and tell whether this one has converged."""
        *flags, is_timed, time = info
        self.next_event = time if is_timed else math.inf
        _check_running(terminates=flags[3 if self.version == 1 else 1])
        return bool(flags[0]) if self.version == 1 else not flags[0]

    def complete_step(self) -> bool:
        """Tell the FMU that the solver has stepped. True if it asks for an event."""
        if not self.description.modelExchange.needsCompletedIntegratorStep:
            return False
        if self.version == 1:
            return self.fmu.completedIntegratorStep()
        event, terminates = self.fmu.completedIntegratorStep()
        _check_running(terminates)
        return event


def _log(*entry: Any) -> None:
    print((entry[-1] or b"").decode(errors="replace"), file=sys.stderr)


def _check_running(terminates: bool) -> None:
    if terminates:
        raise RuntimeError("It asked to end the simulation.")


def _co_simulate(instance: _Instance, job: Job) -> Iterator[np.ndarray]:
    """The outputs at each time. FMI forbids reading them between a set and a step."""
    yield instance.outputs()
    for start, end, u in zip(job.times, job.times[1:], job.u, strict=False):
        instance.set_inputs(u)
        step = (end - start) / job.substeps
        for substep in range(job.substeps):
            flags = instance.fmu.doStep(start + substep * step, step)
            _check_running(terminates=instance.version == 3 and flags[1])
        yield instance.outputs()


def _solver_for(instance: _Instance, job: Job) -> Any:
    """FMPy's CVODE, made to heed an FMU that cannot give its derivatives."""
    from fmpy.simulation import Input
    from fmpy.sundials import CVodeSolver

    class Solver(CVodeSolver):
        def f(self, t: float, y: Any, ydot: Any, user_data: Any) -> Any:
            # An exception would not pass through C. Above 0, CVODE shortens its step.
            try:
                return super().f(t, y, ydot, user_data)
            except Exception as error:  # FMPy raises the base class
                print(error, file=sys.stderr)
                return 1 if getattr(error, "status", None) == _DISCARD else -1

    fmu, description, version = instance.fmu, instance.description, instance.version
    return Solver(
        nx=description.numberOfContinuousStates,
        nz=description.numberOfEventIndicators,
        get_x=fmu.getContinuousStates,
        set_x=fmu.setContinuousStates,
        get_dx=fmu.getContinuousStateDerivatives
        if version == 3
        else fmu.getDerivatives,
        get_z=fmu.getEventIndicators,
        get_nominals=(
            fmu.getNominalContinuousStates
            if version == 1
            else fmu.getNominalsOfContinuousStates
        ),
        set_time=fmu.setTime,
        input=Input(fmu, description, None),
        startTime=0.0,
        # With longer steps, a plant at rest could be stepped over an event. FMPy's own
        # simulations have this limit too.
        maxStep=job.times[-1] / 50,
        relativeTolerance=job.rtol,
        maxNumSteps=_MAX_SOLVER_STEPS,
    )


def _integrate(instance: _Instance, job: Job) -> Iterator[np.ndarray]:
    """The outputs of model exchange at each time, where a new input is an event."""
    solver, time, held = _solver_for(instance, job), 0.0, job.start
    for sample_time, u in zip(job.times, job.u, strict=True):
        while time < sample_time * (1 - _SAME_TIME):
            end = min(sample_time, instance.next_event)
            crossed = False
            if time < end * (1 - _SAME_TIME):
                crossed, time = _solver_step(solver, time, end)
            instance.fmu.setTime(time)
            due = instance.next_event <= time * (1 + _SAME_TIME)
            if due:  # The FMU compares the times exactly.
                instance.fmu.setTime(time := max(time, instance.next_event))
            if instance.complete_step() or crossed or due:
                instance.handle_event(held)
                solver.reset(time)
        if not np.array_equal(u, held):
            instance.handle_event(held := u)
            solver.reset(time)
        yield instance.outputs()


def _solver_step(solver: Any, start: float, end: float) -> tuple[bool, float]:
    """Whether an event indicator has crossed zero, and the time that was reached."""
    try:
        crossed, _, time = solver.step(start, end)
    except RuntimeError as error:
        raise RuntimeError(
            f"Its solver failed at a tolerance of {solver.reltol:g}; a larger rtol "
            f"(--rtol) or a shorter dt may help. {error}"
        ) from None
    return crossed, time


def _run(job: Job, path: str) -> None:
    """Write each row of outputs as it is read, so that a crash loses none."""
    instance = _Instance(job)
    try:
        instance.initialize()
        rows = _integrate if instance.exchanges else _co_simulate
        with open(path, "wb", buffering=0) as stream:
            for y in rows(instance, job):
                stream.write(y.tobytes())
        instance.fmu.terminate()
    except Exception as error:  # FMPy raises the base class
        print(error, file=sys.stderr)
        if getattr(error, "status", None) == _FATAL:
            return
    # An instance may hold a licence, which the end of its process would not free.
    instance.fmu.freeInstance()


def kill_group(leader: int) -> None:
    """End a child process at once, with any program that its FMU has started."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        if sys.platform == "win32":
            os.kill(leader, signal.SIGTERM)
        else:
            os.killpg(leader, signal.SIGKILL)


def _end_with_parent(pipe: int) -> None:
    os.read(pipe, 1)  # It returns when the parent's end is closed.
    kill_group(os.getpid())


def main() -> None:
    """Run the job in the file `sys.argv[1]`, and write its outputs to `sys.argv[2]`.

    Standard output is closed when the FMU's own work begins. From then on, all that is
    printed goes to standard error.
    """
    import fmpy.simulation  # noqa: F401

    with open(sys.argv[1], "rb") as stream:
        job = pickle.load(stream)
    threading.Thread(target=_end_with_parent, args=[os.dup(0)], daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    try:
        _run(job, sys.argv[2])
    except Exception as error:  # FMPy raises the base class
        print(error, file=sys.stderr)
    # A normal exit would run the destructors of the FMU's library, which may hang.
    os._exit(0)
