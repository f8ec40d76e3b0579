"""Read an HDF5 file. That of MATLAB 7.3 is decoded by pymatreader, once it is safe."""

import functools
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pymatreader
import scipy.sparse

from ..._core.errors import InputError
from ..files import check_unpacked, parsing
from .variables import MatlabObject, Variables, checked_sparse

_Node = h5py.Dataset | h5py.Group
# The version and the byte order that end the 128-byte header of a MATLAB 7.3 file.
_VERSION = b"\x00\x02IM"
# What a node is counted as beside its data, so that countless empty ones are refused.
_NODE_BYTES = 1000
_OTHER_FILES = "It keeps data in other files. Save it as one file."


def read_hdf5(path: Path, from_matlab: bool) -> Variables:
    """Every variable, with the fields of a struct under names such as "sys.A"."""
    with parsing("MATLAB 7.3" if from_matlab else "HDF5"), h5py.File(path) as file:
        # This visit follows no link to another file, and meets each node once.
        nodes: dict[str, _Node] = {}
        file.visititems(nodes.__setitem__)
        if any("OCTAVE_NEW_FORMAT" in node.attrs for node in nodes.values()):
            raise InputError("It is in Octave's HDF5 format. Save it with save -v7.")
        datasets = {k: x for k, x in nodes.items() if isinstance(x, h5py.Dataset)}
        if any(x.external or x.is_virtual for x in datasets.values()):
            raise InputError(_OTHER_FILES)
        check_unpacked(sum(x.nbytes for x in datasets.values()), path)
        if not from_matlab:
            return {k.replace("/", "."): _plain(x) for k, x in datasets.items()}
        _check_links(file, path)
        # pymatreader fails on the whole file if it meets a complex sparse matrix.
        parts = (x for x in datasets.values() if x.dtype.names and _is_sparse(x.parent))
        stored = _read_mat(path, [str(x.parent.name).split("/")[-1] for x in parts])
        kept = (k for k in nodes if k[0] != "#" and not _is_sparse(nodes[k].parent))
        values = {k.replace("/", "."): _restored(nodes[k], k, stored) for k in kept}
        return {name: value for name, value in values.items() if value is not None}


def _is_sparse(node: h5py.HLObject) -> bool:
    return "MATLAB_sparse" in node.attrs


def _plain(node: object) -> np.ndarray:
    array = np.asarray(node)
    split = array.dtype.names == ("real", "imag")
    return array["real"] + 1j * array["imag"] if split else array


def _check_links(file: h5py.File, path: Path) -> None:
    """pymatreader follows every link and reference, and reads each target anew."""
    if file.visititems_links(lambda _, x: isinstance(x, h5py.ExternalLink) or None):
        raise InputError(_OTHER_FILES)

    @functools.cache
    def size(node: _Node) -> int:
        if isinstance(node, h5py.Group):
            return _NODE_BYTES + sum(map(size, node.values()))
        cells = np.ravel(node[()]) if h5py.check_ref_dtype(node.dtype) else ()
        return _NODE_BYTES + node.nbytes + sum(size(file[cell]) for cell in cells)

    read = (x for k, x in file.items() if k not in ("#refs#", "#subsystem#"))
    check_unpacked(sum(map(size, read)), path)


def _read_mat(path: Path, skipped: list[str]) -> Variables:
    with open(path, "rb") as stream, tempfile.TemporaryDirectory() as folder:
        if stream.read(128)[-4:] != _VERSION:  # other writers may leave the header out
            with open(path := Path(folder, "stamped.mat"), "wb") as stamped:
                stamped.write(b"MATLAB 7.3".ljust(124) + _VERSION)
                shutil.copyfileobj(stream, stamped)
        with warnings.catch_warnings(action="ignore"):
            return pymatreader.read_mat(path, ignore_fields=["#subsystem#", *skipped])


def _restored(node: _Node, key: str, stored: Any) -> object:
    """pymatreader's value in the shape that the file gives it; None for a struct."""
    for field in key.split("/"):
        stored = stored.get(field, {})
    if "MATLAB_object_decode" in node.attrs:
        return MatlabObject(np.bytes_(node.attrs["MATLAB_class"]).decode("latin-1"))
    if isinstance(node, h5py.Group):
        if _is_sparse(node) and not scipy.sparse.issparse(stored):  # a complex one
            data, rows, starts = (_plain(node[k]).ravel() for k in ("data", "ir", "jc"))
            shape = _plain(node.attrs["MATLAB_sparse"]).item(), len(starts) - 1
            stored = scipy.sparse.csc_array((data, rows, starts), shape)
        return checked_sparse(stored) if _is_sparse(node) else None
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    cells = stored if isinstance(stored, list) else [stored]
    if all(isinstance(cell, str) or getattr(cell, "size", 1) == 0 for cell in cells):
        return np.array(["".join(cell) for cell in cells], str)
    if h5py.check_ref_dtype(node.dtype):
        return MatlabObject("cell or struct array")
    return np.reshape(stored, node.shape[::-1])
