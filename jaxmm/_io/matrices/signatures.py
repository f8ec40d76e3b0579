"""Know the formats that jaxmm does not read, so that a refusal can name the way out."""

import contextlib
import re
import zipfile
from pathlib import Path

from ..._core.errors import InputError
from ..decoding import opening_text

_BY_BYTES = {
    b"\xd0\xcf\x11\xe0": "It is an old or encrypted Excel file. Save it as .xlsx.",
    b"\x1f\x8b": "It is compressed with gzip. Unpack it first.",
    b"Octave-1-": "It is in Octave's binary format. Save it with save -v7.",
}
_CONVERT = "write each matrix with scipy.io.mmwrite, as M.mtx, K.mtx and so on"
_JSON = (
    "It is JSON, which has no agreed layout for plants or records. Read it with "
    "Python's json module, and give the arrays to jaxmm.StateSpace or jaxmm.Record, or "
    "save them with numpy.savez."
)
_REAL = r"[-+]?\d*\.\d*(?:[eEdD][-+]?\d+)?"
# Each pattern is matched at the start of the text.
_BY_TEXT = {
    r"\s*# Created by Octave|(?:#.*\n)?# name: \w+\n# type: ": (
        "It is in Octave's text format. Save it with save -v7."
    ),
    r"\s*version https://git-lfs": "It is a Git LFS pointer. Run git lfs pull first.",
    r"\s*<!DOCTYPE html": "It is a web page. Download the raw file instead.",
    r'\s*(?:\[\s*)*\{\s*["}]': _JSON,
    r".*\n[ \d]+\n[RCP][SUHZR][AE](?: +\d+){3,4} *\n *\(": (
        "It is a matrix in Harwell-Boeing format, as from ANSYS's HBMAT. Export Matrix "
        "Market files instead, named M.mtx, K.mtx and so on; in ANSYS, with "
        "*EXPORT and the format MMF."
    ),
    r"(?i:(?:.*\n){0,200}?\*(?:MATRIX|USER ELEMENT)\b *(?:,|INPUT))": (
        f"It is an Abaqus matrix input file. Assemble it, and {_CONVERT}."
    ),
    r"(?:.*\n){0,200}?DMIG[*, ]": (
        f"It holds Nastran DMIG entries. Read them with pyNastran, and {_CONVERT}."
    ),
    r"(?: +-?\d+){4}[A-Z]\w* *1P,\d[ED]\d": (
        f"It is a Nastran OUTPUT4 file. Read it with pyNastran, and {_CONVERT}."
    ),
}
# These would also match a table of samples, so they hold only for .mtx files.
_WITHOUT_BANNER = {
    rf"\s*(?:-?\d+ *, *){{4}}{_REAL}": (
        "It is a matrix in Abaqus's format (node, degree of freedom, node, degree of "
        "freedom, value), not Matrix Market. Export it with *MATRIX OUTPUT, "
        "FORMAT=COORDINATE, and put two lines on top: %%MatrixMarket matrix coordinate "
        "real general, then the numbers of rows, columns and entries."
    ),
    rf"\s*(?:\d+[ \t,]+){{2}}{_REAL}": (
        "It lists rows, columns and values with no Matrix Market banner, as Abaqus and "
        "COMSOL do. Put two lines on top: %%MatrixMarket matrix coordinate real "
        "general (symmetric, for one triangle), then the numbers of rows, columns and "
        "entries."
    ),
}
_BY_SUFFIX = {
    ".json": _JSON,
    ".full": f"It is an ANSYS .full file. Read it with PyMAPDL, and {_CONVERT}.",
    ".op2": f"It is a Nastran OUTPUT2 file. Read it with pyNastran, and {_CONVERT}.",
    ".op4": f"It is a Nastran OUTPUT4 file. Read it with pyNastran, and {_CONVERT}.",
}
_FMU = (
    "It is an FMU: a program, which load never runs. Use "
    "jaxmm.BlackBox.from_fmu(path, dt), or --run --dt T on the command line."
)


def is_fmu(path: Path) -> bool:
    """Whether the path is a Functional Mock-up Unit, packed or unpacked."""
    if path.is_dir():
        return (path / "modelDescription.xml").is_file()
    # A damaged archive is reported by the reader that its suffix calls for.
    with contextlib.suppress(Exception), zipfile.ZipFile(path) as archive:
        names = (name.replace("\\", "/").split("/") for name in archive.namelist())
        return any("modelDescription.xml" in parts[:2] for parts in names)
    return False


def refuse_other_formats(path: Path) -> None:
    """Raise if the file or folder is in a format that is known and not read."""
    if is_fmu(path) or path.name == "modelDescription.xml":
        raise InputError(_FMU)
    if path.is_dir():
        return
    with open(path, "rb") as stream:
        opening = stream.read(16)
    for signature, message in _BY_BYTES.items():
        if opening.startswith(signature):
            raise InputError(message)
    text, suffix = "", path.suffix.lower()
    with contextlib.suppress(InputError):  # for a binary file
        text = opening_text(path)
    patterns = _BY_TEXT | (_WITHOUT_BANNER if suffix == ".mtx" else {})
    for pattern, message in patterns.items():
        if re.match(pattern, text):
            raise InputError(message)
    # A suffix is a weak sign, which a table or an array under that name outweighs.
    arrays = opening.startswith((b"PK", b"MATLAB", b"\x93NUMPY", b"\x89HDF"))
    if suffix in _BY_SUFFIX and not arrays and text.lstrip()[:1] in ("", "[", "{"):
        raise InputError(_BY_SUFFIX[suffix])
