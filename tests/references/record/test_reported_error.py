"""The reported error against a replay, rival readings, and repairs that are refused."""

import numpy as np
import oracles
import pytest
from records import DT, TIMES, WHITE, lagged, noted, steady_gain

import jaxmm
from experiments.families import RIGHT, drifts, records
from jaxmm import Fit, InputError, Record

BITS = np.repeat(np.sign(WHITE[:60]), 10)
NOISE = np.random.default_rng(7).normal(size=600)


def test_the_error_is_no_less_than_that_of_a_run_from_the_operating_point():
    # The plant is still settling from something earlier, which no model of it shows.
    u = 1.0 * (TIMES >= 30)
    y = lagged([1], [4, 1], u) + 0.5 * np.exp(-TIMES / 4)
    result = jaxmm.reduce(Record(u, y, DT, u0=0), 1)
    run = result.y0 + np.ravel(result.model.simulate(u - result.u0, DT))
    assert result.error == pytest.approx(np.sqrt(np.mean((y - run) ** 2)) / y.std())
    assert noted(result, "run from the operating point")


@pytest.mark.parametrize(
    "seed", [3, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 4, 5))]
)
@pytest.mark.slow
def test_a_step_test_in_whole_degrees(seed):
    noise = 0.05 * np.random.default_rng(seed).normal(size=300)
    y = np.round(35 - 10 * np.expm1(-np.maximum(np.arange(300) - 1.1, 0) / 69) + noise)
    result = jaxmm.reduce(Record(np.full(300, 50), y, 1.0, u0=20), 1, delay=True)
    assert steady_gain(result.model) == pytest.approx(1 / 3, rel=0.06)
    assert not noted(result, "drift")


def test_a_pulse_in_the_first_row_is_told_from_a_step_or_both_are_counted():
    u, kernel = (TIMES == 0) / DT, 5 * np.exp(-0.4 * TIMES)
    either = jaxmm.reduce(Record(u, kernel, DT), 1)
    settled = jaxmm.reduce(Record(u, kernel, DT, u0=0), 1)
    for result in (either, settled):
        assert steady_gain(result.model) == pytest.approx(DT * kernel.sum())
    assert noted(either, "a pulse or the start of a step") and either.error > 0.5
    assert not noted(settled, "a pulse") and settled.error < 1e-6


def test_a_pulse_in_the_first_row_on_an_offset():
    u = 1.0 * (TIMES == 0)
    result = jaxmm.reduce(Record(u - 4, 3 + lagged([2], [1, 1], u), DT), 1)
    assert steady_gain(result.model) == pytest.approx(2) and result.error < 1e-6
    assert (result.u0[0], result.y0[0]) == pytest.approx((-4, 3))


@pytest.mark.slow
@pytest.mark.parametrize("order", [3, None])
def test_a_thermal_transient_on_a_logarithmic_grid(order):
    gains, lags = np.array([0.05, 0.3, 0.5]), np.array([2e-4, 0.02, 1.5])
    times = np.append(0, np.geomspace(1e-5, 10, 150))
    y = 20 - np.expm1(-times[:, None] / lags) @ gains
    result = jaxmm.reduce(Record(np.ones(len(y)), y, times=times, u0=0), order)
    assert np.sort(-1 / result.model.poles().real) == pytest.approx(lags, rel=1e-4)
    assert steady_gain(result.model) == pytest.approx(gains.sum(), rel=1e-4)
    assert not np.any(result.model.D) and result.y0[0] == pytest.approx(20)


@pytest.mark.slow
def test_one_row_before_a_step_on_a_logarithmic_grid_is_no_pulse():
    times = np.append([-1e-4, 0], np.geomspace(1e-4, 30, 100))
    y = 25 - np.expm1(-np.maximum(times, 0)[:, None] / [1e-3, 3]) @ [0.4, 0.6]
    result = jaxmm.reduce(Record(1.0 * (times >= 0), y, times=times), 2)
    assert steady_gain(result.model) == pytest.approx(1) and result.error < 1e-6


@pytest.mark.slow
def test_a_measured_thermal_transient():
    record = jaxmm.load(oracles.data_file("measured/thermal/led.txt"), step_height=1)
    model = jaxmm.reduce(record, 4).model
    assert steady_gain(model) == pytest.approx(-0.0147, rel=0.02)


@pytest.mark.slow
def test_units_and_offsets_change_nothing():
    file = oracles.data_file("measured/nonlinear/cascaded_tanks.csv")
    u, y = np.genfromtxt(file, delimiter=",", skip_header=1, usecols=(0, 2)).T
    first, second = (
        jaxmm.reduce(Record(a * u + b, y / a - b, 4.0), 2) for a, b in ((1, 0), (7, 3))
    )
    assert first.error == pytest.approx(second.error, rel=1e-4)
    assert first.notes == second.notes and not noted(first, "outliers")


def test_a_discrete_model_of_uneven_steps():
    times = TIMES[:200] + 0.02 * np.sin(np.arange(200.0) ** 2)
    ages = np.maximum(times[:, None] - times, 0)
    y = -2 * np.expm1(-ages) @ np.diff(BITS[:200], prepend=0)
    record = Record(BITS[:200], y, times=times)
    result = jaxmm.reduce(record, 1, method=Fit(discrete=True))
    assert result.model.poles() == pytest.approx(np.exp(-record.dt))
    assert result.error < 1e-5


def test_repairs_can_be_turned_off():
    y = lagged([2], [1, 1], BITS) + 0.02 * NOISE + TIMES / 60
    y[[77, 301]] += 3
    record = Record(BITS, y, DT)
    plain = jaxmm.reduce(record, 1, method=Fit(repair=False))
    assert not noted(plain, "drift") and not noted(plain, "outliers")
    assert plain.error >= jaxmm.validate(plain, record).error * (1 - 1e-9) > 0.1
    with pytest.raises(InputError, match="Give True or False"):
        Fit(repair="no")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 10, 36, 55, 112])
def test_reported_errors_in_a_family_of_records(seed):
    outcome = records.trial(seed)
    assert outcome.verdict == RIGHT and outcome.true < 0.2


def test_a_logarithmic_grid_is_drawn_on_a_logarithmic_axis():
    model = jaxmm.StateSpace(-1, 1, 1)
    for times, scale in ((np.geomspace(1e-4, 9, 50), "log"), (TIMES[:50], "linear")):
        record = Record(np.ones(50), -np.expm1(-times), times=times)
        assert (
            jaxmm.plot.validation(jaxmm.validate(model, record)).get_xscale() == scale
        )


@pytest.mark.slow
def test_a_spare_state_that_follows_wandering_noise_is_counted():
    outcome = drifts.trial(24)  # four inputs, one lag, and two states to spare
    assert outcome.true > 0.1 and outcome.verdict == RIGHT
    assert any("The noise wanders" in note for note in outcome.notes)
