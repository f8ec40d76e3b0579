"""Measured against simulated, and the round trip through a bench."""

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
    miss,
    response,
    sampled,
    uneven_response,
)

import jaxmm
from jaxmm import InputError, Points, Record, bench_input, validate

RECORD = Record(WHITE, response(PLANT, WHITE, START) + 7, DT)
POINTS = Points(1j * np.array([0.5, 3.0]), 1j * np.array([1.5, 5.0]))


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


def test_the_bench_signal_holds_the_points_and_nothing_else():
    u = bench_input(POINTS, DT, 20.0, amplitude=0.3)
    assert u.shape[1] == 1 and u[0] == 0 and np.abs(u).max() == pytest.approx(0.3)
    phases = np.outer(TIMES[:300], [0.5, 1.5, 3.0, 5.0])
    weights, squares, *_ = np.linalg.lstsq(
        np.hstack([np.cos(phases), np.sin(phases)]), u[-300:]
    )
    assert squares < 1e-20 and np.ptp(np.hypot(weights[:4], weights[4:])) < 1e-10


@pytest.mark.filterwarnings("ignore::jaxmm.ModelWarning")
@pytest.mark.parametrize(
    ("points", "inputs", "noise", "tolerance"),
    [(POINTS, 1, 0, 1e-6), (POINTS, 1, 0.1, 0.04), (Points([1j, 3j]), 2, 0, 1e-6)],
)
def test_the_round_trip_through_a_bench(points, inputs, noise, tolerance):
    plant = oracles.random_plant(2, states=10, inputs=inputs)
    u = bench_input(points, DT, 20.0, window=60.0, inputs=inputs)
    model = jaxmm.interpolate(Record(u, response(plant, u, noise=noise), DT), points)
    assert (
        model.order == 4 and miss(plant, model, np.asarray(points.swapped)) < tolerance
    )
    if inputs == 1:
        assert miss(plant, model, np.asarray(points.direct)) < tolerance


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (Points([1j], [32j]), "Nyquist"),
        (Points([1 + 1j]), "off the imaginary axis"),
        (Points([[1j], [2j]]), "2 sets"),
        (Points([1e-9j], [1j]), "over the limit"),
    ],
)
def test_points_that_a_bench_cannot_play(points, message):
    with pytest.raises(InputError, match=message):
        bench_input(points, DT, 20.0)
