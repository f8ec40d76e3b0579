"""Step tests, dead time and the operating point."""

import dataclasses

import numpy as np
import pytest
from records import DT, TIMES, WHITE, lagged, noted, steady_gain

import jaxmm
from jaxmm import InputError, Record

ON = np.full(600, 50.0)
WARMING = np.round((21 + 34 * (1 - np.exp(-TIMES / 9))) / 0.32) * 0.32


@pytest.mark.slow
def test_a_heater_on_from_the_first_row_beside_one_that_stays_off():
    result = jaxmm.reduce(Record(np.column_stack([ON, 0 * ON]), WARMING, DT), 1)
    assert steady_gain(result.model) == pytest.approx([0.68, 0], rel=0.01)
    assert result.model.poles() == pytest.approx(-1 / 9, rel=0.01)
    assert noted(result, "been 0 before") and noted(result, "Input 2 is constant")
    np.testing.assert_array_equal(result.validation.measured[:, 0], WARMING)
    np.testing.assert_allclose(result.validation.times, TIMES, atol=1e-12)


@pytest.mark.parametrize(
    "record",
    [
        Record(0 * ON, WARMING, DT, u0=50),
        Record(np.r_[50, 0 * ON], np.r_[21, WARMING], DT),
        Record(np.r_[50, 0 * ON], np.r_[21, WARMING], times=np.r_[0, TIMES]),
    ],
    ids=["given", "one sample", "time 0 twice"],
)
def test_the_level_before_a_step_down(record):
    found = jaxmm.reduce(record, 1)
    assert steady_gain(found.model) == pytest.approx(-0.68, rel=0.01)
    assert found.u0[0] == 50 and found.y0[0] == pytest.approx(21, abs=0.15)


@pytest.mark.parametrize("u", [0 * ON, np.column_stack([ON, WHITE])])
def test_the_earlier_level_is_asked_for(u):
    with pytest.raises(InputError, match="Input 1 is constant.*--u0"):
        jaxmm.reduce(Record(u, WARMING, DT), 1)


@pytest.mark.slow
def test_a_step_with_dead_time():
    u = np.where(TIMES < 6, 30.0, 40.0)
    y = 70 + lagged([1.8], [6, 1], u - 30, delay=4.55) + 0.05 * WHITE
    plain = jaxmm.reduce(Record(u, y, DT), 1)
    assert noted(plain, "delay=True") and not noted(plain, "too early")
    result = jaxmm.reduce(Record(u, y, DT), delay=True)
    assert result.model.order == 1 and not np.any(result.model.D)
    assert result.delay == pytest.approx(4.55, abs=0.02)
    assert (result.u0[0], result.y0[0]) == pytest.approx((30, 70), abs=0.02)
    assert "u0 = 30; y0 = " in repr(result)


@pytest.mark.parametrize(
    ("dt", "delay", "expected"), [(DT, 8.23, 8.23), (None, 0.7, 7)]
)
@pytest.mark.slow
def test_dead_time_in_seconds_and_in_samples(dt, delay, expected):
    record = Record(WHITE, lagged([2], [1, 1], WHITE, delay=delay), dt)
    result = jaxmm.reduce(record, 1, delay=True)
    assert result.delay == pytest.approx(expected, abs=0.02 * DT)
    assert steady_gain(result.model) == pytest.approx(2, rel=1e-3)
    assert jaxmm.validate(result, record).error < 1e-3
    assert jaxmm.validate(result.model, record).error < 1e-3
    undelayed = dataclasses.replace(result.model, delay=None)
    assert jaxmm.validate(undelayed, record).error > 0.5


def test_feedthrough_behind_a_dead_time():
    record = Record(WHITE, lagged([1, 2], [2, 1], WHITE, delay=0.7), DT)
    result = jaxmm.reduce(record, 1, delay=True)
    assert (result.delay, result.model.D.item()) == pytest.approx((0.7, 0.5))
    assert steady_gain(result.model) == pytest.approx(2)


def test_dead_time_in_periodic_data():
    u = np.tile(WHITE[:200], 4)
    y = lagged([2], [1, 1], u, delay=1.25)
    u, y = (x[-400:].reshape(2, 1, 1, 200).T for x in (u, y))
    result = jaxmm.reduce(Record(u, y, DT), 1, delay=True)
    assert result.delay == pytest.approx(1.25, abs=0.02 * DT)
    assert steady_gain(result.model) == pytest.approx(2, rel=1e-3)


@pytest.mark.slow
def test_dead_time_is_sought_again_without_the_outliers():
    y = lagged([2], [1, 1], WHITE, delay=2.3) + 0.002 * WHITE[::-1]
    y[[100, 301, 450]] += 0.5
    result = jaxmm.reduce(Record(WHITE, y, DT), 1, delay=True)
    assert noted(result, "3 of 600") and result.delay == pytest.approx(2.3, abs=1e-3)


def test_the_operating_point_is_where_the_plant_rested():
    result = jaxmm.reduce(Record(WHITE + 7, lagged([2], [1, 1], WHITE) - 3, DT), 1)
    assert (result.u0[0], result.y0[0]) == pytest.approx((7, -3))


@pytest.mark.slow
def test_dead_time_in_a_staircase_whose_first_step_is_in_the_first_row():
    u = np.repeat([-0.5, 0.8, 0.0, -0.6], 150)
    y = lagged([2], [1, 1], u, delay=2.3) + 0.01 * WHITE
    result = jaxmm.reduce(Record(u + 5, y, DT), 1, delay=True)
    assert result.delay == pytest.approx(2.3, abs=0.01) and result.error < 0.02
    assert not noted(result, "outliers")
