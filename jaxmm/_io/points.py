"""Read interpolation points from a file."""

import itertools
import re
from pathlib import Path
from typing import Any, cast

import numpy as np

from .._core.errors import InputError
from .._core.points import Points
from .decoding import text_blocks
from .files import PathLike, as_path, reading
from .formats import read_arrays
from .hertz import radians_per_second
from .matrices.variables import groups
from .names import listing
from .tables.cells import decimal_mark, is_value, split, to_number
from .tables.layout import find_separator, is_skipped


def _read_points(path: Path) -> Points:
    """The points in a file of arrays, or on the axis at the frequencies in a text."""
    variables = read_arrays(path)
    if variables is None:
        frequencies = _read_frequencies(path)
        return Points(1j * (frequencies[0] if len(frequencies) == 1 else frequencies))
    fields = next((g for g in groups(variables).values() if "direct" in g), None)
    if fields is None:
        raise InputError(
            f"It holds {listing(variables) or 'no variables'}, but no points. Save "
            "them as arrays named direct and swapped, one row a set."
        )
    fields = cast(dict[str, Any], fields)
    sides: list[Any] = [fields["direct"], fields.get("swapped")]
    directions: list[Any] = [
        fields.get(f"{side}_directions") for side in ("direct", "swapped")
    ]
    # Only beside an empty side do these names belong to the points.
    one_sided = any(side is not None and not np.size(side) for side in sides)
    poles, G, H = (fields.get(x) if one_sided else None for x in ("poles", "g", "h"))
    rows: list[Any] = [None if one_sided and not np.size(x) else x for x in sides]
    rows.append(poles)
    # MATLAB has no vectors, so there one set comes back as a matrix of one row.
    batched = any(np.ndim(x) == 3 for x in (*directions, G, H) if x is not None)
    if path.suffix.lower() != ".npz" and not batched:
        rows = [x[0] if np.ndim(x) == 2 and len(x) == 1 else x for x in rows]
    return Points(*rows[:2], *directions, poles=rows[2], G=G, H=H)


def _read_frequencies(path: Path) -> np.ndarray:
    every = (line for block in text_blocks(path) for line in block)
    lines = {row: x for row, x in enumerate(every, 1) if not is_skipped(x)}
    separator = find_separator(list(lines.values())[-20:])
    rows = {row: split(x.rstrip(" \t,;"), separator) for row, x in lines.items()}
    header = list(itertools.takewhile(lambda r: not any(map(is_value, rows[r])), rows))
    hertz = re.search(r"(?<![a-z])([kMG]?)[Hh]z\b", " ".join(lines[r] for r in header))
    scale = radians_per_second(hertz[1]) if hertz else 1.0
    rows = dict(list(rows.items())[len(header) :])
    if not rows:
        raise InputError("It holds no numbers. Give a row of frequencies for each set.")
    first = rows[min(rows)]
    mark, sets = decimal_mark(first), []
    for row, cells in rows.items():
        sets.append([to_number(cell, mark) for cell in cells])
        if len(cells) != len(first) or not np.isfinite(sets[-1]).all():
            raise InputError(
                f"Row {row} is not a list of {len(first)} numbers. Give every set the "
                "same number of frequencies, in rad/s."
            )
    return scale * np.array(sets)


def load_points(path: PathLike) -> Points:
    """Read the points saved with a model, or sets of points for a sweep.

    Args:
        path: A .npz or .mat file with the complex arrays `direct` and, optionally,
            `swapped`, one row a set. Or a text file of frequencies in rad/s, one row a
            set, which serve both sides.
    """
    path = as_path(path)
    with reading(path):
        return _read_points(path)
