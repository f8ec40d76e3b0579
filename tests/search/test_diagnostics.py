"""What a result shows beside its one error."""

import jax
import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import jaxmm


def channel(system, output, input_):
    A, B, C = oracles.matrices(system)
    return jaxmm.StateSpace(A, B[:, input_], C[output], dt=system.dt)


@pytest.mark.parametrize("dt", [None, 0.2])
@pytest.mark.parametrize("method", [None, jaxmm.Experiment()])
def test_each_channel_and_the_steady_state_against_scipy(dt, method):
    plant = oracles.random_plant(3, 8, 2, 3, dt)
    plant = jaxmm.StateSpace(plant.A, plant.B, plant.C, np.ones((3, 2)), dt)
    result = jaxmm.reduce(plant, 4, method=method)
    expected = [
        oracles.h2_error(channel(plant, *pair), channel(result.model, *pair))
        for pair in np.ndindex(3, 2)
    ]
    assert_allclose(np.ravel(result.channel_errors), expected, rtol=1e-5)
    true, found = (oracles.transfer(x, float(bool(dt))) for x in (plant, result.model))
    steady = np.linalg.norm(found - true) / np.linalg.norm(true)
    assert result.steady_state_error == pytest.approx(steady, rel=1e-5)
    assert f"{expected[3]:.3g}" in repr(result) and "steady-state" in repr(result)


def test_the_cd_players_steady_state_is_far_off():
    plant = oracles.read_plant(oracles.data_file("slicot/CDplayer.mat"), [1], [0])
    result = jaxmm.reduce(plant, 10)
    true, found = (oracles.transfer(x, 0.0).item() for x in (plant, result.model))
    assert result.steady_state_error == pytest.approx(abs(found / true - 1), rel=1e-6)
    assert "off by 321%" in repr(result)


def test_no_steady_state_error_where_there_is_no_such_gain():
    velocity = jaxmm.StateSpace(np.diag([-1.0, -2, -3]), np.ones(3), [1, -4, 3])
    integrator = jaxmm.StateSpace(np.diag([0.0, -2, -3]), np.ones(3), np.ones(3))
    for plant in (velocity, integrator):
        assert jaxmm.reduce(plant, 2).steady_state_error is None


@pytest.mark.parametrize("kind", ["dense", "sparse", "experiment", "noise"])
@pytest.mark.parametrize("unit, ask", [(1e-3, {"tol": 1e-3}), (1e-13, {"order": 6})])
def test_a_channel_lost_to_its_units_is_named(kind, unit, ask):
    rates = np.append([1.0, 3, 9, 0.5, 2, 20], np.ones(600 * (kind == "sparse")))
    B = np.pad(np.kron(np.eye(2), np.ones((3, 1))), ((0, len(rates) - 6), (0, 0)))
    plant = jaxmm.StateSpace(
        -scipy.sparse.diags_array(rates),
        B,
        (B * [1e5, unit]).T,
        input_names=["valve", "force"],
        output_names=["pressure", "position"],
    )
    noisy = jaxmm.Experiment(noise=70, key=jax.random.key(0))
    method = {"experiment": jaxmm.Experiment(), "noise": noisy}.get(kind)
    result = jaxmm.reduce(plant, method=method, **ask)
    assert result.status == jaxmm.Status.OK
    assert any("force → position (100% error)" in note for note in result.notes)
    assert np.isnan(result.channel_errors[0, 1]) and result.channel_errors[0, 0] < 1e-3


def test_noise_bounds_the_peak_error_from_below():
    plant = jaxmm.StateSpace([[0, 1], [-3.0, -1]], [0, 3], [1, 0])
    method = jaxmm.Experiment(noise=10, key=jax.random.key(0))
    result, w = jaxmm.reduce(plant, 2, method=method), 1j * np.linspace(0, 20, 400)
    true, found = (oracles.transfer(x, w) for x in (plant, result.model))
    assert 0.2 < result.peak_error / (abs(found - true).max() / abs(true).max()) < 5


@pytest.mark.slow
def test_a_record_gets_no_figure_over_all_frequencies():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1], 50), 40)
    y = jaxmm.StateSpace([[0, 1], [-3.0, -4]], [0, 3], [1, 0]).simulate(u, 0.05)[:, 0]
    result = jaxmm.reduce(jaxmm.Record(u, y + 0.3 * rng.normal(size=2000), 0.05), 2)
    assert result.peak_error is result.optimality is result.steady_state_error is None
    assert "peak" not in repr(result) and "moments" not in repr(result)
