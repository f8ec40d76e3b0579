"""Build a record from a table that holds the response to a step, and no input."""

import numpy as np

from ..._core.checks import as_real
from ..._core.errors import InputError
from ..._plants.record import Record, with_u0
from ..names import Choice
from .records import build_record
from .roles import choose_step_outputs
from .table import Column, Table

# A time that is this near 0, as a part of the longest, is 0 but for rounding.
_ROUNDING = 1e-12


def build_step_test(table: Table, outputs: Choice, step_height: float) -> Record:
    """The record of a plant at rest, whose input then steps from 0 to this height."""
    height = np.asarray(as_real(step_height, "The step's height"))
    if height.size != 1 or not height.any():
        raise InputError(
            f"The step's height is {height.tolist()}. Give one number other than 0: "
            "the input after the step, less the input before it."
        )
    roles = choose_step_outputs(table, outputs)
    is_after = _from_time_zero(table)
    if is_after is None:
        is_after = np.ones(len(roles.outputs[0].values), bool)
        when = (
            "at the first sample. If it came earlier, add a row for that time, with "
            "the outputs at rest"
        )
    else:
        when = f"at time 0, in row {table.sheet.row(is_after.argmax())}"
    step = Column(0, height.item() * is_after, name="step")
    note = f"The input is a step of {height.item():g} from rest, taken to come {when}."
    roles = roles._replace(inputs=[step], notes=[note, *roles.notes])
    return with_u0(build_record(table, roles), 0.0)


def _from_time_zero(table: Table) -> np.ndarray | None:
    """Which rows are at time 0 or later, or None if the times do not include 0.

    An instrument that triggers on the step gives negative times to the rows before it.
    """
    if table.clock is None or table.clock.kind != "number":
        return None
    times = table.clock.values
    rounding = _ROUNDING * np.abs(times).max()
    return times >= -rounding if times[0] <= rounding < times.max() else None
