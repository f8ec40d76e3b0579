"""MATLAB 7.3 files, laid out as MATLAB writes them, and plain HDF5."""

import contextlib

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

import jaxmm
from jaxmm._io.formats import read_variables

A, B, C = np.array([[-1.0, 2], [0, -3]]), np.array([[1.0], [4]]), np.array([[5.0, 6]])
COMPLEX = np.dtype([("real", "f8"), ("imag", "f8")])


def put(file, name, value, kind="double", **attributes):
    file[name] = np.transpose(value)
    file[name].attrs.update(MATLAB_class=np.bytes_(kind), **attributes)
    return file[name].ref


def cell(file, name, references):
    return put(file, name, np.array([references], h5py.ref_dtype), "cell")


@contextlib.contextmanager
def matlab(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
        yield file
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.mat"


def test_one_state_with_several_channels_keeps_its_shapes(path):
    with matlab(path, A=[[-2.0]], B=[[1.0, 2, 3]], C=[[4.0], [5]]) as file:
        names = [np.array([list(map(ord, x))], "u2") for x in ("x", "θ tip")]
        texts = [put(file, f"#refs#/{k}", x, "char") for k, x in enumerate(names)]
        cell(file, "OutputName", texts)
    plant = jaxmm.load(path)
    assert_array_equal(plant.transfer(0), np.outer([4, 5], [1, 2, 3]) / 2)
    assert plant.output_names == ("x", "θ tip")


def test_realizations_of_one_channel_are_not_taken_for_channels(path):
    u, y = np.random.default_rng(0).normal(size=(2, 40, 1, 3))
    with matlab(path, u=u, y=y):
        pass
    record = jaxmm.load(path)
    assert (record.inputs, record.period, len(record.runs)) == (1, 40, 3)
    assert_array_equal(record.runs[2].y, y[..., 2])


def test_columns_are_numbered_by_name(path):
    signals = dict(zip("hgfedc", np.arange(60.0).reshape(6, 10, 1) ** 2, strict=True))
    with matlab(path, **{f"signal_{name}": x for name, x in signals.items()}):
        pass
    record = jaxmm.load(path, inputs=1, outputs=5)
    assert_array_equal([record.u, record.y], [signals["c"], signals["g"]])


def test_complex_points(path):
    with matlab(path, direct=np.array([[(1, 2), (0, 5)]], COMPLEX)):
        pass
    assert_array_equal(jaxmm.load_points(path).direct, [1 + 2j, 5j])


def test_other_variables_do_not_spoil_a_plant(path):
    with matlab(path, A=A, B=B, C=C) as file:
        file["Z/data"] = np.array([(1, 2)], COMPLEX)
        file["Z/ir"], file["Z/jc"] = np.zeros(1, "u8"), np.arange(2, dtype="u8")
        file["Z"].attrs["MATLAB_sparse"] = np.uint64(1)
        put(file, "note", np.ones((1, 6), "u4"), "string", MATLAB_object_decode=3)
        cell(file, "parts", [put(file, "#refs#/a", np.eye(2)), file["A"].ref])
    assert_array_equal(jaxmm.load(path).A, A)


def test_a_complex_sparse_mass_matrix_is_not_ignored(path):
    with matlab(path, A=A, B=B, C=C) as file:
        file["E/data"] = np.array([(1, 2), (1, 0)], COMPLEX)
        file["E/ir"], file["E/jc"] = np.arange(2, dtype="u8"), np.arange(3, dtype="u8")
        file["E"].attrs["MATLAB_sparse"] = np.uint64(2)
    with pytest.raises(jaxmm.InputError, match="E is complex"):
        jaxmm.load(path)


def test_an_object_gets_the_line_that_exports_it(path):
    with matlab(path) as file:
        put(file, "G", np.ones((1, 6), "u4"), "ss", MATLAB_object_decode=3)
    with pytest.raises(jaxmm.InputError, match=r"dssdata\(G\)"):
        jaxmm.load(path)


def test_a_link_to_another_file_is_not_followed(path, tmp_path):
    with matlab(tmp_path / "other.mat", A=A):
        pass
    with matlab(path, B=B, C=C) as file:
        file["A"] = h5py.ExternalLink(str(tmp_path / "other.mat"), "A")
    with pytest.raises(jaxmm.InputError, match="other files"):
        jaxmm.load(path)


def test_cells_that_unfold_without_end_are_refused(path):
    with matlab(path, A=A, B=B, C=C) as file:
        inner = file["A"].ref
        for depth in range(40):
            inner = cell(file, f"#refs#/{depth}", [inner, inner])
        cell(file, "nest", [inner])
    with pytest.raises(jaxmm.InputError, match="over the limit"):
        jaxmm.load(path)
    with matlab(path, A=A, B=B, C=C) as file:
        cell(file, "loop", [file["A"].ref])
        file["loop"][0, 0] = file["loop"].ref
    with pytest.raises(jaxmm.InputError, match="damaged"):
        jaxmm.load(path)


@pytest.mark.parametrize("name", ["#other#/nest", "group/#refs#/nest"])
def test_only_the_groups_that_are_never_read_escape_the_size_limit(path, name):
    with matlab(path, A=A, B=B, C=C) as file:
        inner = file["A"].ref
        for depth in range(40):
            inner = cell(file, f"#refs#/{depth}", [inner, inner])
        cell(file, name, [inner, inner])
    with pytest.raises(jaxmm.InputError, match="over the limit"):
        jaxmm.load(path)


def test_plain_hdf5_is_not_transposed(path):
    with h5py.File(path, "w") as file:
        file["A"], file["B"], file["C"], file["title"] = A, B, C, "a plant"
    assert_array_equal(jaxmm.load(path).A, A)


def test_struct_arrays_and_cells_come_out_as_from_version_5(path, tmp_path):
    signals = {"u": np.array([[1.0, 2, 3]]), "speed": np.array([[4.0], [5]])}
    members = np.array([list(signals.items())], [("Name", "O"), ("Data", "O")])
    parts = np.empty((1, 2), object)
    parts[0] = A, B
    scipy.io.savemat(tmp_path / "old.mat", {"rec": {"Y": members, "parts": parts}})
    with matlab(path) as file:
        for field, values, kind in [
            ("Name", [np.array([list(x.encode())], "u2") for x in signals], "char"),
            ("Data", signals.values(), "double"),
        ]:
            held = [
                put(file, f"#refs#/{field}{k}", x, kind) for k, x in enumerate(values)
            ]
            file[f"rec/Y/{field}"] = np.array([held], h5py.ref_dtype).T
        cell(file, "rec/parts", [put(file, "#refs#/a", A), put(file, "#refs#/b", B)])
    np.testing.assert_equal(read_variables(path), read_variables(tmp_path / "old.mat"))
