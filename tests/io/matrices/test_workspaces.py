"""Plants among other variables, and in the layouts of other tools."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from jaxmm._io.formats import read_variables
from jaxmm._plants.notes import notes_of

# m q″ + d q′ + k q = u, with a steady gain of 1/4.
OSCILLATOR = {"A": [[0, 1.0], [-4, -0.5]], "B": [[0], [1.0]], "C": [[1.0, 0]]}
M, K = np.diag([1.0, 2, 4]), np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
CHAIN = {"M": M, "D": K / 10, "K": K, "B": [[1.0], [0], [0]], "C": [[0, 0, 1.0]]}
EYE, ZERO = np.eye(3), np.zeros((3, 3))
FIRST_ORDER = {
    "E": np.block([[EYE, ZERO], [ZERO, M]]),
    "A": np.block([[ZERO, EYE], [-K, -K / 10]]),
    "B": np.eye(6)[:, [3]],
    "C": np.eye(6)[[2]],
}
SPARSE_CHAIN = {name: scipy.sparse.csc_array(x) for name, x in CHAIN.items()}


@pytest.fixture
def load(tmp_path):
    def write_and_load(variables, format="5", **options):
        scipy.io.savemat(tmp_path / "plant.mat", variables, format=format)
        return jaxmm.load(tmp_path / "plant.mat", **options)

    return write_and_load


def assert_noted(plant, words):
    notes = " ".join(notes_of(plant))
    assert words in notes if words else not notes


@pytest.mark.parametrize(
    ("others", "gain", "note"),
    [
        (
            {"w": np.arange(9.0), "K": [[1.0, 2]], "u0": 1, "y0": 2, "delay": 3},
            0.25,
            "",
        ),
        ({"m": 1, "d": 0.5, "k": 4, "c": 7}, 0.25, "the damping d"),
        ({"M": 1, "D": 0.5, "K": 4}, 0.25, "the damping D"),
        ({"M": 1, "D": 3, "K": 4}, 3.25, "D is taken as feedthrough"),
        ({"d": 0.02, "L": 1.5}, 0.25, "matrices: d."),
        ({"d": 0.5}, 0.75, "d is taken as the feedthrough"),
        ({"d": 9, "D": 1}, 1.25, "matrices: d."),
        ({"E": 2.1e11}, 0.25, "matrices: E."),
        ({"e": np.ones((2, 1)), "d": np.arange(7.0)}, 0.25, "matrices: d, e."),
        ({"E": "steel", "D": "a title"}, 0.25, ""),
    ],
)
def test_strays_beside_a_first_order_plant(load, others, gain, note):
    plant = load(OSCILLATOR | others, inputs=1)
    assert plant.E is None and plant.transfer(0).item() == pytest.approx(gain)
    assert_noted(plant, note)


@pytest.mark.parametrize(
    ("variables", "note"),
    [
        (CHAIN, ""),
        (CHAIN | {"E": 2.1e11, "A": 1e-4, "d": 0.02, "m": 3}, "matrices: A, E, d."),
        (CHAIN | {"dt": 0.01}, "dt is left out"),
        (CHAIN | FIRST_ORDER, "first-order form"),
        (SPARSE_CHAIN | FIRST_ORDER, "the damping D"),
        (CHAIN | {"A": FIRST_ORDER["A"]}, "second-order form"),
        (
            {
                "Problem": {
                    "A": FIRST_ORDER["A"],
                    "aux": {n: FIRST_ORDER[n] for n in "EBC"},
                }
            },
            "",
        ),
        (
            {"Problem": {"A": K, "aux": {"E": K / 10} | {n: CHAIN[n] for n in "MBC"}}},
            "A is taken as K",
        ),
    ],
)
def test_every_form_gives_the_same_plant(load, variables, note):
    plant, s = load(variables), 0.7j
    assert_allclose(plant.transfer(s), np.linalg.inv(s * s * M + s * K / 10 + K)[2, 0])
    assert_noted(plant, note)


def test_damping_of_the_size_of_a_feedthrough(load):
    every = {"B": np.eye(6)[:, 3:], "C": np.eye(6)[:3]}
    assert not np.any(np.asarray(load(CHAIN | FIRST_ORDER | every).D))


@pytest.mark.parametrize("name", ["D", "E"])
def test_a_matrix_of_the_wrong_size_is_no_stray(load, name):
    with pytest.raises(jaxmm.InputError, match=f"{name} is 3×3.*leave it out"):
        load(OSCILLATOR | {name: K})


def test_parameters_beside_signals_are_no_plant(load):
    u, y = np.random.default_rng(0).normal(size=(2, 40))
    for names in ("abc", "mbk"):
        record = load(dict.fromkeys(names, 2.0) | {"u": u, "y": y})
        assert_array_equal(record.y[:, 0], y)


@pytest.mark.parametrize("half", [np.tril(K), scipy.sparse.csc_array(np.triu(K))])
def test_a_triangular_stiffness_is_not_overlooked(load, half):
    with pytest.warns(jaxmm.ModelWarning, match="one triangle is filled in K"):
        assert_noted(load(CHAIN | {"K": half}), "one triangle")


def test_a_step_in_a_workspace(load):
    sampled = {"A": [[0.9, 0.1], [0, 0.8]], "dt": 0.1}
    assert_noted(plant := load(OSCILLATOR | sampled), "")
    assert plant.dt == 0.1
    assert_noted(load(OSCILLATOR | sampled | {"n": 3}), "taken as the step")
    for step in ({"dt": 0.1}, {"Ts": 0.1, "n": 3}):
        assert_noted(plant := load(OSCILLATOR | step), "stable in continuous time")
        assert (plant.dt, load(OSCILLATOR | step, dt=0.1).dt) == (None, 0.1)
    either = OSCILLATOR | {"A": np.array(OSCILLATOR["A"]) / 10, "dt": 0.1, "n": 3}
    with pytest.warns(jaxmm.ModelWarning, match="--dt 0"):
        assert load(either).dt == 0.1
    assert load(either, dt=0).dt is None
    with pytest.warns(jaxmm.ModelWarning, match="step of a simulation"):
        assert load(either | {"t": 0.1 * np.arange(40)}).dt is None


def test_a_modelica_linearization(load):
    joint = np.arange(20.0).reshape(4, 5)
    names = ["x1", "x2", "valve", "fan", "heat", "T.wall", "p"]
    plant = load({"nx": 2, "ABCD": joint, "xuyName": names}, format="4")
    assert_array_equal(np.block([[plant.A, plant.B], [plant.C, plant.D]]), joint)
    assert (plant.input_names, plant.output_names) == (
        tuple(names[2:5]),
        ("T.wall", "p"),
    )
    with pytest.raises(jaxmm.InputError, match="no inputs or no outputs"):
        load({"nx": 2, "ABCD": joint[:2]}, format="4")


def test_text_padded_with_zeros_keeps_its_columns(tmp_path):
    header = np.array([51, 3, 2, 0, 5], "<i4").tobytes() + b"name\0"
    (tmp_path / "a.mat").write_bytes(header + b"u\0\0ab\0")
    stored = read_variables(tmp_path / "a.mat")["name"]
    columns = stored.view("U1").reshape(3, 2).T
    assert ["".join(column) for column in columns] == ["u", "ab"]
