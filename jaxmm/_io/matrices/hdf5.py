"""Read an HDF5 file. That of MATLAB 7.3 is decoded by pymatreader, once it is safe."""

import functools
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeGuard, cast

import h5py
import numpy as np
import pymatreader
import scipy.linalg

from ..._core.errors import InputError
from ..files import check_unpacked, parsing
from .variables import MatlabObject, Variables, checked_sparse

_Node = h5py.Dataset | h5py.Group
# The version and the byte order that end the 128-byte header of a MATLAB 7.3 file.
_VERSION = b"\x00\x02IM"
# What a node is counted as beside its data, so that countless empty ones are refused.
_NODE_BYTES = 1000


def read_hdf5(path: Path, from_matlab: bool) -> Variables:
    """Every variable, with the fields of a struct under names such as "sys.A"."""
    with parsing("MATLAB 7.3" if from_matlab else "HDF5"), h5py.File(path) as file:
        nodes = _checked_nodes(file, path)
        if from_matlab:
            check_unpacked(_unfolded_bytes(file), path)
            variables = dict(_variables(nodes, path))
        else:
            variables = {k: _plain(x) for k, x in nodes.items() if _is_dataset(x)}
    return {key.replace("/", "."): value for key, value in variables.items()}


def _checked_nodes(file: h5py.File, path: Path) -> dict[str, _Node]:
    """The nodes by path, if reading them all stays within this file and its limits."""
    links: dict[str, object] = {}
    file.visititems_links(links.__setitem__)
    external = any(isinstance(link, h5py.ExternalLink) for link in links.values())
    nodes: dict[str, _Node] = {}
    file.visititems(nodes.__setitem__)
    if any("OCTAVE_NEW_FORMAT" in node.attrs for node in nodes.values()):
        raise InputError("It is in Octave's HDF5 format. Save it with save -v7.")
    datasets = list(filter(_is_dataset, nodes.values()))
    if external or any(each.external or each.is_virtual for each in datasets):
        raise InputError("It keeps data in other files. Save it as one file.")
    check_unpacked(sum(dataset.nbytes for dataset in datasets), path)
    return nodes


def _is_dataset(node: object) -> TypeGuard[h5py.Dataset]:
    return isinstance(node, h5py.Dataset)


def _plain(node: h5py.Dataset) -> np.ndarray:
    array = np.asarray(node[()])
    split = array.dtype.names == ("real", "imag")
    return array["real"] + 1j * array["imag"] if split else array


def _unfolded_bytes(file: h5py.File) -> int:
    """The size if each link and reference is read anew, as pymatreader does."""

    @functools.cache
    def size(node: _Node) -> int:
        if isinstance(node, h5py.Group):
            members = (x for key, x in node.items() if not key.startswith("#"))
            return _NODE_BYTES + sum(map(size, members))
        cells = np.ravel(node[()]) if h5py.check_ref_dtype(node.dtype) else ()
        return _NODE_BYTES + node.nbytes + sum(size(file[cell]) for cell in cells)

    return size(file)


def _read_mat(path: Path, skipped: list[str]) -> Variables:
    with open(path, "rb") as stream, tempfile.TemporaryDirectory() as folder:
        if stream.read(128)[-4:] != _VERSION:  # other writers may leave the header out
            path = Path(folder, "stamped.mat")
            with open(path, "wb") as stamped:
                stamped.write(b"MATLAB 7.3".ljust(124) + _VERSION)
                shutil.copyfileobj(stream, stamped)
        with warnings.catch_warnings(action="ignore"):
            return pymatreader.read_mat(path, ignore_fields=["#subsystem#", *skipped])


def _variables(nodes: dict[str, _Node], path: Path) -> Iterator[tuple[str, object]]:
    """pymatreader's values, in the order and the shapes that the file has."""
    opaque = {key: kind for key, node in nodes.items() if (kind := _opaque(node))}
    stored = _read_mat(path, [key.rpartition("/")[2] for key in opaque])
    for key, node in nodes.items():
        if key.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
            continue
        value: Any = stored
        for field in key.split("/"):
            value = value.get(field, {})
        cells = value if type(value) is list else [value]
        if key in opaque:
            yield key, MatlabObject(opaque[key])
        elif isinstance(value, scipy.sparse.csc_array):
            yield key, checked_sparse(scipy.sparse.csc_array(value))
        elif node.attrs.get("MATLAB_empty"):
            yield key, np.zeros((0, 0))
        elif all(isinstance(cell, str) or not np.size(cell) for cell in cells):
            yield key, np.array(["".join(cell) for cell in cells], str)
        elif _is_dataset(node) and not h5py.check_ref_dtype(node.dtype):
            yield key, np.reshape(value, node.shape[::-1])


def _opaque(node: _Node) -> str | None:
    """The kind of a variable that pymatreader cannot decode."""
    if "MATLAB_object_decode" in node.attrs:
        return np.bytes_(node.attrs.get("MATLAB_class", "object")).decode("latin-1")
    sparse = isinstance(node, h5py.Group) and "MATLAB_sparse" in node.attrs
    values = cast(h5py.Group, node).get("data") if sparse else None
    split = _is_dataset(values) and values.dtype.names
    return "complex sparse matrix" if split else None
