"""The formats that jaxmm knows and does not read, each with the way out.

Every file passes `refuse_other_formats` first. One that proves to hold no arrays then
passes `refuse_other_measurements`, whose remedies are for samples and not for matrices.
"""

import contextlib
import re
import zipfile
from pathlib import Path

from .._core.errors import InputError
from .decoding import opening_text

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
_EXPORT = "Export the channels as CSV"
_PANDAS = "Convert it with pandas: pandas.read_{}(path).to_csv('record.csv')"
# How each file of measurements begins, what it is, and what to do.
_MEASUREMENTS = (
    (
        rb"(?s)Title:.*\nPlotname:",
        "a SPICE raw file",
        "Export the traces as text: with wrdata in ngspice, or File > Export data as "
        "text in LTspice",
    ),
    (rb"TDS[mh]", "a LabVIEW TDMS file", f"{_EXPORT}, in LabVIEW or with npTDMS"),
    (rb"MDF {5}|UnFinMF ", "an ASAM MDF file", f"{_EXPORT}, such as with asammdf"),
    (rb"PAR1[\x00-\x1f]", "a Parquet file", _PANDAS.format("parquet")),
    (rb"ARROW1|FEA1", "an Arrow or Feather file", _PANDAS.format("feather")),
    (rb"SQLite format 3", "an SQLite database", "Export the table as CSV"),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", f"{_EXPORT}, such as with xarray"),
    (
        rb"\x80[\x02-\x05]",
        "a Python pickle, and loading it could run code",
        "Save the arrays with numpy.savez, or the table as CSV",
    ),
    (
        rb"fLaC|OggS|ID3[\x02-\x04]|FORM....AIF",
        "a FLAC, Ogg, MP3 or AIFF sound file",
        "Convert it to WAV",
    ),
    (rb"(?s):WFMP|..:WFM#", "a Tektronix waveform file", _EXPORT),
    (rb"(?s).{0,40}WAVEDESC", "a LeCroy trace file", _EXPORT),
    (
        rb"BIO-LOGIC MODULAR FILE",
        "a BioLogic EC-Lab file",
        "Export it as text (.mpt) in EC-Lab",
    ),
    (
        rb"\s*<Application>\s*Name=VersaStudio",
        "a VersaStudio file",
        "Export its frequency, Zre and Zim as CSV",
    ),
    (rb"#ROSBAG|\x89MCAP", "a ROS bag or MCAP file", _EXPORT),
    (rb"ULog\x01", "a PX4 ULog file", f"{_EXPORT} with ulog2csv"),
    (
        rb"#1\s+char Aclass",
        "a Modelica result in text form",
        "Save the result as .mat or CSV",
    ),
    (rb"\s*\$(date|version|timescale)\b", "a value change dump (VCD)", _EXPORT),
    (rb"(\xef\xbb\xbf)?\s*<\?xml", "an XML file", f"{_EXPORT} or .xlsx"),
    (rb"%PDF-", "a PDF document", "Give the table itself, as CSV or .xlsx"),
)


def _is_fmu(path: Path) -> bool:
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
    if _is_fmu(path) or path.name == "modelDescription.xml":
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


def refuse_other_measurements(opening: bytes) -> None:
    """Raise if these first bytes are those of measurements that cannot be read."""
    # LTspice writes its header in UTF-16.
    narrow = opening.removeprefix(b"\xff\xfe")[::2]
    for pattern, name, remedy in _MEASUREMENTS:
        if re.match(pattern, opening) or (0 in opening and re.match(pattern, narrow)):
            raise InputError(f"It is {name}. {remedy}.")


def refuse_several_tables(opening: str) -> None:
    """Raise if text that was no single table is in a format known to hold several."""
    if re.match(r"(?s)\s*EXPLAIN\s+TAG\s.*CURVE\s+TABLE", opening):
        raise InputError(
            "It is a Gamry DTA file with several tables. Copy the one that you want, "
            "such as ZCURVE, to a file of its own, with its names and units."
        ) from None
