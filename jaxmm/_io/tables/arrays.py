"""Read a table from the variables of a .mat, .npy or .npz file."""

from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np

from ..._core import limits
from ..matrices.variables import Variables, has_model, scalar, unrecognized
from ..names import folded, listing, plain
from .structs import Title, apply_titles, find_titles
from .table import Column, Sheet
from .units import split_unit


def sheet_of_variables(variables: Variables, wanted: Sequence[str] = ()) -> Sheet:
    """The arrays of one length as columns, in the order of the file.

    Args:
        variables: The contents of the file. Its scalars become settings.
        wanted: Names that settle which length is meant; else the greatest is.
    """
    arrays = {
        plain(name): _upright(value)
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufMm"
        if value.size > 1 and value.ndim <= 4
    }
    titles = find_titles(variables)
    length = _length(arrays, titles, wanted) if arrays else 0
    # Beside a model or a square matrix as long as they are, vectors are not samples.
    shapes = [getattr(value, "shape", None) for value in variables.values()]
    beside_model = has_model(variables) and not wanted
    if not arrays or (length, length) in shapes or beside_model:
        raise unrecognized(variables)
    kept = {name: array for name, array in arrays.items() if len(array) == length}
    channels = sum(array.shape[1] for array in kept.values())
    limits.check_limit(channels, 2 * limits.MAX_CHANNELS, "columns", "Keep fewer.")
    limits.check_limit(length, limits.MAX_SAMPLES, "samples", "Split the file.")
    sheet = Sheet([])
    for name, array in kept.items():
        sheet.columns += _columns(name, array, len(sheet.columns) + 1)
    apply_titles(sheet, titles)
    for name, value in variables.items():
        if scalar(value) is not None:
            sheet.settings.append((_field(name), f"{scalar(value):.17e}"))
    if left := [name for name in arrays if name not in kept]:
        note = f"Arrays of other lengths are left out: {listing(left, 6)}."
        sheet.guesses.append(note)
    if any(array.ndim > 2 for array in kept.values()):
        sheet.guesses.append(
            "The axes are read as sample, channel, realization, period."
        )
    return sheet


def check_finite(column: Column) -> Column:
    """The column, with the message for its first NaN or infinity if it has one."""
    if not np.isfinite(column.values).all():
        row = np.argwhere(~np.isfinite(column.values))[0, 0] + 1
        column.problem = (
            f"Row {row}, {column.title} is NaN or infinite. Fill in the missing value, "
            "or cut the record there."
        )
    return column


def _field(name: str) -> str:
    return name.rpartition(".")[2]


def _upright(array: np.ndarray) -> np.ndarray:
    """Samples along the first axis and channels along the second."""
    if array.size == max(array.shape):
        return array.reshape(-1, 1)
    return array.T if array.ndim == 2 and array.shape[1] > len(array) else array


def _length(
    arrays: dict[str, np.ndarray], titles: dict[str, Title], wanted: Sequence[str]
) -> int:
    for name in map(folded, wanted):
        for known, array in arrays.items():
            title = titles.get(known, Title("", (), ""))
            if name in map(folded, (known, _field(known), title.name, *title.aliases)):
                return len(array)
    # A record needs two columns, so a longer array that stands alone is something else.
    columns: dict[int, int] = {}
    for array in arrays.values():
        columns[len(array)] = columns.get(len(array), 0) + array.shape[1]
    longest = max(columns)
    shared = (n for n in columns if columns[n] > 1 and 4 * n > longest)
    return max(shared, default=longest)


def _columns(name: str, array: np.ndarray, first: int) -> Iterator[Column]:
    for index in range(array.shape[1]):
        suffix = f"{index + 1}" if array.shape[1] > 1 else ""
        base, unit = split_unit(_field(name))
        aliases = (name, _field(name), _field(name) + suffix, base) if name else ()
        column = Column(first + index, array[:, index], name and name + suffix)
        column.unit, column.aliases, column.variable = unit, aliases, name
        if array.dtype.kind in "Mm":
            start = column.values.flat[0]
            origin = start.astype("M8[us]").item() if array.dtype.kind == "M" else None
            column.origin = origin if isinstance(origin, datetime) else None
            elapsed = column.values - start
            column.values, column.kind = elapsed / np.timedelta64(1, "s"), "date"
        column.values = column.values.astype(np.float64, copy=False)
        yield check_finite(column)
