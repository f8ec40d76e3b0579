"""Formats of measurements that jaxmm does not read, and the way out of each."""

import re

from ..._core.errors import InputError

_EXPORT = "Export the channels as CSV"
_PANDAS = "Convert it with pandas: pandas.read_{}(path).to_csv('record.csv')"
# How each file begins, what it is, and what to do.
_FORMATS = (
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


def refuse_foreign(opening: bytes) -> None:
    """Name the format that a file's first bytes show, if it is one of these."""
    # LTspice writes its header in UTF-16.
    narrow = opening.removeprefix(b"\xff\xfe")[::2]
    for pattern, name, remedy in _FORMATS:
        if re.match(pattern, opening) or (0 in opening and re.match(pattern, narrow)):
            raise InputError(f"It is {name}. {remedy}.")
