import jax
import numpy as np
import oracles
import pytest
import scipy.signal
from numpy.testing import assert_allclose

from jaxmm._core.discretization import discretize, to_continuous
from jaxmm._numerics.exponential import ZeroOrderHolds, zero_order_hold

SYSTEM = *oracles.matrices(oracles.random_plant(0, 5, 2, 3)), np.ones((3, 2))


def response(system, z=1.3 + 0.4j):
    A, B, C, D = system
    return C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D


@pytest.mark.parametrize(("hold", "name"), [("zero", "zoh"), ("linear", "foh")])
def test_sampling_agrees_with_scipy_and_is_undone(hold, name):
    sampled = discretize(SYSTEM, 0.2, hold)
    expected = scipy.signal.cont2discrete(SYSTEM, 0.2, name)[:4]
    assert_allclose(response(sampled), response(expected), rtol=1e-12)
    for found, given in zip(to_continuous(sampled, 0.2, hold), SYSTEM, strict=True):
        assert_allclose(found, given, atol=1e-11)


@pytest.mark.parametrize("dt", [1e-12, 1e-3, 10.0])
def test_the_compiled_hold_and_the_hosts_keep_slow_modes_of_a_stiff_plant(dt):
    poles, B = np.array([-1e12, -1.0, -1e-9]), np.ones((3, 1))
    change, gain = ZeroOrderHolds(np.diag(poles), B)(dt)
    assert_allclose(np.diag(change), np.expm1(poles * dt), rtol=1e-13)
    transition, compiled = zero_order_hold(np.diag(poles), B, dt)
    assert_allclose(np.diag(transition), np.exp(poles * dt), rtol=1e-11, atol=1e-16)
    for found in (gain, compiled):
        assert_allclose(found[:, 0], np.expm1(poles * dt) / poles, rtol=1e-13)


@pytest.mark.parametrize(("pole", "dt"), [(0.0, 2.0), (-3.0, 0.0), (-3.0, 2.0)])
def test_the_derivatives_of_the_hold(pole, dt):
    def transition(pole, dt):
        return zero_order_hold(pole * np.eye(1), np.eye(1), dt)[0][0, 0]

    expected = np.exp(pole * dt) * np.array([dt, pole])
    assert_allclose(jax.grad(transition, (0, 1))(pole, dt), expected, rtol=1e-11)
