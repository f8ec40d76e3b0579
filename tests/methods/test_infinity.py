"""Points at infinity, against the Markov parameters C Aᵏ B."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from oracles import h2_error, matrices, random_plant, transfer

import jaxmm
from jaxmm import Points

PLANT = random_plant(0)
POINTS = Points([np.inf, 1j, np.inf], [np.inf, 2.0, 3 + 1j])


def assert_matches(model, plant):
    def markov(system):
        A, B, C = matrices(system)
        return [C @ B, C @ A @ B, C @ A @ (A @ B)]

    assert_allclose(markov(model), markov(plant), rtol=1e-8)
    finite = [1j, 2, 3 + 1j]
    assert_allclose(transfer(model, finite), transfer(plant, finite), rtol=1e-8)


@pytest.mark.slow
def test_a_dense_plant_is_matched_with_and_without_tracing():
    def traced(w):
        return jaxmm.interpolate(
            PLANT, Points([np.inf, 1j * w, np.inf], POINTS.swapped)
        )

    moments = jaxmm.moments(PLANT, POINTS)
    assert_allclose(moments.direct[:, 3:], PLANT.C @ PLANT.A @ PLANT.B)
    assert_matches(jaxmm.realize(moments), PLANT)
    assert_matches(jaxmm.realize(moments, "direct"), PLANT)
    assert_matches(jax.jit(traced)(1.0), PLANT)


def test_a_sparse_plant_is_matched_and_has_bases():
    rates, ones = np.linspace(1, 50, 601), np.ones(601)
    A = scipy.sparse.diags_array([-rates, 0.3 * ones[1:]], offsets=[0, 1])
    plant = jaxmm.StateSpace(A, ones, ones, E=scipy.sparse.diags_array(rates**0.2))
    assert_matches(jaxmm.interpolate(plant, POINTS), plant)
    Pi, Upsilon = map(np.asarray, jaxmm.bases(plant, POINTS))
    assert_allclose(Pi[:, 0], rates**-0.2)
    assert_allclose(Upsilon[0], ones)


@pytest.mark.slow
def test_a_descent_holds_the_point_at_infinity():
    plant = jaxmm.StateSpace(-np.diag([0.5, 1, 3, 8]), np.ones(4), np.ones(4))
    result = jaxmm.optimize(plant, Points([np.inf, 5.0], [1.0, 2.0]), steps=40)
    assert result.points.direct[0] == np.inf and result.error < result.history[0]
    assert_allclose(result.model.C @ result.model.B, 4)
    assert_allclose(min(result.history), h2_error(plant, result.model), rtol=1e-6)


def test_what_cannot_reach_infinity_says_so():
    singular = jaxmm.StateSpace(-np.eye(2), [1, 1], [1, 1], E=np.diag([1.0, 0]))
    for call in (
        POINTS.generators,
        lambda: jaxmm.moments(PLANT, POINTS, jaxmm.Experiment()),
        lambda: jaxmm.sweep(PLANT, POINTS, jaxmm.Experiment(time=9.0)),
        lambda: jaxmm.bench_input(POINTS, 0.1, 5.0),
        lambda: jaxmm.bases(singular, Points([np.inf])),
    ):
        with pytest.raises(jaxmm.InputError, match="at infinity"):
            call()
