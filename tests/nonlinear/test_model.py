"""The nonlinear model, against SciPy and its own equations written out."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import jaxmm
from jaxmm.nonlinear import Model

RNG = np.random.default_rng(0)
LINEAR = np.array([[-1.0, 2.0, 0.3], [-2.0, -0.5, 1.0], [1.0, 0.5, 0.2]])
M = np.hstack([LINEAR, 0.3 * RNG.normal(size=(3, 3))])
V, B = RNG.normal(size=(3, 3)), RNG.normal(size=3)
U0, Y0 = 2.0, 5.0
U = U0 + RNG.uniform(-1, 1, 12)


def equations(x, u):
    z, powers = np.append(x, u - U0), np.array([1, 2, 3])
    return M @ np.append(z, np.tanh(V @ z + B) ** powers - np.tanh(B) ** powers)


@pytest.fixture(scope="module")
def model():
    arrays = M, V, B, [U0], [Y0], [[1.0], [3.0]], [[-np.inf], [np.inf]]
    return Model(*map(jnp.array, arrays), max_step=0.05, horizon=40.0)


def test_it_simulates_its_equations_at_a_step_longer_than_its_own(model):
    x, expected = np.zeros(2), []
    for u in U:
        expected.append(Y0 + equations(x, u)[2])
        x = scipy.integrate.solve_ivp(
            lambda t, x, u=u: equations(x, u)[:2], (0, 0.5), x, rtol=1e-10, atol=1e-12
        ).y[:, -1]
    np.testing.assert_allclose(model.simulate(U, 0.5)[:, 0], expected, atol=1e-6)
    np.testing.assert_array_equal(model.simulate(np.full(12, U0), 0.5), Y0)


def test_far_outside_its_range_it_warns_and_stays_within_its_bound(model):
    with pytest.warns(jaxmm.ModelWarning, match="far outside the range"):
        y = model.simulate(U0 + 1e3 * (U - U0), 0.5)
    # The symmetric part of A is at most −0.5, and no unit moves by more than 2.
    forcing = 1e3 * np.linalg.norm(M[:, 2]) + 2 * np.linalg.norm(M[:, 3:], axis=0).sum()
    assert np.abs(y - Y0).max() < forcing * (1 + np.linalg.norm(M[2, :2]) / 0.5)


@pytest.mark.slow
def test_a_very_long_step_and_the_linearization_give_the_steady_state(model):
    def steady(u):
        x = scipy.optimize.fsolve(lambda x: equations(x, u)[:2], [0, 0], xtol=1e-12)
        return Y0 + equations(x, u)[2]

    assert model.simulate([2.7, 2.7], 1e9)[1, 0] == pytest.approx(steady(2.7))
    linear, slope = model.linearize(2.7), (steady(2.7001) - steady(2.6999)) / 2e-4
    assert (linear.u0[0], linear.y0[0]) == pytest.approx((2.7, steady(2.7)))
    assert linear.transfer(0.0).real.item() == pytest.approx(slope, rel=1e-6)


@pytest.mark.slow
def test_it_works_under_jit_vmap_and_grad_and_in_diffrax(model):
    def last(scale):
        return model.simulate(U0 + scale * (U - U0), 0.05)[-1, 0]

    scales = jnp.array([0.5 - 1e-5, 0.5, 0.5 + 1e-5])
    values, slopes = np.array(jax.jit(jax.vmap(jax.value_and_grad(last)))(scales))
    assert slopes[1] == pytest.approx((values[2] - values[0]) / 2e-5, rel=1e-6)
    term, solver = diffrax.ODETerm(model.dynamics), diffrax.Tsit5()
    x = diffrax.diffeqsolve(term, solver, 0, 5.5, 0.05, jnp.zeros(2), args=2.5).ys[0]
    expected = model.simulate(np.full(12, 2.5), 0.5)[-1]
    np.testing.assert_allclose(model.output(5.5, x, 2.5), expected, atol=1e-6)


def test_a_discrete_model_saturates_and_refuses_another_step(model):
    limits = jnp.array([[-np.inf], [5.1]])
    model = dataclasses.replace(
        model, dt=0.1, max_step=None, horizon=None, output_limits=limits
    )
    first = equations(np.zeros(2), 3.0)
    expected = Y0 + np.array([first[2], equations(first[:2], 3.0)[2]])
    assert expected.max() > 5.1
    np.testing.assert_allclose(model.simulate([3, 3])[:, 0], np.fmin(expected, 5.1))
    with pytest.raises(jaxmm.InputError, match="steps by 0.1"):
        model.simulate([3, 3], 0.2)
