"""Sets of files with one matrix each, and formats that are refused by name."""

import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

import jaxmm
from jaxmm._io.overwriting import check_distinct
from jaxmm._plants.notes import notes_of

# The first row of C, and the first column of B, could be taken for a count.
PLANT = {
    "A": np.array([[-1.5, 2], [0, -3]]),
    "B": np.array([[0, 0.25], [1, 2]]),
    "C": np.array([[0, 1], [0.5, 4]]),
}
VECTORS = PLANT | {"B": np.array([[0.5], [1.25]]), "C": np.array([[0, 1]])}
GENERAL = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def text(matrix, separator=",", mark=".", header=None, index=None):
    rows = [[f"{x:g}".replace(".", mark) for x in row] for row in matrix]
    if index is not None:
        rows = [[index.format(i), *row] for i, row in enumerate(rows)]
    if header is not None:
        names = [header.format(j) for j in range(matrix.shape[1])]
        rows.insert(0, [""] * (index is not None) + names)
    return "".join(separator.join(row) + "\n" for row in rows)


def write(naming="{}.csv", plant=PLANT, **style):
    for name, matrix in plant.items():
        Path(naming.format(name)).write_text(text(matrix, **style))


def write_market(naming="{}.mtx"):
    for name, matrix in PLANT.items():
        with open(naming.format(name), "wb") as stream:
            scipy.io.mmwrite(stream, scipy.sparse.coo_array(matrix))


def assert_holds(path, expected=PLANT):
    plant = jaxmm.load(path)
    for name, matrix in expected.items():
        assert_array_equal(getattr(plant, name), matrix)
    return notes_of(plant)


@pytest.mark.parametrize("plant", [PLANT, VECTORS])
@pytest.mark.parametrize(
    "style",
    [
        {},
        {"separator": "  "},
        {"separator": ";", "mark": ","},
        {"separator": "\t", "mark": ","},
        {"header": "{}"},
        {"index": "{}"},
        {"header": "{}", "index": "{}"},
        {"header": "x{}", "index": "row {}"},
        {"header": '"V{}"', "index": '"{}"', "separator": ";", "mark": ","},
    ],
)
def test_plain_text(plant, style):
    write(plant=plant, **style)
    assert not assert_holds(".", plant) + assert_holds("C.csv", plant)


@pytest.mark.parametrize("naming", ["{}.txt", "rod_{}.dat", "{}_rod.csv"])
def test_names(naming):
    write(naming)
    assert_holds(naming.format("B"))
    write_market(naming)
    assert_holds(naming.format("B"))


def test_a_header_is_told_from_a_row_by_the_state_matrix():
    write(plant=VECTORS | {"B": VECTORS["B"].T}, header="{}")
    assert_holds(".", VECTORS)
    counting = {"A": -np.eye(3), "B": np.eye(3), "C": np.arange(6.0).reshape(2, 3)}
    write(plant=counting)
    assert "C.csv is taken as numbers" in assert_holds(".", counting)[0]


def test_arrays_and_mixed_sets():
    for name, matrix in PLANT.items():
        np.save(name, matrix)
    assert_holds("B.npy")
    os.remove("A.npy")
    scipy.io.mmwrite("A.mtx", PLANT["A"])
    assert_holds(".")


def test_records_with_the_names_of_matrices_stay_records():
    samples = np.random.default_rng(0).normal(size=(40, 2)).round(3)
    records = "a.csv", "b.csv", "c.csv", "data_b.csv", "run_A.csv", "run_B.csv"
    for name in records:
        Path(name).write_text("u,y\n" + text(samples))
    for name in records:
        assert_array_equal(jaxmm.load(name).y[:, 0], samples[:, 1])
    write("{}.txt")
    Path("d.txt").write_text("u,y\n" + text(samples))
    assert isinstance(jaxmm.load("d.txt"), jaxmm.Record)
    with pytest.warns(jaxmm.ModelWarning, match="d.txt is not read"):
        assert assert_holds("A.txt")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("A.csv", "-1,x\n0,-3\n", "In A.csv: Row 1 holds 'x'"),
        ("C.csv", "1,2\n3\n", "In C.csv: Row 2 has 1 cells"),
        ("B.csv", "1;1,250\n0;1\n", "decimals or thousands"),
        ("B.csv", "1\n2\n4\n", "B is 3×1"),
        ("B.csv", "", "In B.csv: The file is empty"),
    ],
)
def test_faults_in_plain_text(name, content, message):
    write(plant=PLANT | {"A": -np.eye(2)})
    Path(name).write_text(content)
    with pytest.raises(jaxmm.InputError, match=message):
        jaxmm.load(".")


def test_a_faulty_state_matrix_is_no_record():
    write(plant=VECTORS | {"A": np.array([[1, 1, -2], [2, 2, -3]] * 2)})
    with pytest.raises(jaxmm.InputError, match="A is 4×3, not square"):
        jaxmm.load("A.csv")


def test_a_lone_matrix_is_no_record():
    write(plant={"A": PLANT["A"]})
    with pytest.raises(jaxmm.InputError, match="no input matrix B"):
        jaxmm.load("A.csv")


def test_a_script_is_no_matrix_but_a_damaged_member_is():
    write_market("beam.{}")
    Path("beam.m").write_text("A = mmread('beam.A');\n")
    assert not assert_holds(".")
    Path("beam.E").write_text("2 2 1\n1 1 1\n")
    with pytest.raises(jaxmm.InputError, match="In beam.E: It lacks the first line"):
        jaxmm.load(".")


@pytest.mark.parametrize("field", ["integer", "Integer", "INTEGER"])
def test_fractions_survive_a_banner_that_claims_integers(field):
    write_market()
    entries = "2 2 3\n1 1 -1.5\n1 2 +2\n2 2 -3\n"
    Path("A.mtx").write_text(GENERAL.replace("real", field) + entries)
    assert_holds(".")


@pytest.mark.parametrize(
    ("symmetry", "entries", "message"),
    [
        ("general", "2 2 1\n1 1 1.5-300\n", "malformed number"),
        ("general", "2 2 1\n1 1 1.250.000\n", "malformed number"),
        ("general", "2 2 1\n1 1 1 250\n", "more numbers"),
        ("symmetric", "2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
    ],
)
def test_what_scipy_would_misread(symmetry, entries, message):
    write_market()
    Path("A.mtx").write_text(GENERAL.replace("general", symmetry) + entries)
    with pytest.raises(jaxmm.InputError, match=message):
        jaxmm.load(".")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("job_STIF1.mtx", "1,1, 1,1, 2.0e+00\n", "Abaqus.*COORDINATE"),
        ("K.mtx", "1 1 2.0e+00\n", "no Matrix Market banner"),
        (
            "K.txt",
            "Title\n  14  4  5  5  0\nRSA   3  3  5  0\n(I14)\n",
            "Harwell-Boeing",
        ),
        ("job.pch", "$ matrices\nDMIG    KAAX    0  6  2\n", "Nastran"),
        ("job.full", "\0\1\2\3" * 99, "ANSYS"),
        ("plant.txt", '{"A": [[1]]}', "JSON"),
        ("record.json", "[[0, 1, 2],\n[1, 2, 3]]", "JSON"),
        ("plant.mat", "# name: A\n# type: matrix\n", "Octave"),
    ],
)
def test_other_formats_are_named(name, content, message):
    Path(name).write_text(content)
    with pytest.raises(jaxmm.InputError, match=message):
        jaxmm.load(name)


def test_an_fmu_is_not_run():
    with zipfile.ZipFile("plant.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", "<fmiModelDescription/>")
        archive.extractall("unpacked")
    for path in ("plant.fmu", "unpacked"):
        with pytest.raises(
            jaxmm.InputError, match=r"never runs.*from_fmu.*--run --dt T"
        ):
            jaxmm.load(path)


def test_no_input_is_overwritten(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    write()
    os.symlink("A.csv", "soft")
    os.link("A.csv", "hard")
    for written in ("~/A.csv", "soft", "hard", tmp_path / "A.csv", "B.csv"):
        for read in ("A.csv", "."):
            with pytest.raises(jaxmm.InputError, match="--save would overwrite"):
                check_distinct({"--plot": None, "--save": written}, [None, read])
    with pytest.raises(jaxmm.InputError, match="--save and --table would both"):
        check_distinct({"--save": "new", "--table": "~/new"}, [])
    check_distinct({"--save": "model.npz", "--table": "A.txt"}, [".", "no/A.csv"])
