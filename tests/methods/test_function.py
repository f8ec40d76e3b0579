"""The moments of a function of s, against Sylvester equations and closed forms."""

import pickle

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxmm
from jaxmm import FrequencyResponse, Points

pytestmark = pytest.mark.filterwarnings("ignore:.*is unstable")


def delayed(s):
    return 1 / (s + 1 + 0.8 * np.exp(-2 * s))


def slope(s):
    return -(1 - 1.6 * np.exp(-2 * s)) * delayed(s) ** 2


PLANT = FrequencyResponse((0, 5), delayed)
RIGHT, LEFT = [[1, 2j]] * 3, [[1j, -1, 2]] * 3


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize(
    "points",
    [
        ([2j, 0.0, 30.0],),
        ([2j] * 3, [2j, 2j, 1 + 1j], RIGHT, LEFT),
        ([2j, 1.5, 1.5 + 1e-3], [2j + 1e-9, 1.5 + 1e-6, 4.0]),
    ],
    ids=["shared", "repeated", "nearly shared"],
)
def test_they_are_those_of_the_matrices(points, dt):
    system = oracles.random_plant(0, 6, 2, 3, dt)
    (A, B, C), D = oracles.matrices(system), np.arange(6.0).reshape(3, 2)
    plant = FrequencyResponse(
        (0, 1), lambda s: C @ np.linalg.solve(s * np.eye(6) - A, B) + D, dt
    )
    found = jaxmm.moments(plant, Points(*points))
    Pi, Upsilon = oracles.sylvester(
        system, found.direct_generator, found.swapped_generator
    )
    assert_allclose(found.direct, C @ Pi, atol=1e-10)
    assert_allclose(found.swapped, Upsilon @ B, atol=1e-10)
    assert_allclose(found.two_sided, Upsilon @ Pi, atol=1e-10)
    assert_allclose(found.feedthrough, D, atol=1e-10)


def test_a_model_matches_outside_the_band():
    s = np.array([1j, 15j])
    model = jaxmm.interpolate(pickle.loads(pickle.dumps(PLANT)), Points(s))
    assert_allclose(oracles.transfer(model, s).ravel(), delayed(s), rtol=1e-11)
    assert_allclose(oracles.transfer(model, s, 1).ravel(), -slope(s), rtol=1e-10)


def test_derivatives_under_jit_and_vmap():
    def two_sided(x):
        return jaxmm.moments(PLANT, Points(x)).two_sided[0, 0]

    x = np.array([0.5, 9.0, np.nan])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(two_sided)))(x)
    assert_allclose(values, -slope(x), rtol=1e-11)
    assert_allclose(slopes[:2], -slope(x[:2] + 1e-30j).imag / 1e-30, rtol=1e-10)


@pytest.mark.slow
def test_sweep_and_optimize_give_interpolants_of_the_function():
    sets = Points([[0.5 + 1j], [1 + 1j], [1 + 9j]])
    table = jaxmm.sweep(PLANT, sets, keep=1)
    result = jaxmm.optimize(PLANT, sets[table.best[0]], steps=20)
    assert result.error < table.error.min()
    pairs = (table.models[0], sets[table.best[0]]), (result.model, result.points)
    for model, points in pairs:
        s = np.asarray(points.direct)
        assert_allclose(oracles.transfer(model, s).ravel(), delayed(s), rtol=1e-10)
    misses = oracles.transfer(table.models[0], 1j * PLANT.frequencies) - PLANT.values
    error = np.linalg.norm(misses) / np.linalg.norm(PLANT.values)
    assert table.error.min() == pytest.approx(error, rel=1e-6)


def test_a_removable_singularity():
    plant = FrequencyResponse((1, 5), lambda s: (1 - np.exp(-s)) / s)
    found = jaxmm.moments(plant, Points(0.0))
    assert_allclose([found.direct.item(), found.two_sided.item()], [1, 0.5])


@pytest.mark.parametrize(
    "function, point, message",
    [
        (lambda s: 1 / s, 0.0, "not defined at the point 0.*ZeroDivisionError"),
        (lambda s: 1 / (1 + s**0.5), 0.0, "no derivative at the point 0"),
        (lambda s: 1 / (1 + s**0.5), -1.0, "branch cut"),
        (lambda s: 1 / (1 + s) if abs(s) < 6 else np.nan, 9.0, "NaN or infinite"),
    ],
)
def test_points_at_which_it_fails(function, point, message):
    with pytest.raises(jaxmm.InputError, match=message):
        jaxmm.moments(FrequencyResponse((1, 5), function), Points(point))


@pytest.mark.slow
def test_a_function_that_holds_on_its_samples_alone_is_fitted():
    pole = [1.0]
    on_axis = FrequencyResponse((1, 5), lambda s: 1 / (1 + 1j * s.imag))
    changed = FrequencyResponse((1, 5), lambda s: 1 / (pole[0] + s))
    pole[0] = 2.0
    for plant, message in (on_axis, "not analytic"), (changed, "has changed"):
        with pytest.warns(jaxmm.ModelWarning, match=message):
            assert jaxmm.moments(plant, Points(1.0)).direct.item() == pytest.approx(0.5)
