"""Records in the formats of simulators and instruments, and what is no record."""

import csv
import datetime
import wave
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import pyuff
import scipy.io
import scipy.io.wavfile
import scipy.sparse
from oracles import DATA

import jaxmm

N = 40
T = np.arange(N) / 100
U = np.round(100 * np.sin(np.arange(N) ** 2))
Y = np.round(100 * np.cos(0.3 * np.arange(N)))
CASES = DATA.parent / "cases" / "files"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_is_the_record(record, dt=0.01):
    np.testing.assert_array_equal(np.hstack([record.u, record.y]), np.c_[U, Y])
    assert record.is_even and record.dt == pytest.approx(dt, rel=1e-9)


@pytest.mark.parametrize("order", ["binNormal", "binTrans"])
@pytest.mark.parametrize("padding", [" ", "\0"])
def test_modelica_result(order, padding):
    def text(lines, transposed=order == "binTrans"):
        rows = [list(line.ljust(12, padding).encode()) for line in lines]
        return np.array(rows, "u1").T if transposed else np.array(rows, "u1")

    rows = np.sort(np.r_[:N, 20, N - 1])
    numbers = {
        "dataInfo": np.array([[0, 1], [1, 2], [2, 2], [2, -3], [2, 3], [2, -2]]),
        "data_1": np.array([[0, 7], [T[-1], 7]]),
        "data_2": np.c_[T, U, -Y][rows].astype("f4"),
    }
    matrices = {
        "Aclass": text(["Atrajectory", "1.1", "", order], transposed=False),
        "name": text(["time", "gain.k", "u", "y", "mass.s", "pin.i"]),
    } | {name: x.T if order == "binTrans" else x for name, x in numbers.items()}
    with open("a.mat", "wb") as file:
        for name, x in matrices.items():
            kind, x = (51, x) if x.dtype == "u1" else (10, x.astype("<f4"))
            file.write(np.array([kind, *x.shape, 0, len(name) + 1], "<i4").tobytes())
            file.write(name.encode() + b"\0" + x.tobytes("F"))
    assert_is_the_record(jaxmm.load("a.mat"))
    record = jaxmm.load("a.mat", inputs="pin.i,gain.k", outputs="mass.s")
    np.testing.assert_array_equal(np.c_[record.u, record.y], np.c_[-U, 0 * U + 7, -Y])


def structs(fields, *rows):
    return np.array(list(rows), [(field, "O") for field in fields.split()])


def test_dspace_struct():
    rasters = structs("Name Data", ("fast", np.arange(400) / 1e3), ("slow", T))
    signals = structs(
        "Name Path Data",
        ("Out1", "Model Root/Drive", U),
        ("In1", "Model Root/Encoder", Y),
        ("current", "Model Root", np.ones(400)),
    )
    scipy.io.savemat("a.mat", {"rec": {"X": rasters, "Y": signals}})
    for name in ("Drive/Out1", "Model Root/Drive/Out1", "rec.Y(1).Data"):
        assert_is_the_record(record := jaxmm.load("a.mat", inputs=name))
    assert record.output_names == ("Encoder/In1",)
    scipy.io.savemat("a.mat", {"rec": {"X": rasters[1:], "Y": signals[:2]}})
    assert_is_the_record(jaxmm.load("a.mat"))


def test_scope_struct():
    signals = structs("values label", (Y, "y"), (U, "u"))
    scipy.io.savemat("a.mat", {"ScopeData": {"time": T, "signals": signals}})
    assert_is_the_record(jaxmm.load("a.mat"))


@pytest.mark.parametrize("width", [1, 2, 3, 4, "float"])
def test_wav(width):
    if width == "float":
        scipy.io.wavfile.write("a.wav", 100, np.c_[U, Y].astype("f4"))
    else:
        counts = (np.c_[U, Y] + 128 * (width == 1)).astype("<i4").reshape(-1, 1)
        with wave.open("a.wav", "wb") as file:
            file.setparams((2, width, 100, N, "NONE", ""))
            file.writeframes(counts.view("u1")[:, :width].tobytes())
    assert_is_the_record(jaxmm.load("a.wav"))


@pytest.mark.parametrize(
    ("change", "samples", "note"),
    [
        (lambda x: x[:-40], 30, "of the 40 samples that it declares, the last 10 are"),
        (lambda x: x[:-41], 29, "the last 11 are missing"),
        (lambda x: x + bytes(80), 40, "80 bytes after them"),
        (lambda x: x + b"LIST\4\0\0\0INFO", 40, "no calibration"),
        (lambda x: x[:40] + b"\xff" * 4 + x[44:], 40, "no calibration"),
    ],
)
def test_a_wav_file_of_another_length_than_it_declares(change, samples, note):
    scipy.io.wavfile.write("a.wav", 100, np.c_[U, Y].astype("i2"))
    Path("a.wav").write_bytes(change(Path("a.wav").read_bytes()))
    record = jaxmm.load("a.wav", inputs=1, outputs=2)
    np.testing.assert_array_equal(record.y[:, 0], Y[:samples])
    assert note in [text for text in record.notes if "WAV" in text][-1]


def test_universal_file_of_signals():
    for node, (title, values) in enumerate({"force": U, "travel": Y}.items(), 1):
        function = pyuff.prepare_58(
            binary=0, func_type=1, rsp_node=node, rsp_dir=3, ref_node=1, ref_dir=3,
            data=values, x=T, id1=title, rsp_ent_name="NONE", ref_ent_name="NONE",
            abscissa_spacing=1, abscissa_spec_data_type=17, ordinate_spec_data_type=0,
            orddenom_spec_data_type=0,
        )  # fmt: skip
        pyuff.UFF("a.uff").write_sets(function, "add")
    assert_is_the_record(jaxmm.load("a.uff", inputs="force", outputs="2:+Z"))


@pytest.mark.parametrize(
    ("start", "form"),
    [(0, "[h]:mm:ss.000"), (0.5, "h:mm:ss"), (45365.5, "d/m/yy h:mm")],
)
def test_workbook_keeps_precision_and_prefers_a_visible_sheet(start, form):
    book = openpyxl.Workbook()
    for k, (u, y) in enumerate(zip(U, Y, strict=True)):
        book.active.append([start + k * 4e-4 / 86400, u, y])
        book.active.cell(k + 1, 1).number_format = form
    hidden = book.create_sheet("Old")
    hidden.sheet_state = "hidden"
    for k in range(2 * N):
        hidden.append([datetime.time(8, 0, k % 60), k, k])
    book.save("a.xlsx")
    assert_is_the_record(record := jaxmm.load("a.xlsx"), dt=4e-4)
    assert "and not Old" in record.notes[0]


@pytest.mark.parametrize("suffix", ["txt", "npy", "mat"])
@pytest.mark.parametrize("kind", ["square", "entries", "diagonal"])
def test_a_matrix_is_no_record(kind, suffix):
    matrix = 2 * np.eye(6) - (kind != "diagonal") * np.eye(6, k=1)
    if kind != "square":
        matrix = np.c_[np.argwhere(matrix) + 1, matrix[matrix != 0]]
    np.savetxt("stiffness.txt", matrix)
    np.save("stiffness.npy", matrix)
    scipy.io.savemat("stiffness.mat", {"stiffness": matrix})
    with pytest.raises(jaxmm.InputError, match="A, B and C"):
        jaxmm.load(f"stiffness.{suffix}")


def test_a_sparse_matrix_is_no_record():
    matrix = scipy.sparse.csr_array(np.eye(30) + np.eye(30, k=1))
    for form in (matrix, matrix.tocoo()):
        scipy.sparse.save_npz("stiffness.npz", form)
        with pytest.raises(jaxmm.InputError, match="A, B and C"):
            jaxmm.load("stiffness.npz")


@pytest.mark.parametrize(
    ("opening", "name"),
    [
        (b"Title: rc\nDate: today\nPlotname: Transient\n", "SPICE raw"),
        ("Title: rc\nPlotname: Transient\n".encode("utf-16-le"), "SPICE raw"),
        (b"TDSm\x0e\0\0\0", "TDMS"),
        (b"MDF     4.10    ", "MDF"),
        (b"PAR1\x15\x04", "Parquet"),
        (b"RIFF\0\0\0\0WAVEfmt \x10\0\0\0\x07\0", "WAV file is compressed"),
        (b"RIFF\0\0\0\0WAVE", "WAV file is truncated"),
    ],
)
def test_other_formats_are_named(opening, name):
    Path("a.bin").write_bytes(opening + bytes(64))
    with pytest.raises(jaxmm.InputError, match=name):
        jaxmm.load("a.bin")


def test_collected_cases():
    if not CASES.is_dir():
        pytest.skip(f"There is no folder {CASES}")
    refused = {}
    for row in csv.DictReader((CASES / "expected.csv").read_text().splitlines()):
        if not row["samples"]:
            continue
        inputs = row["inputs"].replace("first value", "2")
        outputs = row["outputs"].replace("second value", "3")
        try:
            record = jaxmm.load(CASES / row["file"], inputs=inputs, outputs=outputs)
        except jaxmm.InputError as error:
            refused[row["file"]] = str(error)
            continue
        y = record.y[:, 0]
        expected = [float(row[x]) for x in ("samples", "first_output", "last_output")]
        assert [len(y), y[0], y[-1]] == expected, row["file"]
        if "milliseconds" not in " ".join(record.notes):
            assert record.dt == (None if row["dt"] == "None" else float(row["dt"]))
    assert sorted(refused) == ["record.json", "spice_ascii.raw"], refused
