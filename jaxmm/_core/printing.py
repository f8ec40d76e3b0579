"""Print a module with the values of its arrays, where equinox gives their shapes."""

import dataclasses
import textwrap
from typing import Any

import equinox as eqx
import numpy as np
import scipy.sparse

from .arrays import is_traced

# An array of more entries or rows is shown by its corners.
_MOST_ENTRIES, _MOST_ROWS = 120, 24


def with_values(module: eqx.Module) -> str:
    """A `repr` with a line for each public field that holds anything."""
    names = (field.name for field in dataclasses.fields(module) if field.repr)
    fields = {name: getattr(module, name, None) for name in names}
    lines = []
    for name, value in fields.items():
        if value is not None and not (eqx.is_array(value) and value.size == 0):
            text = textwrap.indent(_shown(value), " " * (len(name) + 3))
            lines.append(f"  {name}={text.lstrip()},")
    return "\n".join([f"{type(module).__name__}(", *lines, ")"])


def _shown(value: Any) -> str:
    if scipy.sparse.issparse(value):
        return f"<{_size(value)}, sparse, with {value.nnz:,} entries>"
    if not eqx.is_array(value) or is_traced(value):
        return repr(value)
    array = np.asarray(value)
    rows = array[..., 0].size if array.ndim else 1
    whole = array.size <= _MOST_ENTRIES and rows <= _MOST_ROWS
    width = max(map(len, map(_number, array.flat)), default=0) if whole else 12

    def entry(number: complex) -> str:
        return _number(number).rjust(width if array.ndim > 1 else 0)

    text = np.array2string(
        array,
        max_line_width=88,
        separator=", ",
        formatter={"float_kind": entry, "complex_kind": entry},  # pyright: ignore[reportArgumentType]
        threshold=array.size if whole else 0,
        edgeitems=2,
    )
    return text if whole else f"<{_size(array)}>\n{text}"


def _size(array: Any) -> str:
    return "×".join(f"{length:,}" for length in array.shape)


def _number(number: complex) -> str:
    if number.imag == 0:
        return f"{number.real + 0.0:.6g}"
    return f"{number.imag:.6g}j" if number.real == 0 else f"{number:.6g}"
