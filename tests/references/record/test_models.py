"""Models from records of known plants."""

import jax
import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.signal
from records import (
    DT,
    PLANT,
    START,
    TIMES,
    WHITE,
    miss,
    response,
    sampled,
    uneven_response,
)

import jaxmm
from jaxmm import Fit, Record

INPUTS = {
    "noise": WHITE,
    "steps": np.repeat(WHITE[:6], 100),
    "chirp": scipy.signal.chirp(TIMES, 0, 60, 3),
    "multisine": sum(np.sin(w * TIMES + w**2) for w in (0.3, 1, 1.7, 2.9, 5)),
}


@pytest.fixture(scope="module")
def noisy():
    return Record(WHITE, response(PLANT, WHITE, START, 0.1), DT, output_names=["tip"])


@pytest.mark.parametrize("name", INPUTS)
def test_any_input_with_offsets_and_an_initial_state(name):
    u = INPUTS[name]
    result = jaxmm.reduce(Record(u + 3, response(PLANT, u, START) - 50, DT), 4)
    assert result.model.dt is None and not np.any(result.model.D)
    assert miss(PLANT, result.model) < 1e-7 and result.error < 1e-7


@pytest.mark.parametrize("u", [TIMES == 0, TIMES > 0.25], ids=["blow", "step"])
@pytest.mark.slow
def test_an_input_in_the_first_samples_means_a_start_from_rest(u):
    result = jaxmm.reduce(Record(u, response(PLANT, 1.0 * u, noise=0.01), DT), 4)
    assert miss(PLANT, result.model) < 0.01
    assert any("at rest" in note for note in result.notes)
    assert result.validation.held_out == "a quarter of the frequencies"
    assert result.error == pytest.approx(0.01, rel=0.3)


def test_an_early_step_is_not_forced_to_start_from_rest():
    u = 1.0 * (TIMES > 0.55)
    result = jaxmm.reduce(Record(u, response(PLANT, u, START), DT), 4)
    assert miss(PLANT, result.model) < 1e-4


@pytest.mark.slow
def test_the_order_and_the_error_come_from_held_out_data(noisy):
    result = jaxmm.reduce(noisy)
    assert result.model.order == 4 and result.model.output_names == ("tip",)
    noise = (noisy.y - response(PLANT, WHITE, START))[450:].std() / noisy.y[450:].std()
    assert result.estimated and result.error == pytest.approx(noise, rel=0.1)
    np.testing.assert_allclose(result.validation.times, TIMES[450:])
    np.testing.assert_array_equal(result.validation.measured, noisy.y[450:])
    assert oracles.h2_error(PLANT, result.model) < 0.03


def test_a_reduced_model_matches_the_records_moments():
    # A weak third mode, which order 4 has to leave out.
    A, B, C = oracles.matrices(PLANT)
    A = scipy.linalg.block_diag(A, -6.0)
    plant = jaxmm.StateSpace(A, np.append(B, 1), np.append(C, 1))
    result = jaxmm.reduce(Record(WHITE, response(plant, WHITE), DT), 4)
    assert miss(plant, result.model, np.asarray(result.points.direct)) < 1e-7
    assert oracles.h2_error(plant, result.model) > 0.01


@pytest.mark.slow
def test_spare_states_do_no_harm(noisy):
    model = jaxmm.reduce(noisy, 6).model
    assert model.order == 6 and oracles.h2_error(PLANT, model) < 0.06


def test_unrelated_signals_give_a_stable_model_and_a_note():
    result = jaxmm.reduce(Record(WHITE[:200], WHITE[200:400]), 2)
    assert result.model.is_stable() and result.error > 0.9
    assert any("explains little" in note for note in result.notes)


@pytest.mark.slow
def test_an_integrator_gives_a_stable_model_that_follows_it():
    plant = jaxmm.StateSpace([[0, 1], [0, -2]], [0, 1], [1, 0])
    model = jaxmm.reduce(Record(WHITE, response(plant, WHITE), DT), 2).model
    assert model.is_stable() and miss(plant, model) < 1e-3


@pytest.mark.slow
def test_channels_experiments_feedthrough_and_units():
    rng, gains = np.random.default_rng(3), np.array([1e-9, 1.0, 1e12])
    A, B, C = oracles.matrices(oracles.random_plant(1, 5, inputs=2, outputs=3))
    plant = jaxmm.StateSpace(A, B, C, rng.normal(size=(3, 2)))
    u = [rng.normal(size=(count, 2)) for count in (100, 150, 120)]
    y = [
        gains * (response(plant, each, rng.normal(size=5)) + rng.normal()) for each in u
    ]
    result = jaxmm.reduce(Record([1e-20 * each for each in u], y, DT * 1e-8), 5)
    found = oracles.transfer(result.model, 2e8j) * 1e-20 / gains[:, None]
    np.testing.assert_allclose(found, oracles.transfer(plant, 2j), rtol=1e-6)
    assert result.validation.held_out == "1 of the 3 experiments"


def test_periodic_data():
    periods = [np.tile(each, 12) for each in WHITE.reshape(3, 200)]
    u, y = (
        np.stack([x[-400:].reshape(2, 1, 200).T for x in signals], axis=2)
        for signals in (periods, [response(PLANT, each) for each in periods])
    )
    assert miss(PLANT, jaxmm.reduce(Record(u, y, DT), 4).model) < 1e-7


@pytest.fixture(scope="module")
def delayed():
    u = np.append(np.zeros(3), WHITE[:-3])
    return WHITE, response(PLANT, u, START)


@pytest.mark.slow
def test_a_delay_is_exact_in_samples(delayed):
    result, z = jaxmm.reduce(Record(*delayed), 7), np.exp(0.3j)
    expected = oracles.transfer(jaxmm.StateSpace(*sampled(PLANT), dt=DT), z) / z**3
    assert result.model.dt == 1 and any("in samples" in note for note in result.notes)
    np.testing.assert_allclose(oracles.transfer(result.model, z), expected, rtol=1e-7)


@pytest.mark.slow
def test_a_delay_in_continuous_time_follows_the_samples(delayed):
    result = jaxmm.reduce(Record(*delayed, DT), 7)
    assert result.model.order == 7 and result.model.is_stable()
    expected = response(PLANT, np.append(np.zeros(3), WHITE[:-3]))
    assert np.std(response(result.model, WHITE) - expected) < 2e-3 * expected.std()
    assert any("swings" in note for note in result.notes)


def test_a_linear_hold():
    y = scipy.signal.lsim((*oracles.matrices(PLANT), 0), WHITE, TIMES, START)[1]
    model = jaxmm.reduce(Record(WHITE, y, DT), 4, method=Fit(hold="linear")).model
    assert miss(PLANT, model) < 1e-7 and not np.any(model.D)


@pytest.mark.slow
def test_uneven_steps():
    times = np.cumsum(np.random.default_rng(4).uniform(0.03, 0.17, len(WHITE)))
    record = Record(WHITE, uneven_response(PLANT, WHITE, times, START), times=times)
    assert miss(PLANT, jaxmm.reduce(record, 4).model) < 1e-4


def test_uneven_steps_under_a_linear_hold():
    rows = np.cumsum(np.random.default_rng(4).integers(7, 14, 400))
    fine = 0.01 * np.arange(rows[-1] + 1)
    u = np.interp(fine, fine[rows], WHITE[:400])
    y = scipy.signal.lsim((*oracles.matrices(PLANT), 0), u, fine)[1]
    record = Record(u[rows], y[rows], times=fine[rows])
    assert miss(PLANT, jaxmm.reduce(record, 4, method=Fit(hold="linear")).model) < 1e-4


def test_a_long_record_loses_nothing_to_merged_bands():
    u = np.random.default_rng(5).normal(size=400_000)
    numerator, denominator = scipy.signal.ss2tf(*sampled(PLANT))
    y = scipy.signal.lfilter(numerator[0], denominator, u)
    model = jaxmm.interpolate(Record(u, y, DT), jaxmm.Points([1j, 3j], [2j, 4j]))
    assert miss(PLANT, model) < 1e-5


@pytest.mark.slow
def test_moments_sweep_and_tracing():
    record = Record(WHITE, response(PLANT, WHITE, START), DT)
    points = jaxmm.Points([0.3 + 1j], [0.5 + 2j])
    moments = jax.jit(lambda each: jaxmm.moments(record, each))(points)
    right, left = oracles.sylvester(PLANT, *points.generators())
    np.testing.assert_allclose(moments.two_sided, left @ right, rtol=1e-7)
    sets = jaxmm.Points(0.3 + 1j * np.arange(1.0, 5)[:, None])
    expected = [
        oracles.h2_error(PLANT, jaxmm.interpolate(PLANT, sets[i])) for i in range(4)
    ]
    np.testing.assert_allclose(jaxmm.sweep(record, sets).error, expected, rtol=1e-6)
