"""Read .npy and .npz files, without pickle and without trusting their headers."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from ..._core.errors import InputError
from ..files import check_archive, parsing
from .variables import Variables, checked_sparse

SPARSE_PARTS = "data", "indices", "indptr", "shape"


def read_npy(path: Path) -> Variables:
    """The one array, under the empty name; or each field of a structured array."""
    with parsing(".npy"), open(path, "rb") as stream:
        array = _read_array(stream, path.stat().st_size)
    if array is None:
        raise _pickled("Its array")
    return _fields("", array)


def read_npz(path: Path) -> Variables:
    """Every array of numbers or text, with sparse matrices put together."""
    variables: Variables = {}
    with parsing(".npz"), zipfile.ZipFile(path) as archive:
        check_archive(path)
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name == member.filename:
                continue
            with archive.open(member) as stream:
                array = _read_array(stream, member.file_size)
            if array is not None:
                variables |= _fields(name, array)
            # savez pickles None too, which takes fewer bytes than any matrix does.
            elif name.lower() in tuple("abcdemkuyt") and member.file_size > 300:
                raise _pickled(name)
        for name in [n.removesuffix("_indptr") for n in variables if "_indptr" in n]:
            *parts, shape = [variables.pop(f"{name}_{part}") for part in SPARSE_PARTS]
            matrix = scipy.sparse.csc_array(tuple(parts), tuple(shape))
            variables[name] = checked_sparse(matrix)
    return variables


def _pickled(name: str) -> InputError:
    return InputError(
        f"{name} is a pickled Python object, and loading it could run code. Save plain "
        "arrays of numbers, or write a sparse plant with jaxmm.save."
    )


def _read_array(stream: IO[bytes], size: int) -> np.ndarray | None:
    """The array in `size` bytes, or None if it is pickled."""
    old = npy.read_magic(stream) == (1, 0)
    header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
    shape, _, dtype = header(stream)
    if dtype.hasobject:
        return None
    if math.prod(shape) * max(dtype.itemsize, 1) > size:
        raise ValueError(f"it declares an array of shape {shape} in {size:,} bytes")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _fields(name: str, array: np.ndarray) -> Variables:
    if array.dtype.names is None:
        return {name: array}
    return {f"{name}.{f}".removeprefix("."): array[f] for f in array.dtype.names}
