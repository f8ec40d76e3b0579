import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxmm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmm.ModelWarning")

MIXED = jaxmm.Points([1j, 0.5, 1j, 2 + 3j], [0.5, 2j, 1.5, 1.5, 1 + 1j])


def test_paper_points_are_matched_by_an_unstable_model(building):
    points = jaxmm.Points(1j * oracles.PAPER_DIRECT, 1j * oracles.PAPER_SWAPPED)
    with pytest.warns(jaxmm.ModelWarning, match="unstable"):
        model = jaxmm.interpolate(building, points)
    s = np.append(points.direct, points.swapped)
    expected = oracles.transfer(building, s)
    miss = np.abs(oracles.transfer(model, s) - expected).max()
    assert miss < 1e-8 * np.abs(expected).max()
    assert np.linalg.eigvals(model.A).real.max() == pytest.approx(6.69, abs=0.01)
    assert jaxmm.h2_error(building, model) == np.inf


@pytest.mark.parametrize("channels", [(1, 1), (2, 3)])
def test_moments_solve_the_sylvester_equations(channels):
    plant = oracles.random_plant(0, 12, *channels)
    moments = jaxmm.moments(plant, MIXED)
    right, left = oracles.sylvester(
        plant, moments.direct_generator, moments.swapped_generator
    )
    assert_allclose(moments.direct, plant.C @ right, atol=1e-11)
    assert_allclose(moments.swapped, left @ plant.B, atol=1e-11)
    assert_allclose(moments.two_sided, left @ right, atol=1e-11)


def test_repeated_and_common_points_match_derivatives():
    plant = oracles.random_plant(0, 12)
    model = jaxmm.interpolate(plant, MIXED)
    assert model.order == 7
    for derivative, s in ((0, [1j, 0.5, 2 + 3j, 2j, 1.5, 1 + 1j]), (1, [1j, 0.5, 1.5])):
        expected = oracles.transfer(plant, s, derivative)
        assert_allclose(oracles.transfer(model, s, derivative), expected, rtol=1e-8)


@pytest.mark.parametrize("form", ["direct", "swapped"])
def test_both_forms_are_the_projected_model(form):
    plant = oracles.random_plant(0, 12, 2, 3)
    model = jaxmm.realize(jaxmm.moments(plant, MIXED), form)
    expected = oracles.transfer(jaxmm.interpolate(plant, MIXED), [0.3j, 4j])
    assert_allclose(oracles.transfer(model, [0.3j, 4j]), expected, rtol=1e-7)


def test_tangential_directions_are_matched():
    plant = oracles.random_plant(1, 10, 2, 3)
    right = np.array([[1, 2j], [1, -1]])
    left = np.array([[1, 1j, 0.5], [0, 1, 2]])
    s, q = [1 + 2j, 0.7], [3j, 1.1]
    model = jaxmm.interpolate(plant, jaxmm.Points(s, q, right, left))
    for k in range(2):
        miss = oracles.transfer(plant, [s[k], q[k]]) - oracles.transfer(
            model, [s[k], q[k]]
        )
        assert_allclose(miss[0] @ right[k], 0, atol=1e-10)
        assert_allclose(left[k] @ miss[1], 0, atol=1e-10)


def test_a_point_on_a_pole_is_refused():
    plant = jaxmm.StateSpace([[0, 2], [-2, 0]], [0, 1], [1, 0])
    with pytest.raises(jaxmm.InputError, match="pole.*Move"):
        jaxmm.interpolate(plant, jaxmm.Points(2j, 1j))


@pytest.mark.parametrize("dt", [None, 0.1])
def test_h2_error_agrees_with_scipy(dt):
    plant, model = (
        oracles.random_plant(2, 9, 2, 3, dt),
        oracles.random_plant(3, 4, 2, 3, dt),
    )
    assert jaxmm.h2_error(plant, model) == pytest.approx(oracles.h2_error(plant, model))


def test_h2_error_resolves_tiny_errors():
    plant = oracles.random_plant(2)
    model = jaxmm.StateSpace(plant.A, plant.B * (1 + 1e-11), plant.C)
    assert jaxmm.h2_error(plant, model) == pytest.approx(1e-11, rel=1e-3, abs=0)


def test_h2_error_refuses_an_unstable_plant():
    with pytest.raises(jaxmm.InputError, match="unstable"):
        jaxmm.h2_error(jaxmm.StateSpace(1, 1, 1), jaxmm.StateSpace(-1, 1, 1))


@pytest.mark.slow
def test_gradient_in_the_points_and_a_bad_neighbour(building):
    def error(x):
        points = jaxmm.Points(x[0] + 1j * x[1], x[0] + 1j * x[2])
        return jaxmm.h2_error(building, jaxmm.interpolate(building, points))

    good = np.array([[0.3, 0.5, 0.7], [5.2, 13.4, 24.0], [5.4, 13.6, 24.5]])
    bad = np.array([[0, 0, 0], oracles.PAPER_DIRECT[:3], oracles.PAPER_SWAPPED[:3]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(error)))(
        jnp.array([good, bad])
    )
    assert np.isfinite(values[0]) and values[1] == np.inf
    assert_allclose(
        gradients[0], oracles.finite_differences(jax.jit(error), good), rtol=1e-4
    )
    assert_allclose(gradients[1], 0)


def test_a_warning_names_the_users_line():
    plant = jaxmm.StateSpace(1.0, 1.0, 1.0)
    with pytest.warns(jaxmm.ModelWarning, match="unstable") as caught:
        jaxmm.interpolate(plant, jaxmm.Points(2.0))
    assert caught[0].filename == __file__
