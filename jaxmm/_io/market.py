"""Read a set of Matrix Market files, one for each matrix of a plant."""

import re
from pathlib import Path
from typing import Any

import scipy.io

from .._core import limits
from .._core.errors import InputError
from .files import check_readable, parsing
from .names import listing
from .variables import Variables

# A.mtx, plant_A.mtx, plant.A.mtx and plant.A; then A_plant.mtx.
_MATRIX = "(?P<matrix>[ABCDEMK]|C[pv])"
_NAMINGS = (
    re.compile(rf"(?:(?P<set>.*)[._-])?{_MATRIX}(?:\.mtx|\.mm)?", re.IGNORECASE),
    re.compile(rf"{_MATRIX}[._-](?P<set>.*)\.(?:mtx|mm)", re.IGNORECASE),
)
_HOW_TO_NAME = "Name the files A.mtx, B.mtx, C.mtx, or plant.A, plant.B, plant.C."


def is_market(path: Path) -> bool:
    """Whether the file opens with the Matrix Market banner."""
    with open(path, "rb") as stream:
        return b"%%matrixmarket" in stream.read(32).lower()


def read_market(path: Path) -> Variables:
    """The matrices of the one set in a folder, or of the set that a file is in."""
    sets: dict[str, dict[str, Path]] = {}
    for file in sorted((path if path.is_dir() else path.parent).iterdir()):
        match = _NAMINGS[0].fullmatch(file.name) or _NAMINGS[1].fullmatch(file.name)
        if match and file.is_file():
            sets.setdefault(match["set"] or "", {})[match["matrix"].upper()] = file
    if path.is_dir():
        found = [s for s in sets.values() if any(map(is_market, s.values()))]
    else:
        found = [s for s in sets.values() if any(map(path.samefile, s.values()))]
    if not found and path.is_dir():
        raise InputError(
            "This folder holds no set of Matrix Market files. Give the path of a file. "
            + _HOW_TO_NAME
        )
    if not found:
        raise InputError(f"Its name does not say which matrix it is. {_HOW_TO_NAME}")
    if len(found) > 1:
        firsts = (next(iter(files.values())).name for files in found)
        raise InputError(
            f"This folder holds several plants. Give one file: {listing(firsts)}."
        )
    return {name: _read_matrix(file) for name, file in found[0].items()}


def _read_matrix(path: Path) -> Any:
    try:
        check_readable(path)
        # SciPy's reader can abort the interpreter if given an open file, so pass paths.
        with parsing("Matrix Market"):
            rows, columns, stored, layout, _, symmetry = scipy.io.mminfo(str(path))
            limits.check_limit(
                max(rows, columns),
                limits.MAX_SPARSE_STATES,
                "states",
                "Use a coarser mesh.",
            )
            if layout == "array":
                stored = rows * (columns if symmetry == "general" else columns // 2 - 1)
            if 2 * stored > path.stat().st_size:
                raise ValueError(f"it is too short for its {stored:,} entries")
            _check_text(path)
            return scipy.io.mmread(str(path))
    except InputError as error:
        raise InputError(f"In {path.name}: {error}") from None


def _check_text(path: Path) -> None:
    """Refuse numbers of which SciPy would silently read only the first digits."""
    with open(path, "rb") as stream:
        line = next((x for x in stream if x.strip() and b"%" not in x), b"")
        while line:
            if stray := line.translate(None, b"0123456789+-.eE \t\r\n"):
                raise InputError(
                    f"A number holds the character {chr(stray[0])!r}. Write finite "
                    "numbers with a decimal point, such as -1.5e-3."
                )
            line = stream.read(2**24)
