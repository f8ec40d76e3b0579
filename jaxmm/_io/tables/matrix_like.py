"""Tell a lone matrix from a table of samples."""

import re

import numpy as np

from ..._core.errors import InputError
from .clocks import bare_name
from .table import Column, Sheet

_INDEX = re.compile(r"[ijrc]{1,2}|(rows?|col(umn)?s?)(ind|idx|index)?")
_REMEDY = (
    "A plant needs A, B and C together: save them in one .mat or .npz file, or as "
    "A.mtx, B.mtx and C.mtx in one folder."
)


def refuse_matrix(sheet: Sheet, chosen: bool) -> None:
    """Refuse a table with no time that is a square matrix or a list of its entries.

    Args:
        sheet: The table.
        chosen: Whether the user chose columns, and so says that it is no such list.
    """
    columns = [c for c in sheet.columns if c.kind == "number" and c.values.ndim == 1]
    if sheet.is_timed or len(columns) < 2:
        return
    rows = len(columns[0].values)
    # A column of indices may stand beside the matrix, or a row of them for a header.
    named, extra = any(column.name for column in columns), rows - len(columns)
    if extra in (-1, 0) if named else extra <= 1:
        raise InputError(
            f"It holds a matrix of {rows} rows and {len(columns)} columns, not samples "
            f"in time. {_REMEDY}"
        )
    if not chosen and _lists_entries(columns):
        raise InputError(
            f"It lists the rows, columns and values of a sparse matrix. {_REMEDY} If "
            "these are samples after all, choose the inputs and the outputs."
        )


def _lists_entries(columns: list[Column]) -> bool:
    names = [bare_name(column) for column in columns]
    if {"indices", "data"} <= set(names):  # as scipy.sparse saves a matrix
        return True
    named = [
        c for c, name in zip(columns, names, strict=True) if _INDEX.fullmatch(name)
    ]
    anonymous = all(c.variable or not c.name for c in columns)
    if len(named) != 2 and not (anonymous and len({c.variable for c in columns}) == 1):
        return False
    indices = np.array([c.values for c in (named if len(named) == 2 else columns[:2])])
    whole = ((indices >= 0) & (indices == np.round(indices))).all()
    if len(columns) not in (3, 4) or not whole or indices.min() > 1:
        return False
    size, entries = indices.max(), indices.shape[1]
    # The first row may give the size, and so repeat the last place.
    if np.unique(indices, axis=1).shape[1] < entries - 1:
        return False
    used = [len(np.unique(side)) for side in indices]
    diagonal = np.count_nonzero(indices[0] == indices[1])
    shared = max(used) < 0.8 * entries
    return len(named) == 2 or 2 * min(used) > size and (shared or 2 * diagonal > size)
