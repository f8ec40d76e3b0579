"""Ordinary plants whose matrices or coefficients lose digits in the usual routes."""

import re

import control
import high_precision
import jax
import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose

import jaxmm
from jaxmm._core.splitting import Parts
from jaxmm._objectives.h2 import H2Distance
from jaxmm._references.matrices import DensePlant

pytestmark = pytest.mark.filterwarnings("error")

s = control.tf("s")
SLOW = -np.geomspace(0.01, 1, 40)
LONG = np.poly(1.3 * SLOW[1:]), np.poly(SLOW)


def long_response(points):
    return [np.prod(x - 1.3 * SLOW[1:]) / np.prod(x - SLOW) for x in points]


@pytest.mark.parametrize(
    "poles, dt",
    [([0, -2, -3, -5], 0.001), ([0, -2, -3, -5, -8], 0.01), ([0, 0, -2, -3, -5], 0.01)],
)
def test_a_sampled_integrator_is_kept_as_it_is_from_matrices(poles, dt):
    plant, order = control.tf(1, np.poly(poles)), 2 + poles.count(0)
    result = jaxmm.reduce(control.c2d(plant, dt), order)
    expected = jaxmm.reduce(control.c2d(control.ss(plant), dt), order)
    assert result.status == jaxmm.Status.UNSTABLE_PART_KEPT
    assert result.error == pytest.approx(expected.error, rel=1e-3)
    z = np.exp(0.3j * dt)
    assert_allclose(oracles.transfer(result.model, z), plant(0.3j), rtol=0.03)


def test_an_integrator_that_another_library_has_rounded_is_kept():
    rng = np.random.default_rng(0)
    for _ in range(5):
        Q = np.linalg.qr(rng.normal(size=(4, 4)))[0]
        plant = control.ss(Q @ np.diag([0, -1.0, -2, -7]) @ Q.T, Q.sum(1), Q.sum(1), 0)
        result = jaxmm.reduce(control.tf(plant), 4)
        assert result.status == jaxmm.Status.UNSTABLE_PART_KEPT
        poles = np.sort(np.real(result.model.poles()))
        assert_allclose(poles, [-7, -2, -1, 0], atol=1e-9)


@pytest.mark.slow
def test_every_call_sees_a_long_slow_fraction_as_stable():
    plant, typed = control.tf(*LONG), high_precision.from_coefficients(*LONG)
    result = jaxmm.reduce(plant, 4)
    true = high_precision.h2_error(typed, result.model)
    assert result.status == jaxmm.Status.OK and true == pytest.approx(1.11e-4, rel=5e-3)
    assert result.error == pytest.approx(true, rel=1e-4)
    assert jaxmm.h2_error(plant, result.model) == pytest.approx(true, rel=1e-4)
    matrices = jaxmm.StateSpace(*scipy.signal.tf2ss(*LONG))
    traced = jax.jit(lambda model: jaxmm.h2_error(matrices, model))(result.model)
    assert traced == pytest.approx(true, rel=1e-3)
    assert matrices.is_stable()
    points = 1j * np.array([0.01, 0.1])
    assert_allclose(matrices.transfer(points).ravel(), long_response(points), 1e-7)
    driven = jaxmm.reduce(matrices, 4, method=jaxmm.Experiment())
    assert high_precision.h2_error(typed, driven.model) < 1.01 * true


@pytest.mark.parametrize("design", [(8, 0.95, "low"), (10, 0.92, "low")])
def test_poles_near_minus_one_are_as_those_near_one(design):
    b, a = scipy.signal.butter(*design)
    flip = (-1.0) ** np.arange(len(a))
    result, mirrored = (jaxmm.reduce(control.tf(b * f, a * f, 1), 6) for f in (1, flip))
    true = high_precision.h2_error(high_precision.from_coefficients(b, a), result.model)
    assert_allclose([result.error, mirrored.error], true, rtol=1e-5)


def test_coefficients_that_hardly_fix_the_plant_get_a_note():
    given = scipy.signal.butter(10, 0.975)
    result = jaxmm.reduce(control.tf(*given, 1), 8)
    true = high_precision.h2_error(
        high_precision.from_coefficients(*given), result.model
    )
    stated = float(re.search(r"move its response by (\S+)", result.notes[0])[1])
    assert stated / 100 < true < stated


LOOP = 4 / (s - 1) * 8 / (s + 8) * 30 / (s + 30)


@pytest.mark.parametrize(
    "plant, poles, place",
    [
        (LOOP / (1 + LOOP), np.roots([1, 37, 202, 720]), "at 1 "),
        (control.tf([[[1], [2]]], [[[1, 1, 0], [1, 3, 0]]]), [0, -1, -3], "at 0 "),
        (
            control.ss(np.diag([-1.0, -2, -3, 1]), [1, 1, 1, 0], np.ones(4), 0),
            [-1, -2, -3],
            "at 1 ",
        ),
    ],
)
def test_a_hidden_unstable_pole_is_left_out_and_named(plant, poles, place):
    result = jaxmm.reduce(plant, 3)
    assert result.error < 1e-12 and place in result.notes[0]
    found = np.asarray(result.model.poles())
    assert_allclose(np.poly(found), np.poly(poles), atol=1e-9)
    assert_allclose(result.model.transfer(2j).ravel(), np.ravel(plant(2j)), rtol=1e-10)


@pytest.mark.parametrize("pole", [0.0, 1.0])
def test_a_faint_unstable_pole_is_not_taken_for_hidden(pole):
    faint = jaxmm.StateSpace(np.diag([-1, -2, pole]), [1, 1, 1e-8], np.ones(3))
    # An output in tiny units has an integrator of its own, at the same place.
    C = [[1e6, 1e6, 0], [0, 0, 1e-9]]
    small = jaxmm.StateSpace(np.diag([-1, pole, pole]), np.eye(3)[:, 1:] + 1, C)
    for plant, kept in ((faint, 1), (small, 2)):
        result = jaxmm.reduce(plant, 3)
        assert np.sum(np.real(result.model.poles()) > -1e-9) == kept


def test_a_decay_chain_over_fourteen_decades_is_stable():
    rates = np.log(2) / np.array([5e10, 3e5, 186, 1600, 1190, 1.6e-4, 7e8, 4e5, 1e7])
    plant = jaxmm.StateSpace(
        np.diag(rates[:-1], -1) - np.diag(rates), np.eye(9, 1), rates
    )
    result = jaxmm.reduce(plant, 3)
    true = high_precision.h2_error(high_precision.from_matrices(plant), result.model)
    assert result.status == jaxmm.Status.OK
    assert result.error == pytest.approx(true, rel=1e-4)


@pytest.mark.parametrize("states", [8, 300])
@pytest.mark.parametrize("order", [3, 9])
def test_a_reference_that_is_not_the_plant_is_caught(monkeypatch, states, order):
    """Whatever the cause: here the search is handed other matrices."""
    rates = np.geomspace(1, 100, states)
    plant = jaxmm.StateSpace(-np.diag(rates), np.ones(states), np.ones(states))
    other = jaxmm.StateSpace(-np.diag(1.02 * rates), plant.B, plant.C)
    monkeypatch.setattr(DensePlant, "parts", Parts(other))
    monkeypatch.setattr(H2Distance, "is_as_good", lambda *_: False)
    with pytest.raises(jaxmm.ReductionError, match="do not bear the result out"):
        jaxmm.reduce(plant, order)


def test_an_error_that_is_said_to_be_too_small_is_caught(monkeypatch):
    plant = oracles.random_plant(0)
    true = jaxmm.reduce(plant, 4).error
    monkeypatch.setattr(H2Distance, "error", lambda *_: 0.9 * true)
    with pytest.raises(jaxmm.ReductionError, match="do not bear the result out"):
        jaxmm.reduce(plant, 4)


def test_terms_that_cancel_leave_a_model_without_states():
    result = jaxmm.reduce(jaxmm.StateSpace(-np.eye(2), [1, 1], [1, -1]), 1)
    assert result.status == jaxmm.Status.MINIMAL
    assert result.model.order == 0 and result.error == 0
