"""Build a plant from the variables of a file, and choose its channels."""

import numpy as np
import scipy.sparse

from ..._core.blocks import without_states
from ..._core.errors import InputError
from ..._core.metadata import Kind, Metadata, as_ports
from ..._core.statespace import StateSpace, replace, with_metadata
from ..._plants.frequency_response import FrequencyResponse
from ..._plants.notes import assumptions_of, with_notes
from ..._plants.second_order import second_order
from ..names import Choice, check_distinct, entries, listing, matches, plain, suggestion
from .layouts import with_usual_names
from .roles import Roles
from .saved import is_saved, with_stored_metadata
from .structure import Stored, check_filled
from .time_step import time_step
from .variables import NOTES, Variables


def build_plant(fields: Variables, dt: float | None, collocated: bool) -> StateSpace:
    """The plant whose matrices are in `fields`, with a note for each assumption."""
    fields = with_usual_names(fields)
    notes = list(found) if isinstance(found := fields.get(NOTES), list) else []
    if is_saved(fields) and 0 in fields["A"].shape:  # a gain with no states
        gain = *without_states(np.atleast_2d(fields["D"])), None
        matrices = dict(zip("ABCDE", gain, strict=True))
    else:
        roles = Roles(fields, collocated)
        matrices, notes = roles.matrices, notes + roles.notes
        check_filled(matrices)
    plant = _first_order(**matrices) if "A" in matrices else _second_order(**matrices)
    changes = {
        "dt": time_step(fields, dt, plant if "A" in matrices else None, notes),
        "input_names": _names(fields, "input", plant.inputs),
        "output_names": _names(fields, "output", plant.outputs),
    }
    if any(changes.values()):
        plant = replace(plant, **changes)
    if is_saved(fields):
        plant = with_stored_metadata(plant, fields)
    return with_notes(plant, notes)


def _first_order(A: Stored, B: Stored, C: Stored, D: Stored, E: Stored) -> StateSpace:
    values = A.data if scipy.sparse.issparse(A) else A
    if values.dtype.kind == "c" and values.imag.any():
        raise InputError(
            "A is complex, and jaxmm handles real systems only. Save the real form, "
            "[real(A) -imag(A); imag(A) real(A)], with a B and a C to match."
        )
    return StateSpace(A, B, C, D, E=E)


def _second_order(Cv: Stored, D: Stored, **matrices: Stored) -> StateSpace:
    return second_order(**matrices, velocity=Cv, feedthrough=D)


def _names(fields: Variables, side: str, count: int) -> list[str] | None:
    fields = {name.lower(): value for name, value in fields.items()}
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
    chosen = replace(
        plant,
        B=np.asarray(plant.B)[:, columns],
        C=np.asarray(plant.C)[rows],
        D=np.asarray(plant.D)[np.ix_(rows, columns)],
        input_names=plant.input_names and [plant.input_names[i] for i in columns],
        output_names=plant.output_names and [plant.output_names[i] for i in rows],
    )
    metadata = Metadata(
        plant.delay,
        None if plant.u0 is None else np.asarray(plant.u0)[columns],
        None if plant.y0 is None else np.asarray(plant.y0)[rows],
        *chosen_ports(plant, rows, columns),
    )
    return with_notes(with_metadata(chosen, metadata), assumptions_of(plant))


def chosen_ports(
    plant: StateSpace | FrequencyResponse, rows: list[int], columns: list[int]
) -> tuple[Kind | None, tuple[float, ...] | None]:
    """The kind and the impedance of some channels. Only whole ports keep them."""
    if rows != columns:
        return None, None
    ohms = plant.impedance and np.array(plant.impedance)[rows]
    return as_ports(plant.kind, ohms, len(rows), len(rows))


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
