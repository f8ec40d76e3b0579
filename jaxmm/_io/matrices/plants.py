"""Find a plant among the variables of a file, and choose its channels."""

import numpy as np
import scipy.sparse

from ..._core.checks import as_positive
from ..._core.errors import InputError, warn
from ..._core.statespace import StateSpace, replace
from ..._plants.second_order import second_order
from ..names import Choice, check_distinct, entries, listing, matches, plain, suggestion
from .variables import Variables, scalar

_STEP_NAMES = "dt", "ts", "tsam", "sampling_time"


_Stored = np.ndarray | scipy.sparse.csc_array


def build_plant(fields: Variables, dt: float | None, collocated: bool) -> StateSpace:
    """The plant whose matrices are in `fields`, under lower-case names."""
    fields = {n: v for n, v in fields.items() if 0 not in getattr(v, "shape", [0])}
    fields |= {n: np.atleast_2d(v) for n, v in fields.items() if np.shape(v) == ()}
    build = _first_order if "a" in fields else _second_order
    plant = build(fields, collocated)
    if scalar(fields.get("format_version")) and (delay := scalar(fields.get("delay"))):
        warn(
            f"This model goes with a delay of {delay:.17g} s, which its matrices lack."
        )
    changes = {
        "dt": _time_step(fields, dt),
        "input_names": _names(fields, "input", plant.inputs),
        "output_names": _names(fields, "output", plant.outputs),
    }
    if changes["dt"] and build is _second_order:
        raise InputError("A second-order plant is in continuous time. Leave dt out.")
    return replace(plant, **changes) if any(changes.values()) else plant


def _first_order(fields: Variables, collocated: bool) -> StateSpace:
    A, E = fields["a"], fields.get("e")
    values = A.data if scipy.sparse.issparse(A) else A
    if values.dtype.kind == "c" and values.imag.any():
        raise InputError(
            "A is complex, and jaxmm handles real systems only. Save the real form, "
            "[real(A) -imag(A); imag(A) real(A)], with a B and a C to match."
        )
    if E is None and A.shape[0] > 1 and np.shape(fields.get("m", 0)) == A.shape:
        E = fields["m"]
        warn("The file has M and no E, so M is taken as the mass matrix E.")
    B, C = _input_and_output(fields, fields.get("c"), A.shape[0], collocated)
    return StateSpace(A, B, C, fields.get("d"), E=E)


def _second_order(fields: Variables, collocated: bool) -> StateSpace:
    M, K = fields["m"], fields["k"]
    # Where E is the damping, as in pyMOR, D is the feedthrough.
    damping = fields.get("e", fields.get("d"))
    feedthrough = fields.get("d") if "e" in fields else None
    if damping is None:
        raise InputError(
            "It has M and K but no damping matrix D. Save M, D, K, B and C for "
            "M x″ + D x′ + K x = B u, y = C x."
        )
    position, velocity = fields.get("cp", fields.get("c")), fields.get("cv")
    if position is None and velocity is not None:
        position = 0 * velocity
    B, C = _input_and_output(fields, position, K.shape[0], collocated)
    return second_order(M, damping, K, B, C, velocity=velocity, feedthrough=feedthrough)


def _input_and_output(
    fields: Variables, C: _Stored | None, states: int, collocated: bool
) -> tuple[_Stored, _Stored]:
    if "b" not in fields:
        raise InputError(
            "It has no input matrix B. Add B, with a row for each state and a column "
            "for each input."
        )
    B = fields["b"]
    # A vector is often saved lying the other way, and can mean only one thing.
    B = B.T if np.shape(B) == (1, states) else B
    if collocated:
        return B, B.T
    if C is None:
        raise InputError(
            "It has no output matrix C. Add C to the file or, for C = Bᵀ, give "
            "--collocated (collocated=True in Python)."
        )
    return B, C.T if C.shape == (states, 1) else C


def _time_step(fields: Variables, dt: float | None) -> float | None:
    name = next((name for name in _STEP_NAMES if name in fields), None)
    stored = None if name is None else scalar(fields[name])
    if dt is not None and not (np.size(dt) == 1 and dt == 0):
        dt = as_positive(dt, "The time step dt")
    if stored == -1:  # MATLAB's mark of discrete time with no stated step
        return dt or 1.0
    if stored is None or dt is None:
        return stored if dt is None else dt
    if not np.isclose(dt, stored, rtol=1e-9, atol=0):
        kind = f"has the time step {stored:g}" if stored else "is in continuous time"
        raise InputError(f"dt is {dt:g}, but the file's plant {kind}. Leave dt out.")
    return stored


def _names(fields: Variables, side: str, count: int) -> list[str] | None:
    stored = fields.get(f"{side}_names", fields.get(f"{side}name"))
    if not isinstance(stored, np.ndarray) or stored.dtype.kind != "U":
        return None
    names = [plain(str(name)) for name in stored.flat]
    return names if len(names) == count and any(names) else None


def choose_channels(plant: StateSpace, inputs: Choice, outputs: Choice) -> StateSpace:
    """The plant from some of its inputs to some of its outputs."""
    if inputs is None and outputs is None:
        return plant
    columns = channel_indices(inputs, plant.input_names, plant.inputs, "input")
    rows = channel_indices(outputs, plant.output_names, plant.outputs, "output")
    return replace(
        plant,
        B=np.asarray(plant.B)[:, columns],
        C=np.asarray(plant.C)[rows],
        D=np.asarray(plant.D)[np.ix_(rows, columns)],
        input_names=plant.input_names and [plant.input_names[i] for i in columns],
        output_names=plant.output_names and [plant.output_names[i] for i in rows],
    )


def channel_indices(
    choice: Choice, names: tuple[str, ...] | None, count: int, side: str
) -> list[int]:
    """The channels that a list of numbers and names stands for."""
    if choice is None:
        return list(range(count))
    names = names or ()
    chosen, indices = entries(choice, f"The list of {side}s", names), []
    for entry in chosen:
        if isinstance(entry, int):
            found, hint = [entry - 1] * (1 <= entry <= count), ""
        else:
            found = matches(entry, [(name,) for name in names])
            hint = suggestion(entry, names)
        if len(found) != 1:
            by_name = f", or a name: {listing(names)}" if names else ""
            raise InputError(
                f"The plant has {'more than one' if found else 'no'} {side} {entry!r}. "
                f"{hint} Give a number from 1 to {count}{by_name}.".replace("  ", " ")
            )
        indices += found
    check_distinct([f"The {side} {entry!r}" for entry in chosen], indices)
    return indices
