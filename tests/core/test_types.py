import jax
import numpy as np
import oracles
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from jaxmm import InputError, Points, StateSpace


def test_lists_integers_and_vectors_are_accepted():
    system = StateSpace([[0, 1], [-2, -3]], [0, 1], [1, 0], 0, dt=0)
    assert system.A.dtype == np.float64 and system.dt is None
    assert_allclose(np.sort(system.poles()), [-2, -1])
    assert_allclose(system.frequency_response(1.0), [[1 / (1 + 3j)]])


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([[1, 2]], [1], [1]), "not square"),
        (([[1, 2], [3]], [1], [1]), "differ in length"),
        ((np.eye(2), [1, 2, 3], [1, 2]), "2 rows"),
        ((np.eye(3), np.ones((2, 3)), [1, 2, 3]), "Transpose B"),
        ((np.eye(2), [1, 2], [1, np.nan]), "C holds NaN"),
        ((1j * np.eye(2), [1, 2], [1, 2]), "complex"),
        ((np.eye(2), [1, 2], [1, 2], [1, 2]), "Give D as 1×1"),
        ((np.eye(2), [1, 2], [1, 2], None, -1), "above 0"),
        (("A", 1, 1), "not numeric"),
        ((np.broadcast_to(0.0, (10**5, 10**5)), 1, 1), "scipy.sparse"),
    ],
)
def test_bad_matrices(arguments, message):
    with pytest.raises(InputError, match=message):
        StateSpace(*arguments)


def test_a_traced_time_step_is_refused():
    with pytest.raises(InputError, match="plain number"):
        jax.jit(lambda dt: StateSpace(0.5, 1, 1, dt=dt))(0.1)


def test_single_precision_is_refused_with_the_line_to_add():
    with jax.enable_x64(False), pytest.raises(InputError, match="jax_enable_x64"):
        StateSpace(-1, 1, 1)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_responses_agree_with_scipy(dt):
    system = oracles.random_plant(0, 6, 2, 3, dt)
    frequencies = np.array([0.0, 0.7, 9.0])
    s = 1j * frequencies if dt is None else np.exp(1j * frequencies * dt)
    expected = oracles.transfer(system, s)
    assert_allclose(system.frequency_response(frequencies), expected)
    assert_allclose(
        jax.jit(lambda w: system.frequency_response(w))(frequencies), expected
    )
    u, x0 = np.random.default_rng(0).normal(size=(50, 2)), np.ones(6)
    matrices = *oracles.matrices(system), np.zeros((3, 2))
    sampled = (*matrices, dt) if dt else scipy.signal.cont2discrete(matrices, 0.1)
    assert_allclose(
        system.simulate(u, 0.1, x0), scipy.signal.dlsim(sampled, u, x0=x0)[1]
    )


@pytest.mark.parametrize(
    "values, order",
    [
        ([1j, 2j], 4),
        ([1, 2], 2),
        ([0, 1 + 1j], 3),
        ([1 + 1j, 3, 1 - 1j], 3),
        ([1 + 1j, 1.00000001 - 0.99999999j], 2),
        ([2 + 1e-16j], 1),
        ([1j, 1j, -1j, -1j], 4),
    ],
)
def test_order_of_typed_points(values, order):
    assert Points(values).order == order


def test_generators_are_real_and_hold_the_points():
    direct, swapped = Points([2j, 3], [1 + 1j, 0]).generators()
    assert_array_equal(direct.S, [[0, 2, 0], [-2, 0, 0], [0, 0, 3]])
    assert_array_equal(direct.L, [[1, 0, 1]])
    assert_allclose(np.sort(np.linalg.eigvals(swapped.Q)), [0, 1 - 1j, 1 + 1j])


def test_real_entries_may_stand_anywhere_in_a_batch():
    points = Points([[1, 2j], [3j, 4]])
    assert points.order == 3
    assert_array_equal(points[0].direct, [2j, 1])


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([1j], [1j, 2j]), "same order"),
        (([np.nan],), "NaN"),
        (([],), "at least one"),
        ((np.ones((2, 1)), np.ones((3, 1))), "same number of sets"),
        (([1j], [2j], [[0, 0]]), "nonzero"),
        (([1j], [2j], [1, 0]), "one row"),
    ],
)
def test_bad_points(arguments, message):
    with pytest.raises(InputError, match=message):
        Points(*arguments)


def test_moments_are_checked_against_their_generators():
    generators = Points([1j], [2j]).generators()
    with pytest.raises(InputError, match="ΥΠ has shape"):
        jaxmm.Moments(np.ones((1, 2)), np.ones((2, 1)), np.ones((3, 3)), *generators)
    singular = jaxmm.Moments(
        np.ones((1, 2)), np.ones((2, 1)), np.ones((2, 2)), *generators
    )
    with pytest.raises(jaxmm.ReductionError, match="singular"):
        jaxmm.realize(singular)


def test_examples_follow_their_formulas():
    s = 30j
    resonances = sum(200 * (s + 1) / ((s + 1) ** 2 + w**2) for w in (100, 200, 400))
    expected = resonances + np.sum(1 / (s + np.arange(1, 1001)))
    assert_allclose(jaxmm.examples.penzl().transfer(s), [[expected]])
    rod = np.sinh(2 / 3) / np.cosh(1)
    assert_allclose(jaxmm.examples.heat_rod().transfer(1.0), [[rod]], rtol=0.01)
    static_sway = -np.sum(2e5 * np.array([3, 2, 1]) / [6e8, 4.5e8, 3e8])
    assert_allclose(jaxmm.examples.shear_building(3).transfer(0), [[static_sway]])


def test_points_print_their_values_and_a_batch_has_a_length():
    one = jaxmm.Points([0, 2.5j], poles=[-1, -2 + 1j])
    assert "direct=[0, 2.5j]" in repr(one) and "poles=[-1, -2+1j]" in repr(one)
    assert len(jaxmm.Points([[1j], [2j], [3j]])) == 3 and one
    with pytest.raises(TypeError, match="one set"):
        len(one)
