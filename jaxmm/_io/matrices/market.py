"""Read a Matrix Market file with SciPy, once it holds nothing that SciPy misreads."""

import re
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from ..._core import limits
from ..._core.errors import InputError
from ..decoding import text_blocks
from ..files import parsing
from .structure import Stored

_BANNER = "%%matrixmarket"
_COMMENT = re.compile(r"[%#].*")
_STRAY = re.compile(r"[^0-9+\-.e \t\n]")
# Such as 1.5-300, which Fortran writes for 1.5e-300, or 1.250.000.
_MALFORMED = re.compile(r"[0-9.][+-]|\.[0-9]*\.|e(?![+-]?[0-9]+(?:\s|$))")
_PLAIN = str.maketrans("dDE−\xa0\x1a", "eee-  ")
_PLUS = re.compile(r"(?<!\S)\+")
_NUMBERS_IN_VALUE = {"pattern": 0, "complex": 2}


def is_market(path: Path) -> bool:
    """Whether the file opens with the Matrix Market banner."""
    with open(path, "rb") as stream:
        return _BANNER[1:].encode() in stream.read(256).replace(b"\0", b"").lower()


def read_market(path: Path) -> Stored:
    """The matrix in a file."""
    if not is_market(path):
        raise InputError(
            "It lacks the first line of a Matrix Market file, such as %%MatrixMarket "
            "matrix coordinate real general. Export it again, or name a plain table of "
            "numbers with .txt or .csv."
        )
    # SciPy's reader can end the interpreter if given an open file, or a last line
    # with no line end, so it gets the path of a tidy copy.
    with tempfile.TemporaryDirectory() as folder, parsing("Matrix Market"):
        copy = Path(folder, "matrix.mtx")
        symmetry, numbers = _write_tidy(path, copy)
        _check_size(copy, numbers)
        matrix = scipy.io.mmread(str(copy), spmatrix=False)
        if isinstance(matrix, np.ndarray) or symmetry == "general":
            return matrix
        return _mirrored(matrix, symmetry)


def _write_tidy(path: Path, copy: Path) -> tuple[str, int]:
    """Copy the banner and the numbers in ASCII; give the symmetry and their count."""
    symmetry, numbers, layout = None, 0, ""
    with open(copy, "w", encoding="ascii", errors="replace", newline="") as stream:
        for lines in text_blocks(path):
            if symmetry is None:
                at = next(i for i, x in enumerate(lines) if _BANNER[1:] in x.lower())
                _, kind, layout, field, symmetry, *_ = lines[at].lower().split()
                lines = lines[at + 1 :]
                # SciPy would cut off the fractions of a file that claims integers.
                field = "real" if "integer" in field else field
                stated = symmetry if layout == "array" else "general"
                stream.write(f"%%MatrixMarket {kind} {layout} {field} {stated}\n")
            text = _checked(_COMMENT.sub("", "\n".join(lines)).translate(_PLAIN))
            numbers += len(text.split())
            stream.write(re.sub(r"(?m)^[ \t]*\n", "", text + "\n"))
    return symmetry or "general", numbers


def _checked(text: str) -> str:
    """The text, unless SciPy would silently read only the first digits of a number."""
    if stray := _STRAY.search(text):
        fault = f"A number holds the character {stray[0]!r}"
    elif malformed := _MALFORMED.search(text):
        line = text[text.rfind("\n", 0, malformed.start()) + 1 :].partition("\n")[0]
        fault = f"The line {line.strip()[:60]!r} holds a malformed number"
    else:
        return _PLUS.sub("", text)
    raise InputError(
        f"{fault}. Write finite numbers with a decimal point, such as -1.5e-3, and "
        "spaces between them."
    )


def _check_size(path: Path, numbers: int) -> None:
    rows, columns, stored, layout, field, symmetry = scipy.io.mminfo(str(path))
    limits.check_sparse_states(max(rows, columns))
    if symmetry != "general" and rows != columns:
        raise ValueError(f"it is {symmetry} but not square")
    each, sizes = _NUMBERS_IN_VALUE.get(field, 1) + 2, 3
    if layout == "array":
        each, sizes = max(each - 2, 1), 2
        triangle = rows * (rows - 1) // 2 + rows * (symmetry != "skew-symmetric")
        stored = rows * columns if symmetry == "general" else triangle
        if not rows * columns:  # on which SciPy crashes
            raise ValueError("it has no rows or no columns")
    # SciPy allocates what is declared, fills a short triangle with zeros, and skips
    # what is too much on a line.
    if (found := numbers - sizes) < stored * each:
        raise ValueError(
            f"it is too short, with {found // each:,} of its {stored:,} entries"
        )
    if found > stored * each:
        raise ValueError(f"it has more numbers than the {stored:,} entries it declares")


def _mirrored(half: Stored, symmetry: str) -> scipy.sparse.coo_array:
    """The whole of a symmetric matrix. SciPy would double one that is stored whole."""
    if symmetry not in ("symmetric", "skew-symmetric", "hermitian"):
        raise ValueError(f"{symmetry!r} is no kind of symmetry")
    if half.shape[0] != half.shape[1]:
        raise ValueError(f"it is {symmetry} but not square")
    off = scipy.sparse.tril(half, -1) + scipy.sparse.triu(half, 1)
    if off.multiply(off.T).count_nonzero():
        raise InputError(
            f"Its first line says {symmetry}, but it stores both triangles. Write "
            "general there instead."
        )
    sign = -1 if symmetry == "skew-symmetric" else 1
    return scipy.sparse.coo_array(half + sign * off.T.conj())
