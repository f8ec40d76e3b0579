import io
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from oracles import data_file, dense

import jaxmm

A = np.array([[-1.0, 2, 0], [-2, -1, 0], [0, 1, -3]])
B = np.array([[1.0, 0], [0, 2], [3, 0]])
C = np.array([[1.0, 0, 4]])
PLANT = {"A": A, "B": B, "C": C}
SPARSE = {name: scipy.sparse.csc_array(value) for name, value in PLANT.items()}


def assert_is_the_plant(plant):
    for name, value in PLANT.items():
        np.testing.assert_array_equal(getattr(plant, name), value)


def mat(folder, variables, **options):
    scipy.io.savemat(folder / "plant.mat", variables, **options)
    return folder / "plant.mat"


@pytest.mark.parametrize("variables", [PLANT, SPARSE])
@pytest.mark.parametrize("options", [{}, {"format": "4"}, {"do_compression": True}])
def test_matlab_versions(variables, options, tmp_path):
    assert_is_the_plant(jaxmm.load(mat(tmp_path, variables, **options)))


@pytest.mark.parametrize(
    "variables",
    [
        {"a": A, "b": B, "c": C.astype(np.uint8), "d": 0, "e": []},
        {"results": {"sys": SPARSE, "title": "rod"}},
        PLANT | {"a": 2.0, "S": A, "w": np.arange(9.0), "reduced": {"A": -np.eye(2)}},
        PLANT | {"C": C.T},
    ],
)
def test_matlab_layouts(variables, tmp_path):
    assert_is_the_plant(jaxmm.load(mat(tmp_path, variables)))


def test_matlab_7_3(tmp_path):
    path = tmp_path / "plant.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["sys/B"], file["sys/C"], file["sys/Ts"] = B.T, C.T, [[0.5]]
        file["sys/A/data"], file["sys/A/ir"] = SPARSE["A"].data, SPARSE["A"].indices
        file["sys/A/jc"] = SPARSE["A"].indptr.astype(np.uint64)
        file["sys/A"].attrs["MATLAB_sparse"] = np.uint64(3)
        file["sys/E"] = np.zeros(2, np.uint64)
        file["sys/E"].attrs["MATLAB_empty"] = 1
        file["#refs#/a"] = np.array([[116], [105], [112]], np.uint16)
        file["#refs#/a"].attrs["MATLAB_class"] = np.bytes_("char")
        file["sys/OutputName"] = np.array([[file["#refs#/a"].ref]], h5py.ref_dtype)
        file["sys/OutputName"].attrs["MATLAB_class"] = np.bytes_("cell")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    plant = jaxmm.load(path)
    assert_is_the_plant(plant)
    assert (plant.dt, plant.E, plant.output_names) == (0.5, None, ("tip",))


@pytest.mark.parametrize("naming", ["{}.mtx", "rod.{}", "rod_{}.mtx", "{}_rod.mtx"])
def test_matrix_market(naming, tmp_path):
    for name, value in (PLANT | {"A": SPARSE["A"]}).items():
        scipy.io.mmwrite(tmp_path / "scratch.mtx", value)
        (tmp_path / "scratch.mtx").rename(tmp_path / naming.format(name))
    assert_is_the_plant(jaxmm.load(tmp_path))
    assert_is_the_plant(jaxmm.load(tmp_path / naming.format("B")))
    file = tmp_path / naming.format("C")
    for entries, message in [("1\n0,5\n4\n", "character ','"), ("1\n0\n", "truncated")]:
        file.write_text("%%MatrixMarket matrix array real general\n1 3\n" + entries)
        with pytest.raises(jaxmm.InputError, match=f"{file.name}: .*{message}"):
            jaxmm.load(tmp_path)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_matrix_market_as_typed(encoding, tmp_path):
    scipy.io.mmwrite(tmp_path / "A.mtx", A)
    scipy.io.mmwrite(tmp_path / "B.mtx", B)
    typed = "%%MatrixMarket matrix array real general\r\n1 3\r\n1\r\n% x\r\n0\r\n.4D1 "
    (tmp_path / "C.mtx").write_bytes(typed.encode(encoding))
    assert_is_the_plant(jaxmm.load(tmp_path / "C.mtx"))
    (tmp_path / "A.mtx").write_text(
        "%%MatrixMarket matrix array real symmetric\n3 3\n1"
    )
    with pytest.raises(jaxmm.InputError, match="1 of its 6 entries"):
        jaxmm.load(tmp_path)


@pytest.mark.parametrize("damping", ["D", "E"])
def test_second_order(damping, tmp_path):
    M, K, s = np.diag([1.0, 2, 3]), A @ A.T, 0.5j
    plant = jaxmm.load(mat(tmp_path, {"M": M, damping: K / 9, "K": K, "B": B, "C": C}))
    expected = C @ np.linalg.solve(s * s * M + s * K / 9 + K, B)
    np.testing.assert_allclose(plant.transfer(s), expected)


def test_a_mass_matrix_named_m_is_not_ignored(tmp_path):
    with pytest.warns(jaxmm.ModelWarning, match="mass matrix"):
        plant = jaxmm.load(mat(tmp_path, PLANT | {"M": 2 * np.eye(3)}))
    np.testing.assert_array_equal(plant.E, 2 * np.eye(3))


def test_options(tmp_path):
    path = tmp_path / "plant.npz"
    np.savez(path, A=A, B=B, E=None, input_names=["Heat", "Fan"])
    plant = jaxmm.load(path, inputs="fan,1", outputs=2, dt=0.1, collocated=True)
    np.testing.assert_array_equal(plant.B, B[:, ::-1])
    np.testing.assert_array_equal(plant.C, B.T[1:])
    assert (plant.dt, plant.input_names) == (0.1, ("Fan", "Heat"))
    for inputs, message in [("fann", "mean 'Fan'"), (0, "1 to 2"), ("2,fan", "twice")]:
        with pytest.raises(jaxmm.InputError, match=message):
            jaxmm.load(path, inputs=inputs, collocated=True)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"A": A, "B": B}, "--collocated"),
        ({"A": A, "C": C}, "no input matrix B"),
        (PLANT | {"A": 1j * A}, "A is complex"),
        (PLANT | {"A": A[:2]}, "not square"),
        (PLANT | {"A": A * np.nan}, "NaN"),
        (PLANT | {"Ts": 0.5}, "has the time step 0.5"),
        ({"one": PLANT, "two": PLANT}, "several plants: one, two"),
        ({"F": A, "G": B, "H": C}, "holds F, G, H, which is neither"),
    ],
)
def test_faults_are_named(variables, message, tmp_path):
    with pytest.raises(jaxmm.InputError, match=f"plant.mat: .*{message}"):
        jaxmm.load(mat(tmp_path, variables), dt=0.1)


def test_a_missing_file_gets_a_suggestion(tmp_path):
    mat(tmp_path, PLANT)
    with pytest.raises(jaxmm.InputError, match="no such file.*'plant.mat'"):
        jaxmm.load(tmp_path / "plnat.mat")


def test_truncated_files(tmp_path):
    np.savez(tmp_path / "plant.npz", **PLANT)
    for path in (mat(tmp_path, PLANT), tmp_path / "plant.npz"):
        whole = path.read_bytes()
        for size in range(0, len(whole), 7):
            path.write_bytes(whole[:size])
            with pytest.raises(jaxmm.InputError):
                jaxmm.load(path)


def test_an_unknown_element_type_does_not_reach_scipy(tmp_path):
    path = mat(tmp_path, PLANT)
    path.write_bytes(path.read_bytes().replace(b"\x09\0\0\0\x48", b"\x99\0\0\0\x48"))
    with pytest.raises(jaxmm.InputError, match="unknown type 153"):
        jaxmm.load(path)


def test_text_with_no_dimensions_does_not_reach_scipy(tmp_path):
    path = mat(tmp_path, {"name": "seventeen letters"})
    shape, none = struct.pack("<4i", 5, 8, 1, 17), struct.pack("<4i", 5, 0, 1, 0)
    path.write_bytes(path.read_bytes().replace(shape, none))
    with pytest.raises(jaxmm.InputError, match="damaged"):
        jaxmm.load(path)


def test_pickles_are_never_opened(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "opened"), "w")

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "a.npz", A=SPARSE["A"], B=B, C=C, extra=np.array([Trap()]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(jaxmm.InputError, match="pickled"):
            jaxmm.load(tmp_path / name)
    assert not (tmp_path / "opened").exists()


def huge_header():
    stream, header = io.BytesIO(), {"descr": "<f8", "fortran_order": False}
    np.lib.format.write_array_header_1_0(stream, header | {"shape": (10**6, 10**6)})
    return stream.getvalue()


def huge_npy(path):
    path.write_bytes(huge_header())


def huge_member(path, declared=None):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("A.npy" if declared is None else declared, huge_header())
        if declared:
            archive.filelist[0].file_size = 2**31


def huge_compressed(path):
    body = zlib.compress(struct.pack("<II", 14, 2**32 - 8))
    opening = mat(path.parent, {}).read_bytes()
    path.write_bytes(opening + struct.pack("<II", 15, len(body)) + body)


def huge_cell(path):
    whole = mat(path.parent, {"A": np.zeros((3, 7), object)}).read_bytes()
    path.write_bytes(whole.replace(struct.pack("<2i", 3, 7), b"\0\0\1\0" * 2))


def huge_dataset(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", (10**5, 10**5), "f8", chunks=(100, 100))


def huge_market(path, size):
    layout = "array" if size.count(" ") == 1 else "coordinate"
    path.write_text(f"%%MatrixMarket matrix {layout} real general\n{size}\n1 1 1\n")


@pytest.mark.parametrize(
    "write",
    [
        huge_npy,
        huge_member,
        lambda path: huge_member(path, "A.npy"),
        lambda path: huge_member(path, "xl/workbook.xml"),
        huge_compressed,
        huge_cell,
        huge_dataset,
        lambda path: huge_market(path, "100000 100000"),
        lambda path: huge_market(path, "9 9 9000000000"),
        lambda path: huge_market(path, "2000000000 2000000000 1"),
    ],
)
def test_a_small_file_that_declares_a_huge_matrix(write, tmp_path):
    write(tmp_path / "A")
    with pytest.raises(jaxmm.InputError, match="over the limit|declares|too short"):
        jaxmm.load(tmp_path / "A")


def unwritten_dataset(path, shape=(10**4, 10**4), chunks=(100, 100)):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("A", shape, "f8", chunks=chunks, maxshape=(None, None))


def overstated_member(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        header = huge_header().replace(b"1000000", b"  10000")
        archive.writestr("A.npy", header)
        archive.filelist[0].file_size = 9 * 10**8


def empty_sparse(path, format="5", **shapes):
    variables = {name: scipy.sparse.coo_array(shape) for name, shape in shapes.items()}
    scipy.io.savemat(path, PLANT | variables, format=format, do_compression=True)


def empty_market(path):
    for name, size in {"A": "90000 90000", "B": "90000 999", "C": "999 90000"}.items():
        huge_market(path.with_name(f"{name}.mtx"), f"{size} 1")
    return path.parent


@pytest.mark.parametrize(
    "write",
    [
        unwritten_dataset,
        lambda path: unwritten_dataset(path, (2, 2), (10**4, 10**4)),
        overstated_member,
        lambda path: empty_sparse(path, E=(10**4, 10**4)),
        lambda path: empty_sparse(path, B=(10**5, 10**3)),
        lambda path: empty_sparse(path, D=(10**5, 10**3)),
        lambda path: empty_sparse(path, "4", **dict.fromkeys("XYZ", (1, 4 * 10**6))),
        empty_market,
    ],
)
def test_sizes_under_the_limits_take_no_memory_unless_they_are_held(write, tmp_path):
    path = write(tmp_path / "plant.mat") or tmp_path / "plant.mat"
    tracemalloc.start()
    try:
        with pytest.raises(jaxmm.InputError, match="declare|does not fit"):
            jaxmm.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["build", "CDplayer", "iss"])
def test_published_magnitudes(name):
    path = data_file(f"slicot/{name}.mat")
    stored = scipy.io.loadmat(path)
    response = np.asarray(jaxmm.load(path).frequency_response(stored["w"][::4, 0]))
    found = np.abs(response).reshape(len(response), -1, order="F")
    np.testing.assert_allclose(found, stored["mag"][::4], rtol=1e-6)


def test_published_formats_agree():
    first, second = (
        jaxmm.load(data_file(name)) for name in ("mor/Rail371.mat", "mtx/rail_371")
    )
    np.testing.assert_allclose(dense(first.E), dense(second.E), rtol=1e-12)
    np.testing.assert_allclose(first.C, 10 * np.asarray(second.C))


def test_published_matlab_object():
    with pytest.raises(jaxmm.InputError, match=r"ss object.*dssdata\(linsys\)"):
        jaxmm.load(data_file("mor/wind_farm.mat"))
