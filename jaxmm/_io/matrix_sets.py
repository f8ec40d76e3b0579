"""Find and read a set of files, one for each matrix of a plant."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._core.errors import InputError, warn
from .files import check_readable
from .matrices.market import is_market, read_market
from .matrices.numpy_files import read_npy
from .matrices.variables import NOTES, Variables
from .matrix_text import Dialect, read_beside, read_square, text_shape
from .names import listing
from .refused import refuse_other_formats

# A.mtx, plant_A.mtx, plant.A.mtx and plant.A; then A_plant.mtx.
_MATRIX = "(?P<matrix>[ABCDEMK]|C[pv])"
_SUFFIX = r"(?P<suffix>\.(?:mtx|mm|txt|csv|tsv|dat|npy))"
_NAMINGS = (
    re.compile(rf"(?:(?P<set>.*)[._ -])?{_MATRIX}{_SUFFIX}?", re.IGNORECASE),
    re.compile(rf"{_MATRIX}[._ -](?P<set>.*){_SUFFIX}", re.IGNORECASE),
)
_HOW_TO_NAME = "Name the files A.mtx, B.mtx, C.mtx, or plant.A, plant.B, plant.C."


class _File(NamedTuple):
    """A file that is named like a matrix."""

    path: Path
    letter: str  # as it is spelled in the name
    family: str  # the suffix of a plain file, or "" for Matrix Market


# The files of a plant, by the upper-case names of its matrices.
_Set = dict[str, _File]


def members(path: Path) -> list[Path]:
    """The files of every set that a folder or a file stands for."""
    return [file.path for found, _ in _sets(path) for file in found.values()]


def read_set(path: Path) -> Variables | None:
    """The matrices of the one set in a folder, or of the set that a file is in.

    None for a file that is in no set, and may hold samples.
    """
    found = list(_sets(path))
    if not found and path.is_dir():
        raise InputError(
            "This folder holds no set of matrix files with a square A or K, a line for "
            f"each row. Give the path of a file. {_HOW_TO_NAME}"
        )
    if not found and _claims_market(path):
        raise InputError(f"Its name does not say which matrix it is. {_HOW_TO_NAME}")
    if not found:
        return None
    if len(found) > 1:
        firsts = (min(files.values()).path.name for files, _ in found)
        raise InputError(
            f"This folder holds several plants. Give one file: {listing(firsts)}."
        )
    files, left = found[0]
    notes = [f"{listing(left)} is not read as a matrix of this plant."] * bool(left)
    for note in notes:
        warn(note)
    variables = _read_files(files, notes)
    if _anchor(files) is None or "A" not in files and "M" not in files:
        raise InputError(
            f"The set holds only {listing(variables)}, and a plant needs A, B and C, "
            f"or M, D, K, B and C. Add the other files. {_HOW_TO_NAME}"
        )
    return variables | {NOTES: notes}


def _claims_market(path: Path) -> bool:
    with contextlib.suppress(OSError):  # which is reported if the file is needed
        return path.suffix.lower() in (".mtx", ".mm") or is_market(path)
    return False


def _anchor(files: _Set) -> _File | None:
    """The square matrix that gives the number of states."""
    return files.get("A") or files.get("K")


def _sets(path: Path) -> Iterator[tuple[_Set, list[str]]]:
    """Each set that the path stands for, and the files that were left out of it."""
    whole = path.is_dir()
    given = None if whole else _match(path)
    if not (whole or given):
        return
    named: dict[str, list[_File]] = {}
    for file in sorted((path if whole else path.parent).iterdir()):
        if (
            (match := _match(file))
            and not file.name.startswith("._")
            and file.is_file()
        ):
            label = match["set"] or ""
            if given is None or label.lower() == (given["set"] or "").lower():
                family = (
                    "" if _claims_market(file) else (match["suffix"] or ".").lower()
                )
                named.setdefault(label, []).append(_File(file, match["matrix"], family))
    found = []
    for files in named.values():
        for family in sorted({file.family for file in files}):
            chosen, left = _gather(files, family)
            wanted = whole or any(path.samefile(x.path) for x in chosen.values())
            if wanted and (family == "" or _is_plain_set(chosen, family)):
                found.append((chosen, left))
                # The same matrices are often kept as text beside Matrix Market.
                if family == "" or not whole:
                    break
    market = [x for x in found if any(file.family == "" for file in x[0].values())]
    yield from market or found


def _match(path: Path) -> re.Match[str] | None:
    return _NAMINGS[0].fullmatch(path.name) or _NAMINGS[1].fullmatch(path.name)


def _gather(files: list[_File], family: str) -> tuple[_Set, list[str]]:
    """The files of one family, completed by others if they lack B or C."""
    chosen: _Set = {}
    for file in sorted(files, key=lambda x: x.letter):  # upper case first
        if file.family == family:
            chosen.setdefault(file.letter.upper(), file)
    complete = "B" in chosen and any(name[0] == "C" for name in chosen)
    left = []
    for file in files:
        if (name := file.letter.upper()) in chosen or _is_program(file, chosen):
            continue
        # A file such as plant.E with no banner is a damaged member, and is refused.
        if not complete or (file.family, family) == (".", ""):
            chosen[name] = file
        else:
            left.append(file.path.name)
    anchor = _anchor(chosen)
    for name in "DEM" if anchor and anchor.letter == "A" else "":
        if (file := chosen.get(name)) and _is_record(file):
            left.append(chosen.pop(name).path.name)
    return chosen, left


def _is_program(file: _File, chosen: _Set) -> bool:
    """Whether it is such as plant.m, plant.c or plant.k, beside the matrices."""
    upper = any(other.letter.isupper() for other in chosen.values())
    foreign = file.letter in ("m", "c") or upper and file.letter.islower()
    return file.family == "." and foreign


def _is_record(file: _File) -> bool:
    """Whether it is such as d.csv beside A.csv, with more rows than a matrix would."""
    if file.family in ("", ".npy") or file.letter.isupper():
        return False
    rows, columns = text_shape(file.path)
    return not rows or rows > max(columns, 10)


def _is_plain_set(files: _Set, family: str) -> bool:
    """Tell matrices from records that are named a.csv and b.csv: one is square."""
    anchor = _anchor(files)
    if anchor is None or anchor.family != family:
        return False
    if "B" not in files and anchor.letter.islower():
        return False
    if family != ".npy":
        rows, columns = text_shape(anchor.path)
        if rows == columns > ("B" not in files):
            return True
        # A may be at fault, but no record is as wide as another is long.
        if anchor.letter.isupper() and "B" in files and "C" in files:
            B, C = (text_shape(files[x].path, square=False) for x in "BC")
            return C[0] < C[1] == B[0]
        return False
    with contextlib.suppress(ValueError, OSError, EOFError):
        shape = np.load(anchor.path, mmap_mode="r", allow_pickle=False).shape
        return len(shape) == 2 and shape[0] == shape[1]
    return False


def _read_files(files: _Set, notes: list[str]) -> Variables:
    variables: Variables = {}
    anchor, dialect = _anchor(files), Dialect(0, ",", ".", False, False)
    for name, file in sorted(files.items(), key=lambda x: (x[1] is not anchor, x[0])):
        try:
            check_readable(file.path)
            refuse_other_formats(file.path)
            if file.family == "" or file.family == "." and anchor and not anchor.family:
                matrix = read_market(file.path)
            elif file.family == ".npy":
                matrix = next(iter(read_npy(file.path).values()))
            elif file is anchor:
                matrix, dialect = read_square(file.path)
            else:
                matrix = read_beside(file.path, name, dialect, notes)
        except InputError as error:
            raise InputError(f"In {file.path.name}: {error}") from None
        if file is anchor:
            dialect = dialect._replace(states=max(matrix.shape, default=1))
        variables[name] = matrix
    return variables
