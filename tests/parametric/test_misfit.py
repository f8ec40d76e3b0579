import numpy as np
import pytest
from oracles import finite_differences, h2_error, matrices, random_plant, transfer

import jaxmm
from jaxmm._search.reduce.orders import minimal
from jaxmm.parametric._form import Form
from jaxmm.parametric._misfit import Misfit, SampleTarget, SystemTarget

FORM, PLANT = Form(3, 2, 2), random_plant(0, states=6, inputs=2, outputs=2)
X = 0.3 * np.random.default_rng(0).normal(size=FORM.size)
POINTS = 1j * np.geomspace(0.1, 10, 15)
FACTORS = np.random.default_rng(1).uniform(0.5, 1, (15, 2, 2))
SAMPLES = SampleTarget(POINTS, np.ones(15), transfer(PLANT, POINTS) + 0.4, FACTORS)


def test_the_costs_are_the_squared_errors():
    model = jaxmm.StateSpace(*FORM.matrices(X))
    cost = Misfit(FORM, SystemTarget(matrices(PLANT)), X).cost
    assert cost == pytest.approx(h2_error(PLANT, model) ** 2)
    misses = SAMPLES.values - transfer(model, POINTS)
    misses -= np.average(misses.real, axis=0, weights=FACTORS**2)
    expected = np.linalg.norm(FACTORS * misses) / np.linalg.norm(
        FACTORS * SAMPLES.values
    )
    assert Misfit(FORM, SAMPLES, X).cost == pytest.approx(expected**2)


@pytest.mark.parametrize("target", [SystemTarget(matrices(PLANT), 0.7), SAMPLES])
def test_the_linear_problem_has_the_gradient_and_the_curvature(target):
    jacobian, residual, _ = Misfit(FORM, target, X).linearized
    slopes = finite_differences(lambda x: Misfit(FORM, target, x).cost, X)
    np.testing.assert_allclose(-2 * residual @ jacobian, slopes, atol=1e-6, rtol=1e-5)
    # Against the model itself, the cost is the Gauss–Newton term alone.
    own = target.near(FORM.matrices(X), 0.2)
    step = 1e-5 * np.random.default_rng(2).normal(size=FORM.size)
    foreseen = np.sum((Misfit(FORM, own, X).linearized[0] @ step) ** 2)
    assert Misfit(FORM, own, X + step).cost == pytest.approx(foreseen, rel=1e-2)


@pytest.mark.parametrize("order", [6, 8])
def test_the_coordinates_of_a_balanced_system_give_it_back(order):
    form = Form(order, 2, 2)
    model = jaxmm.StateSpace(*form.matrices(form.coordinates(*minimal(PLANT)[:3])))
    assert model.order == order and h2_error(PLANT, model) < 1e-4
