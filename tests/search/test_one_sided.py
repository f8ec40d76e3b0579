"""One-sided sets in `interpolate`, `sweep` and `optimize`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import finite_differences, h2_error, random_plant, transfer

import jaxmm
from jaxmm import Points, Status

PLANT = random_plant(0, 6)
POLE = -0.4 + 1.5j


def placed(frequency, pole=POLE):
    """The model of order 2 with this pole that matches at a frequency, by residues."""
    s = 1j * frequency
    numerator = transfer(PLANT, s).item() * (s - pole) * (s - np.conj(pole))
    A = [[0, 1], [-(abs(pole) ** 2), 2 * pole.real]]
    return jaxmm.StateSpace(A, [0, 1], [numerator.real, numerator.imag / frequency])


@pytest.mark.slow
@pytest.mark.parametrize("side", ["direct", "swapped"])
def test_several_channels_are_matched_with_the_poles_assigned(side):
    plant, direction = random_plant(1, 6, 2, 2), np.array([1, 2j])
    given = {side: [2j], f"{side}_directions": [direction]}
    model = jaxmm.interpolate(plant, Points(**given, poles=[-1, -2]))
    miss = (transfer(model, 2j) - transfer(plant, 2j))[0]
    assert_allclose((miss if side == "direct" else miss.T) @ direction, 0, atol=1e-12)
    assert_allclose(np.sort(np.linalg.eigvals(model.A)), [-2, -1])


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jaxmm.Experiment(time=80.0)])
def test_a_sweep_scores_assigned_poles(method):
    poles = [[POLE], [POLE], [0.4 + 1j], [2j], [np.nan]]
    sets = Points(swapped=[[1j], [2j], [2j], [2j], [2j]], poles=poles)
    table = jaxmm.sweep(PLANT, sets, method, keep=1)
    errors = [h2_error(PLANT, placed(frequency)) for frequency in (1, 2)]
    assert_allclose(table.error[:2], errors, rtol=1e-6)
    assert_allclose(h2_error(PLANT, table.models[0]), min(errors), rtol=1e-6)
    assert table.status[2:].tolist() == [
        Status.UNSTABLE,
        Status.ILL_CONDITIONED,
        Status.INVALID,
    ]


@pytest.mark.slow
def test_the_error_is_differentiable_in_the_points_and_the_poles():
    def error(x):
        points = Points([1j * x[0]], poles=[-x[1] + 1.5j])
        return jaxmm.h2_error(PLANT, jaxmm.interpolate(PLANT, points))

    x = np.array([1.0, 0.4])
    slope = finite_differences(lambda x: h2_error(PLANT, placed(x[0], 1.5j - x[1])), x)
    assert_allclose(jax.jit(jax.grad(error))(x), slope, rtol=1e-5)


@pytest.mark.slow
def test_a_descent_on_g_reaches_the_optimum():
    plant = jaxmm.StateSpace(-np.diag([0.5, 1, 3, 8]), np.ones(4), np.ones(4))
    result = jaxmm.optimize(plant, Points([1.0, 5.0], G=[-3, 15]), steps=600)
    assert_allclose(result.error, jaxmm.reduce(plant, 2).error, rtol=0.02)
    assert_allclose(result.model.B, result.points.G)
    assert_allclose(h2_error(plant, result.model), result.error, rtol=1e-6)


@pytest.mark.slow
def test_a_model_that_is_far_from_normal_gets_no_error():
    # Each G gives the poles −1 and −2. The first points all but coincide.
    G = np.array([[-6e4, 6e4 + 5.0001], [-6, 12]])[..., None]
    table = jaxmm.sweep(PLANT, Points([[1, 1.0001], [1, 2]], G=G))
    assert table.status.tolist() == [Status.ILL_CONDITIONED, Status.OK]


def test_sets_that_pick_no_model_are_refused():
    for message, given in [
        ("one-sided", dict(direct=[1j], swapped=[2j], poles=[-1, -2])),
        ("one-sided", dict(direct=[1j], H=[1, 1])),
        ("one-sided", dict(direct=[1j], G=[1, 1], poles=[-1, -2])),
        ("give order 2", dict(direct=[1j], G=[1, 1, 1])),
        ("poles give order 1", dict(swapped=[1j], poles=[-1])),
        ("one for each set", dict(direct=[[1j], [2j]], G=np.ones((3, 2, 1)))),
        ("at infinity", dict(direct=[np.inf], poles=[-1])),
    ]:
        with pytest.raises(jaxmm.InputError, match=message):
            Points(**given)
