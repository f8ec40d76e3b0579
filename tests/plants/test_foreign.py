import subprocess
import sys

import control
import numpy as np
import oracles
import pytest
import scipy.signal
import scipy.sparse
from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel

import jaxmm
from jaxmm._plants.plant import as_plant

S = np.array([0.3j, 0.2 + 2j])


def assert_transfer(plant, expected, points=S):
    found = np.asarray(plant.transfer(points))
    np.testing.assert_allclose(found, np.reshape(expected, found.shape), rtol=1e-8)


@pytest.mark.parametrize(
    ("dt", "step"), [(0, None), (None, None), (0.1, 0.1), (True, 1)]
)
def test_control_transfer_matrix(dt, step):
    numerators = [[[1, 2], [0]], [[3, 0, 1], [5]]]
    system = control.tf(numerators, [[[1, 3, 5], [1]], [[1, 3, 5], [2, 1]]], dt)
    plant = as_plant(system)
    assert (plant.dt, plant.order, plant.input_names) == (step, 3, None)
    assert_transfer(plant, [system(s) for s in S])


@pytest.mark.parametrize("dt", [{}, {"dt": 0.5}])
@pytest.mark.parametrize("form", ["to_tf", "to_zpk", "to_ss"])
def test_every_scipy_form(form, dt):
    top, bottom = [2, 1, 3, 1], [1, 0.5, 0.4, 0.1]
    plant = as_plant(getattr(scipy.signal.TransferFunction(top, bottom, **dt), form)())
    assert plant.dt == dt.get("dt")
    assert_transfer(plant, np.polyval(top, S) / np.polyval(bottom, S))


def test_a_filter_of_high_order_keeps_its_poles():
    roots = scipy.signal.cheby2(31, 60, 1e4, analog=True, output="zpk")
    frequencies = np.array([1e2, 9e3, 9.9e3])
    expected = scipy.signal.freqs_zpk(*roots, frequencies)[1]
    assert_transfer(as_plant(scipy.signal.lti(*roots)), expected, 1j * frequencies)


def test_tiny_coefficients_are_kept():
    system = control.tf([1e-18, 2e-18], [1, 2, 2])
    assert_transfer(as_plant(system), system(S))


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.tf([1, 0, 0], [1, 1]), "2 zeros and 1 poles"),
        (control.tf([2], [1]), "constant gain"),
        (control.frd([1, 2], [1, 2]), "gain without its phase"),
        (control.nlsys(lambda t, x, u, _: u - x, states=1), "declares no inputs"),
        (scipy.signal.lti([], [-1 + 1j], 1), "conjugate pairs"),
    ],
)
def test_refusals(system, message):
    with pytest.raises(jaxmm.InputError, match=message):
        as_plant(system)


def test_pymor_models():
    K, B = np.array([[2.0, -1], [-1, 2]]), np.array([[1.0], [0]])
    second = SecondOrderModel.from_matrices(2 * np.eye(2), 0.1 * K, K, B, B.T, 3 * B.T)
    ports = PHLTIModel.from_matrices(np.array([[0.0, 1], [-1, 0]]), K, B)
    for model in (second, ports):
        expected = [model.transfer_function.eval_tf(s) for s in S]
        assert_transfer(as_plant(model), expected)


def test_sparse_stays_sparse_both_ways():
    A = scipy.sparse.diags_array(-np.arange(1.0, 701)).tocsc()
    B = np.ones((700, 1))
    plant = as_plant(LTIModel.from_matrices(A, B, B.T, E=-A))
    assert plant.is_sparse and plant.to_pymor().E.sparse
    with pytest.raises(jaxmm.InputError, match="needs dense"):
        plant.to_control()


@pytest.mark.parametrize("dt", [None, 0.25])
@pytest.mark.parametrize("method", ["to_control", "to_scipy", "to_pymor"])
def test_conversions_keep_the_response_and_the_step(method, dt):
    A, B, C = oracles.matrices(oracles.random_plant(0, 4, 2, 2, dt))
    plant = jaxmm.StateSpace(A, B, C, np.eye(2), dt, E=np.diag([1.0, 2, 3, 4]))
    other = getattr(plant, method)()
    assert (other.sampling_time if method == "to_pymor" else other.dt) in (dt, dt or 0)
    assert as_plant(other).dt == dt
    assert_transfer(as_plant(other), oracles.transfer(plant, S))


def test_names_reach_python_control_and_come_back():
    plant = jaxmm.StateSpace(-1, 1, 1, input_names=["force (N)"], output_names=["a.x"])
    back = as_plant(plant.to_control())
    assert (back.input_names, back.output_names) == (("force (N)",), ("a_x",))


def test_the_error_of_foreign_systems_matches_the_closed_form():
    plant, model = control.tf([2], [1, 1]), scipy.signal.lti([1], [1, 1])
    assert float(jaxmm.h2_error(plant, model)) == pytest.approx(0.5)


@pytest.mark.slow
def test_no_other_library_is_imported_unasked():
    code = (
        "import sys, jaxmm; jaxmm.load, jaxmm.save;"
        "heavy = {'control', 'pymor', 'scipy.signal', 'h5py', 'openpyxl'};"
        "print(heavy & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"set()"
