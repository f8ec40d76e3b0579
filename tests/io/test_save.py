import dataclasses
import os
import types
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxmm
from jaxmm._io.files import atomic_write
from jaxmm._plants.notes import notes_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
formats = pytest.mark.parametrize("name", ["model.npz", "model.mat"])


def example():
    """The model and the points that the files in tests/fixtures hold."""
    model = jaxmm.StateSpace(
        [[0.5, 0.25, 0], [-0.25, 0.5, 0], [0, 0, 0.125]],
        [[1, 0], [0, 2], [3, 0]],
        [[1, 0, 4]],
        [[0, 0.5]],
        dt=0.01,
        E=np.diag([1, 2, 4]),
        input_names=["force (N)", "Δp"],
        output_names=["tip"],
    )
    return model, jaxmm.Points([2 + 1j, 3], [1j, 2], [[1, 1j], [0, 1]], [[1], [2]])


def assert_holds(path, model, points):
    assert eqx.tree_equal(jaxmm.load(path), model)
    assert eqx.tree_equal(jaxmm.load_points(path), points)


@formats
def test_save_then_load_is_the_identity(name, tmp_path):
    smallest = jaxmm.StateSpace(-1, 1, 2), jaxmm.Points(3.0)
    batch = smallest[0], jaxmm.Points([[1j, 2j], [3j, 4j]])
    for model, points in (example(), smallest, batch):
        jaxmm.save(tmp_path / name, types.SimpleNamespace(model=model, points=points))
        assert_holds(tmp_path / name, model, points)
    assert os.listdir(tmp_path) == [name]


@formats
def test_files_of_version_1_stay_readable(name):
    assert_holds(FIXTURES / "version_1" / name, *example())


def stored(path):
    variables = scipy.io.loadmat(path) if path.suffix == ".mat" else dict(np.load(path))
    names = "format_version", "u0", "y0", "delay"
    return {n: variables[n].ravel().tolist() for n in names if n in variables}


@formats
def test_files_of_version_2_stay_readable_and_are_saved_whole(name, tmp_path):
    path = FIXTURES / "version_2" / name
    with pytest.warns(jaxmm.ModelWarning, match="delay of 0.25 s"):
        model, points = example()
        model = dataclasses.replace(model, delay=0.25, u0=[1.5, -2], y0=[20])
        assert_holds(path, model, points)
        whole, part = jaxmm.load(path), jaxmm.load(path, inputs=2)
    assert "u0 = [1.5, -2.0] and y0 = [20.0]" in notes_of(whole)[0]
    for model, u0 in ((whole, [1.5, -2]), (part, [-2])):
        jaxmm.save(tmp_path / name, model)
        expected = {"format_version": [2], "u0": u0, "y0": [20], "delay": [0.25]}
        assert stored(tmp_path / name) == expected


@formats
def test_an_operating_point_alone_stays_in_version_1(name, tmp_path):
    model = jaxmm.StateSpace(-1, 1, 2)
    jaxmm.save(tmp_path / name, types.SimpleNamespace(model=model, u0=[3], y0=[4]))
    assert stored(tmp_path / name) == {"format_version": [1], "u0": [3], "y0": [4]}
    loaded = jaxmm.load(tmp_path / name)
    assert eqx.tree_equal(loaded, dataclasses.replace(model, u0=3, y0=4))
    jaxmm.save(tmp_path / "model.cir", loaded)
    text = (tmp_path / "model.cir").read_text()
    assert "inputs, u0: 3.0\n" in text and "outputs, y0: 4.0\n" in text


def test_a_further_reduction_keeps_the_delay_and_the_operating_point(tmp_path):
    path, model = (
        tmp_path / "model.npz",
        jaxmm.StateSpace(-np.diag([1, 9]), [1, 1], [1, 1]),
    )
    jaxmm.save(path, types.SimpleNamespace(model=model, u0=[3], y0=[4], delay=0.5))
    before = stored(path)
    with pytest.warns(jaxmm.ModelWarning, match="delay"):
        result = jaxmm.reduce(jaxmm.load(path), 1)
    jaxmm.save(path, result)
    assert stored(path) == before and "delay of 0.5 s" in repr(result)


def test_the_same_names_in_a_workspace_are_not_ours(tmp_path):
    np.savez(path := tmp_path / "a.npz", A=-1, B=1, C=1, D=0, dt=0, u0=1, y0=2, delay=3)
    jaxmm.save(path, jaxmm.load(path))
    assert stored(path) == {"format_version": [1]}


@formats
def test_a_gain_with_no_states(name, tmp_path):
    gain = jaxmm.StateSpace(
        np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((1, 0)), [1, 2]
    )
    jaxmm.save(tmp_path / name, gain)
    assert eqx.tree_equal(jaxmm.load(tmp_path / name), gain)


@formats
def test_sparse_stays_sparse(name, tmp_path):
    A = scipy.sparse.diags_array(-np.arange(1.0, 701))
    jaxmm.save(tmp_path / name, jaxmm.StateSpace(A, np.ones(700), np.ones(700), E=-A))
    plant = jaxmm.load(tmp_path / name)
    assert plant.is_sparse and (plant.A - A).nnz == (plant.E + A).nnz == 0
    with pytest.raises(jaxmm.InputError, match="no points"):
        jaxmm.load_points(tmp_path / name)


def test_numpy_opens_the_file_without_pickle(tmp_path):
    jaxmm.save(tmp_path / "a.NPZ", jaxmm.StateSpace(-1, 1, 2), jaxmm.Points(3.0))
    with np.load(tmp_path / "a.NPZ", allow_pickle=False) as stored:
        assert {name: value.item() for name, value in stored.items()} == {
            **{"A": -1, "B": 1, "C": 2, "D": 0, "dt": 0},
            **{"direct": 3, "swapped": 3, "format_version": 1},
        }


@pytest.mark.parametrize(
    "later", [{"format_version": 2}, {"format_version": 3, "delay": 1}]
)
def test_a_later_version_is_refused(later, tmp_path):
    np.savez(tmp_path / "a.npz", A=-1, B=1, C=1, direct=1, **later)
    for read in (jaxmm.load, jaxmm.load_points):
        with pytest.raises(jaxmm.InputError, match="version [23].*Upgrade"):
            read(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.csv", "End the name"), ("no/a.npz", "no folder"), ("b.mat", "is a folder")],
)
def test_bad_paths(name, message, tmp_path):
    (tmp_path / "b.mat").mkdir()
    with pytest.raises(jaxmm.InputError, match=message):
        jaxmm.save(tmp_path / name, example()[0])


@pytest.mark.parametrize("failure", [OSError(28, "Disk full"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file(failure, tmp_path):
    path = tmp_path / "plot.png"
    path.write_text("old")
    with (
        pytest.raises((jaxmm.InputError, KeyboardInterrupt)),
        atomic_write(path) as new,
    ):
        new.write_text("half")
        raise failure
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["plot.png"]


def test_a_write_keeps_links_and_permissions(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    with atomic_write(tmp_path / "link") as new:
        new.write_text("new")
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_sets_of_points(tmp_path):
    sets = 1j * np.array([[1.5, 2], [3, 4], [5, 6]])
    np.savez(tmp_path / "a.npz", direct=sets)
    scipy.io.savemat(tmp_path / "a.mat", {"Direct": sets, "Swapped": sets})
    (tmp_path / "a.csv").write_text("w1;w2\n1,5;2\n\n3;4\n5;6;\n")
    for name in ("a.npz", "a.mat", "a.csv"):
        assert eqx.tree_equal(jaxmm.load_points(tmp_path / name), jaxmm.Points(sets))
    (tmp_path / "a.csv").write_text("Peaks\nf1 (kHz),f2 (kHz)\n1,2\n")
    found = jaxmm.load_points(tmp_path / "a.csv").direct
    np.testing.assert_allclose(found, [2000j * np.pi, 4000j * np.pi])
    (tmp_path / "a.csv").write_text("1 2\n3\n")
    with pytest.raises(jaxmm.InputError, match="Row 2"):
        jaxmm.load_points(tmp_path / "a.csv")


@pytest.mark.parametrize("name", ["model.npz", "model.mat"])
def test_one_sided_sets_and_points_at_infinity_come_back(name, tmp_path):
    model, path = jaxmm.StateSpace(-np.eye(2), [1, 2], [3, 4]), tmp_path / name
    for points in [
        jaxmm.Points([1j], poles=[-1.0, -2.0]),
        jaxmm.Points([1j], G=[[1.0], [2.0]]),
        jaxmm.Points(swapped=[1j], H=[[1.0, 2.0]]),
        jaxmm.Points(swapped=[[1j], [2j]], poles=[-1 + 1j]),
        jaxmm.Points([1.0, np.inf], [2j]),
    ]:
        jaxmm.save(path, model, points)
        assert eqx.tree_equal(jaxmm.load_points(path), points)
        assert np.array_equal(jaxmm.load(path).C, model.C)
