"""Read a set of Matrix Market files, one for each matrix of a plant."""

import re
import tempfile
from pathlib import Path

import scipy.io

from ..._core import limits
from ..._core.errors import InputError
from ..decoding import text_blocks
from ..files import check_readable, parsing
from ..names import listing
from .variables import Variables

# A.mtx, plant_A.mtx, plant.A.mtx and plant.A; then A_plant.mtx.
_MATRIX = "(?P<matrix>[ABCDEMK]|C[pv])"
_NAMINGS = (
    re.compile(rf"(?:(?P<set>.*)[._-])?{_MATRIX}(?:\.mtx|\.mm)?", re.IGNORECASE),
    re.compile(rf"{_MATRIX}[._-](?P<set>.*)\.(?:mtx|mm)", re.IGNORECASE),
)
_COMMENT = re.compile(r"%.*")
_STRAY = re.compile(r"[^0-9+\-.eE \t\n]")
_EXPONENTS = str.maketrans("dD", "ee")
_HOW_TO_NAME = "Name the files A.mtx, B.mtx, C.mtx, or plant.A, plant.B, plant.C."


def is_market(path: Path) -> bool:
    """Whether the file opens with the Matrix Market banner."""
    with open(path, "rb") as stream:
        return b"%%matrixmarket" in stream.read(64).replace(b"\0", b"").lower()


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


def _read_matrix(path: Path) -> object:
    try:
        check_readable(path)
        # SciPy's reader can end the interpreter if given an open file, or a last line
        # with no line end, so it gets the path of a tidy copy.
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "matrix.mtx")
            _write_tidy(path, copy)
            with parsing("Matrix Market"):
                _check_size(copy)
                return scipy.io.mmread(str(copy), spmatrix=False)
    except InputError as error:
        raise InputError(f"In {path.name}: {error}") from None


def _write_tidy(path: Path, copy: Path) -> None:
    """Copy the banner and the numbers, in ASCII."""
    banner = None
    with open(copy, "w", encoding="ascii", errors="replace", newline="") as stream:
        for lines in text_blocks(path):
            if banner is None:
                # SciPy would cut off the fractions of a file that claims integers.
                banner = " ".join(lines.pop(0).split()).replace("integer", "real")
                stream.write(banner + "\n")
            text = _COMMENT.sub("", "\n".join(lines)).translate(_EXPONENTS)
            # SciPy would silently read the digits up to such a character.
            if stray := _STRAY.search(text):
                raise InputError(
                    f"A number holds the character {stray[0]!r}. Write finite numbers "
                    "with a decimal point, such as -1.5e-3."
                )
            stream.write(text + "\n")


def _check_size(path: Path) -> None:
    rows, columns, stored, layout, _, symmetry = scipy.io.mminfo(str(path))
    limits.check_sparse_states(max(rows, columns))
    if symmetry != "general" and rows != columns:
        raise ValueError(f"it is {symmetry} but not square")
    if layout == "array":
        stored = rows * columns if symmetry == "general" else rows * (rows - 1) // 2
    if 2 * stored > path.stat().st_size:
        raise ValueError(f"it is too short for its {stored:,} entries")
    if layout == "array":
        # SciPy fills a short triangle with zeros, and crashes on a matrix with no rows.
        stored += rows * (symmetry in ("symmetric", "hermitian"))
        filled = sum(bool(line.strip()) for b in text_blocks(path) for line in b) - 2
        if filled != stored or not rows * columns:
            raise ValueError(f"it has {filled:,} of its {stored:,} entries")
