"""Norms, Gramians and Hankel values, on the host and traced."""

import control
import jax
import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
from numpy.testing import assert_allclose

import jaxmm
from jaxmm import InputError, StateSpace
from jaxmm._numerics.compilation import small_program
from jaxmm._plants.plant import as_plant


def analysed(G):
    return G.h2_norm(), *G.gramians(), G.hankel_values()


traced = small_program(analysed)
ROUTES = [analysed, pytest.param(traced, marks=pytest.mark.slow, id="traced")]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("dt", [None, 0.2])
def test_against_scipy(route, dt):
    A, B, C = oracles.matrices(oracles.random_plant(0, 4, 2, 3, dt))
    E, D = np.eye(4) + np.tri(4), np.full((3, 2), 0.5 if dt else 0.0)
    G = StateSpace(E @ A, E @ B, C, D, dt, E=E)
    if dt:
        solve = scipy.linalg.solve_discrete_lyapunov
        P, Q = solve(A, B @ B.T), solve(A.T, C.T @ C)
    else:
        solve = scipy.linalg.solve_continuous_lyapunov
        P, Q = solve(A, -B @ B.T), solve(A.T, -C.T @ C)
    hankel = np.sort(np.linalg.eigvals(P @ Q).real)[::-1] ** 0.5
    expected = control.norm(G.to_control(), 2), P, Q, hankel
    for found, right in zip(route(G), expected, strict=True):
        assert_allclose(found, right, rtol=1e-9)


def turned(block, seed):
    """A system with these poles, in states in which rounding moves them."""
    T = np.random.default_rng(seed).normal(size=(4, 4))
    A = np.linalg.solve(T, scipy.linalg.block_diag(block, [[-1, 2], [-2, -1]]) @ T)
    return StateSpace(A, np.ones(4), np.ones(4))


@pytest.mark.parametrize(
    "compile_", [False, pytest.param(True, marks=pytest.mark.slow)]
)
def test_what_is_not_stable_has_no_finite_norm(compile_):
    norm = small_program(StateSpace.h2_norm) if compile_ else StateSpace.h2_norm
    blocks = np.diag([1, -1]), np.diag([0, -1]), [[0, 1], [0, 0]], [[0, 3], [-3, 0]]
    for seed in range(12):
        assert all(norm(turned(block, seed)) == np.inf for block in blocks)
    slow = turned(np.diag([-1e-7, -1]), 0)
    assert_allclose(norm(slow), oracles.h2_norm(*oracles.matrices(slow)), rtol=1e-5)
    assert norm(slow + 1) == np.inf
    if compile_:
        assert all(np.isnan(x).all() for x in traced(turned(blocks[0], 0))[1:])
    else:
        with pytest.raises(InputError, match="not stable"):
            turned(blocks[0], 0).hankel_values()


@pytest.mark.parametrize("route", ROUTES)
def test_a_gigahertz_resonator_and_a_small_difference(route):
    mass, damping, stiffness = 1e-18, 2e-12, 100.0
    G = jaxmm.second_order(mass, damping, stiffness, 1, 1)
    norm = (2 * damping * stiffness) ** -0.5
    assert_allclose(route(G - (1 - 1e-8) * G)[0], 1e-8 * norm, rtol=1e-3)


@pytest.mark.slow
def test_slopes_with_repeated_poles_equal_values_and_a_hidden_state():
    def figures(rate):
        # Two equal channels 1/(s + rate), and a third state that no input reaches.
        G = StateSpace(-rate * np.eye(3), np.eye(3, 2), np.eye(2, 3) + [0, 0, 1])
        return jax.numpy.hstack([G.h2_norm(), G.hankel_values(), (G - G).h2_norm()])

    slopes = small_program(jax.jacrev(figures))(np.array(2.0))
    assert_allclose(slopes[:4], [-(2**-2.5), -1 / 8, -1 / 8, 0], atol=1e-12)
    assert np.isfinite(slopes[4])


def test_the_integrator_of_a_sampled_fraction():
    poles = np.exp(-0.06 * np.array([0, 1, 1.1, 1.2, 1.5, 3, 6]))
    for gain in np.linspace(1, 2, 12):
        fraction = scipy.signal.dlti(np.poly(poles[2:] + 0.01), gain * np.poly(poles))
        assert as_plant(fraction).h2_norm() == np.inf


def test_algebraic_states_and_a_gain():
    # The first state is (u + x)/2, so y = u/2 + (1/4)/(s + 3/2) u.
    G = StateSpace([[-2, 1], [1, -2]], [1, 0], [1, 0], E=np.diag([0, 1.0]))
    assert G.h2_norm() == np.inf
    assert_allclose((G - 0.5).h2_norm(), 0.25 / 3**0.5)
    assert_allclose(G.hankel_values(), [0.25 / 3])
    gain = StateSpace(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), -3, dt=1)
    assert gain.h2_norm() == 3 and not gain.hankel_values().size


def test_a_sparse_plant_and_its_unstable_loop():
    rates = np.arange(1.0, 701)
    plant = StateSpace(scipy.sparse.diags_array(-rates), rates**-1, rates < 30)
    gramian = np.outer(1 / rates[:29], 1 / rates[:29]) / np.add.outer(*[rates[:29]] * 2)
    assert_allclose(plant.h2_norm(), gramian.sum() ** 0.5, rtol=1e-8)
    assert plant.feedback(-1.0).h2_norm() == np.inf
    step = np.sum(-np.expm1(-0.5 * rates[:29]) / rates[:29] ** 2)
    assert_allclose(plant.simulate(np.ones(2), 0.5)[1], step, rtol=1e-7)
