"""`bases`, against SciPy's Sylvester solver and Wilson's conditions of optimality."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from oracles import dense, finite_differences, random_plant, sylvester

import jaxmm
from jaxmm import Points, StateSpace

REPEATED = Points([2j, 2j, 1.5], [3.0, 3.0, 1.2, 1 + 1j], np.ones((3, 2)), None)


def with_mass(plant):
    E = np.eye(plant.order) + 0.2 * np.random.default_rng(0).normal(size=plant.A.shape)
    return StateSpace(E @ plant.A, E @ plant.B, plant.C, dt=plant.dt, E=E)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_bases_at_points_solve_the_sylvester_equations(dt):
    plant = random_plant(0, 8, 2, 3, dt)
    found = jaxmm.bases(with_mass(plant), REPEATED)
    expected = sylvester(plant, *REPEATED.generators(2, 3))
    for basis, right in zip(found, expected, strict=True):
        assert_allclose(basis, right, atol=1e-11)


def test_algebraic_states_are_in_the_steady_state():
    A, E = np.array([[-1, 0, 1], [0, -2, 1], [1, 1, -4]]), np.diag([1.0, 1, 0])
    Pi, _ = jaxmm.bases(StateSpace(A, [1, 1, 1], [1, 2, 1], E=E), Points([0.5]))
    assert_allclose(Pi[:, 0], np.linalg.solve(0.5 * E - A, np.ones(3)))


def test_a_sparse_plant_has_bases_in_its_own_units():
    rod = jaxmm.examples.heat_rod(700)
    units = scipy.sparse.diags_array(np.logspace(-3, 3, 700))
    plant = StateSpace(rod.A @ units, rod.B, np.asarray(rod.C) @ units, E=units)
    Pi, Upsilon = map(np.asarray, jaxmm.bases(plant, Points([2.0], [3.0])))
    shifted = [s * np.eye(700) - dense(rod.A) for s in (2, 3)]
    assert_allclose(units @ Pi, np.linalg.solve(shifted[0], rod.B), rtol=1e-7)
    assert_allclose(Upsilon, np.linalg.solve(shifted[1], rod.C.T).T @ units, rtol=1e-7)


@pytest.mark.parametrize(
    ("kept", "dt"),
    [
        (np.zeros((0, 0)), None),
        (np.zeros((0, 0)), 0.1),
        ([[0, 1], [0, 0]], None),
        ([[0.5, 2], [-2, 0.5]], None),
        ([[1]], 0.1),
    ],
)
def test_an_optimal_model_is_the_projection_on_its_bases(kept, dt):
    A, rng = (
        scipy.linalg.block_diag(random_plant(2, dt=dt).A, kept),
        np.random.default_rng(1),
    )
    B, C = rng.normal(size=(len(A), 2)), rng.normal(size=(2, len(A)))
    plant = with_mass(StateSpace(A, B, C, dt=dt))
    model = jaxmm.reduce(plant, 2 + len(kept)).model
    V, W = map(np.asarray, jaxmm.bases(plant, model))
    assert_allclose(W @ V, np.eye(model.order), atol=1e-6)
    for found, right in (W @ A @ V, model.A), (W @ B, model.B), (C @ V, model.C):
        assert_allclose(found, right, atol=1e-6)


def test_a_stable_pole_may_mirror_an_unstable_one():
    plant = StateSpace(np.diag([1.0, -1, -3]), [1, 2, 0], [1, 1, 1])
    V, W = jaxmm.bases(plant, StateSpace(np.diag([1.0, -1]), [1, 1], [1, 2]))
    assert_allclose(V, [[1, 0], [0, 2], [0, 0]], atol=1e-10)
    assert_allclose(W, [[1, 0, 0], [0, 0.5, 0.25]], atol=1e-10)


def test_any_model_lifts_its_state_by_least_squares():
    plant = random_plant(3, dt=0.1)
    model = StateSpace([[0.5, 0.3], [-0.3, 0.5]], [1, 2], [3, 1], dt=0.1)
    V, W = jaxmm.bases(plant, model)
    powers = [
        np.array([np.linalg.matrix_power(np.asarray(x.A), k) for k in range(300)])
        for x in (plant, model)
    ]
    x, xi = powers[0] @ np.ravel(plant.B), powers[1] @ np.ravel(model.B)
    assert_allclose(V, np.linalg.lstsq(xi, x)[0].T, atol=1e-10)
    y, eta = np.ravel(plant.C) @ powers[0], np.ravel(model.C) @ powers[1]
    assert_allclose(W, np.linalg.lstsq(eta, y)[0], atol=1e-10)


def test_an_interpolating_model_is_the_projection_at_its_points():
    plant = random_plant(0, 8, 2, 3)
    generators = REPEATED.generators(2, 3)
    Pi, Upsilon = sylvester(plant, *generators)
    G = np.linalg.solve(Upsilon @ Pi, Upsilon @ plant.B)
    model = StateSpace(generators[0].S - G @ generators[0].L, G, plant.C @ Pi)
    V, W = jaxmm.bases(plant, model, at=REPEATED)
    assert_allclose(V, Pi, atol=1e-8)
    assert_allclose(W, np.linalg.solve(Upsilon @ Pi, Upsilon), atol=1e-6)


@pytest.mark.slow
def test_bases_are_batched_and_differentiated():
    plant = with_mass(random_plant(0, 5, dt=0.1))

    def total(x):
        scaled = StateSpace(x[0] * plant.A, plant.B, plant.C, dt=0.1, E=plant.E)
        model = StateSpace(jnp.diag(x[1] * np.array([0.5, -1])), [1, 2], [3, 1], dt=0.1)
        found = jaxmm.bases(scaled, Points([1 + 1j * x[1]])), jaxmm.bases(scaled, model)
        return sum(jnp.sum(basis**2) for basis in jax.tree.leaves(found))

    batch = np.array([[0.9, 0.6], [0.9, 1.2]])  # the second model is unstable
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(batch)
    assert_allclose(values[0], total(batch[0]), rtol=1e-9)
    assert_allclose(slopes[0], finite_differences(total, batch[0]), rtol=1e-5)
    assert np.isnan(values[1])


def test_what_has_no_bases_is_refused():
    plant, points = random_plant(0), Points([1j])
    record = jaxmm.Record(np.sin(np.arange(50.0)), np.cos(np.arange(50.0)), 0.1)
    for arguments, message in [
        ((record, points), "own states"),
        ((plant, [1j]), "jaxmm.Points"),
        ((plant, random_plant(0, dt=0.1)), "time step"),
        ((plant, Points([[1j], [2j]])), "2 sets"),
        ((StateSpace(-1, 1, 1), Points([-1])), "on a pole"),
        ((plant, StateSpace(-1, 1, 1, delay=1)), "delay"),
    ]:
        with pytest.raises(jaxmm.InputError, match=message):
            jaxmm.bases(*arguments)
