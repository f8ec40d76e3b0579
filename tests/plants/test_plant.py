"""What each kind of plant accepts, refuses and shows of itself."""

import control
import jax
import numpy as np
import pytest
import scipy.signal
import skrf
from numpy.testing import assert_allclose
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.parameters.functionals import ProjectionParameterFunctional

import jaxmm
from jaxmm._plants.plant import as_plant, as_system

U = np.arange(8.0)
STEPS = control.nlsys(lambda t, x, u, _: u, None, inputs=1, states=1, dt=0.1)
LAG = control.nlsys(lambda t, x, u, _: u - x, None, inputs=1, states=1)


def parametric_model():
    fixed = LTIModel.from_matrices(-np.eye(1), np.eye(1), np.eye(1))
    return fixed.with_(A=fixed.A * ProjectionParameterFunctional("p"))


def two_rows_of_zeros():
    return scipy.signal.ZerosPolesGain([[-1], [-2]], [-3, -4], [1, 1])


REFUSED = {
    "is not a plant": lambda: as_plant([[-1.0]]),
    "Record has no matrices": lambda: as_system(jaxmm.Record(U, U)),
    "has parameters": lambda: as_plant(parametric_model()),
    "several outputs": lambda: as_plant(two_rows_of_zeros()),
    "runs outside JAX": lambda: jax.jit(lambda dt: jaxmm.BlackBox(abs, dt))(0.1),
    "steps by 0.1": lambda: jaxmm.BlackBox(STEPS, 0.2),
    "x0 has 2 entries": lambda: jaxmm.Simulator.from_control(LAG, x0=[0, 0]),
    "u is traced": lambda: jax.jit(lambda u: jaxmm.Record(u, U))(U),
    "periodic data": lambda: jaxmm.Record(U[:, None, None], U[:, None, None], u0=0),
    "two or more": lambda: jaxmm.FrequencyResponse([1.0], [1j]),
    "band is empty": lambda: jaxmm.FrequencyResponse([1, 1], lambda s: 1 / s),
    "fails at s": lambda: jaxmm.FrequencyResponse([1, 2], lambda t, x, u: x),
    "at 0 rad/s, holds NaN": lambda: jaxmm.FrequencyResponse([0, 1], lambda s: 1 / s),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(jaxmm.InputError, match=message):
        REFUSED[message]()


def test_each_plant_shows_its_size():
    assert repr(jaxmm.BlackBox(abs, 0.5, 2)) == "BlackBox(inputs=2, dt=0.5, runs=0)"
    assert repr(jaxmm.Record(U, U, 0.5)) == (
        "Record(samples=8, inputs=1, outputs=1, experiments=1, dt=0.5)"
    )
    assert repr(jaxmm.FrequencyResponse([1, 2], [[1j, 2], [3j, 4]])) == (
        "FrequencyResponse(2 samples from 1 to 2 rad/s, 2×1 channels)"
    )


def test_a_complex_reference_impedance_is_renormalized():
    load, ohms = 100 + 30j, 75 + 10j
    s = np.full((2, 1, 1), (load - ohms) / (load + ohms))
    network = skrf.Network(f=[1, 2], f_unit="Hz", s=s, z0=ohms, s_def="pseudo")
    plant = as_plant(network)
    assert_allclose(plant.values.ravel(), (load - 50) / (load + 50))
    assert plant.impedance == (50,) and "renormalized to 50 ohms" in plant.notes[0]


def test_a_second_order_model_in_discrete_time():
    M, damping, K, one = (np.array([[x]]) for x in (2.0, 0.3, 0.5, 1.0))
    model = SecondOrderModel.from_matrices(M, damping, K, one, one, sampling_time=0.1)
    plant, z = as_plant(model), np.array([1.0, 1j])
    assert plant.dt == 0.1
    assert_allclose(plant.transfer(z).ravel(), 1 / (2 * z**2 + 0.3 * z + 0.5))
