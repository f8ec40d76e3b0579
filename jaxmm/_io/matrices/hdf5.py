"""Read an HDF5 file. That of MATLAB 7.3 is decoded by pymatreader, once it is safe."""

import functools
import math
import shutil
import tempfile
import warnings
from collections.abc import Iterator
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
        check_unpacked(sum(map(_declared_bytes, datasets.values())), path)
        if not from_matlab:
            return {k.replace("/", "."): _plain(x) for k, x in datasets.items()}
        _check_links(file, path)
        # pymatreader fails on the whole file if it meets a complex sparse matrix.
        parts = (x for x in datasets.values() if x.dtype.names and _is_sparse(x.parent))
        stored = _read_mat(path, [str(x.parent.name).split("/")[-1] for x in parts])
        variables: Variables = {}
        for name in sorted(k for k in file if k and k[0] != "#"):
            variables.update(_flatten(name, file[name], stored.get(name)))
        return variables


def _declared_bytes(dataset: h5py.Dataset) -> int:
    """A chunk is unpacked whole, and may be declared larger than its dataset."""
    return max(dataset.nbytes, math.prod(dataset.chunks or ()) * dataset.dtype.itemsize)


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
        cells = _targets(node) if _holds_references(node) else ()
        return _NODE_BYTES + node.nbytes + sum(map(size, cells))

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


def _flatten(name: str, node: Any, stored: Any) -> Iterator[tuple[str, object]]:
    """pymatreader's values, with the names and shapes that version 5 would give."""
    if "MATLAB_object_decode" in node.attrs:
        yield name, MatlabObject(_class_of(node))
    elif _is_sparse(node):
        yield name, _sparse(node, stored)
    elif isinstance(node, h5py.Group):
        yield from _struct(name, node, stored or {})
    elif node.attrs.get("MATLAB_empty"):
        yield name, np.zeros(0, str) if _class_of(node) == "char" else np.zeros((0, 0))
    elif _class_of(node) == "char":
        yield name, np.array(stored, str, ndmin=1)
    elif not _holds_references(node):
        yield name, np.reshape(stored, node.shape[::-1])
    elif node.size == 1 and _holds_references(_targets(node)[0]):
        yield name, MatlabObject("cell")  # which pymatreader leaves undecoded
    else:
        yield from _cells(name, node, stored)


def _class_of(node: _Node) -> str:
    return np.bytes_(node.attrs.get("MATLAB_class", b"")).decode("latin-1")


def _holds_references(node: object) -> bool:
    return isinstance(node, h5py.Dataset) and bool(h5py.check_ref_dtype(node.dtype))


def _targets(node: h5py.Dataset) -> list[Any]:
    return [node.file[reference] for reference in np.ravel(node[()])]


def _sparse(node: h5py.Group, stored: Any) -> scipy.sparse.csc_array:
    if not scipy.sparse.issparse(stored):  # a complex one
        data, rows, starts = (_plain(node[k]).ravel() for k in ("data", "ir", "jc"))
        shape = _plain(node.attrs["MATLAB_sparse"]).item(), len(starts) - 1
        stored = scipy.sparse.csc_array((data, rows, starts), shape)
    return checked_sparse(stored)


def _struct(name: str, node: h5py.Group, stored: Any) -> Iterator[tuple[str, object]]:
    fields = dict(sorted(node.items()))
    # In a struct array each field is a list of references with no class of its own.
    if not all(_holds_references(x) and not _class_of(x) for x in fields.values()):
        for field, child in fields.items():
            yield from _flatten(f"{name}.{field}", child, stored.get(field))
        return
    members = list(zip(*map(_targets, fields.values()), strict=True))
    for index, member in enumerate(members):
        prefix = name if len(members) == 1 else f"{name}({index + 1})"
        for field, child in zip(fields, member, strict=True):
            yield from _flatten(f"{prefix}.{field}", child, stored[field][index])


def _cells(name: str, node: h5py.Dataset, stored: Any) -> Iterator[tuple[str, object]]:
    targets = _targets(node)
    if len(targets) == 1:
        unwrapped = _class_of(node) == "cell"  # by pymatreader
        yield from _flatten(name, targets[0], stored if unwrapped else stored[0])
    elif all(_class_of(x) == "char" or x.attrs.get("MATLAB_empty") for x in targets):
        yield name, np.array(["".join(text) for text in stored], str)
    else:
        for index, cell in enumerate(zip(targets, stored, strict=True), 1):
            yield from _flatten(f"{name}{{{index}}}", *cell)
