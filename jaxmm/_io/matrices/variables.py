"""The named arrays of a .mat, .npz or Matrix Market file."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._core.errors import InputError
from ..names import listing

# A file may hold anything under a name: an array, a sparse matrix or a `MatlabObject`.
Variables = dict[str, Any]
# Under this name, which no variable can have, a reader lists what it assumed.
NOTES = "(notes)"

_SAVE = "save('plant.mat','A','B','C','D','E','Ts')"
_EXPORTS = {
    kind: "[A,B,C,D,E,Ts] = dssdata({0}); " + _SAVE
    for kind in ("ss", "tf", "zpk", "idss", "idtf", "idpoly")
} | {
    "sparss": "[A,B,C,D,E,Ts] = sparssdata({0}); " + _SAVE,
    "iddata": "u = {0}.u; y = {0}.y; Ts = {0}.Ts; save('record.mat','u','y','Ts')",
}


class MatlabObject(NamedTuple):
    """An instance of a MATLAB class, which only MATLAB can open."""

    kind: str


def groups(variables: Variables) -> dict[str, Variables]:
    """The fields of each struct by lower-case name; the top level is under ""."""
    found: dict[str, Variables] = {}
    # In this order "A" overwrites "a" where a file has both.
    for name in sorted(variables, reverse=True):
        prefix, _, field = name.rpartition(".")
        found.setdefault(prefix, {})[field.lower()] = variables[name]
    return found


def scalar(value: object) -> float | None:
    """The number in a real array of one entry, or None for anything else."""
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "biuf":
        return float(value.item())
    return None


def checked_sparse(matrix: scipy.sparse.csc_array) -> scipy.sparse.csc_array:
    """The matrix, once no index is out of range, which would crash compiled code."""
    matrix.check_format(full_check=True)
    return matrix


def has_model(variables: Variables) -> bool:
    """Whether a file holds a MATLAB object that MATLAB could export for jaxmm."""
    return any(kind in _EXPORTS for kind in _objects(variables).values())


def _objects(variables: Variables) -> dict[str, str]:
    return {n: v.kind for n, v in variables.items() if isinstance(v, MatlabObject)}


def unrecognized(variables: Variables) -> InputError:
    """The error for a file that holds neither a plant nor samples."""
    objects = _objects(variables)
    for name, kind in objects.items():
        if kind in _EXPORTS:
            return InputError(
                f"{name} is a MATLAB {kind} object, which only MATLAB can open. Export "
                f"its matrices there: {_EXPORTS[kind].format(name)}"
            )
    held = (f"{n} (a MATLAB {objects[n]})" if n in objects else n for n in variables)
    return InputError(
        f"It holds {listing(held) or 'no variables'}, which is neither a plant nor a "
        "record. Save plain matrices named A, B and C, or M, D, K, B and C, or vectors "
        "of samples."
    )


def find_plant(variables: Variables) -> Variables | None:
    """The fields of the one plant in a file, if there is one."""
    if isinstance(variables.get(NOTES), list):  # a set of matrix files
        return variables
    structs: dict[str, Variables] = {}
    for name, value in variables.items():
        prefix, _, field = name.rpartition(".")
        outer, _, inner = prefix.rpartition(".")
        if inner == "aux" and f"{outer}.A".lstrip(".") in variables:  # SuiteSparse
            prefix, field = outer, f"aux.{field}"
        structs.setdefault(prefix, {})[field] = value
    found = {name: fields for name, fields in structs.items() if _is_plant(fields)}
    if len(found) > 1 and "" not in found:
        raise InputError(
            f"It holds several plants: {listing(sorted(found))}. Save one to a file of "
            f"its own; in MATLAB, save('plant.mat','-struct','{min(found)}')"
        )
    if len(found) > 1:
        others = listing(sorted(found)[1:])
        note = f"The plant at the top of the file is taken, not that in {others}."
        return found[""] | {NOTES: [note]}
    return found[min(found)] if found else None


def _is_plant(fields: Variables) -> bool:
    """Tell matrices from the channels and settings of a record with the same names."""
    shapes = {n: x.shape for n, x in fields.items() if hasattr(x, "shape")}
    if "ABCD" in shapes and "nx" in shapes:
        return True
    squares = {name.lower() for name, shape in shapes.items() if _is_matrix(shape)}
    a, b, c, m, k = (shapes.get(name.upper(), shapes.get(name)) for name in "abcmk")
    if "a" in squares or "k" in squares and m is not None:
        return True
    lengths = [max(shape) for shape in shapes.values() if math.prod(shape) > 9]
    if len(set(lengths)) < len(lengths) and math.prod(a or k or ()) == 1:
        # Beside signals of one length, scalars are parameters unless plainly a plant.
        return {*"ABC"} <= {*shapes} or {*"MDKBC"} <= {*shapes}
    if a is None:
        return m is not None and k is not None and b is not None
    if b is not None and c is not None:
        return a != b or len(set(a)) < 2 and (len(a) != 1 or a == (1,))
    return False


def _is_matrix(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] == shape[1] > 1
