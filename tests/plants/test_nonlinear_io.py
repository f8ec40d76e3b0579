"""python-control's nonlinear systems, against their linearization by hand."""

import control
import jax
import numpy as np
import pytest

import jaxmm


def tank(t, x, u, params):
    return u - params.get("valve", 1.0) * x * (1 + x**2)


TANK = control.nlsys(tank, None, inputs="flow", outputs="level", states=1)


@pytest.mark.slow
def test_a_continuous_system_at_an_operating_point():
    # At rest x + x³ = 4 / 2, so x = 1, and the pole is −2 (1 + 3x²).
    plant = jaxmm.Simulator.from_control(TANK, u0=4.0, params={"valve": 2.0})
    result = jaxmm.reduce(plant, 1)
    assert result.model.A.item() == pytest.approx(-8, rel=1e-6)
    assert [result.u0.item(), result.y0.item()] == pytest.approx([4, 1])
    assert result.model.input_names == ("flow",)


def test_float64_by_the_context_manager_alone():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            plant, x = jaxmm.Simulator.from_control(TANK), np.array([[0.1], [0.3]])
            rates = jax.jit(jax.vmap(lambda x: plant.dynamics(0.0, x, plant.u0)))(x)
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_allclose(rates, -x * (1 + x**2), rtol=1e-15)


@pytest.mark.slow
def test_a_system_as_it_is():
    assert jaxmm.reduce(TANK, 1).model.A.item() == pytest.approx(-1, rel=1e-6)
    steps = control.nlsys(
        lambda t, x, u, _: 0.9 * np.tanh(x) + u, None, inputs=1, states=1, dt=0.1
    )
    model = jaxmm.reduce(steps, 1).model
    assert model.dt == 0.1 and model.A.item() == pytest.approx(0.9, rel=1e-4)
    with pytest.raises(jaxmm.InputError, match="BlackBox"):
        jaxmm.Simulator.from_control(steps)


def test_a_system_that_fails_is_named():
    broken = control.nlsys(lambda t, x, u, _: x[2], None, inputs=1, states=1, name="p")
    with pytest.raises(jaxmm.InputError, match="system p fails at x0"):
        jaxmm.reduce(broken, 1)
