import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmm

A = np.array([[0.0, 1.0], [-4.0, -0.5]])
B = np.array([[0.0, 1.0, 2.0], [1.0, 0.0, 3.0]])
X = np.array([0.3, -0.7])


def first_state(t, x, u):
    return x[0]


@pytest.mark.parametrize(
    ("dynamics", "inputs"),
    [
        (lambda t, x, u: A @ x + B @ u, 3),
        (lambda t, x, u: A @ x + B[:, :1] @ u, 1),
        (lambda t, x, u: A @ x + B[:, 0] * u, 1),
        (lambda t, x, u: A @ x + B[:, 0] * u[0], 1),
        (jax.jit(lambda t, x, u: A @ x + B[:, 0] * u[0] + B[:, 1] * u[1]), 2),
        (lambda t, x, u: jnp.array([x[1], -4 * x[0] - 0.5 * x[1] + u]), 1),
        (lambda t, x, u: [x[1], -4 * x[0] - 0.5 * x[1] + u[0]], 1),
    ],
)
def test_inputs_are_inferred(dynamics, inputs):
    plant = jaxmm.Simulator(dynamics, first_state, [0, 0])
    assert (plant.inputs, plant.outputs) == (inputs, 1)
    u = np.arange(1.0, inputs + 1)
    np.testing.assert_allclose(plant.dynamics(0.0, X, u), A @ X + B[:, :inputs] @ u)
    np.testing.assert_allclose(plant.output(0.0, X, u), X[:1], strict=True)


def test_the_state_keeps_its_shape_for_the_user():
    plant = jaxmm.Simulator(
        lambda t, x, u: A @ x + u, lambda t, x, u: x[:, 0], np.zeros((2, 3))
    )
    x = np.arange(6.0)
    slope = A @ x.reshape(2, 3) + 1
    np.testing.assert_allclose(plant.dynamics(0.0, x, np.ones(1)), slope.ravel())
    assert plant.outputs == 2


def test_a_simulator_passes_through_jit():
    plant = jaxmm.Simulator(lambda t, x, u: A @ x + B @ u, first_state, X, u0=[1, 2, 3])
    slope = jax.jit(lambda p: p.dynamics(0.0, p.x0, p.u0))(plant)
    np.testing.assert_allclose(slope, A @ X + B @ [1, 2, 3])


@pytest.mark.parametrize(
    ("dynamics", "keywords", "message"),
    [
        (lambda t, x, u: A @ x + u.sum(), {}, "Give it as inputs="),
        (lambda t, x, u: A @ x + u[2], {"inputs": 2}, r"reads u\[2\]"),
        (lambda t, x, u: A @ x + B @ u, {"inputs": 2}, "Check inputs="),
        (lambda t, x, u: np.sin(x), {}, "jax.numpy"),
        (lambda t, x, u: x[:1], {}, "dx/dt has shape"),
        (lambda t, x, u: 1j * x + u, {}, "empty or complex"),
        (lambda x, u: x, {}, r"dynamics\(t, x, u\)"),
        (A, {}, "Give a function"),
        (lambda t, x, u: u - x, {"u0": [1, 2], "inputs": 1}, "u0 has shape"),
        (lambda t, x, u: u - x, {"u0": np.nan}, "NaN"),
        (lambda t, x, u: u - x, {"amplitude": 0}, "amplitude"),
        (lambda t, x, u: u - x, {"solver": "RK45"}, "diffrax solver"),
    ],
)
def test_bad_input_names_the_remedy(dynamics, keywords, message):
    with pytest.raises(jaxmm.InputError, match=message):
        jaxmm.Simulator(dynamics, first_state, X, **keywords)


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        (np.array([np.nan]), "NaN"),
        (np.zeros(0), "x0 is empty"),
        ({"q": np.zeros(2)}, "its derivative 1 entries"),
    ],
)
def test_a_bad_state_is_refused(x0, message):
    with pytest.raises(jaxmm.InputError, match=message):
        jaxmm.Simulator(lambda t, x, u: {"q": u[0]}, lambda t, x, u: u, x0, inputs=1)


def test_the_parameters_of_a_module_are_leaves_of_the_simulator():
    class Lag(eqx.Module):
        rate: jax.Array

        def __call__(self, t, x, u):
            return u - self.rate * x

    plant = jaxmm.Simulator(Lag(jnp.array(3.0)), first_state, [1.0], inputs=1)
    doubled = jax.tree.map(lambda x: 2 * x, plant)
    assert doubled.dynamics(0.0, np.ones(1), np.zeros(1)).item() == -6
