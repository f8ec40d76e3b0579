"""Tell the format of a file from its first bytes, whatever its suffix."""

import zipfile
from pathlib import Path

from .._core.errors import InputError
from .files import check_readable, parsing
from .matrices.market import is_market, read_market
from .matrices.matlab import read_matlab
from .matrices.numpy_files import read_npy, read_npz
from .matrices.variables import Variables, check_version

_ZIP, _HDF5 = b"PK", b"\x89HDF"
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "It is an old or encrypted Excel file. Save it as .xlsx.",
    b"\x1f\x8b": "It is compressed with gzip. Unpack it first.",
    b"# Created by Octave": "It is in Octave's text format. Save it with save -v7.",
    b"Octave-1-": "It is in Octave's binary format. Save it with save -v7.",
    b"version https://git-lfs": "It is a Git LFS pointer. Run git lfs pull first.",
    b"<!DOCTYPE html": "It is a web page. Download the raw file instead.",
}


def is_workbook(path: Path) -> bool:
    """Whether the file is an Excel workbook."""
    if not opening_bytes(path).startswith(_ZIP + b"\x03\x04"):
        return False
    kind = path.suffix if path.suffix.lower() in (".npz", ".xlsx") else "zip"
    with parsing(kind), zipfile.ZipFile(path) as archive:
        return any(name.startswith("xl/") for name in archive.namelist())


def read_variables(path: Path) -> Variables | None:
    """The named arrays in a file, or None for text or a workbook."""
    if path.is_dir():
        return read_market(path)
    check_readable(path)
    variables = None if is_workbook(path) else _read_by_signature(path)
    check_version(variables or {})
    return variables


def opening_bytes(path: Path) -> bytes:
    """The first bytes of a file."""
    with open(path, "rb") as stream:
        return stream.read(1024)


def _read_by_signature(path: Path) -> Variables | None:
    opening, suffix = opening_bytes(path), path.suffix.lower()
    for signature, message in _REFUSED.items():
        if opening.lstrip().startswith(signature):
            raise InputError(message)
    from_matlab = opening.startswith(b"MATLAB 7.3") or opening[512:516] == _HDF5
    if from_matlab or opening.startswith(_HDF5):
        from .matrices.hdf5 import read_hdf5

        return read_hdf5(path, from_matlab)
    if opening.startswith((_ZIP + b"\x03\x04", _ZIP + b"\x05\x06")):
        return read_npz(path)
    if opening.startswith(b"\x93NUMPY"):
        return read_npy(path)
    # Version 4 has no signature, and MATLAB's save -ascii writes text to .mat files.
    if opening.startswith(b"MATLAB 5.0") or (suffix == ".mat" and b"\0" in opening):
        return read_matlab(path)
    if is_market(path) or suffix == ".mtx":
        return read_market(path)
    if suffix in (".npz", ".npy", ".xlsx"):
        raise InputError(
            f"It does not begin as a {suffix} file does, so it is damaged or misnamed. "
            "Export it again, or give it the suffix of its format."
        )
    return None
