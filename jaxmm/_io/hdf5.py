"""Read the variables of a MATLAB 7.3 file, which is HDF5."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from .._core.errors import InputError
from .files import check_unpacked, parsing
from .variables import MatlabObject, Variables


def read_hdf5(path: Path, from_matlab: bool) -> Variables:
    """Every variable, with the fields of a struct under names such as "sys.A"."""
    with parsing("MATLAB 7.3" if from_matlab else "HDF5"), h5py.File(path) as file:
        # This visit follows no link to another file, and meets each node once.
        nodes: dict[str, Any] = {}
        file.visititems(nodes.__setitem__)
        if any("OCTAVE_NEW_FORMAT" in node.attrs for node in nodes.values()):
            raise InputError("It is in Octave's HDF5 format. Save it with save -v7.")
        datasets = [node for node in nodes.values() if isinstance(node, h5py.Dataset)]
        if any(dataset.external or dataset.is_virtual for dataset in datasets):
            raise InputError("It keeps data in other files. Save it as one file.")
        check_unpacked(sum(dataset.nbytes for dataset in datasets), path)
        return dict(_variables(file, nodes, from_matlab))


def _variables(
    file: h5py.File, nodes: dict[str, Any], from_matlab: bool
) -> Iterator[tuple[str, Any]]:
    for key, node in nodes.items():
        if key.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
            continue
        name = key.replace("/", ".")
        if "MATLAB_object_decode" in node.attrs:
            yield name, MatlabObject(_matlab_class(node))
        elif "MATLAB_sparse" in node.attrs:
            parts = (nodes.get(f"{key}/{part}") for part in ("data", "ir", "jc"))
            yield name, _sparse(int(node.attrs["MATLAB_sparse"]), *parts)
        elif not isinstance(node, h5py.Dataset):
            continue
        elif node.attrs.get("MATLAB_empty"):
            yield name, np.zeros((0, 0))
        elif _matlab_class(node) == "char":
            yield name, np.array(_text(node), str)
        elif _matlab_class(node) == "cell":
            cells = [file[reference] for reference in np.ravel(node[()])]
            if all(_matlab_class(cell) == "char" for cell in cells):
                yield name, np.array(["".join(_text(cell)) for cell in cells], str)
        else:
            # MATLAB stores columns first, so HDF5 sees the axes in reverse.
            yield name, _numbers(node).T if from_matlab else _numbers(node)


def _matlab_class(node: Any) -> str:
    value = node.attrs.get("MATLAB_class", "")
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _text(node: Any) -> list[str]:
    rows = [] if node.attrs.get("MATLAB_empty") else np.atleast_2d(node[()]).T
    return [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in rows]


def _numbers(node: Any) -> np.ndarray:
    array = np.asarray(node[()])
    if array.dtype.names == ("real", "imag"):
        return array["real"] + 1j * array["imag"]
    return array


def _sparse(rows: int, values: Any, indices: Any, starts: Any) -> Any:
    shape = rows, starts.size - 1
    if values is None:  # a matrix of zeros has neither values nor indices
        return scipy.sparse.csc_array(shape)
    indices, starts = (_numbers(x).ravel().astype(np.int64) for x in (indices, starts))
    matrix = scipy.sparse.csc_array((_numbers(values).ravel(), indices, starts), shape)
    matrix.check_format(full_check=True)
    return matrix
