"""Tell the format of a file from its first bytes, whatever its suffix."""

import zipfile
from pathlib import Path

from .._core.errors import InputError
from .files import check_readable, parsing
from .matrices.matlab import read_matlab
from .matrices.numpy_files import read_npy, read_npz
from .matrices.saved import check_version
from .matrices.variables import Variables
from .matrix_sets import read_set
from .refused import refuse_other_formats

_ZIP, _HDF5 = b"PK", b"\x89HDF"


def is_workbook(path: Path) -> bool:
    """Whether the file is an Excel workbook."""
    if not opening_bytes(path).startswith(_ZIP + b"\x03\x04"):
        return False
    kind = path.suffix if path.suffix.lower() in (".npz", ".xlsx") else "zip"
    with parsing(kind), zipfile.ZipFile(path) as archive:
        return any(name.startswith("xl/") for name in archive.namelist())


def read_variables(path: Path) -> Variables | None:
    """The named arrays in a file or a set of files, or None for a table."""
    if path.is_dir():
        refuse_other_formats(path)
        return read_set(path)
    arrays = read_arrays(path)
    # Only text, or an array with no name, can be one matrix of a set.
    return (read_set(path) or arrays) if arrays is None or "" in arrays else arrays


def read_arrays(path: Path) -> Variables | None:
    """The named arrays in one file, or None for text or a workbook."""
    check_readable(path)
    refuse_other_formats(path)
    variables = None if is_workbook(path) else _read_by_signature(path)
    check_version(variables or {})
    return variables


def opening_bytes(path: Path) -> bytes:
    """The first bytes of a file."""
    with open(path, "rb") as stream:
        return stream.read(1024)


def _read_by_signature(path: Path) -> Variables | None:
    opening, suffix = opening_bytes(path), path.suffix.lower()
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
    if suffix in (".npz", ".npy", ".xlsx"):
        raise InputError(
            f"It does not begin as a {suffix} file does, so it is damaged or misnamed. "
            "Export it again, or give it the suffix of its format."
        )
    return None
