"""Measured against simulated."""

import numpy as np
import oracles
import pytest
import scipy.signal
from records import (
    DT,
    PLANT,
    START,
    TIMES,
    WHITE,
    response,
    sampled,
    uneven_response,
)

import jaxmm
from jaxmm import InputError, Record, validate

RECORD = Record(WHITE, response(PLANT, WHITE, START) + 7, DT)


def test_the_plant_reproduces_its_record():
    for model in (PLANT, jaxmm.StateSpace(*sampled(PLANT), dt=DT)):
        validation = validate(model, RECORD)
        np.testing.assert_allclose(validation.simulated, RECORD.y, atol=1e-10)
        np.testing.assert_allclose(validation.times, TIMES)
        assert validation.fit == pytest.approx([100])


def test_the_fit_is_from_the_best_initial_state_and_offset():
    model = jaxmm.StateSpace(-0.2, 1, 1)
    free = np.column_stack([np.exp(-0.2 * TIMES), np.ones(len(TIMES))])
    squares = np.linalg.lstsq(free, RECORD.y - response(model, WHITE))[1]
    expected = 100 * (1 - np.sqrt(squares / len(TIMES)) / RECORD.y.std())
    np.testing.assert_allclose(validate(model, RECORD).fit, expected)


def test_experiments_longer_than_a_chunk():
    plant, u = jaxmm.StateSpace(-1e-4, 1, 1), np.tile(WHITE, 30)
    y = [response(plant, u, [500.0]), response(plant, WHITE, [-3.0])]
    validation = validate(plant, Record([u, WHITE], y, DT))
    assert validation.error < 1e-9 and list(validation.starts) == [0, len(u)]


def test_uneven_steps_with_a_triple_pole():
    plant = jaxmm.StateSpace(np.eye(3, k=1) - np.eye(3), [0, 0, 1], [1, 0, 0], 0.5)
    times = TIMES + 0.01 * np.roll(WHITE, 9)
    y = uneven_response(plant, WHITE, times, START[:3])
    assert validate(plant, Record(WHITE, y, times=times)).error < 1e-6


def test_a_linear_hold_on_even_and_uneven_steps():
    kept = np.flatnonzero((WHITE > 0) | (TIMES == 0))
    u = np.interp(TIMES, TIMES[kept], np.roll(WHITE, 1)[kept])
    y = scipy.signal.lsim((*oracles.matrices(PLANT), 0), u, TIMES, START)[1]
    for record in (Record(u, y, DT), Record(u[kept], y[kept], times=TIMES[kept])):
        assert validate(PLANT, record, jaxmm.Fit(hold="linear")).error < 1e-9
        assert validate(PLANT, record).error > 0.01


@pytest.mark.parametrize(
    ("model", "record", "message"),
    [
        (RECORD, PLANT, "in that order"),
        (oracles.random_plant(0, inputs=2), RECORD, "same channels"),
        (oracles.random_plant(0, dt=0.2), RECORD, "steps by 0.2"),
        (jaxmm.StateSpace(100, 1, 1), RECORD, "unstable"),
    ],
)
def test_models_that_do_not_suit_the_record(model, record, message):
    with pytest.raises(InputError, match=message):
        validate(model, record)
