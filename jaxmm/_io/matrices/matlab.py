"""Read the variables of a MATLAB file up to version 7."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabOpaque

from ..._core import limits
from ..files import check_unpacked, parsing
from .variables import MatlabObject, Variables, checked_sparse

# Element types and array classes, as numbered in MathWorks' "MAT-File Format".
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800
_HEADER_BYTES = 128
_MAX_DEPTH = 32


def read_matlab(path: Path) -> Variables:
    """Every variable, with the fields of a struct under names such as "sys.A"."""
    with parsing("MATLAB"), warnings.catch_warnings(action="ignore"):
        with open(path, "rb") as stream:
            version = scipy.io.matlab.matfile_version(stream)[0]
        variables: Variables = dict(_survey(path)) if version == 1 else {}
        if version == 0:
            _check_version_4(path)
        for name, value in scipy.io.loadmat(path, appendmat=False).items():
            if not name.startswith("__"):
                variables.update(_flatten(name, value))
    return variables


def _check_version_4(path: Path) -> None:
    columns = 0
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        if kind == "sparse":
            limits.check_sparse_states(max(shape))
            columns += int(shape[1])  # each takes an index, though the file has none
            check_unpacked(4 * columns, path)
        elif math.prod(map(int, shape)) > path.stat().st_size:
            raise ValueError(f"{name} declares more entries than it holds")


def _flatten(name: str, value: object) -> Iterator[tuple[str, object]]:
    if scipy.sparse.issparse(value):
        yield name, checked_sparse(scipy.sparse.csc_array(value))
    elif isinstance(value, MatlabOpaque) or not isinstance(value, np.ndarray):
        return
    elif value.dtype.names:
        for index, fields in enumerate(value.ravel(order="F"), 1):
            prefix = name if value.size == 1 else f"{name}({index})"
            for field in value.dtype.names:
                yield from _flatten(f"{prefix}.{field}", fields[field])
    elif value.dtype.kind != "O":
        yield name, value
    elif all(np.asarray(cell).dtype.kind == "U" for cell in value.flat):
        yield name, np.array(["".join(cell.flat) for cell in value.flat], str)
    else:
        for index, cell in enumerate(value.ravel(order="F"), 1):
            yield from _flatten(name if value.size == 1 else f"{name}{{{index}}}", cell)


def _survey(path: Path) -> Iterator[tuple[str, MatlabObject]]:
    """Check every size and type that the file declares, and yield its objects.

    SciPy allocates what is declared, and an unknown type crashes the interpreter.
    """
    unpacked = 0
    with open(path, "rb") as stream:
        order = "<" if stream.read(_HEADER_BYTES)[-2:] == b"IM" else ">"
        while tag := stream.read(8):
            kind, size = struct.unpack(order + "II", tag)
            if stream.tell() + size > path.stat().st_size:
                raise ValueError("it ends inside a variable")
            body = stream.read(size)
            if kind == _COMPRESSED:
                inflater = zlib.decompressobj()
                size = struct.unpack(order + "II", inflater.decompress(body, 8))[1]
                unpacked += size
                check_unpacked(unpacked, path)
                body = inflater.decompress(inflater.unconsumed_tail, size + 1)
            yield from _survey_array(memoryview(body), order, 0)


def _elements(body: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position + 8 <= len(body):
        kind, size = struct.unpack_from(order + "II", body, position)
        start, after = position + 8, position + 8 + size + -size % 8
        if kind >> 16:  # up to four bytes share a word with their tag
            kind, size, start, after = kind & 0xFFFF, kind >> 16, start - 4, start
        if kind not in _PLAIN_TYPES | {_MATRIX}:
            raise ValueError(f"it holds an element of unknown type {kind}")
        # Octave overstates the size of some nested arrays, and SciPy ignores it.
        if start + size > min(after, len(body)) and kind != _MATRIX:
            raise ValueError("an element is longer than its variable")
        yield kind, body[start : start + size]
        position = after


def _survey_array(
    body: memoryview, order: str, depth: int
) -> Iterator[tuple[str, MatlabObject]]:
    parts = list(_elements(body, order))
    if not parts:
        return
    if depth > _MAX_DEPTH or len(parts) < 3 or len(parts[0][1]) != 8:
        raise ValueError("a variable has no valid header")
    flags = struct.unpack_from(order + "I", parts[0][1])[0]
    family, nested = flags & 0xFF, [part for kind, part in parts if kind == _MATRIX]
    if family == _OPAQUE:
        name, kind = (bytes(parts[i][1]).decode("latin-1") for i in (1, 3))
        yield name or "sys", MatlabObject(kind)
    elif family in (_CELL, _STRUCT, _OBJECT, _CHAR):
        shape = np.frombuffer(parts[1][1], order + "u4").tolist()
        if len(shape) < 2 or math.prod(shape) > len(body):
            raise ValueError("a variable declares more entries than it holds")
    if family not in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE):
        needed = (6 if family == _SPARSE else 4) + bool(flags & _COMPLEX_FLAG)
        if nested or len(parts) < needed:
            raise ValueError("a matrix lacks its numbers")
    for part in nested:
        yield from _survey_array(part, order, depth + 1)
