"""Give the usual names to the matrices that other tools lay out in their own way."""

import numpy as np

from ..._core.errors import InputError
from .variables import NOTES, Variables, scalar


def with_usual_names(fields: Variables) -> Variables:
    """The variables of a plant, with A, B and C at the top if they were not."""
    if "ABCD" in fields and "A" not in fields:
        return _from_modelica(fields)
    aux = {n.removeprefix("aux."): v for n, v in fields.items() if n.startswith("aux.")}
    return _from_suitesparse(fields, aux) if "A" in fields and aux else fields


def _from_modelica(fields: Variables) -> Variables:
    """A linearization holds [A B; C D], the number of states, and names for x, u, y."""
    joint, count = fields["ABCD"], scalar(fields.get("nx"))
    shape = getattr(joint, "shape", ())
    if count is None or len(shape) != 2 or count not in range(1, min(shape) + 1):
        raise InputError(
            "ABCD is a Modelica linearization, and needs the number of its states as "
            "nx. Linearize again, or save A, B, C and D apart."
        )
    n = int(count)
    if n in shape:
        raise InputError(
            "This Modelica linearization has no inputs or no outputs. Declare them at "
            "the top level of the model, and linearize again."
        )
    found = {"A": joint[:n, :n], "B": joint[:n, n:]}
    found |= {"C": joint[n:, :n], "D": joint[n:, n:]}
    names = np.ravel(fields.get("xuyName", []))
    if len(names) == sum(shape) - n:
        found["input_names"] = names[n : shape[1]]
        found["output_names"] = names[shape[1] :]
    return {k: v for k, v in fields.items() if k not in ("ABCD", "nx")} | found


def _from_suitesparse(fields: Variables, aux: Variables) -> Variables:
    """Problem.A is the primary matrix, whichever that is; Problem.aux has the rest."""
    if "A" in aux:
        primary = "E"
    elif ("M" in aux) != ("K" in aux):
        primary = "K" if "M" in aux else "M"
    else:
        primary = "A"
    found = {n: v for n, v in fields.items() if n in ("b", "B", "c", "C", "D", "E")}
    found |= {primary: fields["A"]} | aux
    if "cname" in aux:
        found["output_names"] = aux["cname"]
    if primary != "A":
        found[NOTES] = [f"The struct's A is taken as {primary}, which its aux lacks."]
    return found
